"""The decoder of StatsD lines."""

import re
from collections import defaultdict

import numpy as np
from numpy.typing import NDArray

from sketchd.formats.statsd.meters import LONGEST_NUMBER, Meters, apply_readings
from sketchd.formats.statsd.metrics import KINDS, is_notice, parse_metrics
from sketchd.formats.text import faults
from sketchd.formats.text.decoder import MAX_LINE_BYTES, TextDecoder
from sketchd.formats.text.names import BUDGET_BYTES, UNKNOWN, Cache, Names, Spelling, find_series
from sketchd.formats.text.scan import (
    CR,
    NO_NAME,
    SPACE,
    TAB,
    Scan,
    next_newline,
    reject,
    skip_blanks,
    skip_mark,
    too_long,
    without_return,
)
from sketchd.model.batch import SeriesName
from sketchd.model.messages import spell
from sketchd.native.intrinsics import load_byte
from sketchd.native.jit import borrowing_kernel

# Influx puts its tags after a comma, Graphite after a semicolon and Librato after a `#`. SignalFx
# has them in brackets, anywhere in the name. With no `=` in them, `#` and brackets are part of a name.
_START_OF_TAGS = re.compile(rb"[,;]|#(?=[^,;#=]*=)")
_BRACKETED_TAGS = re.compile(rb"([^,;\[]*)\[([^\[\]=]*=[^\[\]]*)\]")
_SPACE = re.compile(r"\s")


class StatsdDecoder(TextDecoder):
    """Forks share gauges and remainders, so a series may arrive over several sockets."""

    TEXT_PER_BYTE = 2 + LONGEST_NUMBER // len(b":+1")
    SHORTEST_RECORD = len(b":1")
    SAMPLE = b"name:1|c"
    KEEPS_STATE = True

    def __init__(
        self,
        seed: int,
        max_line_bytes: int = MAX_LINE_BYTES,
        absolute_gauges: bool = False,
        *,
        name_bytes: int = BUDGET_BYTES,
    ) -> None:
        """With `absolute_gauges`, `-3|g` is a reading of -3, as Datadog has it, and not a change."""
        super().__init__(seed, max_line_bytes, name_bytes=name_bytes)
        self._absolute_gauges = absolute_gauges
        self._meters = Meters()

    def changed_meters(self) -> dict[SeriesName, float]:
        """The gauge readings and remainders that may have changed since the last call."""
        return self._meters.changes(self._workspace.names.table.names)

    def restore_meters(self, numbers: dict[SeriesName, float]) -> None:
        """Before any input."""
        self._meters.restore(numbers)

    def _parse(self, scan: Scan, names: Names) -> None:
        readings = self._meters.readings(len(scan.records))
        _parse_lines(scan, names.cache, readings)
        if not names.has_unknown:
            apply_readings(scan, readings, self._meters.values(names.table.names), self._absolute_gauges)

    def _forget_names(self) -> None:
        self._meters.retire(self._workspace.names.table.names)
        super()._forget_names()

    @staticmethod
    def _read_name(form: int, first: bytes, second: bytes) -> SeriesName:
        name, pairs = _split_name(first)
        tags = [tag.partition(b"=") for tag in pairs if tag]
        tags += [tag.partition(b":") for tag in second.split(b",") if tag]
        values = defaultdict(set)
        for label, separator, value in tags:
            values[spell(label)].add(spell(value) if separator else "true")
        # DogStatsD lets one tag have several values.
        labels = {label: ",".join(sorted(found - {""})) for label, found in values.items()}
        stream = _SPACE.sub("_", name.decode("utf-8", "surrogateescape"))
        return SeriesName.checked(stream, labels, KINDS[form])


def _split_name(text: bytes) -> tuple[bytes, list[bytes]]:
    """The name itself, and the tags that were written in it."""
    tags: list[bytes] = []
    if (found := _BRACKETED_TAGS.match(text)) and not _START_OF_TAGS.search(found[1]):
        text, tags = found[1] + text[found.end() :], found[2].split(b",")
    if found := _START_OF_TAGS.search(text):
        tags += text[found.end() :].split(b";" if found[0] == b";" else b",")
        text = text[: found.start()]
    return text, tags


@borrowing_kernel
def _parse_lines(scan: Scan, cache: Cache, readings: NDArray[np.void]) -> None:
    text, cursor = scan.text, scan.cursor[0]
    start, line, count = cursor["at"], cursor["line"], cursor["records"]
    name = NO_NAME
    while start < cursor["end"]:
        newline = end = next_newline(text, start)
        at = skip_blanks(text, skip_mark(text, start))
        while end > at and load_byte(text, end - 1) in (SPACE, TAB, CR):
            end -= 1
        series, stop = 0, count
        if too_long(text, start, newline, cursor):
            fault = faults.TOO_LONG
        elif at == end or is_notice(text, at):
            fault = faults.NONE
        else:
            fault, stop, name = parse_metrics(scan, readings, at, end, line, count)

        index = count
        while not fault and series >= 0 and index < stop:
            kind = readings[np.uint64(index)]["kind"]
            if index == count or kind != name.form:
                name = Spelling(kind, name.start, name.end, name.second_start, name.second_end)
                series = find_series(cache, text, name)
            record = scan.records[np.uint64(index)]
            record["series"], record["time"] = series, scan.records[np.uint64(count)]["time"]
            index += 1
        if fault or series < UNKNOWN:
            fault = fault if fault else faults.BAD_NAME
            reject(scan, fault, line, start, without_return(text, start, newline), series)
        elif series >= 0:
            count = stop
        start, line = newline + 1, line + 1
    cursor["at"], cursor["line"], cursor["records"] = start, line, count
