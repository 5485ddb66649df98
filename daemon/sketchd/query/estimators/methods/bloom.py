"""`contains(...) using bloom`. All series of a stream share one filter, which `only_in` reads too."""

from sketchd.db.reader.version import StreamVersion
from sketchd.native.hashing import hash_key
from sketchd.query.estimators.methods.method import Method
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import SetExpression, selectors_in
from sketchd.query.statistics.estimate import Estimate
from sketchd.sketches.methods.base import UNIONS, Abilities


def _contains(scope: Scope, keys: SetExpression, key: str) -> Estimate:
    """A no is certain. A yes has 0 in its interval if false ones are too common for the confidence."""
    selectors, version = selectors_in(keys), scope.context.version
    if scope.call.by or any(selector.matchers for selector in selectors):
        raise scope.refusal("`bloom` has one filter for a whole stream, so it takes no matcher and no `by`")
    if not all(view.series.are("local").all() for view in scope.views.values()):
        raise scope.refusal("`bloom` knows only this daemon's own updates, and the stream holds other sites'")
    filters = [version.blooms[name] for name in {one.stream for one in selectors} if name in version.blooms]
    if not any(each.holds(hash_key(key.encode(), version.seed)) for each in filters):
        return Estimate.exactly(0.0)
    false_positives = sum(each.false_positives for each in filters)
    deleted = any(view.has_deletions for view in scope.views.values())
    return Estimate(0.0 if deleted or false_positives > 1 - scope.confidence else 1.0, 1.0, 1.0)


def _is_kept(stream: StreamVersion) -> bool:
    return "bloom" in stream.settings.also or stream.has_bloom


METHOD = Method("bloom", {"contains": _contains}, Abilities(UNIONS), _is_kept)
