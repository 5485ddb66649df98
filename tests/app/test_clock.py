"""Clocks that jump: the system's under Debian's faketime, and the event clock under one wrong line."""

import shutil
import sys
import time
from pathlib import Path

import pytest

from sketchd.app import daemon as wiring
from sketchd.db.clock import WallClock
from sketchd.model.durations import HOUR, SECOND
from tests.alerting.replays import START, Replay
from tests.daemons import Daemon, wait_until
from tests.outside import faking_time
from tests.storage.services import post, serving

DAY = 86_400
LEFT_BY_THE_RELEASE = Path(__file__).with_name("a_day_ahead")
_SERVE = "import sketchd.db.clock as c, sketchd.cli as cli; c.PATIENCE = {} * 10**6; cli.main()"


class FakedDaemon(Daemon):
    """It believes a jump after `patience` seconds."""

    def __init__(self, folder, patience, offset=0):
        self._file, self._patience = folder / "faketime", patience
        self.set_clock(offset)
        super().__init__("--data-dir", folder / "data", env=faking_time(self._file))

    def set_clock(self, offset):
        self.offset = offset
        (fresh := self._file.with_suffix(".new")).write_text(f"{offset:+.0f}")
        fresh.replace(self._file)

    def wait_for_log(self, text, count=1):
        wait_until(lambda: self.log.count(text) >= count, f"`{text}` in the log")

    def check_that_windows_slide(self, stream):
        assert self.status()["time"] == pytest.approx(time.time() + self.offset, abs=30)
        self.send([f"{stream} now", f"{stream} stamped t={time.time() + self.offset}"])
        assert self.value(f"distinct({stream}[1m])") == 2
        wait_until(lambda: self.value(f"distinct({stream}[1s])") == 0, "the window to empty")

    def _spawn(self, command):
        return super()._spawn([sys.executable, "-c", _SERVE.format(self._patience), *command[1:]])


def figure(daemon, q):
    answer = daemon.query(q)
    return answer["results"][0]["value"], answer["results"][0]["exact"]


def busy_and_quiet(daemon):
    daemon.send([f"busy k{number % 100}" for number in range(9000)] + ["quiet a", "quiet b"])


def test_a_jump_is_believed_once_it_has_stayed_the_same_for_a_minute():
    steady, error = 0, 0
    clock = WallClock(lambda: START + steady + error, lambda: steady)
    adopted = {}
    for steady in range(300):
        error = DAY if 10 <= steady < 69 else 5000 if 100 <= steady < 140 else -3600 * (steady >= 140)
        if jump := clock.review():
            adopted[steady] = jump
        assert clock.now() == (START + steady) * SECOND - HOUR * bool(adopted)
    assert adopted == {200: -HOUR}


def test_a_brief_jump_harms_nothing(tmp_path):
    with FakedDaemon(tmp_path, patience=60) as daemon:
        busy_and_quiet(daemon)
        daemon.request("PUT", "/v1/standing/beat", {"q": "count(quiet[10m]) < 1"})
        for count, offset in enumerate((400 * DAY, -3600), 1):
            daemon.set_clock(offset)
            daemon.wait_for_log("keeps its own time", count)
            daemon.send(f"quiet during-{count}")
            daemon.set_clock(0)
            daemon.wait_for_log("is right again", count)
        daemon.stop()
        daemon.start()
        for q, value in (("count(busy[10m])", 9000), ("count(quiet[10m])", 4), ("count(quiet[7d])", 4)):
            assert figure(daemon, q) == (value, True)
            assert not any("clock" in text for text in daemon.query(q)["warnings"])
        assert daemon.get("/v1/events")["events"] == []
        daemon.check_that_windows_slide("later")


def test_after_a_lasting_jump_windows_slide_and_answers_warn(tmp_path):
    def warnings(q):
        return " ".join(daemon.query(q)["warnings"])

    with FakedDaemon(tmp_path, patience=1) as daemon:
        busy_and_quiet(daemon)
        daemon.request("PUT", "/v1/standing/beat", {"q": "count(quiet[10m]) < 1"})
        daemon.set_clock(-3600)
        daemon.wait_for_log("moved back with it")
        daemon.check_that_windows_slide("first")
        daemon.kill()
        daemon.start()
        assert [figure(daemon, f"count({name}[10m])") for name in ("busy", "quiet")] == [
            (9000, False),
            (2, False),
        ]
        assert "the system clock jumped back by 1h" in warnings("count(busy[10m])")
        daemon.check_that_windows_slide("second")

        daemon.set_clock(DAY - 3600)
        daemon.wait_for_log("windows lack what came before")
        assert figure(daemon, "count(busy[10m])") == (0, False)
        assert "the system clock jumped forward by 1d" in warnings("count(busy[10m])")
        assert figure(daemon, "count(busy[7d])") == (9000, False)
        daemon.check_that_windows_slide("third")
        assert "holds its state" in daemon.get("/v1/standing/beat")["cannot_tell"]
        assert daemon.get("/v1/events")["events"] == []


def test_after_a_jump_back_no_rule_or_answer_trusts_the_times_in_history(tmp_path):
    with FakedDaemon(tmp_path, patience=1) as daemon:
        daemon.send([f"busy k{number} t={time.time() - 600}" for number in range(50)])
        for name, q in (("flood", "count(busy[2h]) > 9"), ("beat", "count(busy[2h]) < 1")):
            daemon.request("PUT", f"/v1/standing/{name}", {"q": q})
        daemon.request("PUT", "/v1/silences/work", {"rule": "none", "for": "5m"})
        wait_until(lambda: daemon.get("/v1/events")["events"], "the flood")
        daemon.set_clock(-3600)
        daemon.wait_for_log("moved back with it")
        assert daemon.get("/v1/silences")["silences"][0]["until"] < daemon.status()["time"] + 301
        daemon.stop()
        daemon.start()
        for name in ("flood", "beat"):
            wait_until(
                lambda name=name: "wrong time" in (daemon.get(f"/v1/standing/{name}")["cannot_tell"] or "")
            )
        assert len(daemon.get("/v1/events")["events"]) == 1
        past = daemon.get(f"/v1/query?q=count(busy[5m])&at={time.time() - 3600 - 500}")
        assert not past["results"][0]["exact"]
        assert any("jumped back" in text for text in past["warnings"])


@pytest.mark.parametrize("when", ["running", "stopped"])
async def test_a_clock_that_is_a_year_ahead_has_a_day_before_it_costs_history(tmp_path, monkeypatch, when):
    async def settle(service, error, seconds=61):
        nonlocal offset, steady
        offset = error
        for _ in range(2):
            service.daemon.keep_up()
            steady += seconds
        service.database.cut_history()
        await service.store.archivist.seal()
        while await service.store.archivist.compact():
            pass

    def past(service):
        answer = service.engine.query("count(old[1h])", at=START - 60 * DAY + 1800)
        return answer.results[0].value, answer.results[0].exact

    offset = steady = 0
    monkeypatch.setattr(
        wiring, "WallClock", lambda: WallClock(lambda: START + steady + offset, lambda: steady)
    )
    async with serving(tmp_path, clock="wall") as service:
        await post(service, f"old k t={START - 60 * DAY}")
        await settle(service, 365 * DAY * (when == "running"))
    offset = 365 * DAY
    async with serving(tmp_path, clock="wall") as service:
        await settle(service, offset)
        await settle(service, 0)
        assert past(service) == (1, True)
        await settle(service, 365 * DAY, seconds=2 * DAY)
        await settle(service, 365 * DAY)
        await settle(service, 0)
        assert past(service) == (0, False)


def test_a_directory_that_the_release_left_a_day_ahead_comes_back_to_the_present(tmp_path):
    """It had `x` a to c, then its clock was a day ahead for two seconds, and then it had d and e."""
    shutil.copytree(LEFT_BY_THE_RELEASE, tmp_path / "data")
    with FakedDaemon(tmp_path, patience=1, offset=START + 200 - round(time.time())) as daemon:
        assert "ahead of the system's" in daemon.status()["storage"]["warnings"][0]
        daemon.wait_for_log("moved back with it")
        assert daemon.value("distinct(x)") == 5
        assert any("jumped back" in text for text in daemon.query("distinct(x[5s])")["warnings"])
        wait_until(lambda: daemon.value("distinct(x[1s])") == 0, "the window to empty")
        daemon.check_that_windows_slide("later")
        daemon.stop()
        daemon.start()
        assert daemon.status()["storage"]["warnings"] == []


def test_the_event_clock_rejects_a_time_ten_years_ahead_and_warns_of_a_jump(tmp_path):
    with Daemon("--clock", "event", "--data-dir", tmp_path) as daemon:
        daemon.request("PUT", "/v1/standing/beat", {"q": "count(x[10m]) < 1"})
        lines = f"x a t={START}\nnew b t=17000000000\nx c t={START + 1}"
        (error,) = daemon.request("POST", "/v1/updates", lines)[1]["errors"]
        assert (error["line"], error["code"], daemon.status()["time"]) == (2, "future_time", START + 1)
        assert daemon.value("count(x[1m])") == 2
        assert daemon.get("/v1/events")["events"] == []

        daemon.send([f"x d t={START + 1 + DAY}", f"x e t={START + 2}"])
        assert "the event clock jumped forward by 1d" in daemon.log
        daemon.kill()
        daemon.start()
        assert "the event clock jumped forward by 1d" in daemon.query("count(x[1h])")["warnings"][0]
        assert not any("jumped" in text for text in daemon.query("count(x[2d])")["warnings"])


def test_the_timers_of_an_alert_start_again_when_the_clock_is_set_back():
    replay = Replay()
    replay.at(0, ["x k"])
    replay.register("r", "count(x) > 0", for_="1m")
    replay.at(10)
    replay.services.database.rewind(HOUR)
    replay.daemon.schedule.restart(replay.services.database.now)
    replay.at(-3500)
    assert replay.story() == [(1, "pending"), (-3529, "firing")]


async def test_another_site_cannot_stop_the_event_clock_either():
    replay = Replay()
    replay.at(0, ["x k"])
    await replay.daemon.pipeline.reach(17_000_000_000 * SECOND)
    answer = replay.engine.query("count(x[1m])")
    assert (answer.time, answer.results[0].value) == (START, 1)
    assert any("ten years ahead" in text for text in answer.warnings)
