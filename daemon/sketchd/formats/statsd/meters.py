"""What StatsD remembers between lines: a gauge's last reading, and a counter's or timer's remainder."""

import math
from collections.abc import Sequence
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from sketchd.formats.statsd.metrics import COUNTER, GAUGE, READING, TIMER
from sketchd.formats.text.scan import Scan, set_key
from sketchd.model.batch import Bytes, SeriesName
from sketchd.native.hashing import hash_span
from sketchd.native.intrinsics import load_byte
from sketchd.native.jit import borrowing_kernel, kernel

LONGEST_NUMBER = len("-0.000123456789012345e-308")

_COUNTER_KEY = np.frombuffer(b"count", np.uint8)
_PLUS, _MINUS, _POINT, _ZERO, _LOWER_E = b"+-.0e"
_DIGITS = 15  # All that a float keeps faithfully, so that 0.1 and +0.2 read 0.3.
_TOLERANCE = 1e-9  # Ten floats of 0.1 add up to just under 1.


class Meters:
    """A number for each series of a table, and of the table before it."""

    def __init__(self) -> None:
        self._values = np.zeros(64)
        self._known = 0
        self._earlier: dict[SeriesName, float] = {}
        self._reported = np.zeros(0)
        self._unreported: dict[SeriesName, float] | None = None
        self._readings = np.empty(0, READING)

    def readings(self, count: int) -> NDArray[np.void]:
        """Where readings wait until their whole chunk is parsed."""
        if len(self._readings) != count:
            self._readings = np.empty(count, READING)
        return self._readings

    def values(self, names: Sequence[SeriesName]) -> NDArray[np.float64]:
        if len(names) > len(self._values):
            self._values = np.resize(self._values, 2 * len(names))
        for series in range(self._known, len(names)):
            self._values[series] = self._earlier.get(names[series], 0.0)
        self._known = len(names)
        return self._values

    def retire(self, names: Sequence[SeriesName]) -> None:
        """The table is being replaced. A series keeps its number if it is in the next one too."""
        values = self.values(names).tolist()
        forgotten = self._earlier
        self._earlier = {name: value for name, value in zip(names, values, strict=False) if value}
        if self._unreported is not None:
            self._unreported |= (
                dict.fromkeys([*forgotten, *islice(names, len(self._reported))], 0.0) | self._earlier
            )
        self._known, self._reported = 0, np.zeros(0)

    def changes(self, names: Sequence[SeriesName]) -> dict[SeriesName, float]:
        """The numbers that may have changed since the last call."""
        values, changes = self._values[: self._known], self._unreported or {}
        # A new name may have had a number in the table before, so it counts as changed.
        changed = np.r_[
            np.flatnonzero(values[: len(self._reported)] != self._reported), len(self._reported) : self._known
        ]
        changes.update(zip(map(names.__getitem__, changed.tolist()), values[changed].tolist(), strict=True))
        self._reported, self._unreported = values.copy(), {}
        return changes

    def restore(self, numbers: dict[SeriesName, float]) -> None:
        self._earlier = numbers


@borrowing_kernel
def apply_readings(
    scan: Scan, readings: NDArray[np.void], meters: NDArray[np.float64], absolute: bool
) -> None:
    """Give counters and timers whole deltas, counters their key, and adjusted gauges their new key."""
    text, cursor = scan.text, scan.cursor[0]
    if cursor["records"] == 0:
        return
    counter_key = cursor["spare"]
    for offset in range(len(_COUNTER_KEY)):
        text[counter_key + offset] = _COUNTER_KEY[offset]
    cursor["spare"] += len(_COUNTER_KEY)
    counter_hash = hash_span(text, counter_key, cursor["spare"], cursor["seed"])

    for index in range(cursor["records"]):
        record, kind, value = scan.records[index], readings[index]["kind"], readings[index]["value"]
        if kind == COUNTER:
            value += meters[record["series"]]
            record["delta"] = int(value + math.copysign(_TOLERANCE, value))
            record["hash"], record["key_start"], record["key_length"] = (
                counter_hash,
                counter_key,
                len(_COUNTER_KEY),
            )
            meters[record["series"]] = value - record["delta"]
        elif kind == TIMER and value != 1:
            value += meters[record["series"]]
            record["delta"] = int(value + 0.5 + _TOLERANCE)
            meters[record["series"]] = value - record["delta"]
        elif kind == GAUGE:
            sign = load_byte(text, record["key_start"])
            if not absolute and (sign in (_PLUS, _MINUS)):
                value = _adjusted(meters[record["series"]], value)
                start = cursor["spare"]
                cursor["spare"] = _write_number(text, start, value)
                set_key(record, text, start, cursor["spare"], cursor["seed"])
            meters[record["series"]] = value


@kernel
def _adjusted(reading: float, change: float) -> float:
    """The sum, held finite, and 0 where only rounding error is left."""
    total = max(-1e308, min(reading + change, 1e308))
    return total if abs(total) > 4e-16 * abs(change) else 0.0


@kernel
def _write_number(text: Bytes, at: int, value: float) -> int:
    """Write a finite number in at most LONGEST_NUMBER bytes, and return where it ends."""
    if value < 0:
        text[at], at, value = _MINUS, at + 1, -value
    if value < 1e18 and value == int(value):
        return _write_digits(text, at, int(value), 0)
    places = _DIGITS - 1 - math.floor(math.log10(value))
    first_step = places if abs(places) <= 22 else places // 2  # One power of ten might overflow.
    digits = int(value * math.pow(10.0, first_step) * math.pow(10.0, places - first_step) + 0.5)
    while digits % 10 == 0:
        digits, places = digits // 10, places - 1
    if 0 <= places <= 18:
        return _write_digits(text, at, digits, places)
    at = _write_digits(text, at, digits, 0)
    text[at], text[at + 1] = _LOWER_E, _MINUS if places > 0 else _PLUS
    return _write_digits(text, at + 2, abs(places), 0)


@kernel
def _write_digits(text: Bytes, at: int, digits: int, places: int) -> int:
    """Write a whole number, with a point before its last `places` digits."""
    length, rest = 1, digits // 10
    while rest or length <= places:
        length, rest = length + 1, rest // 10
    end = at + length + (places > 0)
    for position in range(end - 1, at - 1, -1):
        if places and position == end - 1 - places:
            text[position] = _POINT
        else:
            text[position], digits = _ZERO + digits % 10, digits // 10
    return end
