"""The functions of counts, for all rows of a cohort at once. Those of values are in `numeric`."""

from functools import reduce
from operator import add

import numpy as np

from sketchd.model.messages import spell
from sketchd.native.hashing import hash_key
from sketchd.query.estimators.counts import is_union
from sketchd.query.execution.cohort import Cohort
from sketchd.query.language.syntax import Selector, SetExpression, selectors_in
from sketchd.query.statistics.estimate import Estimates
from sketchd.query.statistics.span import Span
from sketchd.sketches.arrays import Floats, sorted_distinct
from sketchd.sketches.segments import Segments


def distinct(cohort: Cohort, keys: SetExpression) -> Estimates:
    return cohort.total(cohort.signed(keys).positive())


def jaccard(cohort: Cohort, left: SetExpression, right: SetExpression) -> Estimates:
    one, other = cohort.signed(left).positive(), cohort.signed(right).positive()
    overlap, union = one.map(np.minimum, other), one.map(np.maximum, other)
    both, either, outside = map(cohort.sums, (overlap, union, (union - overlap).floored()))
    # The share is least with the fewest keys in both and the most outside that.
    low = np.where(both.low > 0, both.low / (both.low + outside.high), 0)
    high = np.where(outside.low > 0, both.high / (both.high + outside.low), 1)
    sure = (both.low == both.high) & (either.low == either.high)
    return Estimates.around(low, both.mid / either.mid, high, sure)


def count(cohort: Cohort, keys: SetExpression) -> Estimates:
    stacks = [cohort.stacks[selector] for selector in selectors_in(keys)]
    adds_up = is_union(keys) and not any(stack.series.state("deletions").any() for stack in stacks)
    if not (adds_up or isinstance(keys, Selector)):
        return cohort.total(cohort.counts(keys))
    totals = (cohort.checked(stack.totals()) for stack in stacks)
    return Estimates.between(reduce(add, (cohort.sums(Span(*one[2:]), one.owners) for one in totals)))


def selfjoin(cohort: Cohort, keys: SetExpression) -> Estimates:
    return moment(cohort, 2, keys)


def moment(cohort: Cohort, power: int, keys: SetExpression) -> Estimates:
    if power == 1:
        return count(cohort, keys)
    counts = cohort.signed(keys)
    return cohort.total(counts**power if power else abs(counts).positive())


def join(cohort: Cohort, left: SetExpression, right: SetExpression) -> Estimates:
    return cohort.total(cohort.signed(left) * cohort.signed(right))


def differing(cohort: Cohort, left: SetExpression, right: SetExpression) -> Estimates:
    return cohort.total((cohort.signed(left) - cohort.signed(right)).passes("!=", 0))


def frequency(cohort: Cohort, keys: SetExpression, key: str) -> Estimates:
    return cohort.total(cohort.signed(keys) * _is_key(cohort, key))


def contains(cohort: Cohort, keys: SetExpression, key: str) -> Estimates:
    return cohort.total(cohort.signed(keys).positive() * _is_key(cohort, key))


def examples(cohort: Cohort, limit: int, keys: SetExpression) -> list[list[str]]:
    """For each row, the same that `listings.examples` gives."""
    present, (owners, hashes, _) = cohort.signed(keys).positive(), cohort.keys
    drawn = np.flatnonzero(present.mid)
    drawn = drawn[np.lexsort((hashes[drawn], -present.low[drawn], owners[drawn]))]
    drawn = drawn[Segments(owners[drawn], cohort.size).running(np.ones(len(drawn))) <= limit]
    wanted, texts = sorted_distinct(hashes[drawn]), dict[int, bytes]()
    for selector in selectors_in(keys):
        texts |= cohort.stacks[selector].texts(wanted).by_hash()
    found: list[list[str]] = [[] for _ in range(cohort.size)]
    for owner, key in zip(owners[drawn].tolist(), hashes[drawn].tolist(), strict=True):
        if key in texts:
            found[owner].append(spell(texts[key]))
    return found


def _is_key(cohort: Cohort, key: str) -> Floats:
    wanted = np.uint64(hash_key(key.encode(), cohort.context.version.seed))
    return np.asarray(cohort.keys.hashes == wanted, np.float64)
