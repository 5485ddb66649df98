"""Finds the values of fields and labels, alone or together, that account for a rise.

Each value that is common enough gets a bit, and each sampled record a pattern of those. A search starts from
each value that rose, and adds others for as long as they keep nearly all of that rise.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sketchd.db.reader.records import Records
from sketchd.model.durations import SECOND
from sketchd.native.intrinsics import leading_zeros
from sketchd.native.jit import kernel
from sketchd.query.execution.field_values import Values
from sketchd.query.language.syntax import Matcher
from sketchd.query.statistics.field_sums import expected_counts
from sketchd.query.statistics.usual import spread
from sketchd.sketches.arrays import Floats, Hashes, Integers
from sketchd.sketches.segments import numbered, pair_hashes, places_among
from sketchd.work.pacing import paced

MOST_CAUSES = 5
LEAST_SPREADS = 6

_LEAST_PART = 0.1
_NEARLY_ALL = 0.9
_DOUBTED_SPREADS = 2
"""A rise is ranked by what is left of it beyond this, so that a broad cause gains nothing from its noise."""
_ITSELF = 63
"""The bit that every pattern has. The others are for values."""
_CANDIDATES_OF_A_NAME = 64
_USUAL_LUMPS = 6


class _Value(NamedTuple):
    name: str
    hash: np.uint64
    text: str


class Sampled:
    """One window. Its *items* are keys, or for a count rows, and an item counts if any of its rows passes."""

    def __init__(self, records: Records, matchers: Sequence[Matcher], of_keys: bool) -> None:
        listing = records.by_key if of_keys else records.by_weight
        self.values, self._of_keys = Values(records.series, listing), of_keys
        rows = self.values.passing(matchers)
        counts = expected_counts(listing, rows).mid
        if of_keys and records.has_deletions.any():
            owners = pair_hashes(listing.places[rows], listing.table.record_hashes()[rows])
            counts = np.bincount(numbers := numbered(owners)[0], counts).astype(np.float64)[numbers]
        self.rows = rows[counts > 0 if of_keys else counts != 0]
        self.items = np.arange(len(self.rows))
        self.sizes = counts[counts != 0]
        firsts = self.items
        if of_keys:
            self.items, firsts = numbered(listing.keys[self.rows])
            self.sizes = np.ones(len(firsts))
        scales = listing.scales[self.rows[firsts]]
        self.weights, self.variances = self.sizes * scales, self.sizes**2 * scales * (scales - 1)
        self._patterns = np.full(len(self.rows), 1 << _ITSELF, np.uint64)

    def hashes(self, name: str) -> Hashes:
        return self.values.hashes(name)[self.rows]

    def totals_of(self, name: str) -> tuple[Integers, Floats]:
        """For each value: a place among `rows` that has it, and the weight of its items."""
        numbers, firsts = numbered(self.hashes(name))
        once = numbered(pair_hashes(self.items, self.hashes(name)))[1] if self._of_keys else self.items
        return firsts, np.bincount(numbers[once], self.weights[self.items[once]], len(firsts)).astype(
            np.float64
        )

    def allow_for_lumps(self, most: float) -> None:
        """One heavy update is as unlikely to come again as to have come, so it is no rise by itself."""
        times = self.values.listing.table.rows.maxima[self.rows, :2]
        self.variances = self.variances + np.minimum(np.abs(self.sizes), most) ** 2 * (
            times.sum(axis=1) < SECOND
        )

    def mark(self, values: Sequence[_Value]) -> None:
        for bit, value in enumerate(paced(values)):
            self._patterns |= (self.hashes(value.name) == value.hash).astype(np.uint64) << np.uint64(bit)

    def sums(self, wanted: int) -> Floats:
        """For each bit, the weight and the variance of the items with a row that has it and those wanted."""
        return _sums(self._patterns, self.items, self.weights, self.variances, np.uint64(wanted))


class _Rises(NamedTuple):
    """For each bit."""

    rise: Floats
    spread: Floats
    score: Floats


def causes_of(
    now: Sampled, earlier: Sequence[Sampled], names: Sequence[str], of_keys: bool
) -> list[dict[str, str]]:
    """Best first, and the narrowest of equals."""
    if not of_keys:
        now.allow_for_lumps(
            _USUAL_LUMPS * float(np.median([np.abs(one.sizes).max(initial=0) for one in earlier]))
        )

    def rises_with(wanted: int) -> _Rises:
        weights, variances = now.sums(wanted)
        before = np.array([one.sums(wanted) for one in paced(earlier)])
        rise, doubt = weights - np.median(before[:, 0], axis=0), before[:, 1].mean(axis=0) / len(earlier)
        usual_spread = spread(before[:, 0], np.sqrt(doubt), True)
        return _Rises(
            rise, np.hypot(usual_spread, np.sqrt(variances)), rise - _DOUBTED_SPREADS * usual_spread
        )

    whole = rises_with(0)
    least = _LEAST_PART * max(whole.rise[_ITSELF], whole.spread[_ITSELF])
    candidates = sorted(_candidates(now, earlier, names, least), key=lambda one: -one[0])
    values = [value for _, value in candidates[:_ITSELF]]
    for one in (now, *earlier):
        one.mark(values)
    rises, scores = functools.cache(rises_with), dict[int, float]()
    for seed in np.flatnonzero(rises(0).rise[:_ITSELF] > least).tolist():
        cause, best = 1 << seed, None
        for cause in _narrowings(1 << seed, rises):
            rise, spreads, score = (column[_ITSELF] for column in rises(cause))
            best = (cause, score) if rise > max(LEAST_SPREADS * spreads, least) else best
        scores |= [best] if best else []
    found: list[int] = []
    for cause in sorted(scores, key=lambda one: -scores[one]):
        # One that is broader than another of nearly its score adds nothing.
        if not any(
            cause & other == cause != other and scores[other] >= _NEARLY_ALL * scores[cause]
            for other in scores
        ):
            found.append(cause)
    chosen = ([one for bit, one in enumerate(values) if cause >> bit & 1] for cause in found[:MOST_CAUSES])
    return [
        {one.name: one.text for one in sorted(some, key=lambda one: names.index(one.name))} for some in chosen
    ]


def _narrowings(cause: int, rises: Callable[[int], _Rises]) -> Iterator[int]:
    """It, and then with one value more each time."""
    best = -np.inf
    while True:
        yield cause
        rise, _, scores = rises(cause)
        best = max(best, scores[_ITSELF])
        free = [bit for bit in range(_ITSELF) if not cause >> bit & 1 and rise[bit] > 0]
        bit = max(free, key=scores.__getitem__, default=None)
        if bit is None or scores[bit] < min(best, _NEARLY_ALL * best):
            return
        cause |= 1 << bit


def _candidates(
    now: Sampled, earlier: Sequence[Sampled], names: Sequence[str], least: float
) -> Iterator[tuple[float, _Value]]:
    """The values that weigh enough to be part of a cause, each with its rise."""
    for name in paced(names):
        places, totals = now.totals_of(name)
        hashes = now.hashes(name)[places]
        others = [one.hashes(name) for one in earlier if len(one.rows)]
        if len(hashes) == 1 and others and all((one == hashes[0]).all() for one in others):
            continue  # It tells nothing apart.
        chosen = np.flatnonzero((totals > least) & (hashes != 0))
        chosen = chosen[np.argsort(-totals[chosen])[:_CANDIDATES_OF_A_NAME]]
        before = []
        for one in paced(earlier) if len(chosen) else ():
            theirs, weights = one.totals_of(name)
            before.append(np.append(weights, 0)[places_among(hashes[chosen], one.hashes(name)[theirs])])
        texts = now.values.texts(name, now.rows[places[chosen]])
        for place, (value, text) in enumerate(zip(chosen.tolist(), texts, strict=True)):
            yield totals[value] - np.median([one[place] for one in before]), _Value(name, hashes[value], text)


@kernel
def _sums(patterns: Hashes, items: Integers, weights: Floats, variances: Floats, wanted: np.uint64) -> Floats:
    reached, sums = np.zeros(len(weights), np.uint64), np.zeros((2, _ITSELF + 1))
    for row in range(len(patterns)):
        if patterns[row] & wanted == wanted:
            reached[items[row]] |= patterns[row]
    for item in range(len(weights)):
        bits = reached[item]
        while bits:
            bit = _ITSELF - leading_zeros(bits)
            sums[0, bit] += weights[item]
            sums[1, bit] += variances[item]
            bits ^= np.uint64(1) << np.uint64(bit)
    return sums
