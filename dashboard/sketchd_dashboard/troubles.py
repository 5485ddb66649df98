"""What is wrong with the daemon, for a banner on every page."""

from collections.abc import Iterator
from typing import NamedTuple

from sketchd.model.display import memory_troubles
from sketchd.model.status import Status
from sketchd_dashboard.figures import counted

_MOST_OF_A_KIND = 3


class Trouble(NamedTuple):
    title: str
    cause: str


def failures(status: Status) -> Iterator[Trouble]:
    """While there is one, the daemon is not shown as well."""
    if status.storage and status.storage.error:
        yield Trouble("Nothing is being stored", status.storage.error)
    if status.memory.refusing_updates or status.memory.refusing_series:
        yield Trouble("Memory is full", "; ".join(memory_troubles(status.memory)))
    if status.clock_error:
        yield Trouble("The clock has jumped", status.clock_error)
    if status.cluster and status.cluster.broker and (error := status.cluster.broker.error):
        yield Trouble("Sketches do not travel", error)
    for kind, parts in (("source", status.sources), ("receiver", status.receivers)):
        failing = [Trouble(f"The {kind} {part.name} has failed", part.error) for part in parts if part.error]
        yield from failing[:_MOST_OF_A_KIND]
        if rest := failing[_MOST_OF_A_KIND:]:
            yield Trouble(f"And {counted(len(rest), f'other {kind}')}", "see Health")


def cautions(status: Status) -> Iterator[Trouble]:
    """These are for Health alone."""
    if status.reload_error:
        yield Trouble("The config file did not reload", status.reload_error)
    if not (status.memory.refusing_updates or status.memory.refusing_series):
        yield from (Trouble("Memory", text) for text in memory_troubles(status.memory))
    if storage := status.storage:
        yield from (Trouble("Storage", text) for text in storage.warnings)
        yield from (
            Trouble("History", text) for text in (storage.history.warnings if storage.history else ())
        )
