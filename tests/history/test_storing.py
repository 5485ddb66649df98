"""History in a daemon: across crashes, restarts and upgrades, in backtests, and from other sites."""

import random
import shutil

import numpy as np
import pytest

from sketchd.alerting.backtest import backtest
from sketchd.api.operations import rules, streams
from sketchd.model.messages import Rule, SketchdError
from sketchd.query.execution.ranges import times_between
from tests.history.archives import DAY, HOUR, MINUTE, START, Archive
from tests.history.test_past import later, spread
from tests.storage.sample_directory import SAMPLES
from tests.storage.services import post, serving
from tests.storage.stores import crash


def counts(service, stream, end):
    found = service.queries.over_range(
        f"count({stream}[10m]) by (id)", START + 600, end, 600, missing_ok=True
    )
    assert all(exact in (True, None) for row in found.results for exact in row.exact), found.warnings
    return {row.labels["id"]: [value or 0 for value in row.value] for row in found.results if any(row.value)}


@pytest.mark.parametrize("seed", range(4))
async def test_whatever_happens_between_crashes_every_update_counts_once(tmp_path, seed):
    rng, truth, slots = random.Random(seed), {}, 24
    for life in range(5):
        async with serving(tmp_path / str(life)) as service:
            archivist, end = service.store.archivist, START + 600 * slots
            service.engine.declare("s", {"history_k": 64, "horizon": "1m", "expire_after": "1h"})
            service.engine.add("clock", ["tick"], t=end)
            for _ in range(12):
                assert counts(service, "s", end) == truth
                name, slot, size = rng.choice("abc"), rng.randrange(slots), rng.choice([3, 300, 5000])
                service.engine.add(
                    "s", np.arange(size), labels={"id": name}, t=spread(START + 600 * slot, 90, size)
                )
                truth.setdefault(name, [0] * slots)[slot] += size
                match rng.randrange(7):
                    case 0:
                        service.database.cut_history()
                    case 1 | 2:
                        service.database.cut_history()
                        await archivist.seal()
                    case 3:
                        assert await service.store.snapshot()
                    case 4:
                        await archivist.compact()
                    case 5 if rng.random() < 0.4:
                        streams.drop(service, streams.Selection("s", (f"id={name}",)))
                        del truth[name]
            async with archivist._compacting, archivist._sealing:  # A copy is no instant.
                await crash(service.store, tmp_path / str(life + 1))
    async with serving(tmp_path / "4") as service:
        assert counts(service, "s", end) == truth


async def test_a_snapshot_and_the_folder_of_history_are_a_backup(tmp_path):
    async with serving(tmp_path / "live") as service:
        await post(service, f"s,id=a k t={START}\nclock k t={START + DAY}")
    shutil.copytree(tmp_path / "live/history", tmp_path / "copy/history")
    shutil.copy(max((tmp_path / "live").glob("snapshot-*")), tmp_path / "copy")
    (stray := tmp_path / "copy/history/2020-01-01T0000-1.steps.parquet").touch()
    async with serving(tmp_path / "copy") as service:
        assert counts(service, "s", START + 600) == {"a": [1]}
        assert not stray.exists()


async def test_what_the_release_stored_in_panes_outlasts_the_horizon(tmp_path):
    shutil.copytree(SAMPLES / "1", tmp_path / "data")
    async with serving(tmp_path / "data") as service:
        now, names = (
            service.engine.now,
            [one.name for one in service.engine.streams() if one.settings["horizon"] == "1h"],
        )
        before = [service.engine.query(f"count({name}[1h])").results[0].value for name in names]
        await crash(service.store, tmp_path / "crashed")
    for folder in ("data", "crashed", "data"):
        async with serving(tmp_path / folder) as service:
            service.engine.advance(now + 3 * HOUR)
            rows = [service.engine.query(f"count({name}[2h])", at=now + HOUR).results[0] for name in names]
            assert [row.value for row in rows] == pytest.approx(before)
            assert all(row.exact for row in rows)
    assert sum(before) > 200


async def test_a_backtest_gives_the_events_that_the_live_rule_had(tmp_path):
    rule = {
        "q": "distinct(s[2m]) by (id) > 25",
        "for": "2m",
        "keep_firing_for": "3m",
        "every": "1m",
        "summary": "$id",
    }
    rule |= {"clear": "distinct(s[2m]) by (id) < 15"}
    rng = random.Random(3)
    async with serving(tmp_path) as service:
        rules.register(service, "backtest", rule)
        for minute in range(150):
            sizes = {name: rng.choice([1, 5, 20, 30]) for name in "ab"}
            lines = [f"s,id={name} {minute}-{key}" for name, size in sizes.items() for key in range(size)]
            await post(service, "\n".join(f"{line} t={START + minute * MINUTE + 30}" for line in lines))
        live = service.rules.log.after(0)
        trial = rules.Trial(
            **{key.replace("for", "for_") if key == "for" else key: value for key, value in rule.items()},
            start=START + MINUTE,
            end=START + 149 * MINUTE,
        )
        found = rules.test(service, trial)
        assert service.rules.log.after(0) == live
    assert {event.state for event in live} == {"pending", "firing", "resolved", "inactive"}
    assert found.events == live


def test_a_backtest_skips_the_times_that_it_cannot_judge_and_says_so(tmp_path):
    engine = Archive(tmp_path)
    engine.add("s", np.arange(72_000), t=spread(START, 2 * HOUR, 72_000))
    later(engine, 20 * DAY)
    times = times_between(START + 600, START + 2 * HOUR, 600)
    found = backtest(engine.queries, Rule(q="distinct(s[1m]) > 5"), times)
    assert (found.events, found.warnings[0][:28]) == ([], "12 of the times were skipped")
    with pytest.raises(SketchdError, match="not a condition"):
        backtest(engine.queries, Rule(q="distinct(s[1m])"), times)
    with pytest.raises(SketchdError, match="has no past"):
        backtest(engine.queries, Rule(q="distinct(s[last 5]) > 1"), times)


@pytest.mark.parametrize(("step", "fires"), [(MINUTE, True), (HOUR, False)])
def test_a_backtest_whose_steps_pass_over_updates_says_so(tmp_path, step, fires):
    engine = Archive(tmp_path)
    engine.add("s", ["first"], t=START - HOUR)
    engine.add("s", np.arange(100), t=START + 10 * MINUTE)
    later(engine, DAY)
    found = backtest(engine.queries, Rule(q="distinct(s[1m]) > 5"), times_between(START, START + HOUR, step))
    assert bool(found.events) == fires
    assert any("the step is 1h and a window only 1m" in text for text in found.warnings) != fires


async def test_a_mistyped_label_with_an_empty_value_drops_nothing(tmp_path):
    async with serving(tmp_path) as service:
        await post(service, f"s,id=a k t={START}")
        with pytest.raises(SketchdError, match="would match them all"):
            streams.drop(service, streams.Selection("s", ("di=",)))
        assert service.engine.query("count(s[1d])").results[0].value == 1
