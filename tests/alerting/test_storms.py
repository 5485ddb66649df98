"""Many alerts at once: what is stored, and what receivers get."""

import asyncio
import contextlib
import shutil

import pytest

from sketchd.alerting import rule_book
from sketchd.alerting.receivers import Notifier, alertmanager
from sketchd.alerting.receivers.backlog import Backlog
from sketchd.alerting.receivers.base import Delivery
from sketchd.api.operations import rules
from sketchd.db.database import Database
from sketchd.storage.directory import Directory
from sketchd.storage.recovery import recover
from tests.alerting.replays import START
from tests.alerting.test_receivers import hook, inbox, replay, settled  # noqa: F401
from tests.daemons import free_port, until
from tests.storage.sample_directory import SAMPLES
from tests.storage.services import post, serving
from tests.storage.stores import crash

# ruff: noqa: F811

WIDE = "count(s) by (id) > 0"
AM_PATH = "api/v2/alerts"


def rows(numbers, delta=1):
    return [f"s,id={number} k {delta}" for number in numbers]


async def step(service, second, lines=()):
    """Send lines, and run the tick after them."""
    await post(
        service, "\n".join([*(f"{line} t={START + second}" for line in lines), f"c k t={START + second + 1}"])
    )
    await service.store.stored()


def stored_keys(path):
    with contextlib.closing(Directory(path, 0, "event")) as directory:
        return list(recover(directory, Database(clock="event")).entries["rules"])


async def test_the_journal_takes_only_the_alerts_that_changed(tmp_path):
    async def cost_of_one_change(width):
        async with serving(tmp_path / str(width)) as service:
            rules.register(service, "r", {"q": WIDE})
            await step(service, 0, rows(range(width)))
            before = service.store.status().journal_bytes
            await step(service, 1, rows([0], -1))
            assert service.rules.counts().firing == width - 1
            return service.store.status().journal_bytes - before

    assert await cost_of_one_change(300) == pytest.approx(await cost_of_one_change(3), abs=20)


async def test_alerts_come_back_from_a_crash_in_order_and_with_their_timers(tmp_path):
    async def go_on(service):
        await step(service, 9, rows([0, 1, 5], -1))
        await step(service, 30)
        return service.rules.log.after(0)

    async with serving(tmp_path / "live") as service:
        rules.register(service, "r", {"q": WIDE, "for": "2s", "keep_firing_for": "20s"})
        await step(service, 0, rows(range(4)))
        await step(service, 1, rows([0], -1))
        await step(service, 2, rows([0]))
        await step(service, 5, rows([2], -1) + rows([5]))
        states = [(row, alert.state) for row, alert in service.rules.find("r").active.items()]
        crashed = await crash(service.store, tmp_path / "crashed")
        events = await go_on(service)
    assert [state.phase for _, state in states] == ["firing"] * 4 + ["pending"]
    async with serving(crashed) as service:
        assert [(row, alert.state) for row, alert in service.rules.find("r").active.items()] == states
        assert await go_on(service) == events


@pytest.mark.parametrize(
    ("replacement", "left"),
    [
        (None, 0),
        ({"q": "count(s) by (id) > 9"}, 1),
        ({"q": WIDE, "labels": {"team": "net"}}, 1),
        ({"q": WIDE, "summary": "keeps its alerts"}, 4),
    ],
)
async def test_alerts_that_end_with_their_rule_leave_no_entry(tmp_path, replacement, left):
    async with serving(tmp_path / "live") as service:
        rules.register(service, "r", {"q": WIDE})
        await step(service, 0, rows(range(3)))
        if replacement:
            rules.register(service, "r", replacement)
        else:
            service.rules.unregister("r")
        assert len(stored_keys(await crash(service.store, tmp_path / "crashed"))) == left


async def test_a_rule_that_left_the_config_file_leaves_no_entry(tmp_path):
    config = tmp_path / "sketchd.toml"
    config.write_text(f'[[standing]]\nname = "r"\nq = "{WIDE}"')
    async with serving(tmp_path / "data", config=config) as service:
        await step(service, 0, rows(range(3)))
    async with serving(tmp_path / "data") as service:
        assert [event.state for event in service.rules.log.after(3)] == ["resolved"] * 3
    assert stored_keys(tmp_path / "data") == []


async def test_the_alerts_of_format_1_outlast_a_second_start_and_then_end(tmp_path):
    async with serving(shutil.copytree(SAMPLES / "1", tmp_path / "data")) as service:
        alerts = service.rules.find("busy").alerts()
        crashed = await crash(service.store, tmp_path / "crashed")
    async with serving(crashed) as service:
        assert service.rules.find("busy").alerts() == alerts != []
        service.rules.unregister("busy")
    assert stored_keys(crashed) == []


async def test_a_start_that_has_run_out_of_time_asks_only_the_rules_that_tick_seldom(tmp_path, monkeypatch):
    async with serving(tmp_path) as service:
        rules.register(service, "often", {"q": WIDE})
        rules.register(service, "seldom", {"q": WIDE, "every": "1h"})
        await step(service, 0, rows([0]))
    monkeypatch.setattr(rule_book, "FIRST_ANSWERS_SECONDS", 0)
    async with serving(tmp_path) as service:
        often, seldom = service.rules.find("often"), service.rules.find("seldom")
        assert (often.last, len(often.alerts()), seldom.last.results[0].value) == (None, 1, 1)
        await step(service, 1)
        assert often.last.results[0].value == 1


def storm(replay, width):
    """The quiet rule's only alert comes last."""
    replay.register("noisy", WIDE)
    replay.register("quiet", "count(s) > 0")
    replay.at(0, rows(range(width)))
    replay.at(1)


async def test_a_healthy_webhook_gets_a_whole_storm_in_order_and_a_quiet_rule_does_not_wait(inbox, replay):
    replay.daemon.notifier.configure([hook(inbox, "chat")])
    storm(replay, 2500)
    assert (await settled(replay))["chat"].dropped == 0
    assert [body["seq"] for body in inbox.bodies("chat")] == [1, 2501, *range(2, 2501)]


async def test_a_full_queue_sheds_the_noisiest_rule_and_says_so_now_and_then(inbox, replay, caplog):
    def reports():
        return [message.rpartition(": ")[2] for message in caplog.messages if "queue is full" in message]

    notifier = replay.daemon.notifier = Notifier(replay.rules, Delivery(max_queued=5, report_seconds=3600))
    notifier.configure([hook(inbox, "chat")])
    replay.register("early", "count(s) > 0")
    storm(replay, 20)
    assert (await settled(replay))["chat"].dropped == 17
    assert [body["seq"] for body in inbox.bodies("chat")] == [1, 19, 22, 20, 21]
    replay.rules.unregister("noisy")
    assert (await settled(replay))["chat"].dropped == 32
    assert reports() == ["17 of `noisy`"]
    await notifier.close()
    assert reports() == ["17 of `noisy`", "15 of `noisy`"]


async def test_a_receiver_that_is_stopped_says_what_it_did_not_send(inbox, replay, caplog):
    replay.daemon.notifier.configure([hook(inbox, "hang")])
    storm(replay, 3)
    await until(lambda: inbox.bodies("hang"))
    replay.daemon.notifier.configure([])
    await until(lambda: "receiver hang: stopped with 4 notifications unsent" in caplog.messages)


async def test_a_backlog_keeps_the_latest_item_of_a_key_in_its_place():
    backlog = Backlog(3, lambda *dropped: pytest.fail(f"dropped {dropped}"))
    for rule, key, item in [("a", 1, "old"), ("a", 2, "second"), ("b", 1, "other"), ("a", 1, "new")]:
        backlog.put(rule, key, item)
    assert (await backlog.take(9), len(backlog)) == (["new", "other", "second"], 0)


async def test_alertmanager_gets_a_storm_in_small_posts_and_then_only_what_changes(
    inbox, replay, monkeypatch
):
    async def posted():
        assert (await settled(replay))["am"].dropped == 0
        posts, inbox.posts = inbox.bodies(AM_PATH), []
        return [[alert["labels"].get("id", "quiet") for alert in post] for post in posts]

    monkeypatch.setattr(alertmanager, "MAX_RESOLVED", 10)
    replay.daemon.notifier.configure([hook(inbox, "am", type="alertmanager", url=inbox.url)])
    for _ in range(5):  # Its first resend, of nothing.
        await asyncio.sleep(0)
    storm(replay, 600)
    posts = await posted()
    assert ([len(post) for post in posts], posts[0][1]) == ([256, 256, 89], "quiet")
    replay.at(1, rows([7], -1))
    replay.at(2)
    assert await posted() == [["7"]]
    replay.rules.unregister("noisy")
    assert sorted(int(name) for post in await posted() for name in post) == [*range(7), *range(8, 600)]


async def test_alertmanager_is_not_told_that_an_alert_fires_once_it_has_resolved(inbox, replay):
    storm(replay, 600)
    notifier = replay.daemon.notifier
    notifier.configure([hook(inbox, "am", type="alertmanager", url=inbox.url)])
    while not notifier.status()[0].queued:  # Until its resend is under way.
        await asyncio.sleep(0)
    replay.rules.unregister("noisy")
    await settled(replay)
    latest = {alert["labels"].get("id"): alert for post in inbox.bodies(AM_PATH) for alert in post}
    assert [name for name, alert in latest.items() if alert["annotations"]["value"] != "n/a"] == [None]
    assert len(latest) == 601


@pytest.mark.parametrize("stop", ["crash", "stop"])
async def test_a_webhook_gets_after_a_restart_what_it_had_not_got(tmp_path, inbox, stop):
    def with_hook_at(url):
        config = tmp_path / "sketchd.toml"
        config.write_text(f'[[receivers]]\nname = "chat"\ntype = "webhook"\nurl = "{url}"\ndefault = true\n')
        return {"config": config, "notify": True}

    async with serving(tmp_path / "live", **with_hook_at(f"http://127.0.0.1:{free_port()}/")) as service:
        rules.register(service, "r", {"q": WIDE})
        await step(service, 0, rows(range(40)))
        await crash(service.store, tmp_path / "crash")
    for _ in range(2):
        async with serving(tmp_path / stop.replace("stop", "live"), **with_hook_at(inbox.url)) as service:
            await until(lambda: not service.daemon.notifier.status()[0].queued)
    assert [body["seq"] for body in inbox.bodies("")] == list(range(1, 41))


async def test_when_more_rows_hold_than_max_rows_that_many_fire_and_say_so(tmp_path):
    config = tmp_path / "sketchd.toml"
    config.write_text("[limits]\nmax_rows = 10\n")
    async with serving(tmp_path / "data", config=config) as service:
        rules.register(service, "r", {"q": WIDE})
        await step(service, 0, rows(range(25)))
        await step(service, 1)
        events = service.rules.log.after(0)
        assert [event.state for event in events] == ["firing"] * 10
        assert "25 rows hold" in events[0].warnings[0]
        assert service.rules.counts().unhealthy == 0
