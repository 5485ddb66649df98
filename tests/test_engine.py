"""The engine as a library: columns in, time, settings and the life of streams."""

import numpy as np
import pytest

from sketchd import SketchdError
from sketchd.formats.lines import LineDecoder
from tests.engines import OpenEngine

NOW = 1_700_000_000


def row(engine, query, now=NOW):
    (only,) = engine.query(query, now=now).results
    return only


def keys_of(engine, stream):
    return {found.key: found.value for found in engine.query(f"sample(1000, {stream})", now=NOW).results}


@pytest.mark.parametrize("clock", ["wall", "event"])
@pytest.mark.parametrize("seed", range(2))
def test_chunk_boundaries_never_change_an_answer(seed, clock):
    random = np.random.default_rng(seed)
    lines = [
        f"{random.choice(['a', 'a,dc=x', 'b', 'allowed'])} {random.zipf(1.2) % 9000} "
        f"{random.choice([1, 1, 2, -1])} t={NOW - 900 + number / 50 - random.exponential(5):.3f} "
        f"g={number % 17}\n"
        for number in range(45_000)
    ]
    data = "".join(lines).encode()
    settings = [{"match": "b", "k": 64, "only_in": "allowed"}, {"k": 128, "numeric": True, "horizon": "10m"}]
    queries = ["distinct(a - b)", "topk(5, a[7m])", "join(a[100s], b[100s] offset 1m)", "spreaders(3, a[5m])"]
    queries += ["quantile(0.9, a[9m])", "count(b[last 700])", "moment(3, a) by (dc)", "count(a[61500ms])"]

    def answers(cuts):
        engine, decoder = OpenEngine(streams=settings, clock=clock), LineDecoder(0)
        for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True):
            engine.ingest(decoder.feed(data[start:end]).batch, now=NOW)
            if len(cuts) > 1:  # Nor may looking, or tidying up.
                engine.query(queries[start % len(queries)], now=engine.now, missing_ok=True)
                engine.advance(engine.now)
        return [engine.query(query, now=NOW) for query in queries]

    assert answers(sorted(random.integers(0, len(data), 60).tolist())) == answers([])


@pytest.mark.parametrize(
    "keys",
    [
        [0, 7, -7, 10, 99, 100, -(2**63), 2**63 - 1],
        np.array([0, 7, -7, 10, 99, 100, -(2**63), 2**63 - 1]),
        np.array([0, 2**64 - 1], np.uint64),
        np.array([-128, 5], np.int8),
        np.array(["a", "longer one", "b"]),
        np.array(["a", "é", "日本"]),
        np.array(["skip", "a", "skip", "b"])[1::2],
        np.array(["x", "y"], object),
        np.array(["x", "yz"], np.dtypes.StringDType()),
        np.array([0.5, 2.0]),
    ],
    ids=repr,
)
def test_a_key_from_any_column_equals_its_text(keys):
    engine, texts = OpenEngine(), [str(key) for key in keys]
    engine.add("column", keys, now=NOW)
    engine.add("text", np.array([text.encode() for text in texts]), now=NOW)

    assert keys_of(engine, "column") == dict.fromkeys(texts, 1)
    assert row(engine, "distinct(column & text)").value == len(texts)


def test_a_bad_row_of_a_column_is_rejected_alone():
    engine = OpenEngine()
    receipt = engine.add(
        "s",
        ["good", "", "half", "unlikely", "millis", "future", "soon"],
        deltas=[2, 1, 0.5, 1, 1, 1, 1],
        p=[1, 1, 1, 0, 1, 1, 1],
        t=[NOW, NOW, NOW, NOW, NOW * 1000, NOW + 61, NOW + 60],
        now=NOW,
    )

    assert [(error.line, error.code) for error in receipt.errors] == [
        (2, "empty_key"),
        (3, "bad_delta"),
        (4, "bad_probability"),
        (5, "bad_time"),
        (6, "future_time"),
    ]
    assert (receipt.accepted, receipt.rejected) == (2, 5)
    assert keys_of(engine, "s[1s]") == {"good": 2, "soon": 1}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"stream": "a b", "keys": [1]}, "whitespace"),
        ({"stream": "s", "keys": np.ones((2, 2))}, "one of its columns"),
        ({"stream": "s", "keys": [1, 2], "deltas": [1, 2, 3]}, "`deltas` has 3 values for 2 keys"),
        ({"stream": "s", "keys": [1, 2], "groups": ["g"]}, "`groups` has 1 values for 2 keys"),
        ({"stream": "s", "keys": [1], "now": NOW * 1000}, "Unix seconds"),
    ],
)
def test_bad_arguments_name_their_cause_and_add_nothing(arguments, cause):
    engine = OpenEngine()
    with pytest.raises(SketchdError, match=cause):
        engine.add(**arguments)
    assert engine.streams() == []


def test_a_rejected_update_creates_no_stream_and_moves_no_clock():
    engine = OpenEngine(clock="event", streams=[{"numeric": True}])

    assert engine.add("s", ["seven"], t=NOW).reasons == {"not_a_number": 1}
    assert (engine.streams(), engine.now) == ([], 0)
    assert engine.add("s", ["7", "nan", "8"], t=[5, NOW, 3]).accepted == 2
    assert engine.now == 5


def test_time_never_goes_back():
    engine = OpenEngine()
    engine.add("s", ["first"], now=NOW)
    engine.add("s", ["second"], now=NOW - 500)

    answer = engine.query("count(s[1s])", now=NOW - 900)

    assert (answer.time, answer.results[0].value) == (NOW, 2)


def test_a_tick_ends_its_windows_at_its_own_time():
    engine = OpenEngine()
    for second in range(3):
        engine.add("s", range(5000), now=NOW + second)

    assert [
        engine.queries.answer("count(s[1m])", tick=NOW + second).results[0].value for second in range(3)
    ] == [
        5000,
        10_000,
        15_000,
    ]


def test_series_past_the_limit_are_refused_until_there_is_room():
    engine = OpenEngine(max_series=2)
    receipts = [engine.add("s", [1], labels={"host": host}, now=NOW) for host in "abca"]

    assert [receipt.accepted for receipt in receipts] == [1, 1, 0, 1]
    assert "max_series" in receipts[2].errors[0].reason
    assert "refused lately" in engine.query("count(s)", now=NOW + 59).warnings[0]
    assert engine.query("count(s)", now=NOW + 61).warnings == []
    engine.drop("s")
    assert engine.add("other", [1], now=NOW).accepted == 1


def test_a_decoder_that_outlives_a_dropped_stream_feeds_a_new_one():
    engine, decoder = OpenEngine(), LineDecoder(0)
    engine.ingest(decoder.feed(b"a old\n").batch, now=NOW)
    engine.drop("a")
    engine.ingest(decoder.feed(b"b other\na new\n").batch, now=NOW)

    assert (keys_of(engine, "a"), keys_of(engine, "b")) == ({"new": 1}, {"other": 1})


def test_an_idle_series_expires_but_never_inside_its_horizon():
    engine = OpenEngine(streams=[{"expire_after": "1m", "horizon": "10m"}])
    engine.add("s", [1], t=NOW - 86_400, now=NOW)
    engine.advance(NOW)

    engine.advance(NOW + 600)
    assert [stream.name for stream in engine.streams()] == ["s"]
    engine.advance(NOW + 601)
    assert engine.streams() == []


def test_old_panes_are_freed_and_the_whole_stream_stays():
    engine = OpenEngine(streams=[{"deletion_proof": "off"}])
    engine.add("s", np.arange(100_000), t=NOW - np.linspace(3000, 0, 100_000), now=NOW)
    before, whole = engine.streams()[0].bytes, row(engine, "distinct(s)")

    engine.advance(NOW + 2 * 3600)

    assert engine.streams()[0].bytes < before / 4
    assert row(engine, "distinct(s)") == whole


def test_settings_that_would_reinterpret_sketches_cannot_change():
    engine = OpenEngine()
    engine.declare("s", {"numeric": True})
    engine.declare("s", {})
    engine.add("s", ["word"], now=NOW)

    with pytest.raises(SketchdError, match=r"`numeric`.*drop the stream"):
        engine.declare("s", {"numeric": True})


def test_a_smaller_k_widens_intervals_and_keeps_them_true():
    engine = OpenEngine()
    engine.add("s", np.arange(60_000), now=NOW)
    before = row(engine, "distinct(s & s)")
    engine.declare("s", {"k": 256})
    engine.add("s", np.arange(60_000), now=NOW + 1)

    after = engine.query("distinct(s & s)", now=NOW + 1, confidence=0.999).results[0]

    assert after.stderr > 2 * before.stderr
    assert after.low < 60_000 < after.high


def test_a_longer_horizon_warns_until_it_has_filled():
    engine = OpenEngine(streams=[{"horizon": "1m"}])
    engine.add("s", np.arange(9000) % 10, t=NOW - np.linspace(600, 0, 9000), now=NOW)
    engine.declare("s", {"horizon": "1h"})

    early, late = (engine.query("count(s[9m])", now=NOW + seconds) for seconds in (0, 540))

    assert "earlier settings" in early.warnings[0]
    assert not early.results[0].exact
    assert late.warnings == []


def test_a_numeric_function_has_no_example_keys():
    engine = OpenEngine(streams=[{"numeric": True}], clock="event")
    engine.add("ms", [1, 2, 900])
    assert sorted(engine.examples("distinct(ms) > 1")) == ["1", "2", "900"]
    for call in ("quantile(0.99, ms)", "max(ms)", "min(ms)", "avg(ms)", "sum(ms)", "stdvar(ms)"):
        assert engine.examples(f"{call} > 1") == []
