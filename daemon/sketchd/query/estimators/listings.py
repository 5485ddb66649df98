"""`topk` and `sample`, and what all functions that list keys share."""

from collections.abc import Sequence

import numpy as np

from sketchd.db.reader.merging import union_of
from sketchd.db.reader.view import View
from sketchd.model.messages import spell
from sketchd.query.estimators.keys import terms_of_keys
from sketchd.query.execution.scope import SEND_AGAIN, Scope
from sketchd.query.language.syntax import SetExpression
from sketchd.query.statistics.estimate import Estimate, Ranked, each_of
from sketchd.query.statistics.frame import Frame, Term, views_needed
from sketchd.query.statistics.known import Known, most_unlisted, warn_of_unknown_keys
from sketchd.query.statistics.samples import frame_of
from sketchd.query.statistics.span import Span
from sketchd.sketches import table
from sketchd.sketches.arrays import Hashes, Integers
from sketchd.work.pacing import paced

_ROUNDING = 1e-9


def topk(scope: Scope, limit: int, keys: SetExpression, by_variance: str | None = None) -> list[Ranked]:
    """Candidates are scored afresh, so a key that was deleted leaves the list."""
    scope.refuse_lean()
    views, score = views_needed(scope, keys), _score(keys, by_variance)
    frame, unlisted = frame_of(scope, [keys]), 0.0
    if frame.rate < 1:
        candidates = union_of([Known(view).hashes for view in views])
        frame = Frame(scope, candidates, lambda view: Known(view).bounds(candidates))
        unlisted = most_unlisted(scope, lambda frame: frame.counts(keys))
    if by_variance and not scope.is_uncertain(keys):
        scope.warn("no update here is uncertain, so no key has a variance")
    scores = score(frame)
    top, best_left_out = largest(scope, limit, scores, unlisted)
    if len(unsure := top[scores.low[top] <= 0]):
        warn_of_unknown_keys(scope, views, np.sort(frame.hashes[unsure]))
    return leaders(scope, views, frame.hashes[top], each_of(scores.take(top)), best_left_out)


def sample(scope: Scope, limit: int, keys: SetExpression) -> list[Ranked]:
    """The keys with the smallest hashes, which are an even draw."""
    views, frame = views_needed(scope, keys), frame_of(scope, [keys])
    counts = frame.counts(keys)
    drawn = np.flatnonzero(counts.mid > 0)[:limit]
    if len(drawn) < limit and frame.rate < 1:
        scope.warn(f"the sketches hold only {len(drawn)} keys of this set; {scope.remedy(views)}")
    return _ranked(scope, views, frame.hashes[drawn], each_of(counts.take(drawn)))


def of_keys(
    scope: Scope, hashes: Hashes, _: int, keys: SetExpression, by_variance: str | None = None
) -> list[Estimate]:
    """What `topk` or `sample` would say of these keys."""
    frame, score = frame_of(scope, [keys]), _score(keys, by_variance)
    if frame.rate == 1:
        return each_of(score(frame).at(table.locate(frame.hashes, hashes)))
    if scope.is_lean:
        return [Estimate.missing(exact=False)] * len(hashes)
    return terms_of_keys(scope, views_needed(scope, keys), hashes, score)


def examples(scope: Scope, limit: int, keys: SetExpression) -> list[str]:
    """Like `sample`, but only keys with a text, and for any set that `distinct` takes."""
    frame = frame_of(scope, [keys], presence=True)
    chance = frame.presence(keys)
    likeliest_first = np.argsort(-chance.low.round(1), kind="stable")
    drawn = frame.hashes[likeliest_first[chance.mid[likeliest_first] > 0][: 20 * limit]]
    return [text for text in _texts(scope.views_in(keys), drawn) if text is not None][:limit]


def largest(scope: Scope, limit: int, scores: Span, unlisted: float) -> tuple[Integers, float]:
    """The places of the largest scores above 0, and the most that any other key can score."""
    order = np.argsort(-scores.mid, kind="stable")
    top = order[: min(limit, np.count_nonzero(scores.mid > 0))]
    if unlisted and (len(top) < limit or scores.low[top[-1]] < unlisted):
        cause = "after heavy deletion, " if any(view.has_deletions for view in scope.views.values()) else ""
        text = f"{cause}`{scope.call.name}` may miss keys that weigh up to {unlisted:.0f}"
        scope.warn(f"{text}; a larger k lowers that, {SEND_AGAIN}")
    return top, max(unlisted, scores.high[order[len(top) :]].max(initial=0))


def leaders(
    scope: Scope, views: Sequence[View], hashes: Hashes, estimates: Sequence[Estimate], best_left_out: float
) -> list[Ranked]:
    """The largest in size first. A row is exact only if its place in the list is, too."""
    placed = [
        one._replace(exact=one.exact and abs(one.value) >= best_left_out - _ROUNDING) for one in estimates
    ]
    rows = _ranked(scope, views, hashes, placed)
    return sorted(rows, key=lambda row: (-abs(row.estimate.value), row.key or ""))


def _score(keys: SetExpression, by_variance: str | None) -> Term:
    return lambda frame: frame.cumulants(keys, 2 if by_variance else 1)[-1]


def _ranked(
    scope: Scope, views: Sequence[View], hashes: Hashes, estimates: Sequence[Estimate]
) -> list[Ranked]:
    texts = _texts(views, hashes)
    nameless = np.sort(hashes[[text is None for text in texts]])
    if len(nameless) and any(view.has_decoded(nameless) for view in views):
        longest = min(view.series.key_bytes for view in views)
        scope.warn(
            f"some keys have no text, since they are longer than `key_bytes`, {longest}; "
            f"a larger one gives it (63 suits UUIDs and IPv6), {SEND_AGAIN}"
        )
    return [Ranked(*row) for row in zip(hashes.tolist(), texts, estimates, strict=True)]


def _texts(views: Sequence[View], hashes: Hashes) -> list[str | None]:
    found: dict[int, bytes] = {}
    wanted = np.sort(hashes)
    for view in views:
        if len(found) < len(wanted):
            found |= view.texts(wanted).by_hash()
    return [spell(found[key]) if key in found else None for key in paced(hashes.tolist())]
