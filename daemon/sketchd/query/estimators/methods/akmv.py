"""`using akmv`: the published estimator over the k smallest hashes, which every stream keeps.

From Beyer, Gemulla, Haas, Reinwald and Sismanis, "Distinct-Value Synopses for Multiset Operations".

Among the k smallest hashes of all operands, let U be the largest, scaled to (0, 1), and K the number
that are in the result. The estimate is (K / k) (k - 1) / U. A deleted key keeps its place among the k.
"""

import numpy as np
from scipy.special import btdtrib

from sketchd.query.estimators.methods.method import Method
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import SetChain, SetExpression, selectors_in
from sketchd.query.statistics import intervals
from sketchd.query.statistics.estimate import Estimate
from sketchd.query.statistics.frame import Frame
from sketchd.query.statistics.span import Span
from sketchd.sketches.methods.base import MULTISET_OPERATORS, Abilities

_FEW_SAMPLES = 100


def _distinct(scope: Scope, keys: SetExpression) -> Estimate:
    frame, ends_at_a_key = _synopsis(scope, keys)
    present = frame.presence(keys)
    if frame.rate == 1:
        return intervals.total(present)
    _warn_if_few(scope, present)
    size, tail = len(frame.hashes), (1 - scope.confidence) / 2
    fewest, found, most = (float(side.sum()) for side in (present.low, present.mid, present.high))
    value = found * ((size - 1) / size if ends_at_a_key else 1) / frame.rate
    # The K-th of the result's hashes is at most U. Unless it is U itself, only the next is known to be above.
    above = most if ends_at_a_key and most == size else most + 1
    low = _keys_for(fewest, frame.rate, tail) if fewest else 0.0
    high = _keys_for(above, frame.rate, 1 - tail)
    return Estimate(min(max(low, fewest), value), value, max(high, value))


def _jaccard(scope: Scope, left: SetExpression, right: SetExpression) -> Estimate:
    both, either = SetChain(left, (("&", right),)), SetChain(left, (("|", right),))
    frame, _ = _synopsis(scope, both)
    overlap = frame.presence(both)
    if frame.rate < 1:
        _warn_if_few(scope, overlap)
    return intervals.sampled_share(overlap, frame.presence(either), frame.rate, scope.confidence)


def _synopsis(scope: Scope, keys: SetExpression) -> tuple[Frame, bool]:
    """The k smallest hashes, and whether the frame's rate is the last of them.

    It is not where there are fewer: all keys fit, or a window's edge left some of a pane's out.
    """
    samples = {view: view.akmv_sample for view in scope.views_in(keys)}
    everything = Frame.of_samples(scope, samples)
    k = min(min(scope.streams[one].settings.k, scope.views[one].k) for one in selectors_in(keys))
    if len(everything.hashes) < k + (everything.rate == 1):
        return everything, False
    hashes = everything.hashes[:k]
    return Frame(scope, hashes, lambda view: samples[view].at(hashes), int(hashes[-1])), True


def _keys_for(rank: float, hash_value: float, chance: float) -> float:
    """With how many keys the hash of this rank is at most `hash_value` with this chance.

    Among D keys it follows Beta(rank, D - rank + 1).
    """
    return float(btdtrib(rank, chance, hash_value)) + rank - 1


def _warn_if_few(scope: Scope, present: Span) -> None:
    samples = np.count_nonzero(present.mid)
    if samples < _FEW_SAMPLES:
        deleted = any(view.has_deletions for view in scope.views.values())
        cause = ", since `akmv` keeps deleted keys in its sample" if deleted else ""
        scope.warn(f"`{scope.call.name}` rests on few samples ({samples}); raise `k`{cause}")


METHOD = Method(
    "akmv",
    {"distinct": _distinct, "jaccard": _jaccard},
    Abilities(MULTISET_OPERATORS, windows=True, deletions=True),
    is_kept=lambda *_: True,
    is_unbiased=True,
)
