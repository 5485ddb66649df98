"""Fuzz targets. Each is a module with `seeds(rng)`, valid inputs, and `check(data)`, which must not raise."""

from pathlib import Path

TARGETS = ["lines", "statsd", "flows", "captures", "tables", "queries", "config"]
TARGETS += ["stored", "history", "backups", "exports", "broker"]
FINDINGS = Path(__file__).with_name("findings")
