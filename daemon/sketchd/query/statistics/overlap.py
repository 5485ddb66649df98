"""Which uncertain tuples several views have in common. Those are the same tuples in every possible world."""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

from sketchd.db.reader.edges import ALL_TIME, LastUpdates, TimeSpan
from sketchd.db.reader.series import SeriesSet
from sketchd.db.reader.view import View
from sketchd.query.execution.scope import Scope
from sketchd.work.pacing import paced


class Region(NamedTuple):
    """The tuples that these views hold and no other does: those of `added`, less those of `removed`."""

    holders: frozenset[View]
    added: list[View]
    removed: list[View]


def share_tuples(views: Sequence[View]) -> bool:
    """A view that is listed twice shares all of its own."""
    return any(
        _may_overlap(one, other) and _in_both(one.series, other.series).state("uncertain").any()
        for one, other in paced(combinations([view for view in views if view.uncertain], 2))
    )


def regions_of(scope: Scope, views: Sequence[View]) -> list[Region]:
    """Independent parts that together make up the uncertain tuples of these distinct views."""
    views = [view for view in views if view.uncertain]
    if not share_tuples(views):
        return [Region(frozenset([view]), [view], []) for view in views]
    if any(view.fields for view in views):
        raise scope.refusal("over uncertain data, operands that share updates cannot be filtered by fields")
    parts: dict[tuple[View, ...], SeriesSet] = {}
    for view in paced(views):
        rest = view.series[view.series.state("uncertain") > 0]
        for holders, series in list(parts.items()):
            parts[holders], parts[*holders, view] = series[~series.are_in(rest)], _in_both(series, rest)
            rest = rest[~rest.are_in(series)]
        parts = {holders: series for holders, series in (parts | {(view,): rest}).items() if series}
    return [region for holders, series in parts.items() for region in _split_by_time(scope, holders, series)]


def _in_both(one: SeriesSet, other: SeriesSet) -> SeriesSet:
    return one[one.are_in(other)]


def _may_overlap(one: View, other: View) -> bool:
    return max(one.span.start, other.span.start) < min(one.span.end, other.span.end)


def _split_by_time(scope: Scope, holders: Sequence[View], series: SeriesSet) -> list[Region]:
    if len({view.extent for view in holders}) == 1:
        return [Region(frozenset(holders), [scope.view_of(series, holders[0].extent)], [])]
    if any(isinstance(view.extent, LastUpdates) for view in holders):
        raise scope.refusal(
            "over uncertain data, `[last N]` cannot be combined with another window of the same series"
        )
    whole = frozenset(view for view in holders if view.span == ALL_TIME)
    regions = []
    for start, end in pairwise(sorted({time for view in holders if view not in whole for time in view.span})):
        inside = frozenset(view for view in holders if view.span.start <= start and end <= view.span.end)
        if inside != whole:
            regions.append(Region(inside, [scope.view_of(series, TimeSpan(start, end))], []))
    if whole:
        windowed = [region.added[0] for region in regions]
        regions.append(Region(whole, [scope.view_of(series, ALL_TIME)], windowed))
    return regions
