"""A range on a terminal: a panel for each row, with its value as a line and its interval as a shade.

Panels need no colour to be told apart, and one row's shade cannot hide another's line.
"""

import math
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from itertools import pairwise

from msgspec import UNSET
from rich.cells import cell_len, set_cell_size

from sketchd.cli.output import counted, local_time
from sketchd.model.display import format_estimate, format_labels, format_number
from sketchd.model.durations import DAY, HOUR, MINUTE, SECOND
from sketchd.model.messages import UNBOUNDED, Range, RangeRow

MOST_PANELS = 5

_SHADE, _BLANK = "░", 0x2800
_DOTS = ((0x40, 0x04, 0x02, 0x01), (0x80, 0x20, 0x10, 0x08))  # Of a braille cell, by column, upwards.
_MARGIN = 9
_TICKS = [
    count * unit // SECOND
    for unit, counts in (
        (SECOND, (1, 5, 15, 30)),
        (MINUTE, (1, 2, 5, 10, 15, 30)),
        (HOUR, (1, 2, 3, 6, 12)),
        (DAY, (1, 2, 7, 14, 28, 91)),
    )
    for count in counts
]


def can_draw(encoding: str) -> bool:
    return bool(chr(_BLANK).encode(encoding, "ignore"))


def chart(found: Range, columns: int) -> str:
    """It needs two times, and a row with a value."""
    peaks = [(row, peak) for row in found.results if (peak := _peak(row)) is not None]
    ranked = sorted(peaks, key=lambda one: (not any(one[0].holds or ()), -abs(one[0].value[one[1]] or 0)))
    shown, width = ranked[:MOST_PANELS], max(columns, 40) - _MARGIN - 2
    lines = []
    for row, peak in shown:
        lines += ["", *_legend(row, peak, found.times, _MARGIN + 1 + width)]
        lines += _panel(row, width, height=max(3, 12 // len(shown)))
    lines += _time_axis(found.times, width)
    if any(False in row.exact for row, _ in shown):
        lines.append(f"{_SHADE} and (low to high) are the {found.confidence * 100:g}% interval.")
    else:
        lines.append("Every value is exact.")
    if left_out := len(found.results) - len(shown):
        lines.append(f"{counted(left_out, 'more row')} left out; --csv or a pipe gives them all.")
    return "\n".join(line.rstrip() for line in lines)


def _peak(row: RangeRow) -> int | None:
    """The place of the value that is furthest from zero."""
    sizes = {place: abs(value) for place, value in enumerate(row.value) if value is not None}
    return max(sizes, key=sizes.__getitem__, default=None)


def _legend(row: RangeRow, peak: int, times: Sequence[float], columns: int) -> list[str]:
    """With figures, since most intervals are thinner than the line."""

    def figure(place: int) -> str:
        exact = bool(row.exact[place])
        value, low, high = format_estimate(row.value[place], row.low[place], row.high[place], exact)
        return value if exact or row.value[place] is None else f"{value} ({low} to {high})"

    key = [] if row.key is UNSET else [format_labels({"key": row.key or "(not kept)"})]
    name = ", ".join(filter(None, [format_labels(row.labels), *key]))
    if cell_len(name) > columns:
        name = set_cell_size(name, columns - 3) + "..."
    lines = [name]
    for part in (f"peak {figure(peak)} at {local_time(times[peak])}", f"last {figure(-1)}"):
        joined = f"{lines[-1]}  {part}" if lines[-1] else part
        lines[-1:] = [joined] if cell_len(joined) <= columns else [lines[-1], part]
    return list(filter(None, lines))


def _panel(row: RangeRow, width: int, height: int) -> Iterator[str]:
    bottom, top = _scale(row)

    def level(figure: float) -> int:
        share = (min(max(figure, bottom), top) / 2 - bottom / 2) / (top / 2 - bottom / 2)
        return round(share * (4 * height - 1))

    dots, holding, before = [[0] * width for _ in range(height)], [" "] * width, None
    shaded: set[tuple[int, int]] = set()
    for column, places in enumerate(_columns(len(row.value), 2 * width)):
        # Every time in a column counts, so that no spike is lost. The line comes from the column before.
        levels = [level(value) for place in places if (value := row.value[place]) is not None]
        reach = levels if before is None or not levels else [*levels, before]
        for dot in range(min(reach, default=1), max(reach, default=0) + 1):
            dots[dot // 4][column // 2] |= _DOTS[column % 2][dot % 4]
        before = None if row.value[places[-1]] is None else levels[-1]
        for place in places:
            if (low := row.low[place]) is not None and (high := row.high[place]) is not None:
                # A cell is shaded if its middle is inside the interval.
                lines = range((level(low) + 2) // 4, (level(high) + 2) // 4)
                shaded.update((line, column // 2) for line in lines)
            if row.holds and row.holds[place]:
                holding[column // 2] = "▀"
    marks = {0: _short(bottom), height - 1: _short(top)}
    for line in reversed(range(height)):
        cells = (
            chr(_BLANK + cell) if cell else _SHADE if (line, column) in shaded else " "
            for column, cell in enumerate(dots[line])
        )
        yield f"{marks.get(line, ''):>{_MARGIN - 1}} {'┤' if line in marks else '│'}{''.join(cells)}"
    if row.holds:
        yield f"{'holds':>{_MARGIN - 1}} │{''.join(holding)}"


def _columns(times: int, columns: int) -> Iterator[range]:
    """The times that each column shows. The first and the last are at the two ends of the axis."""
    each = (times - 1) / (columns - 1)
    edges = [min(times, max(0, math.ceil((column - 0.5) * each))) for column in range(columns)]
    for column, (start, end) in enumerate(pairwise([*edges, times])):
        nearest = round(column * each)
        yield range(start, end) or range(nearest, nearest + 1)


def _scale(row: RangeRow) -> tuple[float, float]:
    """Round ends that hold zero and the values. Intervals widen it, but may not flatten the line."""
    values = [0.0, *(value for value in row.value if value is not None)]
    room = max(map(abs, values)) or 1
    bounds = [one for one in (*row.low, *row.high) if one is not None and abs(one) < UNBOUNDED]
    bottom = max(min(values + bounds), min(values) - room)
    top = min(max(values + bounds), max(values) + room)
    return -_round_up(-bottom), _round_up(top) or float(not bottom)


def _round_up(size: float) -> float:
    """To two digits."""
    if not 1e-300 < size < 1e300:
        return size if size > 1 else 0.0
    unit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return math.ceil(round(size / unit, 9)) * unit


def _short(figure: float) -> str:
    text = format_number(figure)
    return text if len(text) < _MARGIN else f"{figure:.2g}"


def _time_axis(times: Sequence[float], width: int) -> list[str]:
    """Ticks at round local times. A midnight shows its date."""
    start, length = times[0], times[-1] - times[0]
    least = length * 9 / width
    gap = next((one for one in _TICKS if one >= least), math.ceil(least / _TICKS[-1]) * _TICKS[-1])
    first = datetime.fromtimestamp(start)
    midnight = datetime.combine(first, datetime.min.time())
    rule, labels = ["─"] * width, ""
    passed = math.ceil((first - midnight).total_seconds() / gap)
    for count in range(passed, passed + width):
        tick = midnight + timedelta(seconds=count * gap)
        if not 0 <= (since := tick.timestamp() - start) <= length:
            continue
        column = round(since / length * (2 * width - 1)) // 2
        form = "%H:%M:%S" if gap < 60 else "%H:%M" if tick.hour or tick.minute else "%b %d"
        rule[column], text = "┬", tick.strftime(form)
        place = _MARGIN + 1 + min(column - len(text) // 2, width - len(text))
        if place > len(labels):
            labels = labels.ljust(place) + text
    return [f"{'':{_MARGIN}}└{''.join(rule)}", labels]
