"""Every query function: its parameters, and the estimator that gets a scope and those arguments."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from sketchd.query.estimators import (
    counts,
    differences,
    distinct,
    grouped,
    joins,
    keys,
    listings,
    numeric,
    spread,
    spreaders,
)
from sketchd.query.language.syntax import SetChain, SetExpression
from sketchd.query.statistics.estimate import Estimate, Estimates, Ranked

MAX_LISTED_KEYS = 10_000


class Parameter(NamedTuple):
    name: str
    kind: Literal["set", "key", "integer", "fraction", "call", "word"]
    """A `word` is its own name, and is optional."""
    least: int = 0
    most: int = 1

    @property
    def description(self) -> str:
        return {
            "key": 'a key in quotes, such as "192.0.2.7"',
            "integer": f"a whole number from {self.least} to {self.most}",
            "fraction": "a number from 0 to 1",
            "call": "a function, such as `distinct(a)`",
        }.get(self.kind, f"`{self.name}`")


class Function(NamedTuple):
    estimator: Callable[..., Estimate | list[Ranked]]
    parameters: tuple[Parameter, ...]
    grouped: Callable[..., Estimates] | None = None
    """The same for a cohort: many rows at once, where they are small and certain."""
    of_keys: Callable[..., list[Estimate]] | None = None
    """If it lists keys, its figures for any others. Their sorted hashes come before the arguments."""
    examples: Callable[..., SetExpression] | None = None
    """From its sets, the one whose keys, drawn evenly, say something about its value."""
    trend: Literal[-1, 0, 1] = 1
    """Which way more insertions move it, or 0 for either."""
    is_count: bool = False
    """Whether one update can move it by 1 though it has no `trend`."""
    takes_fields: bool = False


def _common(first: SetExpression, *others: SetExpression) -> SetExpression:
    return SetChain(first, (("&", others[0]),)) if others else first


_SET = Parameter("SET", "set")
_KEY = Parameter('"key"', "key")
_LIMIT = Parameter("n", "integer", 1, MAX_LISTED_KEYS)
_CALL = Parameter("FUNCTION", "call")

FUNCTIONS = {
    "distinct": Function(distinct.distinct, (_SET,), grouped.distinct, examples=_common, takes_fields=True),
    "jaccard": Function(
        distinct.jaccard, (_SET, _SET), grouped.jaccard, examples=_common, trend=0, takes_fields=True
    ),
    "count": Function(counts.count, (_SET,), grouped.count, examples=_common, takes_fields=True),
    "selfjoin": Function(joins.selfjoin, (_SET,), grouped.selfjoin, examples=_common),
    "join": Function(joins.join, (_SET, _SET), grouped.join, examples=_common),
    "moment": Function(
        joins.moment, (Parameter("k", "integer", 0, 4), _SET), grouped.moment, examples=_common
    ),
    "frequency": Function(keys.frequency, (_SET, _KEY), grouped.frequency),
    "contains": Function(keys.contains, (_SET, _KEY), grouped.contains),
    "topk": Function(
        listings.topk,
        (_LIMIT, _SET, Parameter("variance", "word")),
        of_keys=listings.of_keys,
        takes_fields=True,
    ),
    "sample": Function(listings.sample, (_LIMIT, _SET), of_keys=listings.of_keys, takes_fields=True),
    "spreaders": Function(spreaders.spreaders, (_LIMIT, _SET), of_keys=spreaders.of_groups),
    "differing": Function(
        differences.differing,
        (_SET, _SET),
        grouped.differing,
        examples=differences.either_surplus,
        trend=0,
        is_count=True,
    ),
    "changes": Function(
        differences.changes, (_LIMIT, _SET, _SET), of_keys=differences.of_keys, trend=0, is_count=True
    ),
    "sum": Function(numeric.total, (_SET,), numeric.grouped(numeric.totals)),
    "avg": Function(numeric.average, (_SET,), numeric.grouped(numeric.averages), trend=0),
    "min": Function(numeric.minimum, (_SET,), numeric.grouped(numeric.quantiles, 0.0), trend=-1),
    "max": Function(numeric.maximum, (_SET,), numeric.grouped(numeric.quantiles, 1.0)),
    "stdvar": Function(numeric.variance_of_values, (_SET,), numeric.grouped(numeric.variances), trend=0),
    "quantile": Function(
        numeric.quantile, (Parameter("q", "fraction"), _SET), numeric.grouped(numeric.quantiles), trend=0
    ),
    "variance": Function(spread.variance, (_CALL,), trend=0),
    "central": Function(spread.central, (Parameter("k", "integer", 1, 6), _CALL), trend=0),
}
