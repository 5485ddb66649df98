"""Whole use cases at their real size."""

import csv
import gzip
import json
from datetime import UTC, date, datetime

import numpy as np
import pytest

from sketchd.db.settings import parse_settings
from tests.engines import OpenEngine
from tests.exact.engine import ExactEngine
from tests.exact.language import Calendar, Selector, SetOperation, Update, call
from tests.outside import shared_file
from tests.query.checking import covers, load


def row_of(engine, query, **options):
    (row,) = engine.query(str(query), **options).results
    return row


def test_500_keys_left_of_a_million_are_counted_exactly_in_any_order():
    keys = np.r_[np.arange(1_000_000), np.arange(500, 1_000_000)]
    deltas = np.where(np.arange(len(keys)) < 1_000_000, 1, -1)
    orders = {
        "forwards": slice(None),
        "backwards": slice(None, None, -1),
        "shuffled": np.random.default_rng(1).permutation(len(keys)),
    }
    engine = OpenEngine()
    for stream, order in orders.items():
        engine.add(stream, keys[order], deltas=deltas[order])
        row = row_of(engine, f"distinct({stream})")
        assert (row.value, row.exact) == (500, True)


def test_two_streams_that_share_half_their_keys():
    engine = OpenEngine()
    engine.add("a", np.arange(200_000))
    engine.add("b", np.arange(100_000, 300_000))
    for operator, truth in {"|": 300_000, "&": 100_000, "-": 100_000}.items():
        assert row_of(engine, f"distinct(a {operator} b)").value == pytest.approx(truth, rel=0.06)


def test_sets_are_exact_while_each_series_has_at_most_k_keys_left():
    engine = OpenEngine(streams=[{"k": 1024}])
    for site in range(6):
        keys = np.arange(20_000) + 500 * site
        engine.add("a", keys, labels={"site": str(site)})
        engine.add("a", keys[1024:], deltas=-1, labels={"site": str(site)})
    for query, truth in {"distinct(a)": 3524, 'distinct(a - a{site="0"})': 2500}.items():
        row = row_of(engine, query)
        assert (row.value, row.exact) == (truth, True)


def test_a_ragged_window_in_which_most_keys_cancel_is_counted_from_the_levels():
    keys = np.arange(100_000)
    closed = keys[keys % 200 > 0]
    order = np.r_[keys, closed].argsort(kind="stable")
    keys, deltas = np.r_[keys, closed][order], np.r_[np.ones(len(keys)), -np.ones(len(closed))][order]
    engine = OpenEngine(streams=[{"k": 256, "deletion_proof": "windows"}], clock="event")
    engine.add("open", keys, deltas=deltas, t=keys / 5000)
    row = row_of(engine, "distinct(open[17.5s])", now=20)
    assert covers(row, 437)
    assert row.value == pytest.approx(437, rel=0.01)


def test_numeric_functions_of_a_stream_with_many_negative_counts_are_narrow_and_hold():
    rng = np.random.default_rng(1)
    prices = rng.lognormal(3, 0.5, 30_000).round(4)
    # A third of the deletions are of values that never came.
    keys, deltas = np.r_[prices[:24_000], prices[12_000:]], np.repeat([1, -1], [24_000, 18_000])
    updates = [
        Update("v", str(key), 0, delta) for key, delta in zip(keys.tolist(), deltas.tolist(), strict=True)
    ]
    values = Selector("v")
    queries = [call(name, values) for name in ("sum", "avg", "stdvar")]
    queries += [call("quantile", share, values) for share in (0.1, 0.5, 0.9)]
    truths = [ExactEngine(updates).query(query, 0)[()] for query in queries]
    covered = []
    for seed in range(10):
        engine = OpenEngine(seed=seed, streams=[{"numeric": True}])
        engine.add("v", keys.astype("S"), deltas=deltas)
        rows = [row_of(engine, query) for query in queries]
        covered += map(covers, rows, truths)
        assert rows[1].high - rows[1].low < 0.1 * truths[1]
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize(("error", "k"), [(0.061, 1024), (0.04, 2400), (0.031, 4096)])
def test_an_error_setting_picks_k_from_the_beta_law(error, k):
    assert parse_settings({"error": error}).k == pytest.approx(k, rel=0.03)


def test_active_users_and_retention_over_40_days_with_a_clock_change():
    zone, days, visits = "America/New_York", 40, 1000
    start, day = int(datetime(2026, 10, 5, 17, tzinfo=UTC).timestamp()) * 1000, 86_400_000
    rng = np.random.default_rng(1)
    times = np.sort(rng.integers(start, start + days * day, days * visits))
    users = rng.geometric(0.001, len(times)) + (times - start) * 40 // day
    updates = [Update("users", f"u{user}", t) for user, t in zip(users.tolist(), times.tolist(), strict=True)]

    def users_in(*window):
        return Selector("users", Calendar(*window))

    sets = [
        *(users_in(period, back) for period in ("day", "week", "month") for back in (0, 1)),
        users_in(date(2026, 11, 1)),  # It has 25 hours.
        SetOperation(users_in("day"), "&", users_in("day", 7)),
        SetOperation(users_in("day", 1), "&", users_in("day", 8)),
    ]
    settings = [{"match": "users", "horizon": "70d", "k": k} for k in (4096, 256)]
    default, small = (OpenEngine(streams=[each], timezone=zone, clock="event") for each in settings)
    sent = 0
    for now in (start + 28 * day, start + days * day):
        due = int(times.searchsorted(now))
        for engine in (default, small):
            assert load(engine, updates[sent:due]) == []
        exact, sent = ExactEngine(updates[:due], zone), due
        for query in (call("distinct", keys) for keys in sets):
            truth = exact.query(query, now)[()]
            row = row_of(default, query, now=now / 1000)
            assert (row.value, row.exact) == (truth, True), str(query)
            assert covers(row_of(small, query, now=now / 1000, confidence=0.999), truth), str(query)


@pytest.mark.parametrize("name", ["retail-stock-deletions", "retail-customers", "ppi5k-heads", "ppi5k-join"])
def test_public_tables_as_protocol_lines(name):
    cases = json.loads(shared_file("data/expected.json").read_text())["cases"]
    case, engine = next(case for case in cases if case["case"] == name), OpenEngine()
    rejects = [code for send in case["sends"] for code in load(engine, _lines_of(*send))]
    assert rejects == ["empty_key"] * case.get("rejected", 0)
    for query, truth in case["expected"].items():
        row = row_of(engine, query)
        assert row.value == pytest.approx(truth, abs=1e-6) if row.exact else covers(row, truth), query


def _lines_of(file, *flags):
    options, path = dict(zip(flags[::2], flags[1::2], strict=True)), shared_file(f"data/{file}")
    if path.suffix == ".gz":
        rows = csv.DictReader(gzip.decompress(path.read_bytes()).decode().splitlines())
    else:
        rows = csv.DictReader(path.read_text().splitlines(), fieldnames="1234", delimiter="\t")
    for row in rows:
        delta, p = (row[options[flag]] if flag in options else 1 for flag in ("--delta", "--p"))
        yield f"{options['--stream']} {json.dumps(row[options['--key']])} {delta} p={p}"
