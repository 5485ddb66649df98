"""`contains(...) using bloom`. All series of a stream share one filter, which `only_in` reads too."""

from sketchd.db.catalog.streams import Stream
from sketchd.native.hashing import hash_key
from sketchd.query.estimators.methods.method import Method
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import SetExpression, selectors_in
from sketchd.query.statistics.estimate import Estimate
from sketchd.sketches.methods.base import UNIONS, Abilities


def _contains(scope: Scope, keys: SetExpression, key: str) -> Estimate:
    """A no is certain. A yes has 0 in its interval if false ones are too common for the confidence."""
    selectors, filters = selectors_in(keys), scope.context.registry.filters
    if scope.call.by or any(selector.matchers for selector in selectors):
        raise scope.refusal("`bloom` has one filter for a whole stream, so it takes no matcher and no `by`")
    if any(series.source != "local" for view in scope.views.values() for series in view.series):
        raise scope.refusal("`bloom` knows only this daemon's own updates, and the stream holds other sites'")
    streams, key_hash = {one.stream for one in selectors}, hash_key(key.encode(), scope.context.cache.seed)
    if not any(filters.holds(stream, key_hash) for stream in streams):
        return Estimate.exactly(0.0)
    false_positives = sum(map(filters.false_positives, streams))
    deleted = any(view.has_deletions for view in scope.views.values())
    return Estimate(0.0 if deleted or false_positives > 1 - scope.confidence else 1.0, 1.0, 1.0)


def _is_kept(scope: Scope, stream: Stream) -> bool:
    return "bloom" in stream.settings.also or stream.name in scope.context.registry.filters.streams


METHOD = Method("bloom", {"contains": _contains}, Abilities(UNIONS), _is_kept)
