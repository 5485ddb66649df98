"""Stamps each update of a batch and finds its series, or the reason to reject it."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from sketchd.db.catalog.bloom_filters import HELD_BACK
from sketchd.db.catalog.streams import Catalog
from sketchd.model.batch import (
    MAX_TEXT_BYTES,
    NO_TIME,
    Batch,
    Bytes,
    Records,
    Rejects,
    SeriesName,
    SeriesTable,
    Slots,
)
from sketchd.model.durations import MINUTE, to_seconds
from sketchd.model.messages import Reject, spell
from sketchd.native.decimals import parse_decimal
from sketchd.native.jit import borrowing_kernel, kernel
from sketchd.sketches.arrays import Mask

_FUTURE_TIME, _NOT_A_NUMBER, _KIND_CONFLICT, _SERIES_LIMIT, _MEMORY_LIMIT, _OTHER_SITE, _UNRESOLVED = range(
    HELD_BACK - 1, HELD_BACK - 8, -1
)
_CODES = {
    _FUTURE_TIME: "future_time",
    _NOT_A_NUMBER: "not_a_number",
    _KIND_CONFLICT: "type_conflict",
    _SERIES_LIMIT: "series_limit",
    _MEMORY_LIMIT: "memory_limit",
    _OTHER_SITE: "other_site",
}
_LIMITS = {_SERIES_LIMIT: "max_series", _MEMORY_LIMIT: "max_memory"}


class Admission:
    def __init__(self, catalog: Catalog, event_clock: bool) -> None:
        self._catalog = catalog
        self._event_clock = event_clock
        self._routes: WeakKeyDictionary[SeriesTable, Slots] = WeakKeyDictionary()
        self._generation = catalog.generation
        self.refused_streams: set[tuple[str, str]] = set()
        """Those that the last batch could not give a new series, each with the limit in the way."""

    def admit(self, batch: Batch, now: int) -> tuple[Slots, Rejects, int]:
        """Each update's slot, the rejects, and the time afterwards, which only the event clock moves."""
        catalog, routes = self._catalog, self._routes_for(batch.table)
        slots = np.empty(len(batch), np.int32)
        done = 0
        while True:
            done, now = _screen(
                batch.records, batch.text, done, routes, catalog.numeric, now, self._event_clock, slots
            )
            if done == len(batch):
                break
            number = batch.records[done]["series"]
            route = self._resolve(batch.table.names[number], batch.slice(done, done + 1))
            if route == _NOT_A_NUMBER:
                slots[done] = route
                done += 1
            else:
                routes[number] = route
        if catalog.gated:
            catalog.filters.apply(batch.records, slots, catalog.wiring)
        return slots, self._rejects(batch, slots, now), now

    def _routes_for(self, table: SeriesTable) -> Slots:
        if self._generation != self._catalog.generation:
            self._generation = self._catalog.generation
            self._routes.clear()
        routes = self._routes.get(table, np.empty(0, np.int32))
        if len(routes) < len(table.names):
            unresolved = np.full(2 * len(table.names) - len(routes), _UNRESOLVED, np.int32)
            routes = self._routes[table] = np.concatenate([routes, unresolved])
        return routes

    def _resolve(self, name: SeriesName, first_update: Batch) -> int:
        """Creates the series if it is new, unless its first update is about to be rejected."""
        catalog = self._catalog
        full = catalog.series_count >= catalog.max_series
        if full and name.stream not in catalog.streams:
            return _SERIES_LIMIT
        if name.stream not in catalog.streams and not catalog.take_room(0):
            return _MEMORY_LIMIT  # Before its settings are worked out, which a flood of names would feel.
        stream = catalog.stream_for(name.stream, name.kind)
        if name.kind and stream.kind and name.kind != stream.kind:
            return _KIND_CONFLICT
        if stream.settings.numeric and not _is_number(first_update.records[0], first_update.text):
            return _NOT_A_NUMBER
        labels = stream.settings.kept_labels(name.labels)
        if labels in stream.series and stream.series[labels].provenance != "local":
            return _OTHER_SITE
        if labels not in stream.series and full:
            return _SERIES_LIMIT
        if labels not in stream.series and not catalog.has_room_for(stream, labels):
            return _MEMORY_LIMIT
        if name.kind and not stream.kind:
            stream.kind = name.kind
            catalog.report_stream(stream)
        return (stream.series.get(labels) or catalog.add_series(stream, labels)).slot

    def _rejects(self, batch: Batch, slots: Slots, now: int) -> Rejects:
        rejects = Rejects()
        self.refused_streams = set()
        if not len(slots) or slots.min() >= HELD_BACK:
            return rejects
        rows = (slots < HELD_BACK).nonzero()[0]
        rejects.examples = [self._explain(batch, row, slots[row], now) for row in rows[: rejects.room]]
        for verdict, count in zip(*np.unique(slots[rows], return_counts=True), strict=True):
            rejects.counts[_CODES[verdict]] = int(count)
        self.refused_streams = {
            (stream, limit)
            for verdict, limit in _LIMITS.items()
            for number in np.unique(batch.records["series"][slots == verdict])
            if (stream := batch.table.names[number].stream) in self._catalog.streams
        }
        return rejects

    def _explain(self, batch: Batch, row: int, verdict: int, now: int) -> Reject:
        record = batch.records[row]
        name = batch.table.names[record["series"]]
        key = spell(batch.text[record["key_start"] :][: record["key_length"]].tobytes())
        if verdict == _FUTURE_TIME:
            ahead = to_seconds(int(record["time"]) - now)
            reason = (
                f"t is {ahead:.0f} s in the future, and at most a minute is allowed; check the sender's clock"
            )
        elif verdict == _NOT_A_NUMBER:
            reason = f"`{name.stream}` is numeric, and the key is not a finite decimal number"
        elif verdict == _KIND_CONFLICT:
            kind = self._catalog.streams[name.stream].kind
            reason = f"`{name.stream}` came first with the type {kind}, so the type {name.kind} is rejected"
        elif verdict == _OTHER_SITE:
            reason = "these labels name a copy of another site's series; send the update to that site"
        elif verdict == _MEMORY_LIMIT:
            reason = "there is no room for a new series within `max_memory`"
        else:
            reason = f"there is no room for a new series: `max_series` is {self._catalog.max_series}"
        return Reject(
            line=int(record["line"]), code=_CODES[verdict], reason=reason, text=f"{name.stream} {key}"
        )


@kernel
def _is_number(record: np.void, text: Bytes) -> bool:
    start, length = np.int64(record["key_start"]).item(), np.int64(record["key_length"]).item()
    # A text of the full length may have been cut.
    return length < MAX_TEXT_BYTES and not math.isnan(parse_decimal(text, start, start + length))


@borrowing_kernel
def _screen(
    records: Records,
    text: Bytes,
    start: int,
    routes: Slots,
    numeric: Mask,
    now: int,
    event_clock: bool,
    slots: Slots,
) -> tuple[int, int]:
    """Stops at an update whose series name is new. Returns how far it got, and the time."""
    for index in range(start, len(records)):
        record = records[np.uint64(index)]
        slot, time = routes[np.uint64(record["series"])], record["time"]
        if not event_clock and time > now + MINUTE:
            slot = _FUTURE_TIME
        elif slot == _UNRESOLVED:
            return index, now
        elif slot >= 0 and numeric[np.uint64(slot)] and not _is_number(record, text):
            slot = _NOT_A_NUMBER
        elif slot >= 0:
            if event_clock:
                now = max(now, np.int64(time).item())
            record["time"] = now if time == NO_TIME else min(time, now)
        slots[np.uint64(index)] = slot
    return len(records), now
