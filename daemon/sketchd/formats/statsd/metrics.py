"""The syntax of one line: `NAME:VALUE[:VALUE]...|TYPE[|@RATE][|#TAGS][|TSECONDS]`.

After a type or a rate, a colon starts another metric of the same name. Tags and the time belong to
the whole line. Each value becomes a record and a READING. Nothing else changes here, so a line that
turns out bad leaves no trace.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sketchd.formats.text import faults
from sketchd.formats.text.names import Spelling, word_before
from sketchd.formats.text.scan import Scan, set_key, set_time, start_record
from sketchd.model.batch import MAX_DELTA, MAX_TEXT_BYTES, Bytes
from sketchd.native.decimals import parse_decimal
from sketchd.native.intrinsics import BLOCK, first_equal, load_byte
from sketchd.native.jit import inline_kernel, kernel

KINDS = ("set", "counter", "gauge", "timer")
SET, COUNTER, GAUGE, TIMER = range(len(KINDS))

READING = np.dtype([("kind", np.int64), ("value", np.float64)])
"""A counter's value is already divided by its rate. A timer's is how many events it stands for."""

_PIPE, _COLON, _RATE_MARK, _TAGS_MARK, _TIME_MARK = b"|:@#T"
_MILLISECONDS = np.uint64(int.from_bytes(b"ms", "little"))
_EVENT, _SERVICE_CHECK = (np.uint64(int.from_bytes(start, "little")) for start in (b"_e{", b"_sc|"))
_KIND_BY_LETTER = np.full(256, -1, np.int64)
_KIND_BY_LETTER[list(b"scghd")] = SET, COUNTER, GAUGE, TIMER, TIMER


@inline_kernel
def is_notice(text: Bytes, at: int) -> bool:
    """Whether the line is a DogStatsD event or service check."""
    return bool(word_before(text, at, at + 3) == _EVENT or word_before(text, at, at + 4) == _SERVICE_CHECK)


@inline_kernel
def parse_metrics(
    scan: Scan, readings: NDArray[np.void], start: int, end: int, line: int, first: int
) -> tuple[int, int, Spelling]:
    """Write records from `first` on. Returns a fault, where they end, and their name, without its kind."""
    text, count = scan.text, first
    pipe, at = _find(text, start, end, _PIPE), _find(text, start, end, _COLON)
    name = Spelling(0, start, at, 0, 0)
    if at >= pipe:
        return faults.NO_VALUE, count, name
    while True:  # `at` is the colon before a metric's values, and `pipe` is where they end.
        if pipe == end:
            return faults.NO_TYPE, count, name
        values = at + 1
        at, kind = _read_type(text, pipe + 1, end)
        if kind < 0:
            return faults.UNKNOWN_TYPE, count, name
        fault, rate = faults.NONE, 1.0
        start_record(scan.records[np.uint64(count)], line)
        if at < end:
            fault, at, rate, name = _read_sections(text, at, end, scan.records[np.uint64(first)], name)
        if fault:
            return fault, count, name
        if kind == SET:
            if values == pipe:
                return faults.EMPTY_KEY, count, name
            set_key(scan.records[np.uint64(count)], text, values, pipe, scan.cursor[0]["seed"])
            readings[np.uint64(count)]["kind"] = SET
            count += 1
        else:
            fault, count = _read_numbers(scan, readings, values, pipe, kind, rate, count)
        if fault or at == end:
            return fault, count, name
        pipe = _find(text, at, end, _PIPE)


@inline_kernel
def _find(text: Bytes, at: int, end: int, byte: int) -> int:
    """The first such byte, or `end`."""
    while at < end and first_equal(text, at, byte) == BLOCK:
        at += BLOCK
    return min(at + first_equal(text, at, byte), end)


@inline_kernel
def _read_type(text: Bytes, at: int, end: int) -> tuple[int, int]:
    """Where the type ends, and its kind or -1."""
    kind = int(_KIND_BY_LETTER[np.uint64(load_byte(text, at))])
    if word_before(text, at, at + 2) == _MILLISECONDS:
        kind, at = TIMER, at + 1
    at += 1
    return at, kind if at == end or load_byte(text, at) == _PIPE or load_byte(text, at) == _COLON else -1


@kernel
def _read_sections(
    text: Bytes, at: int, end: int, record: np.void, name: Spelling
) -> tuple[int, int, float, Spelling]:
    """Stops at the end, or at the colon before another metric. Also returns the rate, and adds the tags."""
    fault, rate = faults.NONE, 1.0
    while not fault and at < end and load_byte(text, at) == _PIPE:
        mark, start = load_byte(text, at + 1), at + 2
        at = _find(text, at + 1, end, _PIPE)
        if mark == _RATE_MARK:
            at = _find(text, start, at, _COLON)
            rate = parse_decimal(text, start, at)
            fault = faults.NONE if 0 < rate <= 1 else faults.BAD_RATE
        elif mark == _TAGS_MARK:
            name = Spelling(name.form, name.start, name.end, start, at)
        elif mark == _TIME_MARK:
            fault = set_time(record, text, start, at)
    return fault, at, rate, name


@kernel
def _read_numbers(
    scan: Scan, readings: NDArray[np.void], at: int, end: int, kind: int, rate: float, count: int
) -> tuple[int, int]:
    text, records, first = scan.text, scan.records, count
    while at <= end:
        stop = _find(text, at, end, _COLON)
        value = parse_decimal(text, at, stop)
        if stop == at:
            return faults.NO_VALUE, count
        if math.isnan(value) or stop - at > MAX_TEXT_BYTES:
            return faults.BAD_VALUE, count
        weight = value / rate if kind == COUNTER else 1 / rate if kind == TIMER else 1.0
        if abs(weight) > MAX_DELTA:
            return faults.HUGE_VALUE, count
        record, reading = records[count], readings[count]
        if count > first:
            start_record(record, records[first]["line"])
        if kind != COUNTER:
            set_key(record, text, at, stop, scan.cursor[0]["seed"])
        reading["kind"], reading["value"] = kind, value if kind == GAUGE else weight
        at, count = stop + 1, count + 1
    return faults.NONE, count
