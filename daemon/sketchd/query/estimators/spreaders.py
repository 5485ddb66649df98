"""`spreaders`, from a sample of (group, key) pairs: each present pair is one key of its group."""

from collections.abc import Sequence

import numpy as np

from sketchd.db.reader.view import View
from sketchd.query.estimators.counts import is_union
from sketchd.query.estimators.listings import leaders
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import SetExpression
from sketchd.query.statistics import intervals
from sketchd.query.statistics.estimate import Estimate, Ranked
from sketchd.query.statistics.frame import Frame, views_needed
from sketchd.query.statistics.span import Span
from sketchd.sketches import table
from sketchd.sketches.arrays import Hashes
from sketchd.sketches.chunk import GROUP
from sketchd.work.pacing import paced


class _Pairs:
    """The sampled pairs, in the order of their groups."""

    def __init__(self, scope: Scope, keys: SetExpression) -> None:
        scope.refuse_lean()
        if not is_union(keys):
            raise scope.refusal(
                "`spreaders` takes a selector or a union of them, since other operators lose the groups"
            )
        self.views = views_needed(scope, keys)
        frame = Frame.of_samples(scope, {view: view.pairs for view in self.views})
        if not any(view.series.state("grouped").any() for view in self.views):
            scope.warn("no update here has a group; send one with `g=`")
        groups = _groups_of(frame.hashes, self.views)
        order = groups.argsort(kind="stable")
        self.groups, self.rate = groups[order], frame.rate
        self.chance = frame.presence(keys).map(lambda values: values[order].round(10))

    def chances_in(self, group: np.uint64) -> Span:
        return self.chance.take(
            slice(self.groups.searchsorted(group), self.groups.searchsorted(group, "right"))
        )


def spreaders(scope: Scope, limit: int, keys: SetExpression) -> list[Ranked]:
    pairs = _Pairs(scope, keys)
    groups, members = np.unique(pairs.groups, return_inverse=True)
    sizes = np.bincount(members, pairs.chance.mid, len(groups))
    top = np.argsort(-sizes, kind="stable")[: min(limit, np.count_nonzero(sizes))]
    if pairs.rate < 1:
        scope.warn_if_few(int(sizes[top[0]]) if len(top) else 0, pairs.views, of_pairs=True)
    # Groups that sampling noise could have put in each one's place.
    ascending = np.sort(sizes)
    rivals = ascending.searchsorted(sizes[top], "right") - ascending.searchsorted(
        sizes[top] - 2 * np.sqrt(sizes[top])
    )
    estimates = [
        intervals.selected_total(pairs.chances_in(group), pairs.rate, scope.confidence, int(many))
        for group, many in paced(zip(groups[top], rivals, strict=True))
    ]
    left_out = np.delete(np.bincount(members, pairs.chance.high, len(groups)), top)
    return leaders(scope, pairs.views, groups[top], estimates, left_out.max(initial=0))


def of_groups(scope: Scope, groups: Hashes, _: int, keys: SetExpression) -> list[Estimate]:
    pairs = _Pairs(scope, keys)
    return [
        intervals.sampled_total(pairs.chances_in(one), pairs.rate, scope.confidence) for one in paced(groups)
    ]


def _groups_of(pairs: Hashes, views: Sequence[View]) -> Hashes:
    groups = np.zeros(len(pairs), np.int64)
    for view in views:
        rows = table.locate(view.pairs.hashes, pairs)
        groups[rows >= 0] = view.pairs.table.maxima[rows[rows >= 0], GROUP]
    return groups.view(np.uint64)
