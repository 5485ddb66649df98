"""Prometheus's read API, with sketchd's language as the query. What Prometheus scrapes is in `metrics.py`."""
