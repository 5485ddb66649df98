"""`usual` and `surprise` over real history, against figures that are worked out here."""

import gc
import math
import statistics
import sys
import weakref

import numpy as np
import pytest

from sketchd.alerting.backtest import backtest
from sketchd.app import daemon as wiring
from sketchd.db.blind_spots import BlindSpot
from sketchd.db.clock import WallClock
from sketchd.db.history.index import Hole
from sketchd.db.reader.past import PastStream
from sketchd.engine import Engine
from sketchd.model.durations import to_micros
from sketchd.model.messages import Rule, SketchdError
from sketchd.query import parse
from sketchd.query.execution.evaluate import EvenIfAbsent
from sketchd.query.execution.ranges import times_between
from sketchd.query.execution.scope import Doubt
from sketchd.work.pacing import Work
from studies.surprise import describe
from studies.surprise import play as play_prefixes
from tests.alerting import replays
from tests.history.archives import DAY, HOUR, MINUTE, START, Archive
from tests.storage.services import serving

NOW = START + 7 * DAY + 12 * HOUR
WEEK = [100, 140, 90, 300, 20, 110, 170]
"""Oldest first."""


def surprise(value, earlier, *, is_count=True, stderr=0):
    middle = statistics.median(earlier)
    deviation = max(1.48 * statistics.median(abs(one - middle) for one in earlier), abs(middle) / 4)
    return pytest.approx((value - middle) / math.sqrt(deviation**2 + stderr**2 + is_count * (middle + 1)))


def play(engine, sizes, stream="a", **options):
    """So many keys in the five minutes before noon, on each day up to today."""
    for days_ago, size in enumerate(reversed(sizes)):
        times = NOW - days_ago * DAY - 290 + np.arange(size) * 200 / max(size, 1)
        engine.add(stream, np.arange(size), t=times, **options)


def settled(engine, now=NOW):
    engine.advance(now)
    engine.settle()
    return engine


@pytest.fixture
def engine(tmp_path):
    return Archive(tmp_path)


@pytest.fixture
def week(engine):
    play(engine, [*WEEK, 900])
    return settled(engine)


@pytest.fixture
def reads(monkeypatch):
    """The windows that are read from history."""
    spans, window = [], PastStream.window
    monkeypatch.setattr(PastStream, "window", lambda self, span: spans.append(span) or window(self, span))
    return spans


def values(engine, q, at=None):
    rows = engine.query(q, at=at).results
    return {row.key or "/".join(row.labels.values()): row.value for row in rows}


def add_downtime(engine, start, end):
    spot = BlindSpot("down", to_micros(start), to_micros(end), kind="absent", warns=False)
    engine.database.blind_spots.add(spot)


def test_the_median_and_the_spread_of_a_week(week):
    assert week.exactly("usual(distinct(a[5m]))") == 110
    assert week.exactly("usual(distinct(a[5m]), 1d, 4)") == 140
    assert week.exactly("usual(distinct(a[5m]), 2d, 3)") == 140
    assert week.exactly("surprise(distinct(a[5m]))") == surprise(900, WEEK)
    assert week.exactly("surprise(count(a))[5m]") == surprise(900, WEEK)
    assert week.exactly("usual(count(a))") == sum(WEEK[:4])
    assert week.query("surprise(distinct(a[5m])) > 6").warnings == []


@pytest.mark.parametrize(
    ("value", "factor", "is_count"),
    [
        ("moment(1, a[5m])", 1, True),
        ("top(1, count(a[5m]) + distinct(a[5m]))", 2, True),
        ("moment(2, a[5m])", 1, False),
        ("count(a[5m]) / 2", 0.5, False),
    ],
)
def test_only_counts_have_their_root_in_the_spread(week, value, factor, is_count):
    expected = surprise(900 * factor, [one * factor for one in WEEK], is_count=is_count)
    assert week.exactly(f"surprise({value})") == expected


def test_a_spread_of_0_gives_0_or_the_largest_float(engine):
    play(engine, [1] * 7 + [2])
    settled(engine)
    assert engine.exactly("surprise(count(a[5m]) * 0)") == 0
    assert engine.exactly("surprise(count(a[5m]) - 1)") == sys.float_info.max
    assert engine.exactly("surprise(1 - count(a[5m]))") == -sys.float_info.max


def test_estimates_carry_their_intervals(tmp_path):
    engine = Archive(tmp_path, streams=[{"k": 64}])
    play(engine, [50 * one for one in [*WEEK, 900]])
    settled(engine)
    now, earlier = (
        engine.row("distinct(a[5m])"),
        [engine.row("distinct(a[5m])", NOW - day * DAY) for day in range(1, 8)],
    )
    usual, found = engine.row("usual(distinct(a[5m]))"), engine.row("surprise(distinct(a[5m]))")
    for end in ("low", "value", "high"):
        assert getattr(usual, end) == statistics.median(getattr(row, end) for row in earlier)
    assert found.value == surprise(now.value, [row.value for row in earlier], stderr=now.stderr)
    spread = (now.value - usual.value) / found.value
    assert found.low == pytest.approx((now.low - usual.high) / spread)
    assert found.high == pytest.approx((now.high - usual.low) / spread)
    assert usual.low < usual.high
    assert (usual.exact, found.exact) == (False, False)


def test_each_row_has_its_own_past_and_one_that_was_absent_was_empty(engine):
    sizes = {str(net): [net + day**2 for day in range(8)] for net in range(1, 40)} | {"new": [0] * 7 + [9]}
    for net, each_day in sizes.items():
        play(engine, each_day, labels={"net": net})
    found = values(settled(engine), "surprise(distinct(a[5m]) by (net))")
    assert found == {net: surprise(each_day[-1], each_day[:-1]) for net, each_day in sizes.items()}


def test_a_new_label_does_not_inherit_the_past_of_the_series_without_it(week):
    play(week, [5], labels={"net": "new"})
    assert values(week, "usual(count(a[5m]) by (net))") == {"": 110, "new": 0}


def test_a_row_that_top_picks_now_is_compared_with_its_own_past(engine):
    play(engine, [50] * 8, labels={"net": "steady"})
    play(engine, [3] * 7 + [80], labels={"net": "rising"})
    settled(engine)
    assert values(engine, "usual(top(1, count(a[5m]) by (net)))") == {"rising": 3}
    assert values(engine, "usual(2 * top(1, count(a[5m]) by (net)))") == {"rising": 6}
    assert values(engine, "count(a[5m]) by (net) - usual(top(1, count(a[5m]) by (net)))") == {"rising": 77}


def test_a_key_that_was_not_listed_has_its_real_past(engine, reads):
    for host in range(12):
        play(engine, [40 + host] * 8, "src", groups=f"server{host}")
    play(engine, [2, 3, 4, 5, 6, 7, 8, 200], "src", groups="scanner")
    play(engine, [60], "src", groups="newcomer")
    found = values(settled(engine), "surprise(spreaders(10, src[5m]))")
    assert found.pop("scanner") == surprise(200, range(2, 9))
    assert found.pop("newcomer") == 60
    assert list(found.values()) == [0] * 8
    reads.clear()
    holding = engine.query("surprise(spreaders(10, src[5m])) > 6", holding=True).results
    assert ([row.key for row in holding], reads) == (["scanner", "newcomer"], [])
    engine.add("src", np.arange(70), groups="another", t=NOW)
    assert values(engine, "usual(spreaders(10, src[5m]))")["another"] == 0


def test_a_row_that_has_expired_keeps_its_past(tmp_path):
    engine = Archive(tmp_path, streams=[{"match": "a", "expire_after": "2h"}])
    play(engine, [*WEEK, 0], labels={"net": "gone"})
    engine.advance(NOW - DAY)
    engine.advance(NOW - HOUR)
    play(engine, [4], labels={"net": "here"})
    play(engine, [1], "b", labels={"net": "gone"})
    settled(engine)
    assert values(engine, "count(a[5m]) by (net)") == {"here": 4}
    assert values(engine, "(count(b[5m]) + usual(count(a[5m]))) by (net)") == {"gone": 111, "here": 0}
    kept = EvenIfAbsent([{"net": "gone"}, {"net": "never"}])
    (row,) = engine.queries.answer("surprise(count(a[5m]) by (net)) < -2", kept=kept).results
    assert (row.labels, row.holds, row.value) == ({"net": "gone"}, True, surprise(0, WEEK))


def test_it_warms_up_until_three_windows_end_after_the_first_update(engine):
    play(engine, [10, 20, 30])
    answer = settled(engine).query("surprise(count(a[5m])) > 6")
    assert [(row.value, row.holds, row.warming_up, row.exact) for row in answer.results] == [
        (None, None, True, False)
    ]
    assert answer.warnings == [
        "`surprise` needs 3 earlier windows, and has 2 of its 7: `a` had no update yet"
    ]
    assert settled(engine, NOW + DAY).exactly("usual(count(a[5m]))") == 20


def test_a_null_is_skipped_for_its_row(tmp_path):
    engine = Archive(tmp_path, streams=[{"numeric": True}])
    play(engine, [11, 0, 21, 0, 41, 0, 0, 5], labels={"net": "often"})
    play(engine, [0, 0, 21, 0, 41, 0, 0, 5], labels={"net": "seldom"})
    answer = settled(engine).query("usual(max(a[5m]) by (net))")
    assert [(row.value, bool(row.warming_up)) for row in answer.results] == [(20, False), (None, True)]
    assert any("some rows have fewer" in text for text in answer.warnings)


def test_a_hole_is_skipped(week):
    week.history.note([Hole.of("a", to_micros(NOW - DAY - 10), to_micros(NOW - DAY), "of a test")])
    assert week.exactly("usual(count(a[5m]))") == statistics.median(WEEK[:-1])


def test_what_history_no_longer_keeps_is_skipped(tmp_path):
    engine = Archive(tmp_path, streams=[{"history": "4d"}])
    play(engine, [*WEEK, 900])
    assert settled(engine).exactly("usual(count(a[5m]), 1d, 7)") == statistics.median(WEEK[-3:])


def test_the_library_compares_as_far_as_its_panes_reach():
    engine = Engine(clock="event", streams=[{"horizon": "4h"}])
    for hours_ago, size in zip(range(7, -1, -1), [*WEEK, 900], strict=True):
        engine.add("a", np.arange(size), t=NOW - hours_ago * HOUR - 100)
    engine.advance(NOW)
    assert engine.query("usual(count(a[5m]), 1h)").results[0].value == statistics.median(WEEK[-3:])
    (warning,) = engine.query("usual(count(a[5m]))").warnings
    assert "has 0 of its 7" in warning
    assert "`horizon`" in warning


@pytest.mark.parametrize(
    ("start", "end", "counts"), [(-30, 0, True), (-31, 0, False), (-200, 900, False), (-900, 900, True)]
)
def test_downtime_is_skipped_unless_it_is_short_or_was_filled_in(engine, start, end, counts):
    play(engine, [*WEEK, 900])
    add_downtime(engine, NOW - 4 * DAY + start, NOW - 4 * DAY + end)
    assert settled(engine).exactly("usual(count(a[5m]))") == (110 if counts else 105)
    assert engine.database.blind_spots.about(["a"]) == []


def test_downtime_without_data_is_skipped(engine):
    play(engine, [10, 20, 30, 0, 0, 0, 0, 5])
    add_downtime(engine, NOW - 4 * DAY - HOUR, NOW - HOUR)
    assert settled(engine).exactly("usual(count(a[5m]))") == 20


async def test_downtime_is_remembered_across_restarts_and_no_longer_holds_alerts(tmp_path, monkeypatch):
    now = 0
    monkeypatch.setattr(wiring, "WallClock", lambda: WallClock(lambda: now, lambda: now))
    for first, last in [(7, 5), (1, 1)]:  # It is down on the three days between.
        now = NOW - first * DAY - HOUR
        async with serving(tmp_path, clock="wall") as service:
            for days_ago in range(first, last - 1, -1):
                now = NOW - days_ago * DAY - 1
                service.engine.add("a", np.arange(10 * days_ago))
            now += DAY * (last == 1) + 1
            service.engine.advance(now)
            service.engine.add("a", ["after"])
    now += 1
    async with serving(tmp_path, clock="wall") as service:
        assert service.database.blind_spots.time_absent() == to_micros(1)
        (row,) = service.engine.query("usual(count(a[5m]))").results
        assert (row.value, row.exact) == (55, True)


def test_downtime_is_forgotten_with_the_history_of_its_time(week):
    add_downtime(week, NOW - HOUR, NOW)
    for days, spans in [(2, 1), (89, 1), (91, 0)]:
        week.advance(NOW + days * DAY)
        assert len(week.database.read([]).downtime) == spans


def test_earlier_windows_snap_to_the_minute_or_the_second(engine):
    for ago in range(4):
        engine.add("a", np.arange(60), deltas=np.arange(1, 61), t=NOW - ago * DAY - 60 + np.arange(60))
    engine.add("b", np.arange(100), deltas=np.arange(100), t=NOW - 70 + np.arange(100))
    settled(engine, NOW + 30.5)
    assert engine.exactly("usual(count(a[10s]), 1d, 3)") == sum(range(51, 61))
    assert engine.exactly("usual(count(b[1s]), 10s, 3)") == 79


def test_coarse_history_snaps_to_the_hour_and_skips_narrow_windows(engine):
    for weeks_ago in range(4, -1, -1):
        size = 6000 + 100 * weeks_ago
        engine.add(
            "a", np.arange(size) % 50, t=NOW - weeks_ago * 7 * DAY - HOUR + np.arange(size) * HOUR / size
        )
    settled(engine, NOW + 20 * MINUTE)
    assert engine.exactly("usual(count(a[1h]), 1w, 4)") == 6250
    (warning,) = engine.query("usual(count(a[5m]), 1w, 4)").warnings
    assert "has 1 of its 4: the window of `a` is narrower than the steps" in warning
    (warning,) = engine.query("usual(count(a[5m]), 1d, 14)").warnings
    assert "skipped 1 of its 14 earlier windows: the window of `a` is narrower" in warning


def test_a_second_tick_reads_no_history_however_the_rule_is_written(week, reads):
    week.queries.answer("surprise(distinct(a[5m])) > 6", tick=NOW)
    assert len(reads) == 7
    week.add("a", ["fresh"], t=NOW + 1)
    assert week.queries.answer("1 + usual( distinct(a)[5m] )", tick=NOW + 2).results[0].value == 111
    assert len(reads) == 7
    week.queries.answer("usual(distinct(a[5m]))", tick=NOW + 2, confidence=0.5)
    assert len(reads) == 14


def test_values_that_differ_do_not_share_a_past(engine):
    play(engine, [3] * 8, labels={"net": "x."})
    play(engine, [5] * 8, labels={"net": "xy"})
    settled(engine)
    asked = {'{net="x."}[5m]': 3, '{net=~"x."}[5m]': 8, '{net!="x."}[5m]': 5, "[1m]": 0}
    assert {one: engine.exactly(f"usual(count(a{one}))") for one in asked} == asked


def test_late_updates_and_drops_show_at_once(week, reads):
    assert week.exactly("usual(count(a[5m]))") == 110
    week.add("a", np.arange(15), t=NOW - 2 * DAY - 1)
    reads.clear()
    assert (week.exactly("usual(count(a[5m]))"), len(reads)) == (125, 2)
    week.drop("a")
    play(week, [1] * 8)
    assert week.exactly("usual(count(a[5m]))") == 1


def test_a_query_that_late_updates_overtake_leaves_nothing_stale(week):
    work = Work(lambda: week.exactly("usual(count(a[5m]))"))
    work.resume(0)
    week.add("a", np.arange(15), t=NOW - 2 * DAY - 1)
    assert work.finish() == 110
    assert week.exactly("usual(count(a[5m]))") == 125


def test_the_cache_pins_no_version(week):
    week.query("surprise(topk(3, a[5m])) + usual(count(a[5m]), 1w)")
    gc.disable()
    try:
        columns = weakref.ref(week.database.read(["a"]).streams["a"].series.columns)
        week.advance(NOW + 1)
        assert columns() is None
    finally:
        gc.enable()


def test_at_and_ranges_compare_with_the_days_before_each_time(week):
    sizes, q = [*WEEK, 900], "surprise(count(a[5m]))"
    expected = [None] * 3 + [surprise(sizes[day], sizes[:day]) for day in range(3, 8)]
    assert week.over(q, NOW - 7 * DAY, NOW, DAY).results[0].value == expected
    assert [week.row(q, NOW - ago * DAY).value for ago in range(7, -1, -1)] == expected


def test_a_backtest_fires_with_examples_and_clears(week):
    settled(week, NOW + HOUR)
    rule = Rule(q="surprise(distinct(a[5m])) > 10", clear="distinct(a[5m]) <= usual(distinct(a[5m]))")
    events = backtest(week.queries, rule, times_between(NOW - HOUR, NOW + HOUR, 300)).events
    assert [(one.state, one.time) for one in events] == [("firing", NOW), ("resolved", NOW + 300)]
    assert events[0].value == surprise(900, WEEK)
    assert len(events[0].examples) == 5


def test_a_replayed_rule_notices_a_silence_long_after_its_own_window_has_emptied():
    replay = replays.Replay()
    replay.register("quiet", "surprise(count(a[1m]), 10m, 3) < -3")
    for second in (30, 630, 1230):
        replay.at(second, replays.keys("a", range(100)))
    replay.at(DAY)
    (fired, _), (resolved, _) = replay.story()[:2]
    assert [state for _, state in replay.story()[:2]] == ["firing", "resolved"]
    assert 1860 <= fired < 1920 <= resolved < 1980


def test_a_rule_says_that_it_waits_for_earlier_windows():
    replay = replays.Replay()
    replay.register("flood", "surprise(count(a[1m])) > 6")
    replay.at(0, replays.keys("a", range(100)))
    replay.at(2)
    assert "too few earlier windows" in replay.rule("flood").cannot_tell
    assert replay.story() == []


def test_a_small_study_catches_its_floods_and_nothing_else(tmp_path):
    outcome = play_prefixes(tmp_path, count=60, windows=1, judged_days=2, seed=0)
    assert (outcome.caught, outcome.false_share) == (1, 0)
    assert f"| All | {outcome.flooded.sum()} | 100.00% |" in describe(outcome)


def test_doubt_opens_the_present_and_leaves_the_spread(week):
    lost = BlindSpot("lost", to_micros(NOW - 100), to_micros(NOW))

    def doubted(q):
        (row,) = week.queries.doubting(parse(q), [{}], NOW, Doubt([lost], with_intervals=False))
        return row

    rise = doubted("surprise(count(a[5m])) > 6")
    assert (rise.low, rise.value, rise.holds_surely) == (surprise(900, WEEK), surprise(900, WEEK), True)
    assert doubted("surprise(count(a[5m])) > 60").holds_surely is None
    week.database.blind_spots.add(lost)
    assert week.queries.blind_spots(parse("surprise(count(a[5m])) > 6"), NOW + 301) == []


def test_a_nested_one_is_the_median_of_medians(week):
    medians = [statistics.median(WEEK[day : day + 3]) for day in (1, 2, 3)]
    assert week.exactly("usual(usual(count(a[5m]), 1d, 3), 1d, 3)") == statistics.median(medians)


def test_a_method_without_a_past_is_refused(tmp_path):
    engine = Archive(tmp_path, streams=[{"also": ["fm"]}])
    engine.add("a", [1], t=NOW)
    with pytest.raises(SketchdError, match="keeps no past"):
        engine.query("usual(distinct(a) using fm)")
