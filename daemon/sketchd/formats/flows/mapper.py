"""Turns a table of flows into a batch, by the mappings.

Each list of parts is spelled and hashed once, however many mappings use it. Python sees each
series of a table once, and never a flow.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchd.formats.flows.cautions import cautions_for
from sketchd.formats.flows.faults import (
    FILTERED,
    MISSING_KEY,
    NO_WEIGHT,
    REPEATED_TEARDOWN,
    TOO_HEAVY,
    count_fault,
    report_tally,
)
from sketchd.formats.flows.fields import Bounds, FlowFields
from sketchd.formats.flows.filters import FlowFilter, Series
from sketchd.formats.flows.spelling import PART_BYTES, SpelledParts, compile_parts, spell_all
from sketchd.formats.flows.table import (
    ABSENT,
    BYTES,
    COLUMNS,
    EXPORTER,
    LINE,
    MARKS,
    PACKETS,
    RATE,
    REPEATED,
    REPLY,
    SAMPLED,
    TIME,
    UNSAMPLED,
    UNTIMELY,
    Flags,
    Numbers,
)
from sketchd.formats.mappings import EXPORTER_LABEL, FlowMapping
from sketchd.model.batch import (
    MAX_DELTA,
    MAX_TEXT_BYTES,
    RECORD,
    Batch,
    Bytes,
    Decoded,
    Records,
    Rejects,
    Remarks,
    SeriesName,
    SeriesTable,
)
from sketchd.native.jit import borrowing_kernel, inline_kernel

MAX_NAMES = 1 << 16

_WEIGHT_COLUMNS = {"records": ABSENT, "packets": PACKETS, "bytes": BYTES}
_RUN = 256  # The database takes in a run of one series at half the cost.
_ODD = np.uint64(0x9E3779B97F4A7C15)


class _Rule(NamedTuple):
    """A mapping, with each list of parts replaced by the number of its spelling."""

    stream: str
    key: int
    labels: dict[str, int]
    filters: list[FlowFilter]
    fields: FlowFields
    is_weighted: bool


class _RuleColumns(NamedTuple):
    """Each has a row for each rule."""

    shapes: Numbers
    """Key, group and weight."""
    series: Series
    fields: Bounds
    """Empty if no rule has any."""
    remainders: NDArray[np.float64]
    """What rounding left over of the weights, at rates that are not whole."""
    marks: Numbers
    """Those of all the flows that it counted."""
    is_taken: Flags
    """Not by rule: for each flow, whether any took it."""


class Mapper:
    def __init__(
        self, seed: int, mappings: Sequence[FlowMapping], max_names: int = MAX_NAMES, *, is_timed: bool = True
    ) -> None:
        """Flows that bring no time need their order only within each stream."""
        shares_streams = len({one.stream for one in mappings}) < len(mappings)
        self._run = 1 if is_timed or shares_streams else _RUN
        self._seed = seed
        self._max_names = max_names
        used = [parts for one in mappings for parts in (one.key, one.group, *dict(one.labels).values())]
        self._hashed = len(set(filter(None, used)))
        used += [parts for one in mappings for _, parts in one.fields]
        numbers = {parts: number for number, parts in enumerate(dict.fromkeys(filter(None, used)))}
        self._spellings = [compile_parts(parts) for parts in numbers]
        self._rules = [
            _Rule(
                one.stream,
                numbers[one.key],
                {name: numbers[parts] for name, parts in one.labels},
                [FlowFilter(where) for where in one.where],
                FlowFields(one.fields, numbers),
                one.weight != "records",
            )
            for one in mappings
        ]
        self._shapes = np.array(
            [
                (numbers[one.key], numbers.get(one.group, ABSENT), _WEIGHT_COLUMNS[one.weight])
                for one in mappings
            ],
            np.int64,
        )
        self.columns = frozenset(
            [COLUMNS[part.column] for parts in numbers for part in parts]
            + [COLUMNS[where.column] for one in mappings for where in one.where]
            + [_WEIGHT_COLUMNS[one.weight] for one in mappings]
        )
        """Those that some mapping reads. A decoder may leave the others ABSENT."""
        self._forget_names()
        self._remainders = np.zeros(len(mappings))

    def map(
        self, flows: Numbers, exporters: Sequence[str], rejects: Rejects, tally: Numbers, latest: int
    ) -> Decoded:
        """`tally` has the faults so far. A flow from after `latest` is dated before every window."""
        if len(self._series) > self._max_names + 2 * self._table.in_use:
            self._forget_names()
        room = sum(rule.fields.most_bytes for rule in self._rules)
        spelled, text, end = spell_all(flows, self._spellings, self._hashed, self._seed, room * len(flows))
        series = np.empty((len(self._rules), len(flows)), np.int32)
        fields = np.zeros((len(self._rules), len(flows) + 1 if room else 0), np.uint32)
        has_replies = any(rule.is_weighted for rule in self._rules)  # They are read only as weights.
        for number, rule in enumerate(self._rules):
            # A rule with labels names its series later, from the flows that pass.
            known = [0 if rule.labels else self._series_of(number, name, 0, {}) for name in exporters]
            keys, shunned = spelled.lengths[rule.key], REPLY if has_replies and not rule.is_weighted else 0
            _by_exporter(flows, keys, np.array(known, np.int32), shunned, series[number])
            for where in rule.filters:
                where.narrow(flows, series[number])
            if rule.labels:
                self._by_labels(number, flows, exporters, spelled, text, series[number])
            if rule.fields.names:
                end = rule.fields.write(spelled, series[number], text, end, fields[number])
        records = np.empty(series.size, RECORD)
        marks = np.zeros(len(self._rules), np.int64)
        rules = _RuleColumns(
            self._shapes, series, fields, self._remainders, marks, np.zeros(len(flows), np.bool_)
        )
        count = _emit(flows, spelled, rules, self._run, latest, records, tally)
        remarks = Remarks()
        report_tally(tally, rejects, remarks)
        for rule, seen in zip(self._rules, marks.tolist(), strict=True):
            remarks.cautions += cautions_for(rule.stream, seen, rule.is_weighted)
        batch = Batch(self._table, records[:count], text[: end + PART_BYTES], remarks=remarks)
        return Decoded(batch, rejects)

    def _forget_names(self) -> None:
        self._names: list[SeriesName] = []
        self._table = SeriesTable(self._names)
        self._series: dict[tuple[int, str, int], int] = {}

    def _by_labels(
        self,
        number: int,
        flows: Numbers,
        exporters: Sequence[str],
        spelled: SpelledParts,
        text: Bytes,
        series: Series,
    ) -> None:
        rule, rows = self._rules[number], np.flatnonzero(series != ABSENT)
        codes = np.zeros(len(rows), np.uint64)
        for spelling in rule.labels.values():
            codes = codes * _ODD + spelled.hashes[spelling, rows]
        senders = flows[rows, EXPORTER]
        _, firsts, inverse = np.unique(
            codes + senders.astype(np.uint64), return_index=True, return_inverse=True
        )
        distinct = zip(rows[firsts].tolist(), senders[firsts].tolist(), codes[firsts].tolist(), strict=True)
        known = []
        for row, sender, code in distinct:
            index = self._series.get((number, exporters[sender], code))
            if index is None:
                labels = {name: _text_of(spelled, text, at, row) for name, at in rule.labels.items()}
                index = self._series_of(number, exporters[sender], code, labels)
            known.append(index)
        series[rows] = np.array(known, np.int32)[inverse]

    def _series_of(self, number: int, exporter: str, code: int, labels: dict[str, str]) -> int:
        """`code` is a hash of the labels."""
        names = self._names
        index = self._series.setdefault((number, exporter, code), len(names))
        if index == len(names):
            rule = self._rules[number]
            name = SeriesName.checked(rule.stream, labels | {EXPORTER_LABEL: exporter})
            names.append(name._replace(fields=rule.fields.names))
        return index


def _text_of(spelled: SpelledParts, text: Bytes, spelling: int, row: int) -> str:
    start = spelled.starts[spelling, row]
    return text[start : start + spelled.lengths[spelling, row]].tobytes().decode()


@borrowing_kernel
def _by_exporter(flows: Numbers, key_lengths: Numbers, known: Series, shunned: int, series: Series) -> None:
    """Flows with a `shunned` mark get none. It reads the table only where it must, as that is slow."""
    for row in range(len(flows)):
        exporter = flows[row, EXPORTER] if len(known) > 1 else 0
        counts = key_lengths[row] > 0 and not (shunned and flows[row, MARKS] & shunned)
        series[row] = known[exporter] if counts else ABSENT


@borrowing_kernel
def _emit(
    flows: Numbers,
    spelled: SpelledParts,
    rules: _RuleColumns,
    run: int,
    latest: int,
    records: Records,
    tally: Numbers,
) -> int:
    """Each rule in turn takes a run of so many flows. Returns the number of records."""
    count = 0
    for first in range(0, len(flows), run):
        for rule in range(len(rules.shapes)):
            rows = first, min(first + run, len(flows))
            count = _emit_run(flows, spelled, rules, rule, rows, latest, records, count, tally)
    for row in range(len(flows)):
        if rules.is_taken[row] or flows[row, MARKS] & REPLY:
            continue
        if not (row + 1 < len(flows) and flows[row + 1, MARKS] & REPLY and rules.is_taken[row + 1]):
            count_fault(tally, _why_skipped(flows, spelled.lengths, rules, row), 0)
    return count


@inline_kernel
def _emit_run(
    flows: Numbers,
    spelled: SpelledParts,
    rules: _RuleColumns,
    rule: int,
    rows: tuple[int, int],
    latest: int,
    records: Records,
    count: int,
    tally: Numbers,
) -> int:
    starts, lengths, hashes = spelled
    series, fields, seen = rules.series[rule], rules.fields[rule], 0
    key, group = np.uint64(rules.shapes[rule, 0]), np.uint64(max(rules.shapes[rule, 1], 0))
    longest_group, weight = 0 if rules.shapes[rule, 1] == ABSENT else MAX_TEXT_BYTES, rules.shapes[rule, 2]
    for row in range(max(rows[0], 0), rows[1]):  # Or numba would test each index for a sign.
        if series[row] == ABSENT or (weight != ABSENT and flows[row, weight] <= 0):
            continue
        rules.is_taken[row], rate, time, delta = True, flows[row, RATE], flows[row, TIME], 1
        if weight != ABSENT:
            scaled = flows[row, weight] * (rate / UNSAMPLED)
            if scaled > MAX_DELTA:
                count_fault(tally, TOO_HEAVY, flows[row, LINE])
                continue
            delta = int(scaled)
            if delta != scaled:
                delta = int(scaled + rules.remainders[rule] + 0.5)
                rules.remainders[rule] += scaled - delta
        seen |= flows[row, MARKS] | (SAMPLED if rate > UNSAMPLED else 0) | (UNTIMELY if time > latest else 0)
        record = records[np.uint64(count)]
        record["hash"] = hashes[key, row]
        record["delta"] = delta
        record["time"] = 0 if time > latest else time
        record["p"] = 1.0
        record["key_start"] = starts[key, row]
        record["key_length"] = min(lengths[key, row], MAX_TEXT_BYTES)
        record["group_hash"] = hashes[group, row]
        record["group_start"] = starts[group, row]
        record["group_length"] = min(lengths[group, row], longest_group)
        record["fields_start"] = record["fields_length"] = 0
        if len(fields):
            record["fields_start"], record["fields_length"] = fields[row], fields[row + 1] - fields[row]
        record["series"] = series[row]
        record["line"] = flows[row, LINE]
        count += 1
    rules.marks[rule] |= seen
    return count


@inline_kernel
def _why_skipped(flows: Numbers, lengths: Numbers, rules: _RuleColumns, row: int) -> int:
    """By the rule with which it got furthest."""
    cause = MISSING_KEY
    for rule in range(len(rules.shapes)):
        if rules.series[rule, row] != ABSENT:
            return REPEATED_TEARDOWN if flows[row, MARKS] & REPEATED else NO_WEIGHT
        if lengths[rules.shapes[rule, 0], row]:
            cause = FILTERED
    return cause
