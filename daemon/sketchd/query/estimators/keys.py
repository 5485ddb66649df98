"""Functions about one key: `frequency` and `contains`."""

from collections.abc import Sequence

import numpy as np

from sketchd.db.reader.view import View
from sketchd.native.hashing import hash_key
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import SetExpression
from sketchd.query.statistics.estimate import Estimate, each_of
from sketchd.query.statistics.frame import Frame, Term, views_needed
from sketchd.query.statistics.known import Known
from sketchd.sketches.arrays import Hashes


def frequency(scope: Scope, keys: SetExpression, key: str) -> Estimate:
    return _cumulant_of_key(scope, keys, key, 1)


def frequency_variance(scope: Scope, keys: SetExpression, key: str) -> Estimate:
    return _cumulant_of_key(scope, keys, key, 2)


def contains(scope: Scope, keys: SetExpression, key: str) -> Estimate:
    """For uncertain data, the chance that the key is present."""
    hashes, views = _hashed(scope, key), views_needed(scope, keys)
    scope.refuse_lean()
    blind = [view for view in views if hashes[0] >= view.presence_sample.table.threshold]
    frame = Frame(
        scope,
        hashes,
        lambda view: Known(view).bounds(hashes) if view in blind else view.presence_sample.at(hashes),
    )
    (estimate,) = each_of(frame.presence(keys).map(lambda chance: chance.round(10)))
    if estimate.low == 0 < estimate.high and any(Known(view).missed(hashes) for view in blind):
        scope.warn(
            "the key is neither heavy nor sampled, so `contains` cannot tell; "
            'over a whole stream, one with also = ["bloom"] can, through `using bloom`'
        )
    return estimate


def terms_of_keys(scope: Scope, views: Sequence[View], hashes: Hashes, term: Term) -> list[Estimate]:
    """For keys that were not picked by these views' sketches. The hashes are sorted.

    Only bounds that always hold can make one exact. Those of the AMS sketch may meet by chance.
    """
    scope.refuse_lean()
    sure = each_of(term(Frame(scope, hashes, lambda view: Known(view).bounds(hashes))))
    if all(one.exact for one in sure):
        return sure
    confidence = 1 - (1 - scope.confidence) / len(views)
    likely = each_of(term(Frame(scope, hashes, lambda view: Known(view).narrowed(hashes, confidence))))
    return [
        one if one.exact else other._replace(exact=False) for one, other in zip(sure, likely, strict=True)
    ]


def _cumulant_of_key(scope: Scope, keys: SetExpression, key: str, order: int) -> Estimate:
    views, hashes = scope.views_in(keys), _hashed(scope, key)
    return terms_of_keys(scope, views, hashes, lambda frame: frame.signed_cumulants(keys, order)[-1])[0]


def _hashed(scope: Scope, key: str) -> Hashes:
    return np.array([hash_key(key.encode(), scope.context.version.seed)], np.uint64)
