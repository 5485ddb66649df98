"""What `F using NAME` answers, against exact counts and enumerated worlds."""

from collections import Counter

import numpy as np
import pytest
from scipy import stats

from sketchd.native.hashing import HASH_RANGE, hash_key
from tests.daemons import wait_until
from tests.engines import OpenEngine
from tests.sketches.methods import twins

SEEDS = 100
LEAST_COVERED = 88  # A true 95% falls below this about once in 700 tries.
PER_SERIES = ["fm", "pams", "pfm", "two_level", "two_level_window", "worlds"]


def engine_with(*also, seed=0, **settings):
    return OpenEngine(seed=seed, streams=[{"also": also, **settings}], clock="event")


def row(engine, query, **options):
    (only,) = engine.query(query, **options).results
    return only


def check_intervals(filled_engine, truths, widest):
    """Intervals must hold the truth as often as they claim, without being wider than `widest` of it."""
    rows = {query: [] for query in truths}
    for seed in range(SEEDS):
        engine = filled_engine(seed)
        for query in truths:
            rows[query].append(row(engine, query))
    for query, truth in truths.items():
        assert all(one.low <= one.value <= one.high and not one.exact for one in rows[query]), query
        assert sum(one.low <= truth <= one.high for one in rows[query]) >= LEAST_COVERED, query
        assert np.median([one.high - one.low for one in rows[query]]) / 2 < widest * abs(truth), query


@pytest.mark.parametrize(("name", "widest"), [("two_level", 0.9), ("akmv", 0.45)])
def test_set_expressions_under_deletions(name, widest):
    def filled(seed):
        engine = engine_with(*{name} - {"akmv"}, seed=seed, k=256, two_level_copies=256)
        engine.add("a", np.arange(900), deltas=np.where(np.arange(900) < 500, 2, 1))
        engine.add("a", np.arange(800, 900), deltas=-1)
        engine.add("b", np.arange(400, 1000))
        engine.add("c", np.arange(0, 1000, 2))
        return engine

    sizes = {
        "a": 800,
        "a | b": 1000,
        "a & b": 400,
        "(a - b) & c": 200,
        "a except all b": 500,
        "a having count >= 2": 500,
    }
    check_intervals(filled, {f"distinct({keys}) using {name}": size for keys, size in sizes.items()}, widest)


@pytest.mark.parametrize(("name", "widest"), [("two_level_window", 0.8), ("akmv", 0.5)])
def test_windows(name, widest):
    def filled(seed):
        engine = engine_with(*{name} - {"akmv"}, seed=seed, k=128, two_level_window_copies=128)
        for stream, first in (("a", 0), ("b", 300)):
            engine.add(stream, first + np.arange(5000), t=np.arange(5000) / 100)
        return engine

    sizes = {"a[9995ms]": 1000, "a[last 1000] & b[11995ms]": 900, "a[19995ms] - a[last 500]": 1500}
    check_intervals(filled, {f"distinct({keys}) using {name}": size for keys, size in sizes.items()}, widest)


@pytest.mark.parametrize("name", ["fm", "pfm", "worlds"])
@pytest.mark.parametrize("size", [2, 2000])
def test_unions_of_series(name, size):
    def filled(seed):
        engine = engine_with(name, seed=seed)
        engine.add("a", np.arange(size), labels={"dc": "ams"})
        engine.add("a", np.arange(size, 2 * size), labels={"dc": "fra"})
        engine.add("b", np.arange(size, 3 * size))
        return engine

    check_intervals(filled, {f"distinct(a | b | a) using {name}": 3 * size}, widest=0.35)


# Groups of keys with alike, independent tuples. Cumulants add up, so enumerating one group gives the truth.
GROUPS = 100
TUPLES = [
    (("m", 0), 0.9),
    (("m", 0), 0.3),
    (("m", 0), 0.2),
    (("m", 1), 0.15),
    (("n", 0), 0.9),
    (("n", 1), 0.6),
]
FIGURES = {
    "distinct(m)": lambda counts: sum(stream == "m" for stream, _ in counts),
    "selfjoin(m)": lambda counts: counts["m", 0] ** 2 + counts["m", 1] ** 2,
    "moment(3, m)": lambda counts: counts["m", 0] ** 3 + counts["m", 1] ** 3,
    "join(m, n)": lambda counts: counts["m", 0] * counts["n", 0] + counts["m", 1] * counts["n", 1],
}


def truths_of(groups):
    truths = {}
    for figure, of_counts in FIGURES.items():
        moments = (groups * moment for moment in twins.central_moments(TUPLES, of_counts))
        truths |= zip((figure, f"variance({figure})", f"central(3, {figure})"), moments, strict=True)
    return truths


def uncertain_engine(name, seed, groups=GROUPS, **settings):
    engine = engine_with(name, seed=seed, **settings)
    for (stream, key), p in TUPLES:
        engine.add(stream, 2 * np.arange(groups) + key, p=p)
    return engine


@pytest.mark.parametrize(
    ("name", "figures", "widest"),
    [
        ("pfm", ["distinct(m)", "variance(distinct(m))"], 0.45),
        ("pfm", ["central(3, distinct(m))"], 6),
        ("pams", ["selfjoin(m)", "variance(selfjoin(m))", "join(m, n)", "variance(join(m, n))"], 0.2),
        ("pams", ["moment(3, m)"], 0.2),
        ("worlds", list(FIGURES), 0.25),
    ],
)
def test_uncertain_figures_against_enumerated_worlds(name, figures, widest):
    truths = truths_of(GROUPS)
    queries = {f"{figure} using {name}": truths[figure] for figure in figures}
    check_intervals(lambda seed: uncertain_engine(name, seed), queries, widest)


def test_pams_gives_the_enumerated_figures_while_no_keys_share_a_cell():
    engine, truths = uncertain_engine("pams", 0, groups=1), truths_of(1)
    for figure in ("selfjoin(m)", "variance(selfjoin(m))", "join(m, n)", "variance(join(m, n))"):
        assert row(engine, f"{figure} using pams").value == pytest.approx(truths[figure])
    assert row(engine, "join(m, m) using pams").value == pytest.approx(truths["selfjoin(m)"])
    assert row(engine, "central(2, moment(2, m)) using pams").value == pytest.approx(
        truths["variance(selfjoin(m))"]
    )


def test_pfm_gives_the_third_central_moment_with_its_sign():
    engine = engine_with("pfm", pfm_copies=8192)
    engine.add("m", np.arange(500), p=0.8)
    truth = 500 * twins.central_moments([("key", 0.8)], len)[2]
    assert row(engine, "central(3, distinct(m)) using pfm").value == pytest.approx(truth, rel=0.3)


@pytest.mark.parametrize(("keys", "p"), [(1, 0.5), (30, 0.1), (700, 0.7), (1000, 0.7), (2000, 0.01)])
def test_pfm_is_unbiased_and_its_intervals_hold(keys, p):
    truths = {"distinct(m)": keys * p, "variance(distinct(m))": keys * p * (1 - p)}
    answers = []
    for seed in range(SEEDS):
        engine = engine_with("pfm", seed=seed)
        engine.add("m", np.arange(keys), p=p)
        rows = {truth: row(engine, f"{figure} using pfm") for figure, truth in truths.items()}
        answers.append([np.array([one.low, one.value, one.high]) / truth for truth, one in rows.items()])
    for low, value, high in np.transpose(answers, (1, 2, 0)):
        assert abs(value.mean() - 1) < 0.01 + 3 * stats.sem(value)
        assert value.std() < (0.12 if keys == 1 else 0.06)
        assert np.sum((low <= 1) & (high >= 1)) >= LEAST_COVERED


def test_pfm_allows_for_uncertain_keys_that_no_copy_shows():
    for seed in range(SEEDS):
        engine = engine_with("pfm", seed=seed)
        engine.add("m", np.arange(2000), p=np.r_[0.5, np.ones(1999)])
        found = row(engine, "variance(distinct(m)) using pfm")
        assert found.low <= 0.25 <= found.high


@pytest.mark.parametrize(("size", "widest"), [(4, 6), (600, 0.35)])
def test_worlds_answers_set_expressions(size, widest):
    def filled(seed):
        engine = engine_with("worlds", seed=seed)
        engine.add("m", np.arange(size), p=0.8, labels={"dc": "ams"})
        engine.add("m", np.arange(size, 2 * size), p=0.8, labels={"dc": "fra"})
        engine.add("n", np.arange(size, 3 * size), p=0.5)
        engine.add("c", np.arange(0, 3 * size, 2))
        return engine

    shares = {"m & n": 0.4, "m - n": 1.2, "(m | n) - c": 1.1, "m & m": 1.6, 'm - m{dc="ams"}': 0.8}
    check_intervals(
        filled, {f"distinct({keys}) using worlds": size * one for keys, one in shares.items()}, widest
    )


@pytest.mark.parametrize(("tuples", "p", "widest"), [(1, 0.02, 12), (5, 0.5, 0.9), (3000, 0.3, 0.7)])
def test_worlds_counts(tuples, p, widest):
    def filled(seed):
        engine = engine_with("worlds", seed=seed)
        engine.add("m", ["key"], deltas=tuples, p=p)
        return engine

    mean, variance = tuples * p, tuples * p * (1 - p)
    truths = {"count(m)": mean, "variance(count(m))": variance, "count(m | m)": 2 * mean}
    check_intervals(filled, {f"{figure} using worlds": truth for figure, truth in truths.items()}, widest)


def test_worlds_joins_unions():
    def filled(seed):
        engine = engine_with("worlds", seed=seed)
        for stream, p in (("m", 0.5), ("n", 0.25), ("c", 1)):
            engine.add(stream, np.arange(100), p=p)
        return engine

    truths = {"selfjoin(m | n)": 100, "join(m | n, c)": 75, "join(m, n | c)": 62.5}
    check_intervals(filled, {f"{figure} using worlds": truth for figure, truth in truths.items()}, 0.15)


@pytest.mark.parametrize(
    "tuples",
    [[(-30, 0.3), (20, 0.5), (50.5, 0.2), (90, 0.4)], [(10, 1), (-1000, 0.004), (1000, 0.01)]],
    ids=["some worlds are empty", "most worlds miss the outliers"],
)
def test_worlds_gives_the_expected_extremes_of_the_worlds_that_have_any(tuples):
    def filled(seed):
        engine = engine_with("worlds", seed=seed, numeric=True)
        for place, (value, p) in enumerate(tuples):
            engine.add("m", [value], p=p, labels={"half": str(place % 2)})
        return engine

    chances, keys = zip(*(world for world in twins.possible_worlds(tuples) if world[1]), strict=True)
    truths = {
        f"{pick.__name__}(m) using worlds": np.average(list(map(pick, keys)), weights=chances)
        for pick in (min, max)
    }
    check_intervals(filled, truths, widest=10)
    mean = np.mean([row(filled(seed), "max(m) using worlds").value for seed in range(SEEDS)])
    assert mean == pytest.approx(truths["max(m) using worlds"], abs=6)


def test_worlds_knows_the_extremes_of_certain_values_and_has_none_of_nothing():
    engine = engine_with("worlds", numeric=True)
    engine.add("a", [3, -7.5, 12])
    for query, truth in (("min(a)", -7.5), ("max(a)", 12), ("max(later)", None)):
        found = row(engine, f"{query} using worlds", missing_ok=True)
        assert (found.low, found.value, found.high) == (truth, truth, truth)


def test_worlds_gives_a_variance_where_its_sketches_make_no_error():
    engine = uncertain_engine("worlds", 0, groups=1, worlds_count=1024, worlds_width=256)
    truths = truths_of(1)
    for figure in ("variance(selfjoin(m))", "variance(join(m, n))"):
        answer = engine.query(f"{figure} using worlds")
        assert answer.results[0].value == pytest.approx(truths[figure], rel=0.3)
        assert "its interval says little" in answer.warnings[0]


@pytest.mark.parametrize("name", ["pams", "worlds"])
def test_equal_streams_are_different_worlds_but_one_series_is_the_same(name):
    engine = engine_with(name)
    for stream, labels in (("m", {"dc": "ams"}), ("m", {"dc": "fra"}), ("n", {})):
        engine.add(stream, np.arange(400), p=0.5, labels=labels)
    ams = 'm{dc="ams"}'
    for sides, truth in ((f"{ams}, n", 100), (f"{ams}, {ams}", 200), (f"{ams}, m", 300)):
        assert row(engine, f"join({sides}) using {name}").value == pytest.approx(truth, rel=0.15)


def test_a_retraction_cancels_in_pams():
    engine = engine_with("pams")
    engine.add("m", ["stays", "goes", "goes"], p=0.5, deltas=[2, 3, -3])
    answer = engine.query("selfjoin(m) using pams")
    assert (answer.results[0].value, answer.warnings) == (1.5, [])


def test_akmv_is_the_published_formula_and_keeps_deleted_keys_in_its_sample():
    k, keys = 64, np.arange(10_000)
    engine = engine_with(k=k)
    engine.add("a", keys)
    engine.add("b", keys[::2])
    smallest = sorted((hash_key(str(key).encode(), 0), key) for key in keys)[:k]
    kth = smallest[-1][0] / HASH_RANGE
    even = sum(key % 2 == 0 for _, key in smallest)

    whole = row(engine, "distinct(a | b) using akmv")
    assert whole.value == pytest.approx((k - 1) / kth)
    assert stats.beta.cdf(kth, k, whole.low - k + 1) == pytest.approx(0.025)
    assert stats.beta.cdf(kth, k, whole.high - k + 1) == pytest.approx(0.975)
    assert row(engine, "jaccard(a, b) using akmv").value == even / k

    engine.add("a", keys[1::2], deltas=-1)
    answer = engine.query("distinct(a) using akmv")
    assert answer.results[0].value == pytest.approx(even / k * (k - 1) / kth)
    assert "keeps deleted keys" in answer.warnings[0]


@pytest.mark.parametrize(("whole", "part"), [(17, 17), (200, 16), (400, 100)])
def test_akmv_is_unbiased_where_an_operand_limits_the_result(whole, part):
    answers = []
    for seed in range(10 * SEEDS):
        engine = engine_with(seed=seed, k=16, horizon="0s", last=0)
        engine.add("whole", np.arange(whole))
        engine.add("part", np.arange(part))
        found = row(engine, "distinct(whole & part) using akmv")
        answers.append((found.low, found.value, found.high))
    low, value, high = np.transpose(answers)
    assert abs(value.mean() - part) < 3.5 * stats.sem(value)
    assert ((low <= value) & (value <= high)).all()
    assert np.mean((low <= part) & (part <= high)) > 0.93


def test_akmv_is_exact_up_to_k_keys_and_combines_at_the_smaller_k():
    engine = OpenEngine(streams=[{"match": "small", "k": 16}])
    for stream in ("small", "large"):
        engine.add(stream, np.arange(16))
    assert row(engine, "distinct(small & large) using akmv").exact
    engine.add("large", [16])
    assert row(engine, "distinct(large) using akmv").exact
    assert not row(engine, "distinct(small | large) using akmv").exact


def test_the_smaller_side_bounds_the_interval_of_an_intersection():
    engine = engine_with("two_level", k=256)
    engine.add("many", np.arange(20_000))
    engine.add("few", np.arange(5))
    for name in ("two_level", "akmv"):
        bound = row(engine, f"distinct(few) using {name}").high
        both = row(engine, f"distinct(many & few) using {name}")
        assert bound < 10
        assert 0 < both.high <= max(bound, both.value * (name == "akmv"))  # Its value is never clipped.


def test_bloom_never_misses_a_key_and_errs_at_its_rate():
    engine = engine_with("bloom", bloom_capacity=2000, bloom_false_positives=0.1)
    engine.add("seen", np.arange(2000))
    answers = [row(engine, f"contains(seen, {key}) using bloom") for key in range(1800, 3000)]
    assert {(one.low, one.value, one.exact) for one in answers[:200]} == {(0, 1, False)}
    strangers = Counter((one.value, one.exact) for one in answers[200:])
    assert strangers.keys() == {(0, True), (1, False)}
    assert 60 < strangers[1, False] < 140
    assert row(engine, "contains(seen, 5) using bloom", confidence=0.8).low == 1


def test_two_level_window_reaches_past_horizon_and_last():
    engine = engine_with("two_level_window", horizon="0s", last=0)
    engine.add("a", np.arange(9000), t=np.arange(9000))
    for window in ("last 5000", "4999s"):
        query = f"distinct(a[{window}]) using two_level_window"
        answer = engine.query(query)
        assert answer.results[0].low < 5000 < answer.results[0].high < 9000
        assert (answer.warnings, engine.examples(query)) == ([], [])
    assert row(engine, "distinct(a[1m]) using two_level_window", now=9060).value == 0


def test_queries_and_batch_sizes_leave_no_trace_in_later_answers():
    random = np.random.default_rng(0)
    keys, chances = random.integers(0, 3000, 10_000), 1 - random.random(10_000)
    queries = [f"distinct(a) using {name}" for name in ("fm", "two_level")]
    queries += ["distinct(a[last 3000]) using two_level_window", "distinct(m) using pfm"]
    queries += [f"moment(3, m) using {name}" for name in ("pams", "worlds")]

    def answers(pieces):
        engine = engine_with(*PER_SERIES, two_level_copies=64, two_level_window_copies=64)
        for piece in np.array_split(np.arange(len(keys)), pieces):
            engine.add("a", keys[piece])
            engine.add("m", keys[piece], p=chances[piece])
            rows = [row(engine, query) for query in queries]
        return rows

    assert answers(1) == answers(17)


def test_a_stream_is_charged_for_the_sketches_that_it_lists():
    engine = OpenEngine(streams=[{"match": "listed", "also": ["two_level", "fm"]}])
    for stream in ("listed", "plain"):
        engine.add(stream, ["key"])
    listed, plain = engine.streams()
    assert listed.bytes - plain.bytes == 512 * 256 * 33 + 256 * 8


def test_a_daemon_answers_one_off_and_standing_queries(daemon):
    assert daemon.request("PUT", "/v1/streams/published", {"also": ["bloom", *PER_SERIES]})[0] == 200
    rule = {"q": "distinct(published[last 5000]) by (dc) using two_level_window > 100", "every": "100ms"}
    assert daemon.request("PUT", "/v1/standing/published", rule)[0] == 200
    daemon.send([f"published,dc=ams {key}" for key in range(500)])

    for name in ("akmv", "fm", "pfm", "two_level", "two_level_window", "worlds"):
        assert daemon.value(f"distinct(published) using {name}") == pytest.approx(500, rel=0.5)
    assert daemon.value("selfjoin(published) using pams") == pytest.approx(500, rel=0.2)
    assert daemon.value("contains(published, 7) using bloom") == 1
    (alert,) = wait_until(lambda: daemon.get("/v1/standing/published")["alerts"], "the alert")
    assert (alert["state"], alert["labels"], len(alert["examples"])) == ("firing", {"dc": "ams"}, 5)
    daemon.request("DELETE", "/v1/standing/published")
    daemon.request("DELETE", "/v1/streams/published")
