"""Counts a set that lies within a small operand, as a share of that operand.

All operands are sampled at the rate of the largest, so few keys of a small one are. How many is luck, and
scaling them up by the rate would pass that luck on. The small one's own sample knows its size far better.
"""

import math

import numpy as np

from sketchd.db.reader.edges import Bounds
from sketchd.db.reader.view import View
from sketchd.query.language.syntax import SetExpression
from sketchd.query.statistics import intervals
from sketchd.query.statistics.estimate import Estimate
from sketchd.query.statistics.frame import Frame
from sketchd.query.statistics.known import ANY_OTHER, Known
from sketchd.query.statistics.samples import PLENTY
from sketchd.query.statistics.span import Span
from sketchd.sketches import table
from sketchd.sketches.arrays import Floats, Hashes

_LEAST_GAIN = 4
_ANY_COUNT = 2.0**62


def anchored(frame: Frame, keys: SetExpression, chance: Span) -> Estimate | None:
    """`chance` is the presence of the frame's keys. None if no operands are small and hold the set."""
    scope, anchors = frame.scope, _anchors(frame, keys)
    if not anchors:
        return None
    dense = Frame.of_samples(scope, {view: view.presence_sample for view in anchors})
    needs_heavy_keys = dense.rate == 1 and np.count_nonzero(chance.mid) < PLENTY and not scope.is_lean

    def fields_of(view: View) -> Bounds:
        if view in anchors:
            return dense.fields(view)
        if needs_heavy_keys:
            return Known(view).bounds(dense.hashes, use_sample=False)
        return _up_to(_ANY_COUNT, dense.hashes)

    bounds = Frame(scope, dense.hashes, fields_of).presence(keys)
    sure, open_to = bounds.low, bounds.high - bounds.low
    sampled = np.flatnonzero(open_to[: dense.hashes.searchsorted(frame.threshold)])
    found = chance.at(table.locate(frame.hashes, dense.hashes[sampled]))
    share = Estimate(0.0, 0.0, 1.0)
    if len(sampled):
        share = intervals.sampled_share(
            found, Span.of(np.ones(len(sampled))), len(sampled) / open_to.sum(), scope.confidence
        )
    size = intervals.sampled_total(Span.of(sure + share.value * open_to), dense.rate, scope.confidence)
    if not (in_doubt := float(open_to.sum()) / dense.rate):
        return size
    return Estimate(
        size.value - math.hypot(size.value - size.low, in_doubt * (share.value - share.low)),
        size.value,
        size.value + math.hypot(size.high - size.value, in_doubt * (share.high - share.value)),
        size.exact and share.exact,
    )


def _anchors(frame: Frame, keys: SetExpression) -> list[View]:
    """The fewest of the most densely sampled views, such that a key which they all lack is not in the set."""
    views = sorted(frame.scope.views_in(keys), key=lambda view: -view.presence_sample.table.rate)
    dense = [view for view in views if view.presence_sample.table.rate >= min(_LEAST_GAIN * frame.rate, 1)]
    if not dense:
        return []
    # The nth of these made-up keys is absent from the first n views, and may be in the others.
    places, made_up = np.arange(len(dense)), ANY_OTHER.repeat(len(dense))
    fields = {
        view: _up_to(np.where(place > places, _ANY_COUNT, 0), made_up) for place, view in enumerate(views)
    }
    may_be_in = Frame(frame.scope, made_up, fields.__getitem__).presence(keys).high
    return [] if may_be_in.all() else dense[: may_be_in.argmin() + 1]


def _up_to(most: float | Floats, hashes: Hashes) -> Bounds:
    none = np.zeros((1, len(hashes)))
    return Bounds(none, none, none + most)
