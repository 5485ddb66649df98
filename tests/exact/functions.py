"""What each function means, key by key, with uncertain keys worked out world by world."""

import functools
import itertools
import math
import operator
from collections import Counter, defaultdict
from fractions import Fraction

from tests.exact.language import Having, Selector, SetOperation

COMPARATORS = {
    ">": operator.gt,
    ">=": operator.ge,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
}


class NoMeaningError(Exception):
    """A window holds a retraction without its tuple, so there are no worlds to speak of."""


def count_in(keys, counts):
    """One key's count in a set, given its count in each selector."""
    if isinstance(keys, Selector):
        return max(counts[keys], 0)
    if isinstance(keys, Having):
        count = count_in(keys.keys, counts)
        return count if COMPARATORS[keys.comparator](count, keys.bound) else 0
    left, right = count_in(keys.left, counts), count_in(keys.right, counts)
    match keys.operator:
        case "&" | "intersect":
            return min(left, right)
        case "|" | "union":
            return left + right
        case "-" | "except":
            return 0 if right else left
    return max(left - right, 0)


def signed_count_in(keys, counts):
    return counts[keys] if isinstance(keys, Selector) else count_in(keys, counts)


class Reading:
    """The updates that each selector of one function sees. They are identified by `id`."""

    def __init__(self, updates_by_selector, key_of=lambda update: update.key):
        self.updates_by_selector = updates_by_selector
        self.selectors = list(updates_by_selector)
        seen_by, updates = defaultdict(list), {}
        for place, selected in enumerate(updates_by_selector.values()):
            for update in selected:
                updates[id(update)] = update
                seen_by[id(update)].append(place)
        tuples = defaultdict(Counter)
        for identity, update in updates.items():
            tuples[key_of(update)][tuple(seen_by[identity]), update.p] += update.delta
        self._tuples = {key: tuple(sorted(kinds.items())) for key, kinds in tuples.items()}

    def distributions(self, term):
        """For each key, the chance of each value of `term(counts)`."""

        @functools.cache
        def distribution(tuples):
            chances = Counter()
            for chance, counts in self._worlds(tuples):
                chances[term(counts)] += chance
            return chances

        return {key: distribution(tuples) for key, tuples in self._tuples.items()}

    def _worlds(self, tuples):
        choices = []
        for (_, p), number in tuples:
            if p == 1:
                choices.append([(1, number)])
            elif number < 0:
                raise NoMeaningError
            else:
                choices.append(
                    [(math.comb(number, n) * p**n * (1 - p) ** (number - n), n) for n in range(number + 1)]
                )
        for world in itertools.product(*choices):
            counts = [0] * len(self.selectors)
            for ((places, _), _), (_, real) in zip(tuples, world, strict=True):
                for place in places:
                    counts[place] += real
            yield math.prod(chance for chance, _ in world), dict(zip(self.selectors, counts, strict=True))


def value_of(reading, name, *arguments):
    """A number, None if there is none, or for a function that lists keys every candidate's figure."""
    match name, arguments:
        case "variance", (inner,):
            return value_of(reading, "central", 2, inner)
        case "central", (order, inner):
            return _central_moment(order, _terms(reading, inner.name, *inner.arguments))
        case "jaccard", (left, right):
            both, either = (value_of(reading, "distinct", SetOperation(left, each, right)) for each in "&|")
            return both / either if either else None
        case "topk", (_, keys, "variance"):
            return _positive(
                {key: _central_moment(2, [each]) for key, each in _counts(reading, keys).items()}
            )
        case (("topk" | "sample"), (_, keys)):
            return _weights(reading, keys)
        case "changes", (_, left, right):
            changes = reading.distributions(lambda counts: _change(left, right, counts))
            return {key: change for key, each in changes.items() if abs(change := _mean(each)) > 1e-12}
        case "spreaders", (_, keys):
            pairs = Reading(reading.updates_by_selector, lambda update: (update.group, update.key))
            sizes = Counter()
            for (group, _), chances in pairs.distributions(lambda counts: count_in(keys, counts) > 0).items():
                sizes[group] += _mean(chances) * (group is not None)
            return _positive(sizes)
        case (("sum" | "avg" | "min" | "max" | "stdvar" | "quantile"), (*share, keys)):
            values = sorted((float(key), weight) for key, weight in _weights(reading, keys).items())
            return _numeric(name, values, *share)
    return sum(map(_mean, _terms(reading, name, *arguments)))


def _terms(reading, name, *arguments):
    """The independent parts of a function that adds up over keys."""
    match name, arguments:
        case "distinct", (keys,):
            return reading.distributions(lambda counts: count_in(keys, counts) > 0).values()
        case "count", (keys,):
            return _terms(reading, "moment", 1, keys)
        case "selfjoin", (keys,):
            return _terms(reading, "moment", 2, keys)
        case "moment", (power, keys):
            return reading.distributions(
                lambda counts: count**power if (count := signed_count_in(keys, counts)) else 0
            ).values()
        case "join", (left, right):
            return reading.distributions(
                lambda counts: signed_count_in(left, counts) * signed_count_in(right, counts)
            ).values()
        case "differing", (left, right):
            return reading.distributions(lambda counts: _change(left, right, counts) != 0).values()
        case "frequency", (keys, key):
            return [reading.distributions(lambda counts: signed_count_in(keys, counts)).get(key.text, {0: 1})]
        case "contains", (keys, key):
            return [reading.distributions(lambda counts: count_in(keys, counts) > 0).get(key.text, {0: 1})]
    raise AssertionError(f"no such function: {name}")


def _change(left, right, counts):
    return signed_count_in(left, counts) - signed_count_in(right, counts)


def _counts(reading, keys):
    return reading.distributions(lambda counts: count_in(keys, counts))


def _weights(reading, keys):
    return _positive({key: _mean(chances) for key, chances in _counts(reading, keys).items()})


def _positive(figures):
    return {key: figure for key, figure in figures.items() if figure > 1e-12}


def _mean(chances):
    return sum(value * chance for value, chance in chances.items())


def _central_moment(order, independent_parts):
    """By the binomial theorem, so that it owes nothing to the cumulants that sketchd uses."""
    powers = range(order + 1)
    total = [1] + [0] * order
    for chances in independent_parts:
        if len(chances) > 1:
            mean = _mean(chances)
            own = [sum(chance * (value - mean) ** n for value, chance in chances.items()) for n in powers]
            total = [sum(math.comb(n, i) * total[i] * own[n - i] for i in range(n + 1)) for n in powers]
    return total[order]


def _numeric(name, values, share=None):
    total, weight = math.fsum(value * count for value, count in values), sum(count for _, count in values)
    if name == "sum":
        return total
    if not values:
        return None
    if name == "avg":
        return total / weight
    if name == "stdvar":
        return math.fsum(count * (value - total / weight) ** 2 for value, count in values) / weight
    rank = Fraction(str({"min": 0, "max": 1}.get(name, share))) * weight
    running = itertools.accumulate(count for _, count in values)
    return next(value for (value, _), up_to in zip(values, running, strict=True) if up_to >= rank - 1e-10)
