"""The heavy and the sampled keys of a numeric view, read as values: they show what its buckets cannot."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from sketchd.db.reader.view import View
from sketchd.native.hashing import HASH_RANGE
from sketchd.query.execution.scope import Scope
from sketchd.query.statistics import intervals
from sketchd.query.statistics.estimate import Estimate, add
from sketchd.query.statistics.frame import Frame
from sketchd.query.statistics.known import Known
from sketchd.query.statistics.span import Span
from sketchd.sketches import table
from sketchd.sketches.arrays import Floats, Hashes


@dataclass(frozen=True)
class ValueSample:
    heavy_values: Floats
    heavy_weights: Span
    values: Floats
    weights: Floats
    rate: float
    confidence: float

    @classmethod
    def of(
        cls, scope: Scope, view: View, weight_of: Callable[[Frame], Span], fewest: int
    ) -> "ValueSample | None":
        """Of the keys that have weight. None if a heavy one has no text, or too few sampled ones have."""
        quietly, known = scope.quiet(), Known(view)
        listed, sample = known.clearly_heavy, Frame.of_samples(quietly, {view: view.sample})
        heavy_weights, weights = (
            weight_of(Frame(quietly, listed, lambda _: known.bounds(listed))),
            weight_of(sample).mid,
        )
        heavy = listed[heavy_weights.high > 0]
        light = (weights > 0) & (table.locate(heavy, sample.hashes) < 0)
        hashes = sample.hashes[light]
        if len(hashes) < fewest:
            return None
        # Texts are kept for the smallest hashes, so the sample ends at the first key without one.
        values, heavy_values = _values_of(view, hashes), _values_of(view, heavy)
        named = int(np.append(np.isnan(values), True).argmax())
        if named < fewest or np.isnan(heavy_values).any():
            return None
        return cls(
            heavy_values=heavy_values,
            heavy_weights=heavy_weights.take(heavy_weights.high > 0),
            values=values[:named],
            weights=weights[light][:named],
            rate=int(hashes[named]) / HASH_RANGE if named < len(hashes) else sample.rate,
            confidence=scope.confidence,
        )

    def scaled_up(self) -> tuple[Floats, Floats]:
        """All its values, and the weight that each stands for."""
        return np.r_[self.heavy_values, self.values], np.r_[self.heavy_weights.mid, self.weights / self.rate]

    def between(self, least: float, greatest: float) -> "ValueSample":
        heavy, light = (
            (least <= values) & (values <= greatest) for values in (self.heavy_values, self.values)
        )
        return replace(
            self,
            heavy_values=self.heavy_values[heavy],
            heavy_weights=self.heavy_weights.take(heavy),
            values=self.values[light],
            weights=self.weights[light],
        )

    def total(self, function: Callable[[Floats], Floats], extremes: Floats) -> Estimate:
        """The sum over all keys of their weight times a function of their value."""
        sampled = intervals.sampled_total(
            Span.of(self.weights * function(self.values)), self.rate, self.confidence, unit=0, signed=True
        )
        # Values may have a long tail that the sample missed, so allow for one more key at either extreme.
        one_more = function(extremes) * self.weights.max() / self.rate
        unseen = Estimate(float(one_more.min(initial=0)), 0.0, float(one_more.max(initial=0)))
        return add(add(sampled, unseen), intervals.total(self.heavy_weights * function(self.heavy_values)))


def _values_of(view: View, hashes: Hashes) -> Floats:
    """NaN where the text was not kept."""
    texts, values = view.texts(hashes), np.full(len(hashes), np.nan)
    values[table.locate(hashes, texts.hashes)] = texts.numbers()
    return values
