"""Streams that a source keeps equal to some tables: how far they have got, and what they own up to."""

import asyncio
import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from sketchd.db.blind_spots import OPEN, BlindSpot
from sketchd.db.database import Database
from sketchd.formats.table_mappings import WHOLE_ROW_KEY_BYTES, TableMapping
from sketchd.ingest.pipeline import Pipeline
from sketchd.model.batch import Decoded
from sketchd.model.display import printable
from sketchd.model.durations import FOR_GOOD, SECOND, to_seconds
from sketchd.model.messages import SketchdError
from sketchd.model.status import SourceStatus

_MOST_LAG = 5 * SECOND
_OF_THE_ROW = {"bad_delta", "not_a_number"}
"""Such a reject meets a row both when it comes and when it goes, so what is left stays right."""

logger = logging.getLogger(__name__)


class Copy(msgspec.Struct, frozen=True, kw_only=True):
    """What the streams were filled from. It is stored, so its field names never change."""

    mappings: tuple[TableMapping, ...]
    columns: dict[str, list[str]]
    """Those that count, by table."""
    shape: str
    """A digest of what must stay as it was, for old rows to be spelled as they were."""
    marks: tuple[str, ...] = ()
    """Digests that may change, but not all at once."""
    stopped: str | None = None
    """Why only another copy can make them right."""


class Progress(msgspec.Struct, frozen=True):
    """It is stored, so its field names never change."""

    position: int = 0
    part: int = 0
    """How many changes of the transaction after `position` are in."""
    commit: tuple[int, int] = (0, 0)
    """What tells the latest transaction from one that a restored server has in its place."""
    time: int = 0
    """No later change is stamped before this."""


class Updates(NamedTuple):
    mapping: TableMapping
    decoded: Decoded


class Emptying(NamedTuple):
    streams: list[str]


Step = Updates | Emptying


class OutdatedError(Exception):
    """The tables must be copied again, and nobody need do anything for that."""


class Mirror:
    def __init__(self, name: str, mappings: tuple[TableMapping, ...], database: Database) -> None:
        self.name, self.mappings, self._database = name, mappings, database
        self.streams = list(dict.fromkeys(mapping.stream for mapping in mappings))
        self.copy: Copy | None = None
        self.progress = Progress()
        self.outdated = asyncio.Event()
        self.is_idle = False
        """Whether the server had nothing new when it was last asked."""
        self._failure: str | None = None
        self._current_to: int | None = None
        self._spot: BlindSpot | None = None

    @property
    def stopped(self) -> str | None:
        return self.copy.stopped if self.copy else None

    def status(self) -> SourceStatus:
        error, lag = self.stopped or self._failure, self._lag()
        if lag is not None and lag < _MOST_LAG and self.is_idle and not error:
            lag = 0
        state: Literal["copying", "following"] = "following" if self.copy else "copying"
        return SourceStatus(
            name=self.name, state="failed" if error else state, lag=lag and to_seconds(lag), error=error
        )

    def begin(self) -> None:
        for stream in self.streams:
            self._database.mirror(stream, lambda name: self.forget(f"series of `{name}` were dropped"))
        self.review()

    def forget(self, why: str) -> None:
        """The source copies its tables again."""
        logger.info("the source `%s` will be copied again, since %s", self.name, printable(why))
        self.copy = self._current_to = None
        self.outdated.set()
        self.review()

    def fail(self, why: str | None) -> None:
        """While it tries again. None when that has worked."""
        if why != self._failure:
            level, what = (logging.ERROR, f"has failed: {why}") if why else (logging.INFO, "works again")
            logger.log(level, "the source `%s` %s", self.name, printable(what))
            self._failure = why
            self.review()

    def stop(self, why: str) -> None:
        stopped = f"{why}; to go on, run `sketchd recopy {self.name}`"
        self.outdated.clear()
        self.copy = replace(self.copy or Copy(mappings=self.mappings, columns={}, shape=""), stopped=stopped)
        logger.error("the source `%s` has stopped: %s", self.name, printable(stopped))
        self.review()

    def begin_copy(self) -> int:
        """Returns the time."""
        self.outdated.clear()
        self._empty(self.streams)
        return self._database.moment()

    def end_copy(self, copy: Copy, position: int, began: int) -> None:
        self._check_wanted()
        self.copy, self.progress = copy, Progress(position, 0, (0, 0), self._database.moment())
        self.reach(began)

    async def apply(
        self, sink: Pipeline, steps: Sequence[Step], place: tuple[int, int, tuple[int, int]] = (0, 0, (0, 0))
    ) -> None:
        """All in one turn with `place`, the position, the part and the commit that they lead to."""
        while self._lacks_memory(steps):
            self.fail("it waits for room within `max_memory`")
            await asyncio.sleep(1)
        self.fail(None)
        self._check_wanted()
        latest = 0
        for step in steps:
            if isinstance(step, Emptying):
                self._empty(step.streams)
            elif step.decoded.batch or step.decoded.rejects.counts:
                times = step.decoded.batch.records["time"]
                latest = int(
                    times.clip(self.progress.time, self._database.moment(), times).max(initial=latest)
                )
                self._add(sink, step)
        self.progress = Progress(*place, max(latest, self.progress.time))
        self.review()

    def reach(self, time: int) -> None:
        """All that had committed by then is in."""
        if time:
            self._current_to = min(self._database.moment(), max(time, self._current_to or 0))
            self.review()

    def review(self) -> None:
        """While the streams are not as the tables are, answers warn and alerts hold."""
        spot, lag = None, self._lag()
        if self.stopped or not self.copy:
            cause = f"the source `{self.name}` had no whole copy of its tables"
            spot = BlindSpot(cause, self._database.moment(), OPEN, kind="unsettled")
        elif self._failure or self.progress.part or lag is None or lag >= _MOST_LAG:
            cause = f"the source `{self.name}` is behind its database"
            spot = BlindSpot(cause, self._current_to or self.progress.time, OPEN, kind="behind")
        if (spot and spot.kind) != (self._spot and self._spot.kind):
            self._spot = spot
            for stream in self.streams:
                self._database.blind_spots.keep_open(stream, spot, self._database.moment())

    def _check_wanted(self) -> None:
        if self.outdated.is_set():
            raise OutdatedError

    def _lacks_memory(self, steps: Sequence[Step]) -> bool:
        database, budget = self._database, self._database.budget
        names = (
            name for step in steps if isinstance(step, Updates) for name in step.decoded.batch.table.names
        )
        is_past_the_limit = budget.started and (budget.full or budget.used > budget.limit)
        return bool(steps) and (
            is_past_the_limit
            or (budget.started and budget.refusing_series and not all(map(database.has_series, names)))
        )

    def _empty(self, streams: Sequence[str]) -> None:
        for stream in streams:
            feeding = [mapping for mapping in self.mappings if mapping.stream == stream]
            defaults = {"key_bytes": WHOLE_ROW_KEY_BYTES} if any(one.is_whole_row for one in feeding) else {}
            try:
                self._database.empty(stream, defaults, [name for one in feeding for name in one.fields])
            except SketchdError as error:
                raise SketchdError("refused", error.message) from None
        self.progress = replace(self.progress, time=self._database.now + 1)

    def _add(self, sink: Pipeline, updates: Updates) -> None:
        stream, table = updates.mapping.stream, updates.mapping.table
        with self._database.budget.overlooking():  # `apply` has waited for room, and cannot take half.
            receipt = sink.apply(updates.decoded, f"{self.name} {table}")
        if codes := receipt.reasons.keys() - _OF_THE_ROW:
            reason = next((one.reason for one in receipt.errors if one.code in codes), min(codes))
            raise SketchdError("refused", f"a row for `{stream}` was refused: {reason}")
        for error in receipt.errors[:1]:
            sink.warn(
                stream, f"`{stream}` lacks rows of {table} that were rejected: {error.reason}", FOR_GOOD
            )

    def _lag(self) -> int | None:
        return None if self._current_to is None else max(0, self._database.moment() - self._current_to)


class MirrorCheckpoint:
    """A source that the config file no longer has loses its place, since its streams are then unguarded."""

    def __init__(self, mirrors: Sequence[Mirror], database: Database) -> None:
        self._mirrors, self._database = mirrors, database
        self._stored: set[str] = set()

    def changes(self) -> Iterator[tuple[str, Any]]:
        yield from ((key, None) for key in self._stored)
        self._stored = set()
        for mirror in self._mirrors:
            yield f"copy {mirror.name}", mirror.copy
            yield f"progress {mirror.name}", mirror.progress

    def restore(self, values: Mapping[str, bytes]) -> None:
        self._stored = set(values)
        copies = [msgspec.json.decode(values[key], type=Copy) for key in values if key.startswith("copy ")]
        fed = {stream for mirror in self._mirrors for stream in mirror.streams}
        for stream in {mapping.stream for copy in copies for mapping in copy.mappings} - fed:
            text = f"`{stream}` no longer follows its table, since its mapping was removed"
            self._database.warn(stream, text, self._database.moment() + FOR_GOOD)
        for mirror in self._mirrors:
            self._stored -= {of_copy := f"copy {mirror.name}", of_progress := f"progress {mirror.name}"}
            if of_copy in values:
                mirror.copy = msgspec.json.decode(values[of_copy], type=Copy)
                mirror.progress = msgspec.json.decode(values.get(of_progress, b"{}"), type=Progress)
                if mirror.copy.mappings != mirror.mappings:
                    mirror.forget("its mappings have changed")
