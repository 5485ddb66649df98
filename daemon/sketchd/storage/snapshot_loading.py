"""Fills an empty database from a snapshot. After a CorruptError the database holds some part of it."""

import os
from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import xxhash
from msgspec.structs import astuple, replace

from sketchd.db.database import Database
from sketchd.db.panes.recent import NO_ROWS
from sketchd.db.values import SeriesContents
from sketchd.model.batch import Rows, Slots
from sketchd.native.columns import lengthened
from sketchd.sketches.arrays import Integers
from sketchd.storage.codec import frames, schema
from sketchd.storage.codec.arrays import load_array
from sketchd.storage.codec.files import (
    BLOCK,
    Arrivals,
    Block,
    Contents,
    Entries,
    Origin,
    Parts,
    State,
    load_block,
)
from sketchd.storage.codec.frames import require
from sketchd.storage.codec.rows import load_rows
from sketchd.storage.codec.series import check_site, load_folded
from sketchd.storage.codec.summaries import load_summary
from sketchd.storage.directory import frames_in
from sketchd.storage.replay import Replayer
from sketchd.storage.snapshots import WRITTEN, SnapshotFile

_COUNTERS = ("updates", "deletions", "uncertain", "grouped", "first_time", "last_time")


class Loaded(NamedTuple):
    now: int
    entries: Entries
    file: SnapshotFile | None
    """If a later snapshot can be added to it."""


def load_snapshot(path: Path, origin: Origin, database: Database, replayer: Replayer) -> Loaded:
    with path.open("rb") as file:
        bodies = frames_in(file)
        first: Origin = frames.parse(next(bodies, b""), Origin)
        require(replace(first, commit=origin.commit) == origin, "it belongs elsewhere")
        loader = _Loader(file, SnapshotFile(path), database, replayer)
        for body in bodies:
            match record := frames.parse(body, Contents | Parts | Block | State):
                case Contents():
                    require(first == origin, "it belongs elsewhere")
                    return _load_format_1(record, bodies, replayer)
                case Parts():
                    file.seek(min(file.tell() + record.size, os.fstat(file.fileno()).st_size))
                case Block():
                    loader.note_block(record)
                case State():
                    loader.note_state(record)
                    # What may follow is a later section, which a crash or a copy has cut short.
                    if record.commit == origin.commit:
                        return loader.load(record)
    raise frames.CorruptError("it ends early, or belongs elsewhere")


def _load_format_1(contents: Contents, bodies: Iterator[memoryview], replayer: Replayer) -> Loaded:
    # The series are made in their order first, since sums of floats depend on it.
    for stream in contents.streams:
        replayer.apply(stream)
    for numbered in contents.series:
        replayer.apply(numbered)
    due: set[tuple[str, schema.Labels | None]] = {(one.stream, one.labels) for one in contents.series}
    due |= {(stream.name, None) for stream in contents.streams if stream.has_bloom}
    for body in bodies:
        stored = frames.parse(body, schema.Series | schema.Bloom)
        name = stored.stream, stored.labels if isinstance(stored, schema.Series) else None
        require(name in due, "it holds something twice, or that it does not list")
        due.remove(name)
        replayer.apply(stored)
    require(not due, "it ends early")
    return Loaded(contents.now, contents.entries, None)


class _Arrived(NamedTuple):
    offset: int
    ids: Integers
    added: Integers
    new_ids: range


class _Loader:
    """First notes the latest word on each series, and then reads only the parts that still count."""

    def __init__(self, source: BinaryIO, file: SnapshotFile, database: Database, replayer: Replayer) -> None:
        self._source, self._file, self._database, self._replayer = source, file, database, replayer
        self._restorer = database.restorer()
        self._streams: dict[str, schema.Stream] = {}
        self._blocks: list[_Arrived] = []
        self._series = np.zeros(1, BLOCK)
        """By id. That of a series which was removed is 0."""
        self._tail_from: Integers = np.zeros(1, np.int64)
        """The first block that has some of its present tail."""

    def note_block(self, block: Block) -> None:
        rows, first = load_block(block), self._file.ids + 1
        ids = rows["id"].copy()
        new_ids = range(first, first + int((ids >= first).sum()))
        require(np.array_equal(ids[ids >= first], new_ids), "a block's new series are out of order")
        require(len(np.unique(ids)) == len(ids), "a block has a series twice")
        require(self._series["id"][ids[ids < first]].all(), "a block has a series that was removed")
        self._file.ids += len(new_ids)
        self._series, self._tail_from = (
            lengthened(self._series, new_ids.stop),
            lengthened(self._tail_from, new_ids.stop),
        )
        earlier_rows = rows["rows"] - rows["added"]
        require(((earlier_rows == 0) | (earlier_rows == self._series["rows"][ids])).all(), "a tail has a gap")
        self._series[ids] = rows
        self._tail_from[ids[earlier_rows == 0]] = len(self._blocks)
        self._blocks.append(_Arrived(block.arrivals, ids, rows["added"].copy(), new_ids))

    def note_state(self, state: State) -> None:
        self._streams.update({stream.name: stream for stream in state.streams})
        for name in state.dropped:
            require(self._streams.pop(name, None), "it drops a stream that it never had")
        removed = load_array(state.removed, "i64", 1)
        require(((removed > 0) & (removed <= self._file.ids)).all(), "it removes a series that it never had")
        self._series["id"][removed] = 0

    def load(self, state: State) -> Loaded:
        self._file.size = self._source.tell()
        for stream in self._streams.values():
            self._replayer.apply(stream)
        self._file.streams = {one.name: astuple(one) for one in self._database.image().streams}
        slots = np.full(len(self._series), -1, np.int32)
        for number, block in enumerate(self._blocks):
            wanted = (self._series["id"][block.ids] > 0) & (self._tail_from[block.ids] <= number)
            if wanted.any() or self._series["id"][block.new_ids].any():
                arrivals: Arrivals = self._part(block.offset, Arrivals)
                self._add_series(block.new_ids, arrivals.names, slots)
                self._add_rows(arrivals.rows, block.added, np.where(wanted, slots[block.ids], -1))
        kept = self._series["id"] > 0
        series, slots = self._series[kept], slots[kept]
        self._restorer.set_columns(
            slots, {name: series[name] for name in (*_COUNTERS, "seen_updates", "seen_at")}
        )
        self._replayer.bind(series["number"], slots)
        self._load_blooms(state)
        self._note_written(series, slots)
        return Loaded(state.now, state.entries, self._file)

    def _add_series(self, ids: range, names: tuple[tuple[str, schema.Labels], ...], slots: Slots) -> None:
        require(len(names) == len(ids), "a block does not name its new series")
        series = self._series[ids.start : ids.stop]
        places = series["id"].nonzero()[0]
        runs = groupby([names[place] for place in places.tolist()], key=itemgetter(0))
        made = [self._replayer.new_series(stream, [labels for _, labels in run]) for stream, run in runs]
        slots[ids.start + places] = added = np.concatenate([slots[:0], *made])
        for place in np.flatnonzero(
            series["id"] * (series["sketches"] | series["k_limit"] | series["remote"])
        ).tolist():
            self._restorer.contents(
                names[place][0], self._contents(*names[place], series[place]), is_new_here=False
            )
        before = series["updates"][places] - series["rows"][places]
        self._restorer.set_columns(
            added,
            {
                "most_rows": series["most_rows"][places],
                "updates": before,
                "sealed": series["updates"][places],
            },
        )

    def _contents(self, stream: str, labels: schema.Labels, series: np.void) -> SeriesContents:
        remote, settings, folded = bool(series["remote"]), self._replayer.settings_of(stream), None
        check_site(labels, remote)
        if series["sketches"]:
            stored: schema.Sketches = self._part(int(series["sketches"]), schema.Sketches)
            summaries = [load_summary(self._part(offset, schema.Summary)) for offset in stored.summaries]
            self._file.summaries.update(zip(summaries, stored.summaries, strict=True))
            name, counts = (stream, labels, remote), (int(series["updates"]), int(series["rows"]))
            folded = load_folded(stored, summaries, settings, self._database.seed, name, *counts)
        return SeriesContents(labels, remote, folded, NO_ROWS, 1, {}, int(series["k_limit"]) or None, None)

    def _add_rows(self, stored: schema.Rows, added: Integers, slots: Slots) -> None:
        rows = load_rows(stored, self._database.seed, self._restorer.are_numeric(slots))
        owners = rows.records["series"]
        require(np.array_equal(np.bincount(owners, minlength=len(added)), added), "a tail lacks some updates")
        self._restorer.rows(Rows(*rows), slots[owners])

    def _load_blooms(self, state: State) -> None:
        due = {stream.name for stream in self._streams.values() if stream.has_bloom}
        for offset in state.blooms:
            bloom: schema.Bloom = self._part(offset, schema.Bloom)
            self._replayer.apply(bloom)
            self._file.blooms[bloom.stream, xxhash.xxh3_64_intdigest(bloom.bits.data, bloom.keys)] = offset
            due.discard(bloom.stream)
        require(not due, "it lacks a Bloom filter")

    def _note_written(self, series: np.ndarray[Any, Any], slots: Slots) -> None:
        now = self._restorer.columns(slots, ("identity", "revision", "rows"))
        self._file.series = written = np.zeros(slots.max(initial=-1) + 1, WRITTEN)
        for name in ("id", "sketches", "updates"):
            written[name][slots] = series[name]
        written["identity"][slots] = now["identity"]
        # A series with another number now, or a tail that found no room and folded, counts as changed.
        written["seen_at"][slots] = np.where(series["number"] == slots, series["seen_at"], -1)
        written["revision"][slots] = np.where(series["rows"] == now["rows"], now["revision"], -1)

    def _part(self, offset: int, shape: Any) -> Any:
        require(offset < self._file.size, "a part lies past the end")
        self._source.seek(offset)
        return frames.parse(next(frames_in(self._source), b""), shape)
