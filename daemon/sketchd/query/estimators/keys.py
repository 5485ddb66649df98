"""Functions about single keys: `frequency`, `contains`, `topk`, `sample` and `spreaders`."""

from collections.abc import Callable, Sequence

import numpy as np

from sketchd.db.reader.edges import Bounds
from sketchd.db.reader.merging import union_of
from sketchd.db.reader.view import View
from sketchd.model.messages import spell
from sketchd.native.hashing import hash_key
from sketchd.query.estimators.counts import is_union
from sketchd.query.estimators.distinct import presence_frame
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import SetExpression, selectors_in
from sketchd.query.statistics import intervals
from sketchd.query.statistics.estimate import Estimate, Ranked
from sketchd.query.statistics.frame import Frame, views_needed
from sketchd.query.statistics.known import Known
from sketchd.query.statistics.span import Span
from sketchd.sketches import table
from sketchd.sketches.arrays import Hashes, Integers
from sketchd.sketches.chunk import GROUP
from sketchd.work.pacing import paced

_ROUNDING = 1e-9


def frequency(scope: Scope, keys: SetExpression, key: str) -> Estimate:
    return _cumulant_of_key(scope, keys, key, 1)


def frequency_variance(scope: Scope, keys: SetExpression, key: str) -> Estimate:
    return _cumulant_of_key(scope, keys, key, 2)


def contains(scope: Scope, keys: SetExpression, key: str) -> Estimate:
    """For uncertain data, the chance that the key is present."""
    hashes, views = _hashed(scope, key), views_needed(scope, keys)
    scope.refuse_lean()
    if all(hashes[0] < view.presence_sample.table.threshold for view in views):
        frame = Frame(scope, hashes, lambda view: view.presence_sample.at(hashes))
    else:
        frame = Frame(scope, hashes, lambda view: Known(view).bounds(hashes))
    estimate = _at(frame.presence(keys).map(lambda chance: chance.round(10)), 0)
    if estimate.low == 0 and estimate.high == 1 and not any(view.edges for view in views):
        scope.warn(
            "the key is neither heavy nor sampled, so `contains` cannot tell; "
            'a stream with also = ["bloom"] can, through `using bloom`'
        )
    return estimate


def topk(scope: Scope, limit: int, keys: SetExpression, by_variance: str | None = None) -> list[Ranked]:
    """Candidates are scored afresh, so a key that was deleted leaves the list."""
    scope.refuse_lean()
    views = views_needed(scope, keys)
    candidates = union_of([Known(view).hashes for view in views])
    frame = Frame(scope, candidates, lambda view: Known(view).bounds(candidates))
    scores = frame.cumulants(keys, 2 if by_variance else 1)[-1]
    if by_variance and not scope.is_uncertain(keys):
        scope.warn("no update here is uncertain, so no key has a variance")
    order = np.argsort(-scores.mid, kind="stable")
    top = order[: min(limit, np.count_nonzero(scores.mid > 0))]
    unlisted = sum(Known(scope.views[selector]).floor for selector in selectors_in(keys))
    best_left_out = max(unlisted, scores.high[order[len(top) :]].max(initial=0))
    if unlisted and (len(top) < limit or scores.mid[top[-1]] < unlisted):
        cause = "after heavy deletion, " if any(view.has_deletions for view in views) else ""
        scope.warn(f"{cause}`topk` may miss keys that weigh up to {unlisted:.0f}; a larger k lowers that")
    return _leaders(views, candidates[top], [_at(scores, row) for row in paced(top)], best_left_out)


def sample(scope: Scope, limit: int, keys: SetExpression) -> list[Ranked]:
    """The keys with the smallest hashes, which are an even draw."""
    views = views_needed(scope, keys)
    frame = Frame.of_samples(scope, {view: view.sample for view in views})
    counts = frame.counts(keys)
    drawn = np.flatnonzero(counts.mid > 0)[:limit]
    if len(drawn) < limit and frame.rate < 1:
        scope.warn(f"the sketches hold only {len(drawn)} keys of this set; a larger k would hold more")
    return _ranked(views, frame.hashes[drawn], [_at(counts, row) for row in paced(drawn)])


def examples(scope: Scope, limit: int, keys: SetExpression) -> list[str]:
    """Like `sample`, but only keys with a text, and for any set that `distinct` takes."""
    frame = presence_frame(scope, keys)
    chance = frame.presence(keys)
    likeliest_first = np.argsort(-chance.low.round(1), kind="stable")
    drawn = frame.hashes[likeliest_first[chance.mid[likeliest_first] > 0][: 20 * limit]]
    return [text for text in _texts(scope.views_in(keys), drawn) if text is not None][:limit]


def spreaders(scope: Scope, limit: int, keys: SetExpression) -> list[Ranked]:
    """From a sample of (group, key) pairs: a group's share of the present pairs is its distinct count."""
    scope.refuse_lean()
    if not is_union(keys):
        raise scope.refusal(
            "`spreaders` takes a selector or a union of them, since other operators lose the groups"
        )
    views = views_needed(scope, keys)
    frame = Frame.of_samples(scope, {view: view.pairs for view in views})
    if not any(view.series.state("grouped").any() for view in views):
        scope.warn("no update here has a group; send one with `g=`")
    chance = frame.presence(keys).map(lambda values: values.round(10))
    groups, members = np.unique(_groups_of(frame.hashes, views), return_inverse=True)
    sizes = np.bincount(members, chance.mid, len(groups))
    top = np.argsort(-sizes, kind="stable")[: min(limit, np.count_nonzero(sizes))]
    if frame.rate < 1:
        scope.warn_if_few(int(sizes[top[0]]) if len(top) else 0, views, of_pairs=True)
    by_group, ascending = np.argsort(members, kind="stable"), np.sort(sizes)
    starts = np.r_[0, np.cumsum(np.bincount(members, minlength=len(groups)))]
    # Groups that sampling noise could have put in each one's place.
    rivals = ascending.searchsorted(sizes[top], "right") - ascending.searchsorted(
        sizes[top] - 2 * np.sqrt(sizes[top])
    )
    estimates = [
        intervals.selected_total(
            chance.take(by_group[starts[group] : starts[group + 1]]), frame.rate, scope.confidence, int(many)
        )
        for group, many in paced(zip(top, rivals, strict=True))
    ]
    left_out = np.delete(np.bincount(members, chance.high, len(groups)), top)
    return _leaders(views, groups[top].view(np.uint64), estimates, left_out.max(initial=0))


def _groups_of(pairs: Hashes, views: Sequence[View]) -> Integers:
    groups = np.zeros(len(pairs), np.int64)
    for view in views:
        rows = table.locate(view.pairs.hashes, pairs)
        groups[rows >= 0] = view.pairs.table.maxima[rows[rows >= 0], GROUP]
    return groups


def _hashed(scope: Scope, key: str) -> Hashes:
    return np.array([hash_key(key.encode(), scope.context.version.seed)], np.uint64)


def _cumulant_of_key(scope: Scope, keys: SetExpression, key: str, order: int) -> Estimate:
    """Only bounds that always hold can make it exact. Those of the AMS sketch may meet by chance."""
    scope.refuse_lean()
    hashes = _hashed(scope, key)

    def cumulant(fields_of: Callable[[View], Bounds]) -> Estimate:
        return _at(Frame(scope, hashes, fields_of).signed_cumulants(keys, order)[-1], 0)

    if (sure := cumulant(lambda view: Known(view).bounds(hashes))).exact:
        return sure
    confidence = 1 - (1 - scope.confidence) / len(scope.views_in(keys))
    return cumulant(lambda view: Known(view).narrowed(hashes, confidence))._replace(exact=False)


def _at(span: Span, row: int) -> Estimate:
    return Estimate.between(span.low[row], span.mid[row], span.high[row])


def _texts(views: Sequence[View], hashes: Hashes) -> list[str | None]:
    found: dict[int, bytes] = {}
    wanted = np.sort(hashes)
    for view in views:
        if len(found) < len(wanted):
            found |= view.texts(wanted).by_hash()
    return [spell(found[key]) if key in found else None for key in paced(hashes.tolist())]


def _ranked(views: Sequence[View], hashes: Hashes, estimates: Sequence[Estimate]) -> list[Ranked]:
    return [Ranked(*row) for row in zip(hashes.tolist(), _texts(views, hashes), estimates, strict=True)]


def _leaders(
    views: Sequence[View], hashes: Hashes, estimates: Sequence[Estimate], best_left_out: float
) -> list[Ranked]:
    """The largest first. A row is exact only if its place in the list is, too."""
    placed = [each._replace(exact=each.exact and each.low >= best_left_out - _ROUNDING) for each in estimates]
    return sorted(_ranked(views, hashes, placed), key=lambda row: (-row.estimate.value, row.key or ""))
