"""Set expressions, evaluated key by key over one list of keys.

Every estimator that samples comes through here, whichever sketch, window or series the keys came from.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from operator import add, mul

import numpy as np
from numpy.typing import ArrayLike

from sketchd.db.reader.edges import BoundedTable, Bounds
from sketchd.db.reader.merging import expect_rows, union_of
from sketchd.db.reader.view import View
from sketchd.native.hashing import HASH_RANGE
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import Having, Selector, SetChain, SetExpression, selectors_in, walk
from sketchd.query.statistics.multisets import combined_counts
from sketchd.query.statistics.overlap import Region, regions_of, share_tuples
from sketchd.query.statistics.span import Span
from sketchd.sketches.arrays import Hashes
from sketchd.sketches.weights import CERTAIN, K1, K2, K4, LOG_ABSENCE
from sketchd.work.pacing import paced, pause_point, take_bytes

_MOST_SHARED_REGIONS = 8  # Each doubles the work.
_WORKING_BYTES, _FIELD_BYTES = 32, 32  # For each key.
_OVERDRAWN = "some keys have uncertain tuples and a negative certain count, so only bounds are known for them"


class Frame:
    def __init__(
        self, scope: Scope, hashes: Hashes, fields_of: Callable[[View], Bounds], threshold: int = HASH_RANGE
    ) -> None:
        self.scope = scope
        self.hashes = hashes
        self.threshold, self.rate = np.uint64(threshold), threshold / HASH_RANGE
        """The chance that a key had of being listed, if the list is a sample."""
        self._fields_of = fields_of
        self._fields: dict[int, Bounds] = {}
        self._certain_presence: dict[int, Span] = {}
        """Both by the view's id, since a view may keep them, and must not be kept by them."""
        expect_rows(len(hashes), _WORKING_BYTES)

    @classmethod
    def of_samples(cls, scope: Scope, samples: Mapping[View, BoundedTable]) -> "Frame":
        """The samples' keys below the smallest threshold, where each of them knows every key."""
        memo, key = next(iter(samples)).memo, (Frame, *map(id, samples.values()))
        threshold = min(sample.table.threshold for sample in samples.values())
        # Queries over the same views share the alignment. It holds the samples, so their ids stay theirs.
        if key not in memo:
            columns = [sample.hashes for sample in samples.values()]
            hashes = columns[0] if len(columns) == 1 else union_of(columns, threshold)
            memo[key] = list(samples.values()), hashes, {}, {}
        _, hashes, fields, presence = memo[key]
        frame = cls(scope, hashes, lambda view: samples[view].at(hashes), threshold)
        frame._fields, frame._certain_presence = fields, presence
        return frame

    def fields(self, view: View) -> Bounds:
        if id(view) not in self._fields:
            pause_point()
            take_bytes(len(self.hashes) * _FIELD_BYTES * (K4 + 1 if view.uncertain else 1))
            self._fields[id(view)] = self._fields_of(view)
        return self._fields[id(view)]

    def field(self, view: View, field: int) -> Span:
        low, mid, high = self.fields(view)
        if field >= len(mid):
            return Span.of(np.zeros(len(self.hashes)))
        return Span.of(mid[field]) if low is high else Span(low[field], mid[field], high[field])

    def signed_cumulants(self, keys: SetExpression, order: int) -> list[Span]:
        """Each key's expected count, its variance, and so on. Only a plain selector's can be negative."""
        if not isinstance(keys, Selector):
            return self.cumulants(keys, order)
        view = self.scope.views[keys]
        counts = self.field(view, CERTAIN)
        mean = counts + self.field(view, K1) if view.uncertain else counts
        return [mean, *(self.field(view, K1 + place) for place in range(1, order))]

    def counts(self, keys: SetExpression) -> Span:
        return self.cumulants(keys, 1)[0]

    def cumulants(self, keys: SetExpression, order: int) -> list[Span]:
        """As `signed_cumulants`, with every selector floored at 0."""
        if isinstance(keys, Selector):
            signed = self.signed_cumulants(keys, order)
            floored = [span.floored() for span in signed[:2]] + signed[2:]
            view = self.scope.views[keys]
            return self._where_overdrawn(view, floored) if view.uncertain and view.has_deletions else floored
        if self.scope.is_uncertain(keys):
            return self._uncertain_cumulants(keys, order)
        return [combined_counts(keys, self.counts), *[Span.of(np.zeros(len(self.hashes)))] * (order - 1)]

    def presence(self, keys: SetExpression) -> Span:
        """The chance that each key is in the set."""
        views = [self.scope.views[selector] for selector in selectors_in(keys)]
        if share_tuples(views):
            return self._presence_with_shared_tuples(keys, views)
        return self._presence(keys, lambda view: self.field(view, LOG_ABSENCE))

    def _where_overdrawn(self, view: View, cumulants: list[Span]) -> list[Span]:
        """A key with uncertain tuples and a negative certain count is floored in some worlds only.

        Flooring never moves two worlds further apart, which bounds each cumulant.
        """
        certain, variance = self.field(view, CERTAIN), np.maximum(self.field(view, K2).high, 0)
        overdrawn = (certain.low < 0) & (variance > 0)
        if not overdrawn.any():
            return cumulants
        if (certain.mid[overdrawn] < 0).any():
            self.scope.warn(_OVERDRAWN)
        mean, fourth_moment = cumulants[0], 2 * variance + 12 * variance**2
        unfloored = np.maximum(certain.high, 0) + self.field(view, K1).high
        limits: list[tuple[ArrayLike, ArrayLike]] = [
            (mean.low, np.clip(unfloored, mean.high, mean.high + np.sqrt(variance) / 2)),
            (0, variance),
            (-np.sqrt(variance * fourth_moment), np.sqrt(variance * fourth_moment)),
            (-2 * variance**2, fourth_moment),
        ]
        return [
            Span(np.where(overdrawn, low, span.low), span.mid, np.where(overdrawn, high, span.high))
            for span, (low, high) in zip(cumulants, limits, strict=False)
        ]

    def _uncertain_cumulants(self, keys: SetChain | Having, order: int) -> list[Span]:
        scope, name = self.scope, self.scope.call.name
        if isinstance(keys, Having):
            raise self._needs_distribution("`having`")
        subtracts = any(operator == "-" for operator, _ in keys.steps)
        if (subtracts or order > 1) and share_tuples(
            [scope.views[selector] for selector in selectors_in(keys)]
        ):
            raise scope.refusal(f"this `{name}` needs independent operands, but some share uncertain tuples")
        if subtracts and order > 2:
            raise self._needs_distribution(f"this `{name}` of a difference")
        settled = _certain_prefix(scope, keys)
        cumulants = self.cumulants(
            SetChain(keys.first, keys.steps[:settled]) if settled else keys.first, order
        )
        for operator, operand in paced(keys.steps[settled:]):
            if operator == "|":
                cumulants = list(map(add, cumulants, self.cumulants(operand, order)))
            elif operator == "-":
                mean, absent = cumulants[0], 1 - self.presence(operand)
                cumulants = [
                    mean * absent,
                    *(absent * (each + mean**2 * (1 - absent)) for each in cumulants[1:]),
                ]
            else:
                raise self._needs_distribution(
                    "`except all`" if operator != "&" else f"`{name}` of an intersection"
                )
        return cumulants

    def _needs_distribution(self, what: str) -> Exception:
        return self.scope.refusal(
            f"{what} over uncertain data needs each key's whole distribution, which is not kept"
        )

    def _presence(self, keys: SetExpression, log_absence_of: Callable[[View], Span]) -> Span:
        """For operands that are independent."""
        if isinstance(keys, Selector):
            view = self.scope.views[keys]
            if view.uncertain:
                return self._chance(self.field(view, CERTAIN), log_absence_of(view))
            if id(view) not in self._certain_presence:
                self._certain_presence[id(view)] = self.field(view, CERTAIN).positive()
            return self._certain_presence[id(view)]
        if isinstance(keys, Having):
            return self.counts(keys).positive()
        by_counts = max(
            (place for place, step in enumerate(keys.steps, 1) if step[0] == "except all"), default=0
        )
        if by_counts:
            chance = self.counts(SetChain(keys.first, keys.steps[:by_counts])).positive()
        else:
            chance = self._presence(keys.first, log_absence_of)
        for operator, operand in paced(keys.steps[by_counts:]):
            other = self._presence(operand, log_absence_of)
            if operator == "|":
                chance = chance.map(lambda left, right: left + right * (1 - left), other)
            else:
                chance = chance.map(mul, other if operator == "&" else 1 - other)
        return chance

    def _chance(self, certain: Span, log_absence: Span) -> Span:
        if (log_absence.mid < -1e-9).any():
            self.scope.warn(
                "retractions pushed the probability of some keys below 0, and it is floored there"
            )
        if ((certain.mid < 0) & (log_absence.mid > 0)).any():
            self.scope.warn(_OVERDRAWN)
        chance = log_absence.map(lambda values: -np.expm1(-np.maximum(values, 0)))
        least = certain.map(lambda counts, some: np.where(counts > 0, 1.0, some * (counts == 0)), chance)
        return Span(least.low, least.mid, np.where(certain.high > 0, 1.0, chance.high)).settled()

    def _presence_with_shared_tuples(self, keys: SetExpression, views: Sequence[View]) -> Span:
        """Sums over whether each shared region has the key. Given that, the operands are independent."""
        uses = Counter(views)
        logs: dict[frozenset[View], Span] = {}
        for region in regions_of(self.scope, list(uses)):
            log_absence = self._log_absence(region)
            logs[region.holders] = (
                logs[region.holders] + log_absence if region.holders in logs else log_absence
            )
        shared = [holders for holders in logs if sum(uses[view] for view in holders) > 1]
        if len(shared) > _MOST_SHARED_REGIONS:
            raise self.scope.refusal(
                f"the operands share uncertain tuples in more than {_MOST_SHARED_REGIONS} ways"
            )
        none = Span.of(np.zeros(len(self.hashes)))
        surely = {holders: Span.of(np.where(logs[holders].high > 0, np.inf, 0)) for holders in shared}
        chances = [self._chance(none, logs[holders]) for holders in shared]
        private = {view: logs.get(frozenset([view]), none) if uses[view] == 1 else none for view in uses}
        total = none
        for present in paced(itertools.product((False, True), repeat=len(shared))):
            given = dict(private)
            for holders in itertools.compress(shared, present):
                given |= {view: given[view] + surely[holders] for view in holders}
            weights = (
                chance if has_key else 1 - chance for chance, has_key in zip(chances, present, strict=True)
            )
            total += reduce(mul, weights, self._presence(keys, given.__getitem__))
        return total.map(lambda values: np.minimum(values, 1)).settled()

    def _log_absence(self, region: Region) -> Span:
        log_absence: Span = reduce(add, (self.field(view, LOG_ABSENCE) for view in region.added))
        for view in region.removed:
            log_absence = log_absence - self.field(view, LOG_ABSENCE)
        return log_absence


Term = Callable[[Frame], Span]
"""What each key adds to a figure."""


def views_needed(scope: Scope, *sets: SetExpression) -> list[View]:
    """The sets' own views, and those that tell their shared tuples apart."""
    views = scope.views_in(*sets)
    chains = [node for node in walk(sets) if isinstance(node, SetChain)] if share_tuples(views) else []
    regions = [region for chain in chains for region in regions_of(scope, scope.views_in(chain))]
    return list(dict.fromkeys(views + [view for region in regions for view in region.added + region.removed]))


def _certain_prefix(scope: Scope, chain: SetChain) -> int:
    """How many steps come before the first uncertain operand."""
    if scope.is_uncertain(chain.first):
        return 0
    return next(place for place, (_, operand) in enumerate(chain.steps) if scope.is_uncertain(operand))
