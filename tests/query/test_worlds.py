"""Every uncertain formula, against a list of all the worlds of a few tuples."""

import itertools
import math
import random
from dataclasses import replace

import pytest

from tests.engines import OpenEngine
from tests.exact.engine import ExactEngine
from tests.exact.language import Key, Selector, SetOperation, Sliding, Update, call
from tests.query.checking import load

NOW = 100_000
TUPLES = 7

M, N, SURE = Selector("m"), Selector("n"), Selector("c")
HERE = Selector("m", matchers=(("dc", "=", "here"),))
LATE, MIDDLE, EARLY = (
    Selector("m", Sliding(*span)) for span in [(40_000, 0), (50_000, 20_000), (50_000, 40_000)]
)

INDEPENDENT = [(M, N), (M, SURE), (SURE, M), (LATE, EARLY)]
SHARING = [(M, M), (M, HERE), (LATE, MIDDLE), (M, LATE), (HERE, MIDDLE)]

PRESENCE = [
    *(SetOperation(left, operator, right) for left, right in INDEPENDENT + SHARING for operator in "&|-"),
    SetOperation(SetOperation(LATE, "|", N), "-", SetOperation(MIDDLE, "&", HERE)),
    SetOperation(SetOperation(M, "-", LATE), "|", SetOperation(N, "&", MIDDLE)),
    M,
]
UNIONS = [M, LATE, SetOperation(M, "|", N), SetOperation(SURE, "|", M), SetOperation(LATE, "|", EARLY)]
DIFFERENCES = [SetOperation(left, "-", right) for left, right in INDEPENDENT]

# Each figure, and its highest central moment that sketchd gives.
FIGURES = [
    *((call("distinct", keys), 3) for keys in PRESENCE),
    *((call("contains", keys, Key("1")), 1) for keys in PRESENCE),
    *((call("count", keys), 6 if isinstance(keys, Selector) else 4) for keys in UNIONS),
    *((call("count", keys), 2) for keys in DIFFERENCES),
    *((call("count", SetOperation(left, "|", right)), 1) for left, right in SHARING),
    *((call("frequency", keys, Key("1")), 2) for keys in UNIONS + DIFFERENCES),
    *((call("selfjoin", keys), 2) for keys in UNIONS),
    *((call("selfjoin", keys), 1) for keys in DIFFERENCES),
    *((call("moment", power, keys), 1) for keys in UNIONS for power in range(5)),
    *((call("join", *sides), 2) for sides in [*INDEPENDENT, (M, M), (DIFFERENCES[1], N)]),
    *((call("join", *sides), 1) for sides in SHARING),
    *((call("sum", keys), 1) for keys in UNIONS),
]


@pytest.mark.parametrize("seed", range(4))
def test_expectations_and_central_moments_equal_those_of_all_worlds(seed):
    rng = random.Random(seed)

    def update(stream, p):
        labels = (("dc", rng.choice(["here", "there"])),)
        return Update(stream, rng.choice("112"), rng.randrange(NOW), p=p, labels=labels)

    certain = [update(stream, 1.0) for stream in "ccm"]
    tuples = [update("m" if place > 1 else "n", round(rng.uniform(0.01, 0.99), 2)) for place in range(TUPLES)]
    retracted = update("m", 0.6)
    engine = OpenEngine(streams=[{"numeric": True}])
    assert load(engine, [*certain, replace(retracted, delta=-1), *tuples, retracted], NOW / 1000) == []

    chances, worlds = [], []
    for real in itertools.product([False, True], repeat=TUPLES):
        chances.append(
            math.prod(each.p if kept else 1 - each.p for each, kept in zip(tuples, real, strict=True))
        )
        worlds.append(
            ExactEngine(certain + [replace(each, p=1.0) for each in itertools.compress(tuples, real)])
        )

    def check(query, values):
        (row,) = engine.query(str(query), now=NOW / 1000).results
        truth = math.fsum(chance * value for chance, value in zip(chances, values, strict=True))
        assert (row.exact, row.value) == (True, pytest.approx(truth, abs=1e-8)), str(query)
        return truth

    for figure, highest in FIGURES:
        values = [world.query(figure, NOW)[()] for world in worlds]
        mean = check(figure, values)
        for order in range(2, highest + 1):
            query = call("variance", figure) if order == 2 else call("central", order, figure)
            check(query, [(value - mean) ** order for value in values])
