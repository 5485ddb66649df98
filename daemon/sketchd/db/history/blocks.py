"""One stream's share of a row group or a batch, as readers use it, and the cache of such blocks."""

import functools
import time
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, WeakValueDictionary

import numpy as np

from sketchd.db.budget import MemoryBudget
from sketchd.db.history import columns
from sketchd.db.history.checks import CheckedColumns, DamageError
from sketchd.db.history.columns import StepColumns, outline_of
from sketchd.db.history.contents import Contents, Name, Step, erased_before, labels_in
from sketchd.db.history.index import FOREVER, Erasure, File
from sketchd.db.history.runs import Run
from sketchd.db.history.unsealed import LATE_TO
from sketchd.db.labels import LabelIndex
from sketchd.db.panes.recent import NO_ROWS
from sketchd.db.reader.parts import Sketches
from sketchd.model.batch import Labels, Rows
from sketchd.model.messages import SketchdError
from sketchd.native.caching import cached_property
from sketchd.sketches.arrays import Integers, bytes_held, sorted_distinct
from sketchd.work.pacing import paced, pause_point, take_bytes

T = TypeVar("T")

_MOST_BYTES, _MEMORY_SHARE = 128 << 20, 1 / 16
_PATIENCE_SECONDS = 120
_NAME_BYTES = 300
_MOST_RUNS = 4096


class DamagedFileError(Exception):
    """The shelf has noted it, so a reader can start again."""


class Roster:
    """Every series that the cached blocks of one stream have. A series goes by its row of the index."""

    def __init__(self) -> None:
        self.index = LabelIndex()
        self._rows: dict[bytes, int] = {}
        self._live: tuple[LabelIndex | None, Integers] = None, np.zeros(0, np.int64)

    def rows_of(self, names: Sequence[Name]) -> Integers:
        for _, text in paced([name for name in names if name[1] not in self._rows]):
            self._rows[text] = self._row_of(labels_in(text))
        return np.array([self._rows[text] for _, text in names], np.int64)

    def rows_of_live(self, index: LabelIndex) -> Integers:
        """For each row of a live stream's index."""
        rows = self._live[1] if self._live[0] is index else self._live[1][:0]
        if len(rows) < len(index):
            new = index.labels_of(np.arange(len(rows), len(index)))
            rows = np.concatenate([rows, [self._row_of(labels) for labels in paced(new)]])
            self._live = index, rows
        return rows

    def _row_of(self, labels: Labels) -> int:
        if (row := self.index.find(labels)) is None:
            row = len(self.index)
            self.index.add(labels)
        return row


class UpdateBlock:
    def __init__(
        self, roster: Roster, series: Integers, span: tuple[int, int], read: Callable[[], Rows]
    ) -> None:
        self.roster, self.series, self._read = roster, sorted_distinct(series), read
        self.since, self.reach = span
        """No update is from before the one, and none is from after the other or late to it."""
        self.bytes = _NAME_BYTES * len(self.series)

    @cached_property
    def updates(self) -> tuple[Rows, Integers, Integers]:
        """With their times and their series as columns of their own, which are quicker to go through."""
        pause_point()
        rows = self._read()
        found = rows, rows.records["time"].copy(), rows.records["series"].astype(np.int64)
        self.bytes += (size := bytes_held(found))
        take_bytes(size)
        return found


class StepBlock:
    """Its columns have a place for each step, in order of series."""

    def __init__(
        self,
        roster: Roster,
        series: Integers,
        rows: Integers,
        steps: StepColumns | list[Any],
        outlines: Integers,
    ) -> None:
        """`rows` are those of `steps` that count."""
        self._rows, self._steps = rows[series[rows].argsort(kind="stable")], steps
        self.roster, self.series = roster, series[self._rows]
        self.first, self.last, self.late_to, _, self.flags = np.ascontiguousarray(outlines[self._rows].T)
        self.since, self.reach = int(self.first.min(initial=FOREVER)), int(self.last.max(initial=-1))
        self._runs: dict[tuple[bytes, bool], Run] = {}

    @property
    def bytes(self) -> int:
        held = sum(run.bytes for run in self._runs.copy().values())
        return _NAME_BYTES * len(self.series) + held + getattr(self._steps, "bytes", 0)

    def sketches(self, places: list[int], *, timed: bool = False) -> list[Sketches]:
        """What these steps of one series add up to. Only an edge of a window needs to be `timed`."""
        rows = self._rows[places]
        if isinstance(self._steps, list):
            return [self._steps[row].summary for row in rows.tolist()]
        if len(self._runs) > _MOST_RUNS:
            self._runs = {}
        key = rows.tobytes(), timed
        return [self._runs.get(key) or self._runs.setdefault(key, Run(self._steps, rows, timed))]


Block = UpdateBlock | StepBlock


def blocks_of(roster: Roster, contents: Contents) -> list[Block]:
    """Of one stream's history that is in memory."""
    series, (records, text) = roster.rows_of(contents.names), contents.rows
    records["series"] = series[records["series"]]
    blocks: list[Block] = []
    if len(records):
        span = int(records["time"].min()), int(max(records["time"].max(), records[LATE_TO].max()))
        blocks.append(
            UpdateBlock(roster, records["series"].astype(np.int64), span, lambda: Rows(records, text))
        )
    if steps := contents.steps:
        outlines = np.array([outline_of(step) for step in steps], np.int64)
        blocks.append(
            StepBlock(roster, series[[step.name for step in steps]], np.arange(len(steps)), steps, outlines)
        )
    return blocks


class Shelf:
    """Reads files on demand, and keeps what was used last."""

    def __init__(self, folder: Path, seed: int, budget: MemoryBudget) -> None:
        self.folder, self._seed, self._budget = folder, seed, budget
        self.damaged: WeakKeyDictionary[File, str] = WeakKeyDictionary()
        """Each with what is wrong with it."""
        self._rosters: WeakValueDictionary[str, Roster] = WeakValueDictionary()
        self._kept: OrderedDict[tuple[str, str, Hashable], tuple[list[Block], float]] = OrderedDict()
        self._next_trim = 0.0

    def roster(self, stream: str) -> Roster:
        return self._rosters.setdefault(stream, Roster())

    def blocks(self, file: File, stream: str, erasures: tuple[Erasure, ...]) -> list[Block]:
        key = file.name, stream, erasures
        blocks = (
            found[0] if (found := self._kept.pop(key, None)) else list(self._open(file, stream, erasures))
        )
        self._kept[key] = blocks, time.monotonic()
        if not found and time.monotonic() > self._next_trim:
            self.trim()
        return blocks

    def trim(self) -> None:
        """Blocks grow as they are read, so call it now and then."""
        began, size, most_bytes = time.monotonic(), 0, self._budget.share(_MEMORY_SHARE, _MOST_BYTES)
        for key, (blocks, used) in reversed(self._kept.copy().items()):
            size += sum(block.bytes for block in blocks)
            if size >= most_bytes or used < began - _PATIENCE_SECONDS:
                self._kept.pop(key, None)
        # Thousands of small blocks take long to weigh.
        self._next_trim = began + max(0.05, 30 * (time.monotonic() - began))

    def clear(self) -> None:
        self._kept = OrderedDict()

    def forget(self, files: Sequence[File]) -> None:
        names = {file.name for file in files}
        self._kept = OrderedDict(one for one in self._kept.copy().items() if one[0][0] not in names)

    def contents(self, file: File) -> Contents:
        """All of it, and none of it is cached."""
        reader, parts = self._reader(file), []
        for group in reader.groups_of():
            names, sizes = self._guarded(file, reader.names, group)
            of_row = np.arange(len(names)).repeat(sizes)
            read = self._columns(file, group, slice(None))
            if file.kind == "updates":
                rows = columns.updates_of(read(columns.UPDATE_COLUMNS), self._seed)
                rows.records["series"] = of_row
                parts.append(Contents(names, rows, []))
            else:
                steps = StepColumns(read, self._seed)
                outlines = zip(of_row.tolist(), steps.outlines[:, 2].tolist(), strict=True)
                made = [Step(*outline, steps.summary(row)) for row, outline in enumerate(outlines)]
                parts.append(Contents(names, NO_ROWS, made))
        return Contents.join(parts)

    def _open(self, file: File, stream: str, erasures: tuple[Erasure, ...]) -> Iterator[Block]:
        reader, roster = self._reader(file), self.roster(stream)
        for group in paced(reader.groups_of(stream)):
            names, sizes = self._guarded(file, reader.names, group)
            if not (own := [place for place, name in enumerate(names) if name[0] == stream]):
                continue
            rows = slice(sizes[: own[0]].sum(), sizes[: own[-1] + 1].sum())
            names, sizes = names[own[0] : own[-1] + 1], sizes[own]
            series, erased = roster.rows_of(names), erased_before(names, erasures)
            read = self._columns(file, group, rows)
            if file.kind == "updates":
                updates = functools.partial(self._updates, read, series, sizes, erased)
                yield UpdateBlock(roster, series, (file.first, max(file.last, file.late_to)), updates)
            else:
                steps = StepColumns(read, self._seed)
                kept = np.flatnonzero(steps.outlines[:, 1] >= erased.repeat(sizes))
                yield StepBlock(roster, series.repeat(sizes), kept, steps, steps.outlines)

    def _updates(self, read: Callable[..., Any], series: Integers, sizes: Integers, erased: Integers) -> Rows:
        records, text = columns.updates_of(read(columns.UPDATE_COLUMNS), self._seed)
        records["series"] = series.repeat(sizes)
        return Rows(records[records["time"] >= erased.repeat(sizes)] if erased.max() >= 0 else records, text)

    def _columns(self, file: File, group: int, rows: slice) -> Callable[[Sequence[str]], columns.Columns]:
        read = functools.partial(self._reader(file).columns, group, rows=rows)
        return functools.partial(self._guarded, file, CheckedColumns(file.kind, read))

    def _reader(self, file: File) -> Any:
        from sketchd.db.history.parquet import reader_of

        return self._guarded(file, reader_of, self.folder / file.name, file.footer)

    def _guarded(self, file: File, read: Callable[..., T], *arguments: Any) -> T:
        try:
            return read(*arguments)
        except DamageError as error:
            self.damaged[file] = str(error)
            raise DamagedFileError from None
        except OSError as error:
            raise SketchdError(
                "storage_failed", f"cannot read {file.name} of the history: {error.strerror}"
            ) from None
