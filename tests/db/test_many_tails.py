"""Many long tails give an estimate only where no exact answer is promised."""

import numpy as np
import pytest

from sketchd import Engine

START = 1_700_000_000
SERIES, UPDATES, K = 80, 10_000, 4096


def engine_with(keys_each, deltas=None):
    engine = Engine(clock="event")
    for number in range(SERIES):
        keys = number * UPDATES + np.arange(UPDATES) % keys_each
        engine.add("s", keys, deltas=deltas, t=START, labels={"n": str(number)})
    engine.advance(START + 1)
    return engine


@pytest.mark.parametrize("window", ["", "[1m]"])
def test_series_past_k_keys_give_an_estimate(window):
    (row,) = engine_with(UPDATES).query(f"distinct(s{window})", confidence=0.9999).results

    assert not row.exact
    assert row.low <= SERIES * UPDATES <= row.high
    assert row.stderr < 0.02 * row.value


@pytest.mark.parametrize(
    ("keys_each", "deltas"),
    [(K, None), (UPDATES, np.arange(UPDATES) < K), (7048, np.where(np.arange(UPDATES) < 7048, 1, -1))],
    ids=["repeated", "the rest with a count of 0", "the rest deleted"],
)
def test_series_of_k_keys_are_counted_exactly(keys_each, deltas):
    deltas = None if deltas is None else deltas.astype(int)

    (row,) = engine_with(keys_each, deltas).query("distinct(s)").results

    assert (row.value, row.exact) == (SERIES * K, True)
