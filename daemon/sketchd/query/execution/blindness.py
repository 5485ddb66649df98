"""What blind spots mean for one function call: a warning, and how far the missing updates could move it.

They could move it any distance, but often in one direction only. If they are of a small part of a window,
they are taken to have come at most `_SURGE` times as fast as the rest. Otherwise a restart of seconds would
leave a day's window undecided for a day.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sketchd.db.blind_spots import OPEN, BlindSpot
from sketchd.db.reader.edges import Extent, TimeSpan
from sketchd.db.reader.version import StreamVersion
from sketchd.db.sites import SITE
from sketchd.query.execution.scope import Context, Doubt
from sketchd.query.execution.sources import is_past_the_horizon
from sketchd.query.execution.tables import EXACT, HIGH, LOW, VALUE, ResultTable
from sketchd.query.functions import FUNCTIONS
from sketchd.query.language.syntax import Call, Having, Selector, SetChain
from sketchd.sketches.arrays import Floats, Mask

_SMALL_SHARE, _SURGE = 0.01, 10


class Window(NamedTuple):
    selector: Selector
    stream: StreamVersion
    extent: Extent


def warn_of_blind_spots(context: Context, call: Call, windows: list[Window]) -> bool:
    """Returns whether any window lacks updates that answers own up to."""
    spots = [
        spot
        for spot in context.version.blind_spots
        if spot.warns and any(_share_of(spot, call, window, context) for window in windows)
    ]
    context.warnings.update(dict.fromkeys(spot.cause for spot in spots))
    return any(spot.kind != "skipped" for spot in spots)


def in_doubt(
    context: Context, doubt: Doubt, call: Call, windows: list[Window], table: ResultTable
) -> ResultTable:
    cells, trends = np.concatenate([table.cells, table.absent()]), dict(_trends(call, 1))
    rise, fall = np.zeros((2, len(cells)))
    for window in windows:
        shares, has_deletions = np.zeros(len(cells)), window.stream.series.state("deletions").any()
        trend = 0 if has_deletions else trends[window.selector]
        for spot in doubt.blind_spots:
            if share := _share_of(spot, call, window, context):
                shares += share * _rows_in(spot, table)
                trend *= spot.kind not in ("misdated", "unsettled", "behind")
                doubt.causes[spot.cause] = None
        rise, fall = np.maximum(rise, shares * (trend >= 0)), np.maximum(fall, shares * (trend <= 0))
    if not doubt.with_intervals:
        cells[:, LOW] = cells[:, HIGH] = cells[:, VALUE]
    # However short the spot, the one update that a count waits for may have been in it.
    least = int(bool(FUNCTIONS[call.name].trend) or FUNCTIONS[call.name].is_count)
    cells[:, LOW] -= _distance(fall, cells[:, VALUE], least)
    cells[:, HIGH] += _distance(rise, cells[:, VALUE], least)
    cells[:, EXACT] = cells[:, LOW] == cells[:, HIGH]
    return replace(table, cells=cells[:-1], absent=lambda: cells[-1:])


def _distance(shares: Floats, values: Floats, least: int) -> Floats:
    near = np.maximum(_SURGE * shares * np.abs(values), least)
    return np.select([shares == 0, shares < _SMALL_SHARE], [0, near], np.inf)


def _share_of(spot: BlindSpot, call: Call, window: Window, context: Context) -> float:
    """How much of the window it covers. One without a start in time never slides past it, so has only now."""
    (selector, stream, extent), now = window, context.now
    if spot.stream not in (None, stream.name) or (spot.site and not _reads_site(window, spot)):
        return 0
    named = {*call.by, *(one.label for one in selector.matchers if not (one.negated or one.is_pattern))}
    if spot.of_new_series and named and named >= stream.label_names:
        return 0  # A series that was refused is in no row that exists.
    start, end = extent if isinstance(extent, TimeSpan) and not extent.is_from_the_start else (now, now + 1)
    if spot.kind in ("unsettled", "behind"):  # However short, it may be of all of the window's updates.
        is_now = not context.is_past and (spot.end == OPEN or spot.start <= now < spot.end)
        has_lasted = spot.end == OPEN or spot.kind == "unsettled"
        return float(is_now or (has_lasted and spot.start < end and start < spot.end))
    reads_history = is_past_the_horizon(context, stream, TimeSpan(start, end))
    if spot.kind == "misdated":  # However short, it may have all of the window's updates.
        return float(reads_history and spot.start < end and start < spot.end)
    if spot.kind == "moved" and context.is_past and not reads_history:
        return float(start < spot.end)  # Panes and steps disagree about that time.
    if spot.kind == "skipped" and (context.is_past or end - start > spot.end - spot.start + 1):
        return 0  # It matters only to windows that it has emptied.
    return max(0, min(end, spot.end) - max(start, spot.start)) / max(1, end - start)


def _reads_site(window: Window, spot: BlindSpot) -> bool:
    has_not_arrived = not spot.start
    matchers = (one for one in window.selector.matchers if one.label == SITE)
    may_have_it = has_not_arrived or window.stream.series.are("broker").any()
    return bool(may_have_it) and all(one.accepts(spot.site) for one in matchers)


def _rows_in(spot: BlindSpot, table: ResultTable) -> Mask | bool:
    """With the stand-in for absent rows last."""
    if not (spot.site and SITE in table.rows.texts):
        return True
    return np.append(table.rows.texts[SITE] == spot.site, True)


def _trends(node: object, trend: int) -> Iterator[tuple[Selector, int]]:
    """For each selector, which way more insertions into it move the figure, or 0 for either."""
    match node:
        case Selector():
            yield node, trend
        case Call(name, arguments):
            for argument in arguments:
                yield from _trends(argument, trend * FUNCTIONS[name].trend)
        case SetChain(first, steps):
            yield from _trends(first, trend)
            for operator, operand in steps:
                yield from _trends(operand, trend if operator in ("&", "|") else -trend)
        case Having(keys, tests):
            # A key comes with its first update, so under an upper bound it can both come and go.
            is_rising = all(comparator in (">", ">=") for comparator, _ in tests)
            yield from _trends(keys, trend * is_rising)
