"""The sockets on which updates arrive without a reply: lines, StatsD and flows."""

from sketchd.ingest.sources.listeners.group import Listeners

__all__ = ["Listeners"]
