"""Numeric streams whose values are far closer together than a bucket is wide, and too many for the sample."""

import numpy as np
import pytest

from sketchd.db.tuning import Tuning
from sketchd.query.execution import calls
from tests.engines import OpenEngine
from tests.history.archives import DAY, START, Archive

SIZE, SECONDS = 150_000, 600
TIMES = START + (np.arange(SIZE) + 0.5) * SECONDS / SIZE
SHARES = [0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99]
UNIX_MS = 1.7e12
EDGE, UNIX_MS_EDGE = 1.02**198, 1.02**1422  # Where two buckets meet.
SURELY = 0.9999

NORMAL = np.random.default_rng(0).normal(size=SIZE)
EVEN = np.random.default_rng(1).uniform(-1, 1, SIZE)
BELLS = {
    "one bucket": 50 + 0.02 * NORMAL,
    "pascals": 101_325 + 100 * NORMAL,
    "negative": -50 + 0.02 * NORMAL,
    "integers": np.rint(1e7 + 2e4 * NORMAL),
    "on an edge": EDGE + 0.02 * NORMAL,
    "tail over an edge": EDGE + 0.02 * (NORMAL - 2),
    "four buckets": 50 + 0.4 * NORMAL,
}
BLURRED = {
    "milliseconds": UNIX_MS + 20 * EVEN,
    "negative": -UNIX_MS + 20 * EVEN,
    "on an edge": UNIX_MS_EDGE + 5 + 20 * EVEN,
    "integers": np.rint(1000 * UNIX_MS + 20_000 * EVEN),
}


def engine_with(values, **settings):
    engine = OpenEngine(clock="event", streams=[{"numeric": True, **settings}])
    add(engine, values)
    return engine


def add(engine, values, stream="s", t=TIMES, **options):
    engine.add(stream, values.astype("S"), t=t, **options)


def row_of(engine, query, **options):
    (row,) = engine.query(query, confidence=SURELY, **options).results
    return row


def variance_of(values):
    return np.var(values - values[0])


def quantile_of(values, share):
    return np.quantile(values, share, method="inverted_cdf")


def whole(values, _):
    return engine_with(values), "s", values, None


def aligned(values, _):
    engine = engine_with(values)
    engine.advance(START + SECONDS)
    return engine, "s[20m]", values, None


def ragged(values, _):
    engine = engine_with(values)
    engine.advance(START + SECONDS)
    return engine, "s[433300ms]", values[START + SECONDS - 433.3 <= TIMES], None


def union(values, _):
    """Of two unlike halves that overlap, and a few values that are still single keys."""
    engine = OpenEngine(clock="event", streams=[{"numeric": True}])
    upper = values + values.std() * NORMAL[::-1] > values.mean()
    parts = np.where(np.arange(SIZE) < 500, "c", np.where(upper, "a", "b"))
    for stream in "abc":
        add(engine, values[parts == stream], stream, START)
    return engine, "a | b | c", values, None


def deleted(values, _):
    engine = engine_with(values)
    add(engine, values[::3], t=START + SECONDS, deltas=-1)
    return engine, "s", np.delete(values, np.s_[::3]), None


def overdrawn(values, _):
    """Some deletions are of values that never came."""
    came, never = values[: SIZE * 9 // 10], values[SIZE * 9 // 10 :]
    engine = OpenEngine(clock="event", streams=[{"numeric": True}])
    add(engine, came, t=START)
    add(engine, never[~np.isin(never, came)], t=START, deltas=-1)
    return engine, "s", came, None


def past(values, folder):
    engine = Archive(folder, streams=[{"numeric": True, "history_k": 4096}])
    add(engine, values)
    engine.advance(START + DAY)
    engine.settle()
    return engine, "s[5m]", values[SIZE // 2 :], START + SECONDS


each_reading = pytest.mark.parametrize("reading", [whole, aligned, ragged, union, deleted, overdrawn, past])


@each_reading
@pytest.mark.parametrize("name", BLURRED)
def test_a_variance_that_rounding_took_is_estimated_and_not_exact(name, reading, tmp_path):
    engine, keys, values, at = reading(BLURRED[name], tmp_path)
    row, truth = row_of(engine, f"stdvar({keys})", at=at), variance_of(values)
    assert not row.exact
    assert row.low <= truth <= row.high <= 1.01 * np.ptp(values) ** 2 / 4
    assert row.value == pytest.approx(truth, rel=0.1)
    if reading in (whole, aligned, union, past):
        assert row.high - row.low < truth / 2


@pytest.mark.parametrize("deviation", [2e3, 2e4, 2e5, 2e6, 9e7, 2e8])
def test_a_variance_is_exact_only_if_it_is_right(deviation):
    values = UNIX_MS + deviation * NORMAL
    row, truth = row_of(engine_with(values), "stdvar(s)"), variance_of(values)
    assert row.value == pytest.approx(truth, rel=1e-7) if row.exact else row.low <= truth <= row.high
    assert row.exact == (deviation == 9e7)  # Less is blurred, and more passes 2^53.
    assert row.value == pytest.approx(truth, rel=0.1 if deviation < 1e4 else 1e-3)


def test_a_few_keys_have_their_variance_though_their_mean_is_no_float():
    values = 2.0**52 + np.array([0, 1])
    engine = OpenEngine(clock="event", streams=[{"numeric": True}])
    add(engine, values, t=START)
    row = row_of(engine, "stdvar(s)")
    assert (row.value, row.exact) == (0.25, True)


def test_heavy_values_count_in_an_estimated_variance():
    values = np.where(NORMAL > 0, UNIX_MS + 100, BLURRED["milliseconds"])
    row = row_of(engine_with(values), "stdvar(s)")
    assert row.low <= variance_of(values) <= row.high < 1.2 * row.low


def test_deleting_large_weights_leaves_their_rounding_in_the_interval():
    values = UNIX_MS + 2e5 * NORMAL
    engine = engine_with(values)
    for delta in (10**9, -(10**9)):
        add(engine, values[:20_000], t=START + SECONDS, deltas=delta)
    for query, truth in (("sum(s)", values.sum()), ("avg(s)", values.mean()), ("stdvar(s)", values.var())):
        row = row_of(engine, query)
        assert row.low <= truth <= row.high, query
        assert row.value == pytest.approx(truth, rel=0.1), query
    assert row.high <= np.ptp(values) ** 2 / 4


@pytest.mark.parametrize("function", ["sum", "avg"])
def test_values_that_cancel_leave_no_exact_rounding_error(function):
    large = 1e15 * (2 + EVEN[: SIZE // 2 - 1])
    values = np.random.default_rng(2).permutation(np.r_[large.round(), -large.round(), 1, 2])
    row = row_of(engine_with(values), f"{function}(s)")
    assert not row.exact
    assert row.low <= (3 if function == "sum" else 3 / SIZE) <= row.high


@each_reading
@pytest.mark.parametrize("name", BELLS)
def test_quantiles_of_a_bell_are_within_a_tenth_of_its_deviation(name, reading, tmp_path):
    engine, keys, values, at = reading(BELLS[name], tmp_path)
    for share in SHARES:
        row, truth = row_of(engine, f"quantile({share}, {keys})", at=at), quantile_of(values, share)
        assert row.low <= truth <= row.high, share
        assert abs(row.value - truth) < values.std() / 10, share


@each_reading
def test_quantiles_take_a_variance_that_rounding_took_from_the_sample(reading, tmp_path):
    engine, keys, values, at = reading(UNIX_MS + 50 * NORMAL, tmp_path)
    for share in SHARES[1:-1]:
        row, truth = row_of(engine, f"quantile({share}, {keys})", at=at), quantile_of(values, share)
        assert row.low <= truth <= row.high, share
        assert abs(row.value - truth) < 5, share


def test_the_moments_narrow_the_interval_of_a_median():
    row = row_of(engine_with(BELLS["one bucket"]), "quantile(0.5, s)")
    assert row.high - row.low < 2.1 * 0.02


LONG_TAIL = np.random.default_rng(3).lognormal(3, 1, SIZE)
OTHER_SHAPES = {
    "lognormal": LONG_TAIL,
    "bimodal": np.where(EVEN > 0, 20 + NORMAL, 200 + 10 * NORMAL),
    "two modes in a bucket": np.where(EVEN > 0.2, 49.7, 50.2) + 0.02 * NORMAL,
    "repeated": np.where(EVEN > -0.2, np.resize([10, 20, 25, 50.4, 100], SIZE), LONG_TAIL),
    "two values in a bucket": np.where(EVEN > -0.8, np.resize([49.5, 49.5, 50.4], SIZE), LONG_TAIL**3),
    "rare outliers": np.where(EVEN > 0.999, 50.4, 49.5 + 1e-4 * NORMAL),
    "squares overflow": 1e200 * (1 + NORMAL / 1000),
    "squares vanish": 1e-200 * (1 + NORMAL / 1000),
}


@pytest.mark.parametrize("name", OTHER_SHAPES)
def test_quantiles_of_other_shapes_rise_hold_and_stay_close(name):
    values, shares = OTHER_SHAPES[name], np.arange(65) / 64
    engine, truths = engine_with(values), quantile_of(values, shares)
    rows = [row_of(engine, f"quantile({share}, s)") for share in shares]
    low, found, high = np.array([(row.low, row.value, row.high) for row in rows]).T
    # Numbers of 17 digits are parsed to within one unit in the last place.
    assert (low - np.spacing(low) <= truths).all()
    assert (truths <= high + np.spacing(high)).all()
    assert (np.diff(found) >= 0).all()
    errors = np.abs(found / truths - 1)
    assert errors.max() < 0.01
    assert errors.mean() < 0.002


def many_rows(values, tuning):
    """Each row has several panes and a tail."""
    engine = OpenEngine(clock="event", streams=[{"numeric": True, "k": 64}], tuning=tuning)
    for piece in np.split(np.arange(SIZE), 10):
        for number in range(30):
            own = piece[number::30]
            add(engine, values[own], t=TIMES[own], labels={"id": f"{number:02}"})
    return engine


@pytest.mark.parametrize("name", ["one bucket", "four buckets"])
def test_a_cohort_interpolates_all_its_rows_at_once_and_as_each_does_alone(name, monkeypatch):
    values, tuning = BELLS[name], Tuning(tail_rows=(700, 700))
    together, alone = many_rows(values, tuning), many_rows(values, tuning._replace(few_rows=100))
    windows = {"": -np.inf, "[433300ms]": together.now - 433.3}
    for window, start in windows.items():
        for share in (0.1, 0.5):
            query = f"quantile({share}, s{window}) by (id)"
            others = alone.query(query).results
            with monkeypatch.context() as patch:
                patch.delattr(calls, "_cells")  # It works out one row at a time.
                rows = together.query(query).results
            for number, (row, other) in enumerate(zip(rows, others, strict=True)):
                truth = quantile_of(values[number::30][TIMES[number::30] >= start], share)
                assert row.low <= truth <= row.high
                assert abs(row.value - truth) < values.std() / 10
                assert row.value == pytest.approx(other.value, abs=1e-5 * values.std())


@pytest.mark.parametrize("call", ["stdvar(s)", "quantile(0.25, s)"])
def test_rows_whose_variance_is_blurred_are_as_they_are_alone(call):
    values, tuning = BLURRED["milliseconds"], Tuning(tail_rows=(700, 700))
    together, alone = (
        many_rows(values, one).query(f"{call} by (id)", confidence=SURELY).results
        for one in (tuning, tuning._replace(few_rows=100))
    )
    assert together == alone
    for number, row in enumerate(together):
        own = values[number::30]
        truth = variance_of(own) if call == "stdvar(s)" else quantile_of(own, 0.25)
        assert row.low <= truth <= row.high
        assert abs(row.value - truth) < (truth / 2 if call == "stdvar(s)" else own.std() / 2)
