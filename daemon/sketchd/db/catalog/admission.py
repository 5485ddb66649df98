"""Stamps each update of a batch and finds its series, or the reason to reject it."""

import math
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from sketchd.db.catalog.bloom_filters import HELD_BACK
from sketchd.db.catalog.catalog import Catalog
from sketchd.db.catalog.declared_fields import FieldLists, are_declared, fault_in
from sketchd.db.catalog.streams import Stream
from sketchd.db.head.series import LOCAL, NEVER
from sketchd.db.refusals import RefusedLabels
from sketchd.db.rejected_lines import line_of
from sketchd.model.batch import (
    MAX_TEXT_BYTES,
    NO_TIME,
    Batch,
    Bytes,
    Labels,
    Records,
    Rejects,
    SeriesTable,
    Slots,
)
from sketchd.model.durations import to_seconds
from sketchd.model.messages import Reject, SketchdError
from sketchd.native.decimals import parse_decimal
from sketchd.native.jit import borrowing_kernel, kernel
from sketchd.sketches.arrays import Mask

_FUTURE_TIME, _NOT_A_NUMBER, _KIND_CONFLICT, _SERIES_LIMIT, _STREAM_LIMIT, _MEMORY_LIMIT, _OTHER_SITE = range(
    HELD_BACK - 1, HELD_BACK - 8, -1
)
_BAD_FIELD, _UNRESOLVED, _LISTED = range(_OTHER_SITE - 1, _OTHER_SITE - 4, -1)
_CODES = {
    _FUTURE_TIME: "future_time",
    _NOT_A_NUMBER: "not_a_number",
    _KIND_CONFLICT: "type_conflict",
    _SERIES_LIMIT: "series_limit",
    _STREAM_LIMIT: "series_limit",
    _MEMORY_LIMIT: "memory_limit",
    _OTHER_SITE: "other_site",
    _BAD_FIELD: "bad_field",
}
_LIMITS = {_SERIES_LIMIT: "max_series", _STREAM_LIMIT: "max_series", _MEMORY_LIMIT: "max_memory"}


@dataclass
class _Routes:
    """For each name of a table, its slot or the reason why it has none."""

    slots: Slots
    generation: int
    newest: int
    """The catalog's generation and its newest series, when all of them were last known to be right."""
    relabellings: int
    in_use: int = 0


class _Survey:
    """For each name of a batch, whether any of its updates would pass. Few streams need it."""

    def __init__(self, batch: Batch, latest: int, lists: FieldLists) -> None:
        self.batch, self._latest = batch, latest
        self.has_fields = bool(batch.records["fields_length"].any())
        self.fitting = cache(lambda fields: lists.fitting(batch, fields, latest))

    @cached_property
    def have_numbers(self) -> Mask:
        return _have_numbers(self.batch.records, self.batch.text, len(self.batch.table.names), self._latest)


class Admission:
    def __init__(self, catalog: Catalog, event_clock: bool, stream_limit: int | None) -> None:
        """`stream_limit` is for streams that have no `max_series` of their own."""
        self._catalog, self._event_clock, self._stream_limit = catalog, event_clock, stream_limit
        self._routes: WeakKeyDictionary[SeriesTable, _Routes] = WeakKeyDictionary()
        self.refused_streams: set[tuple[str, str]] = set()
        """Those that the last batch could not give a new series, each with the limit in the way."""
        self.oldest = NEVER
        """The earliest `t` of the last batch."""

    def admit(self, batch: Batch, now: int, latest: int) -> tuple[Slots, Rejects, int]:
        """Each update's slot, the rejects, and the time afterwards, which only the event clock moves.

        Times past `latest` are rejected.
        """
        catalog, routes = self._catalog, self._routes_for(batch.table)
        slots, self.oldest = np.empty(len(batch), np.int32), NEVER
        done, now = self._screen(batch, 0, routes.slots, now, latest, slots)
        if done < len(batch):
            numbers = _new_names(batch.records[done:], routes.slots, len(batch.table.names), latest)
            routes.slots[numbers] = found = self._resolve(batch, numbers, latest)
            _, now = self._screen(batch, done, routes.slots, now, latest, slots)
            # A later update may be a number, or have the right fields.
            routes.slots[numbers[(found == _NOT_A_NUMBER) | (found == _BAD_FIELD)]] = _UNRESOLVED
            routes.in_use += int((found >= 0).sum())
        routes.newest, batch.table.in_use = catalog.head.newest, min(routes.in_use, catalog.series_count)
        if catalog.gated:
            catalog.filters.apply(batch.records, slots, catalog.head.stream_of, catalog.traits)
        return slots, self._rejects(batch, slots, now), now

    def _screen(
        self, batch: Batch, start: int, routes: Slots, now: int, latest: int, slots: Slots
    ) -> tuple[int, int]:
        streams = self._catalog.head.stream_of, self._catalog.traits, self._catalog.field_lists.if_any
        done, now, oldest = _screen(
            batch.records, batch.text, start, routes, *streams, now, latest, self._event_clock, slots
        )
        self.oldest = min(self.oldest, oldest)
        return done, now

    def _routes_for(self, table: SeriesTable) -> _Routes:
        catalog = self._catalog
        if (routes := self._routes.get(table)) is None or routes.relabellings != catalog.relabellings:
            routes = _Routes(np.empty(0, np.int32), catalog.generation, -1, catalog.relabellings)
            self._routes[table] = routes
        if routes.generation != catalog.generation:
            # A slot that was freed has no identity, or that of a later series.
            right = routes.slots >= 0
            right[right] = catalog.head.facts["identity"][routes.slots[right]] <= routes.newest
            routes.slots[~right] = _UNRESOLVED
            routes.generation, routes.in_use = catalog.generation, int(right.sum())
        if len(routes.slots) < len(table.names):
            unresolved = np.full(2 * len(table.names) - len(routes.slots), _UNRESOLVED, np.int32)
            routes.slots = np.concatenate([routes.slots, unresolved])
        return routes

    def _resolve(self, batch: Batch, numbers: Slots, latest: int) -> Slots:
        """Creates each series that is new, unless all of its updates are about to be rejected."""
        by_stream: defaultdict[tuple[str, str, tuple[str, ...]], dict[int, Labels]] = defaultdict(dict)
        for number in numbers.tolist():
            stream, labels, kind, fields = batch.table.names[number]
            by_stream[stream, kind, fields][number] = labels
        found: dict[int, int] = {}
        survey = _Survey(batch, latest, self._catalog.field_lists)
        for stream_and_kind, named in by_stream.items():
            found |= self._resolve_in(*stream_and_kind, named, survey)
        return np.array(list(map(found.__getitem__, numbers.tolist())), np.int32)

    def _resolve_in(
        self, name: str, kind: str, mapped: tuple[str, ...], named: dict[int, Labels], survey: _Survey
    ) -> dict[int, int]:
        catalog = self._catalog
        full = catalog.series_count >= catalog.max_series
        if name not in catalog.streams and (full or not catalog.take_room(0)):
            # Before its settings are worked out, which a flood of names would feel.
            return dict.fromkeys(named, _SERIES_LIMIT if full else _MEMORY_LIMIT)
        stream = catalog.stream_for(name, kind)
        if kind and stream.kind and kind != stream.kind:
            return dict.fromkeys(named, _KIND_CONFLICT)
        is_new = not stream.series and stream.declared is None
        if wanted := mapped + survey.batch.declares * is_new:
            with suppress(SketchdError):  # They are too many, so their updates are rejected by name.
                stream = catalog.with_fields(stream, wanted)
        settings, provenances = stream.settings, catalog.head.facts["provenance"]
        found, new = {}, {}
        for number, given in named.items():
            labels = settings.kept_labels(given)
            if settings.numeric and not survey.have_numbers[number]:
                found[number] = _NOT_A_NUMBER
            elif survey.has_fields and not survey.fitting(settings.fields)[number]:
                found[number] = _BAD_FIELD
            elif (slot := stream.series.slot_of(labels)) is None:
                new[number] = labels
            else:
                found[number] = slot if provenances[slot] == LOCAL else _OTHER_SITE
        if new:
            added = self._add(stream, list(dict.fromkeys(new.values())))
            found.update(zip(new, map(added.__getitem__, new.values()), strict=True))
        if kind and not stream.kind and max(found.values()) >= 0:
            stream.kind = kind
            catalog.report_stream(stream)
        return found

    def _add(self, stream: Stream, labels: list[Labels]) -> dict[Labels, int]:
        """As many of the first as there is room for."""
        catalog = self._catalog
        # Series from before a change of `keep_labels` must not shut out those that it is for.
        names = stream.series.label_names
        unwanted = (
            names.keys() - stream.settings.keep_labels if stream.settings.keep_labels is not None else ()
        )
        in_stream = (
            self._limit_of(stream) - len(stream.series) + max(map(names.__getitem__, unwanted), default=0)
        )
        in_all = catalog.max_series - catalog.series_count
        allowed = max(0, min(in_all, in_stream, len(labels)))
        count = catalog.room_for(stream, labels[:allowed])
        slots = catalog.add_series(stream, labels[:count]).tolist() if count else []
        refusal = _MEMORY_LIMIT if count < allowed else _SERIES_LIMIT if in_all <= count else _STREAM_LIMIT
        for one in labels[count:]:
            stream.refused = stream.refused or RefusedLabels()
            stream.refused.add(one)
        return dict(zip(labels, slots + [refusal] * (len(labels) - count), strict=True))

    def _limit_of(self, stream: Stream) -> int:
        return stream.settings.max_series or self._stream_limit or NEVER

    def _rejects(self, batch: Batch, slots: Slots, now: int) -> Rejects:
        rejects = Rejects()
        self.refused_streams = set()
        if not len(slots) or slots.min() >= HELD_BACK:
            return rejects
        rows = (slots < HELD_BACK).nonzero()[0]
        rejects.examples = [self._explain(batch, row, slots[row], now) for row in rows[: rejects.room]]
        for verdict, count in zip(*np.unique(slots[rows], return_counts=True), strict=True):
            rejects.counts[_CODES[verdict]] += int(count)
        self.refused_streams = {
            (stream, limit)
            for verdict, limit in _LIMITS.items()
            for number in np.unique(batch.records["series"][slots == verdict]).tolist()
            if (stream := batch.table.names[number].stream) in self._catalog.streams
        }
        return rejects

    def _explain(self, batch: Batch, row: int, verdict: int, now: int) -> Reject:
        record = batch.records[row]
        name = batch.table.names[record["series"]]
        if verdict == _FUTURE_TIME and self._event_clock:
            reason = "t is over ten years past this machine's date, and would stop the event clock there"
        elif verdict == _FUTURE_TIME:
            ahead = to_seconds(int(record["time"]) - now)
            reason = (
                f"t is {ahead:.0f} s in the future, and at most a minute is allowed; check the sender's clock"
            )
        elif verdict == _NOT_A_NUMBER:
            reason = f"`{name.stream}` is numeric, and the key is not a finite decimal number"
        elif verdict == _BAD_FIELD:
            packed = batch.text[record["fields_start"] :][: record["fields_length"]].tobytes()
            stream = self._catalog.stream_for(name.stream)
            declared = stream.settings.fields + batch.declares * (name.stream not in self._catalog.streams)
            reason = fault_in(packed, name.stream, declared, bool(self._catalog.known(name.stream)))
        elif verdict == _KIND_CONFLICT:
            kind = self._catalog.streams[name.stream].kind
            reason = f"`{name.stream}` came first with the type {kind}, so the type {name.kind} is rejected"
        elif verdict == _OTHER_SITE:
            reason = "these labels name a copy of another site's series; send the update to that site"
        elif verdict == _MEMORY_LIMIT:
            reason = "there is no room for a new series within `max_memory`"
        elif verdict == _STREAM_LIMIT:
            most = self._limit_of(self._catalog.streams[name.stream])
            reason = (
                f"there is no room for a new series: the `max_series` of `{name.stream}` is {most}; "
                f"`sketchd streams labels` shows which label has so many values"
            )
        else:
            reason = f"there is no room for a new series: `max_series` is {self._catalog.max_series}"
        return Reject(line=int(record["line"]), code=_CODES[verdict], reason=reason, text=line_of(batch, row))


@kernel
def _is_number(record: np.void, text: Bytes) -> bool:
    start, length = np.int64(record["key_start"]).item(), np.int64(record["key_length"]).item()
    # A text of the full length may have been cut.
    return length < MAX_TEXT_BYTES and not math.isnan(parse_decimal(text, start, start + length))


@kernel
def _new_names(records: Records, routes: Slots, names: int, latest: int) -> Slots:
    """Those that are unresolved, as they come."""
    numbers, count = np.empty(min(len(records), names), np.int32), 0
    for index in range(len(records)):
        number = records[index]["series"]
        if records[index]["time"] <= latest and routes[number] == _UNRESOLVED:
            numbers[count], routes[number], count = number, _LISTED, count + 1
            if count == names:
                break
    for place in range(count):
        routes[numbers[place]] = _UNRESOLVED
    return numbers[:count]


@kernel
def _have_numbers(records: Records, text: Bytes, names: int, latest: int) -> Mask:
    """For each name, whether any of its keys is a number."""
    found = np.zeros(names, np.bool_)
    for index in range(len(records)):
        record = records[index]
        if record["time"] <= latest and not found[record["series"]]:
            found[record["series"]] = _is_number(record, text)
    return found


@borrowing_kernel
def _screen(
    records: Records,
    text: Bytes,
    start: int,
    routes: Slots,
    stream_of: Slots,
    traits: NDArray[np.void],
    field_lists: Bytes | None,
    now: int,
    latest: int,
    event_clock: bool,
    slots: Slots,
) -> tuple[int, int, int]:
    """Stops at an update whose series name is new. Returns how far it got, the time, and the oldest `t`."""
    oldest = NEVER
    for index in range(start, len(records)):
        record = records[np.uint64(index)]
        slot, time = routes[np.uint64(record["series"])], record["time"]
        if time > latest:
            slot = _FUTURE_TIME
        elif slot == _UNRESOLVED:
            return index, now, oldest
        elif (
            slot >= 0
            and traits[np.uint64(stream_of[np.uint64(slot)])]["numeric"]
            and not _is_number(record, text)
        ):
            slot = _NOT_A_NUMBER
        elif (slot >= 0 and record["fields_length"] and field_lists is None) or (
            field_lists is not None
            and slot >= 0
            and record["fields_length"]
            and not are_declared(
                record, text, field_lists, traits[np.uint64(stream_of[np.uint64(slot)])]["fields"]
            )
        ):
            slot = _BAD_FIELD
        elif slot >= 0:
            if event_clock:
                now = max(now, np.int64(time).item())
            record["time"] = now if time == NO_TIME else min(time, now)
            if time != NO_TIME:
                oldest = min(oldest, time)
        slots[np.uint64(index)] = slot
    return len(records), now, oldest
