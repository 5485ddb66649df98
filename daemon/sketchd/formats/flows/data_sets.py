"""Reads the records of NetFlow and IPFIX data sets, by the steps that their templates give.

A record is read into `slots`, and from there becomes a row of the flow table, or two with a reply.
Most sets need none of that, and are read straight into the table, a column at a time.
"""

from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from sketchd.formats.flows.connections import settle
from sketchd.formats.flows.frames import START, new_frames, put_frame
from sketchd.formats.flows.links import LINK_ETHERNET, LINK_RAW, LINK_WIFI
from sketchd.formats.flows.rates import RateRule, rate_by_rules, stated_rate
from sketchd.formats.flows.scan import is_zero
from sketchd.formats.flows.slots import (
    DST_6,
    EVENT,
    FRAME,
    FRAME_END,
    FRAME_SIZE,
    FRAME_TYPE,
    IP_PACKET,
    NO_SLOT,
    POST_BYTES,
    POST_PACKETS,
    REPLY_BYTES,
    REPLY_FLAGS,
    REPLY_PACKETS,
    SLOTS,
    SRC_6,
)
from sketchd.formats.flows.table import (
    ABSENT,
    ADDRESS_WORDS,
    BYTES,
    DST,
    EXPORTER,
    LINE,
    MARKS,
    OPPOSITES,
    PACKETS,
    RATE,
    RATE_IN_DOUBT,
    REPLY,
    SRC,
    TCP_FLAGS,
    TIME,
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

_LARGEST = 1 << 61  # Numbers stop here, so that a sum of two cannot wrap.
_WIFI_FRAME = 2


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
    filled: frozenset[int]
    """The slots that its steps fill."""
    marks: int
    is_plain: bool
    """Whether its records are of one size, and have only what goes into the table as it is."""


class ReadPlan(NamedTuple):
    """How to read the sets of one exporter, domain and template."""

    layout: TemplateLayout
    exporter: int
    origin: int
    """A hash of the exporter and the domain, within which connections are numbered."""
    rates: Sequence[RateRule]


class _Plans(NamedTuple):
    """All plans in arrays. A summary is exporter, origin, marks, least bytes, plainness and two spans."""

    summaries: Numbers
    steps: Numbers
    rates: Numbers


class ReadSets(NamedTuple):
    flows: Numbers
    frames: Numbers
    """For each flow its sampled frame. Empty if no template has one."""
    overran: Flags
    """For each set, whether a record ran past its end."""


def read_sets(data: Bytes, plans: Sequence[ReadPlan], sets: Numbers, connections: Numbers) -> ReadSets:
    """A row of `sets` is plan, line, start, end and time."""
    # Plans share layouts. A copy for each would let a few datagrams claim gigabytes.
    layouts = {id(plan.layout): plan.layout for plan in plans}
    steps = [layout.steps for layout in layouts.values()]
    first_steps = dict(zip(layouts, accumulate(map(len, steps), initial=0), strict=False))
    rates: list[RateRule] = []
    summaries = []
    for layout, exporter, origin, plan_rates in plans:
        first_step, first_rate = first_steps[id(layout)], len(rates)
        rates += plan_rates
        spans = first_step, first_step + len(layout.steps), first_rate, len(rates)
        is_plain = layout.is_plain and not (plan_rates and plan_rates[0].is_narrow)
        summaries.append((exporter, origin, layout.marks, layout.least_bytes, is_plain, *spans))
    packed = _Plans(
        np.array(summaries, np.int64),
        np.concatenate(steps),
        np.array(rates, np.int64).reshape(-1, len(RateRule._fields)),
    )
    filled = frozenset().union(*(layout.filled for layout in layouts.values()))
    room = ((sets[:, 3] - sets[:, 2]) // packed.summaries[sets[:, 0], 3]).sum()
    room *= 2 if filled & {REPLY_BYTES, REPLY_PACKETS} else 1
    frames = new_frames(room if filled & {FRAME, IP_PACKET} else 0)
    found = ReadSets(new_table(room), frames, np.zeros(len(sets), np.bool_))
    rows = _read_sets(data, packed, sets, connections, np.empty(SLOTS, np.int64), found)
    return ReadSets(found.flows[:rows], frames[:rows], found.overran)


def read_options(body: Bytes, layout: TemplateLayout) -> Iterator[tuple[list[int], int]]:
    """The slots of each options record in a set, and the rate that it states or ABSENT."""
    slots, at = np.full(SLOTS, ABSENT, np.int64), 0
    while at + layout.least_bytes <= len(body):
        start, (at, rate) = at, _read_option(body, at, layout.steps, slots)
        if at == ABSENT:
            return
        if body[start:at].any():
            yield slots.tolist(), int(rate)


@borrowing_kernel
def _read_sets(
    data: Bytes, plans: _Plans, sets: Numbers, connections: Numbers, slots: Numbers, found: ReadSets
) -> int:
    row = 0
    summaries, steps, rates = plans
    flows, frames, overran = found
    for number in range(len(sets)):
        plan, line, at, end, time = sets[number]
        exporter, origin, marks, least_bytes, is_plain = summaries[plan, :5]
        first_step, last_step, first_rate, last_rate = summaries[plan, 5:]
        for slot in range(SLOTS):
            slots[slot] = ABSENT
        slots[EXPORTER], slots[LINE], slots[TIME], first_row = exporter, line, time, row
        if is_plain and not _has_blank(data, at, end, least_bytes):
            slots[RATE], is_sure = rate_by_rules(slots, rates, first_rate, last_rate)
            slots[MARKS], row = marks | (0 if is_sure else RATE_IN_DOUBT), row + (end - at) // least_bytes
            _read_columns(data, at, least_bytes, steps[first_step:last_step], slots, flows[first_row:row])
            continue
        while at + least_bytes <= end:
            start, at = at, _read_record(data, at, end, steps, first_step, last_step, slots)
            if at == ABSENT:
                overran[number], row = True, first_row
                break
            if not data[start] and is_zero(data, start, at):
                continue
            slots[MARKS] = marks
            if slots[EVENT] != ABSENT:
                settle(connections, origin, slots)
            _fill_row(slots, flows, row)
            rate, is_sure = stated_rate(slots), True
            if rate == ABSENT:
                rate, is_sure = rate_by_rules(slots, rates, first_rate, last_rate)
            flows[row, RATE] = rate
            flows[row, MARKS] |= 0 if is_sure else RATE_IN_DOUBT
            if len(frames):
                _locate_frame(slots, frames, row)
            row += 1
            if slots[REPLY_BYTES] > 0 or slots[REPLY_PACKETS] > 0:
                _add_reply(slots, flows, frames, row)
                row += 1
    return row


@inline_kernel
def _has_blank(data: Bytes, start: int, end: int, size: int) -> bool:
    while start + size <= end and (byte_at(data, start) or not is_zero(data, start, start + size)):
        start += size
    return start + size <= end


@inline_kernel
def _read_columns(data: Bytes, at: int, size: int, steps: Numbers, common: Numbers, flows: Numbers) -> None:
    for row in range(len(flows)):
        for column in range(WIDTH):
            flows[row, column] = common[column]
    for step in range(len(steps)):
        at, length, column = at + steps[step, 0], steps[step, 1], steps[step, 2]
        if 0 <= column < WIDTH:
            mask = 0xFF if column == TCP_FLAGS else -1
            for row in range(len(flows)):
                flows[row, column] = _read_number(data, at + row * size, length) & mask
        at += length


@borrowing_kernel
def _read_option(data: Bytes, at: int, steps: Numbers, slots: Numbers) -> tuple[int, int]:
    return _read_record(data, at, len(data), steps, 0, len(steps), slots), stated_rate(slots)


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
            is_long = byte_at(data, at) == 255
            length, at = (read16(data, at + 1), at + 3) if is_long else (byte_at(data, at), at + 1)
        if at + length > end:
            return ABSENT
        if slot >= FRAME:
            slots[slot], slots[FRAME_END] = at, at + length
        elif slot != NO_SLOT:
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
    # An exporter that counts on the way out may leave the usual counters at 0.
    if slots[BYTES] <= 0 < slots[POST_BYTES]:
        flows[row, BYTES] = slots[POST_BYTES]
    if slots[PACKETS] <= 0 < slots[POST_PACKETS]:
        flows[row, PACKETS] = slots[POST_PACKETS]
    if slots[SRC_6] != ABSENT or slots[DST_6] != ABSENT:
        _choose_addresses(slots, flows, row)


@inline_kernel
def _choose_addresses(slots: Numbers, flows: Numbers, row: int) -> None:
    """Where a record has addresses of both versions, the unused ones are all zeros."""
    highest = 0
    for word in range(2 * ADDRESS_WORDS):
        highest = max(highest, slots[SRC_6 + word])
    is_ipv6 = highest > 0 and slots[SRC] <= 0 and slots[DST] <= 0
    for column, slot in ((SRC, SRC_6), (DST, DST_6)):
        if slots[slot] != ABSENT and (is_ipv6 or slots[column] == ABSENT):
            for word in range(ADDRESS_WORDS):
                flows[row, column + word] = slots[slot + word]


@borrowing_kernel
def _locate_frame(slots: Numbers, frames: Numbers, row: int) -> None:
    start = max(slots[FRAME], slots[IP_PACKET])  # A template fills one at most, and otherwise it is ABSENT.
    link = LINK_WIFI if slots[FRAME_TYPE] == _WIFI_FRAME else LINK_ETHERNET
    if slots[IP_PACKET] != ABSENT:
        put_frame(frames, row, start, slots[FRAME_END] - start, ABSENT, LINK_RAW)
    else:
        put_frame(frames, row, start, slots[FRAME_END] - start, slots[FRAME_SIZE], link)


@borrowing_kernel
def _add_reply(slots: Numbers, flows: Numbers, frames: Numbers, row: int) -> None:
    """The row before, turned round."""
    for column in range(WIDTH):
        flows[row, column] = flows[row - 1, column]
    for one, other in OPPOSITES:
        flows[row, one], flows[row, other] = flows[row, other], flows[row, one]
    flows[row, BYTES], flows[row, PACKETS] = slots[REPLY_BYTES], slots[REPLY_PACKETS]
    flows[row, TCP_FLAGS] = ABSENT if slots[REPLY_FLAGS] == ABSENT else slots[REPLY_FLAGS] & 0xFF
    flows[row, MARKS] |= REPLY
    if len(frames):
        frames[row, START] = ABSENT
