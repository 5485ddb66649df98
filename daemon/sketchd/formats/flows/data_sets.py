"""Reads the records of NetFlow and IPFIX data sets, by the steps that their templates give.

A record's fields go to *slots*. The first slots are the columns of the flow table. The rest hold
what must be worked out first: which pair of addresses counts, and the sampling rate.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from sketchd.formats.flows.scan import is_zero
from sketchd.formats.flows.table import (
    ABSENT,
    ADDRESS_WORDS,
    DST,
    EXPORTER,
    IP_VERSION,
    LINE,
    RATE,
    SRC,
    TCP_FLAGS,
    WIDTH,
    Flags,
    Numbers,
    byte_at,
    new_table,
    read16,
    read32,
)
from sketchd.formats.flows.templates import VARIABLE, Template
from sketchd.model.batch import Bytes
from sketchd.native.jit import borrowing_kernel, inline_kernel

SRC_6 = WIDTH
DST_6 = SRC_6 + ADDRESS_WORDS
SAMPLER = DST_6 + ADDRESS_WORDS
SAMPLED = SAMPLER + 1  # A run of this many packets is taken,
PASSED = SAMPLED + 1  # then this many are passed over;
POPULATION = PASSED + 1  # or they are drawn from this many.
_SLOTS = POPULATION + 1

NO_SLOT = -1
_LARGEST = 1 << 61  # Numbers stop here, so that a sum of two cannot wrap.


class Step(NamedTuple):
    """Pass over `gap` bytes, then read a field into a slot."""

    gap: int
    length: int
    slot: int


class TemplateLayout(NamedTuple):
    template: Template
    steps: Numbers
    least_bytes: int
    """Whatever is shorter, at the end of a set, is padding."""
    has_addresses: bool


class ReadPlan(NamedTuple):
    """How to read the sets of one exporter and template."""

    layout: TemplateLayout
    exporter: int
    rates: Sequence[tuple[int, int]]
    """Sampler and rate. The last also stands for a record that names none of them."""


class _Plans(NamedTuple):
    """All plans in arrays. A row of `summaries` is exporter, least bytes, and its spans of the others."""

    summaries: Numbers
    steps: Numbers
    rates: Numbers


def read_sets(data: Bytes, plans: Sequence[ReadPlan], sets: Numbers) -> tuple[Numbers, Numbers]:
    """A row of `sets` is plan, line, start and end.

    Returns the flows, and the lines of the sets in which a record ran past the end.
    """
    # Plans share layouts. A copy for each would let a few datagrams claim gigabytes.
    steps = {id(plan.layout): plan.layout.steps for plan in plans}
    first_steps = dict(zip(steps, accumulate(map(len, steps.values()), initial=0), strict=False))
    rates: list[tuple[int, int]] = []
    summaries = []
    for layout, exporter, plan_rates in plans:
        first_step, first_rate = first_steps[id(layout)], len(rates)
        rates += plan_rates
        spans = first_step, first_step + len(layout.steps), first_rate, len(rates)
        summaries.append((exporter, layout.least_bytes, *spans))
    packed = _Plans(
        np.array(summaries, np.int64),
        np.concatenate(list(steps.values())),
        np.array(rates, np.int64).reshape(-1, 2),
    )
    flows = new_table(((sets[:, 3] - sets[:, 2]) // packed.summaries[sets[:, 0], 1]).sum())
    overran = np.zeros(len(sets), np.bool_)
    rows = _read_sets(data, packed, sets, _new_slots(), flows, overran)
    return flows[:rows], sets[overran, 1]


def read_rates(body: Bytes, layout: TemplateLayout) -> list[tuple[int, int]]:
    """The samplers and rates in a set of options records. A sampler without a number is ABSENT."""
    rates, slots, at = [], _new_slots(), 0
    while at != ABSENT and at + layout.least_bytes <= len(body):
        at, rate = _read_rate(body, at, len(body), layout.steps, slots)
        if rate != ABSENT:
            rates.append((int(slots[SAMPLER]), int(rate)))
    return rates


def _new_slots() -> Numbers:
    return np.full(_SLOTS, ABSENT, np.int64)


@borrowing_kernel
def _read_sets(
    data: Bytes, plans: _Plans, sets: Numbers, slots: Numbers, flows: Numbers, overran: Flags
) -> int:
    row = 0
    summaries, steps, rates = plans
    for number in range(len(sets)):
        plan, line, at, end = sets[number]
        exporter, least_bytes, first_step, last_step, first_rate, last_rate = summaries[plan]
        for slot in range(_SLOTS):
            slots[slot] = ABSENT
        slots[EXPORTER], slots[LINE], first_row = exporter, line, row
        while at + least_bytes <= end:
            start, at = at, _read_record(data, at, end, steps, first_step, last_step, slots)
            if at == ABSENT:
                overran[number], row = True, first_row
                break
            if not data[start] and is_zero(data, start, at):
                continue
            _fill_row(slots, flows, row)
            rate = _own_rate(slots)
            if rate == ABSENT:
                rate = _sampler_rate(slots[SAMPLER], rates, first_rate, last_rate)
            flows[row, RATE] = rate
            row += 1
    return row


@borrowing_kernel
def _read_rate(data: Bytes, at: int, end: int, steps: Numbers, slots: Numbers) -> tuple[int, int]:
    following = _read_record(data, at, end, steps, 0, len(steps), slots)
    is_padding = following == ABSENT or is_zero(data, at, following)
    return following, ABSENT if is_padding else _own_rate(slots)


@inline_kernel
def _read_record(
    data: Bytes, at: int, end: int, steps: Numbers, first: int, last: int, slots: Numbers
) -> int:
    """Returns where the record ends, or ABSENT if that is past `end`."""
    for step in range(first, last):
        at += steps[step, 0]
        length, slot = steps[step, 1], steps[step, 2]
        if length == VARIABLE:
            if at + 1 > end or (byte_at(data, at) == 255 and at + 3 > end):
                return ABSENT
            length = 3 + read16(data, at + 1) if byte_at(data, at) == 255 else 1 + byte_at(data, at)
        if at + length > end:
            return ABSENT
        if slot != NO_SLOT:
            slots[slot] = _read_number(data, at, length)
        at += length
    return at


@inline_kernel
def _read_number(data: Bytes, at: int, length: int) -> int:
    if length == 4:
        return read32(data, at)
    if length == 2:
        return read16(data, at)
    if length == 8 and byte_at(data, at) >= _LARGEST >> 56:
        return _LARGEST
    number = 0
    for offset in range(length):
        number = number << 8 | byte_at(data, at + offset)
    return number


@inline_kernel
def _fill_row(slots: Numbers, flows: Numbers, row: int) -> None:
    for column in range(WIDTH):
        flows[row, column] = slots[column]
    if slots[TCP_FLAGS] > 0:
        flows[row, TCP_FLAGS] &= 0xFF  # IPFIX may send the header's whole 16 bits.
    flows[row, IP_VERSION] = 4
    # Where a record has both pairs of addresses, the unused one is all zeros.
    if slots[SRC_6] != ABSENT and slots[SRC] <= 0 and slots[DST] <= 0:
        bits = 0
        for word in range(2 * ADDRESS_WORDS):
            bits |= slots[SRC_6 + word]
        if bits or slots[SRC] == ABSENT:
            flows[row, IP_VERSION] = 6
            for word in range(2 * ADDRESS_WORDS):
                flows[row, SRC + word] = slots[SRC_6 + word]


@inline_kernel
def _own_rate(slots: Numbers) -> int:
    """The sampling rate that a record states, or ABSENT."""
    sampled = slots[SAMPLED]
    if sampled > 0 and slots[PASSED] != ABSENT:
        return int(1 + (slots[PASSED] + sampled // 2) // sampled)
    if sampled > 0 and slots[POPULATION] != ABSENT:
        return int(max(1, (slots[POPULATION] + sampled // 2) // sampled))
    # With no word of the packets passed over, their interval is the rate.
    rate = max(slots[RATE], sampled)
    return ABSENT if rate == ABSENT else int(max(1, rate))


@inline_kernel
def _sampler_rate(sampler: int, rates: Numbers, first: int, last: int) -> int:
    rate = 1
    for row in range(first, last):
        rate = rates[row, 1]
        if rates[row, 0] == sampler != ABSENT:
            break
    return rate
