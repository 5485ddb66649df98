"""Turns batches and old files into new files. It runs on a thread, and changes nothing that anybody reads."""

import secrets
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from sketchd.db.budget import MemoryBudget
from sketchd.db.history import columns
from sketchd.db.history.batches import Batch
from sketchd.db.history.blocks import Shelf
from sketchd.db.history.contents import NOTHING, Contents, Keeping, Name, entries_of
from sketchd.db.history.edges import fine_since
from sketchd.db.history.index import Erasure, File, Kind
from sketchd.db.reader.tail import runs_of
from sketchd.model.durations import DAY, HOUR, to_seconds
from sketchd.sketches.arrays import Integers
from sketchd.storage.appender import sync_path

QUIET_TIER, QUIET_SPAN = 3, 6 * HOUR
"""Hours with little in them share a file, since opening one costs more than reading it."""

_NAMED_STREAMS = 16
_JOB_BYTES_PER_ENTRY = 400  # Of a file. A job holds up to one and a half files' worth, in about three copies.
_JOB_SHARE = 0.1


class Sizes(NamedTuple):
    """In entries: a raw update is one, and so is a key of a step's sample."""

    file: int = 1 << 20
    row_group: int = 1 << 17

    @property
    def job_bytes(self) -> int:
        return _JOB_BYTES_PER_ENTRY * self.file

    def within(self, budget: MemoryBudget) -> "Sizes":
        return self._replace(file=budget.share(_JOB_SHARE, self.job_bytes) // _JOB_BYTES_PER_ENTRY)


def bucket_of(time: int, now: int) -> int:
    """Files are merged within an hour, or once they are coarse within a day. It is named by its start."""
    return time - time % (DAY if time < fine_since(now) else HOUR)


@dataclass
class Job:
    shelf: Shelf
    number: int
    erasures: Sequence[Erasure]
    keeping_of: Callable[[str], Keeping]
    now: int
    zone: ZoneInfo
    sizes: Sizes
    tier: int = 0
    cancelled: threading.Event = field(default_factory=threading.Event)
    written: list[File] = field(default_factory=list)

    def seal(self, batches: Sequence[Batch]) -> None:
        def pieces() -> Iterator[Contents]:
            for batch in batches:
                erasures = [one for one in self.erasures if one.number > batch.number]
                yield from (piece.without(erasures) for piece in batch.pieces(self.sizes.file // 2))

        self._run((piece, True) for piece in pieces())

    def rewrite(self, files: Sequence[File]) -> None:
        """A step of an hour comes out whole, since nothing is written until that hour's files are read."""
        files = sorted(files, key=lambda file: file.first)
        ends_an_hour = np.diff([file.first // HOUR for file in files], append=-1) != 0
        contents = (
            self.shelf.contents(file).without([one for one in self.erasures if one.touches(file)])
            for file in files
        )
        self._run(zip(contents, ends_an_hour.tolist(), strict=True))

    def _run(self, pieces: Iterable[tuple[Contents, bool]]) -> None:
        """Each piece comes with whether steps may be written after it. A failure leaves no file."""
        held, added = [NOTHING], 0
        try:
            for piece, may_write in pieces:
                if self.cancelled.is_set():
                    raise CancelledError
                held.append(piece)
                if (added := added + piece.entries) >= self.sizes.file:
                    whole = self._reduced(held)
                    is_full = (
                        whole.entries >= self.sizes.file // 2
                        if may_write
                        else len(whole.rows.records) >= self.sizes.file
                    )
                    if is_full:
                        self._write(whole if may_write else whole._replace(steps=[]))
                        whole = NOTHING if may_write else whole._replace(rows=NOTHING.rows)
                    held, added = [whole], 0
            self._write(self._reduced(held))
            sync_path(self.shelf.folder)
        except BaseException:
            for file in self.written:
                (self.shelf.folder / file.name).unlink(missing_ok=True)
            raise

    def _reduced(self, held: list[Contents]) -> Contents:
        """It empties the list, so that the pieces are freed as soon as they are joined."""
        joined = Contents.join(held)
        held.clear()
        return joined.reduced(self.keeping_of, self.now, self.zone)

    def _write(self, contents: Contents) -> None:
        names, first, count = contents.column("name"), contents.column("first"), len(contents.rows.records)
        span = QUIET_SPAN if self.tier == QUIET_TIER else HOUR
        buckets = first - first % np.where(first < fine_since(self.now), DAY, span)
        weights = np.concatenate(
            [
                np.ones(count, np.int64),
                np.array([entries_of(one.summary) for one in contents.steps], np.int64),
            ]
        )
        is_step = np.arange(len(names)) >= count
        order = np.lexsort((first, names, buckets, is_step))
        ends = np.flatnonzero(np.diff(buckets[order]) | np.diff(is_step[order])) + 1
        for alike in np.split(order, ends) if len(order) else ():
            total = int(weights[alike].sum())
            share = -(-total // -(-total // self.sizes.file))  # Even, so that none is too small to stay.
            for run in np.split(alike, np.flatnonzero(np.diff((weights[alike].cumsum() - 1) // share)) + 1):
                self._write_file(contents.take(run), "steps" if is_step[run[0]] else "updates", weights[run])

    def _write_file(self, contents: Contents, kind: Kind, weights: Integers) -> None:
        from sketchd.db.history import parquet

        of_row, first, last = map(contents.column, ("name", "first", "last"))
        is_new = np.diff(of_row, prepend=-1) > 0
        names, of_row = [contents.names[one] for one in of_row[is_new].tolist()], is_new.cumsum() - 1
        start = datetime.fromtimestamp(int(to_seconds(int(first.min()))), UTC)
        path = self.shelf.folder / f"{start:%Y-%m-%dT%H%M}-{secrets.randbelow(10**15):015}.{kind}.parquet"
        values = (
            columns.columns_of_steps(contents.steps)
            if contents.steps
            else columns.columns_of_updates(contents.rows)
        )
        groups = list(_row_groups(names, of_row, weights, self.sizes.row_group, kind))
        try:
            footer = parquet.write(path, names, of_row, values, groups)
            sync_path(path)
        except BaseException:
            path.unlink(missing_ok=True)
            raise

        size, shares, latest = path.stat().st_size, Counter[str](), dict[str, int]()
        starts = np.flatnonzero(is_new)
        of_names = np.add.reduceat(weights, starts).tolist(), np.maximum.reduceat(last, starts).tolist()
        for (stream, _), weight, time in zip(names, *of_names, strict=True):
            shares[stream] += weight
            latest[stream] = max(latest.get(stream, 0), time)
        file = File(
            name=path.name,
            kind=kind,
            number=self.number,
            first=int(first.min()),
            last=int(last.max()),
            late_to=int(contents.column("late_to").max()),
            expires=min(time + self.keeping_of(stream).length + 1 for stream, time in latest.items()),
            coarse=int(first.max()) < fine_since(self.now),
            tier=self.tier,
            streams=(names[0][0], names[-1][0]),
            largest={
                one: size * weight // shares.total() for one, weight in shares.most_common(_NAMED_STREAMS)
            },
            entries=shares.total(),
            bytes=size,
            footer=footer,
        )
        self.written.append(file)


def _row_groups(
    names: list[Name], of_row: Integers, weights: Integers, most: int, kind: Kind
) -> Iterator[int]:
    """The rows of each. A reader takes whole groups, so only small streams share one, and only a few do."""
    # Steps have many more columns, so each of their groups takes more of the footer.
    large, shared = (most // 8, most) if kind == "steps" else (most // 32 + 1,) * 2
    firsts = [place for place in range(len(names)) if not place or names[place][0] != names[place - 1][0]]
    starts = of_row.searchsorted(firsts)
    sizes = np.add.reduceat(weights, starts)
    is_large, is_full = sizes >= large, np.diff((sizes.cumsum() - sizes) // shared) > 0
    for alike in np.split(weights, starts[1:][is_large[1:] | is_large[:-1] | is_full]):
        yield from (run.stop - run.start for run in runs_of(alike, most))
