"""Notifications, against a small web server of the test's own."""

import asyncio
import time

import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer as Server

from sketchd.alerting.receivers import Notifier, alertmanager
from sketchd.alerting.receivers.base import Delivery
from sketchd.app.config import ReceiverSettings
from tests.alerting.replays import Replay
from tests.daemons import free_port, until


class Inbox:
    """Answers a post to /NAME with the next status planned for NAME, then with 200. /hang never answers."""

    def __init__(self):
        self.posts = []
        self.planned = {}
        self.released = asyncio.Event()

    async def handle(self, request):
        name = request.match_info["name"]
        self.posts.append((name, await request.json(), request.headers))
        if name == "hang":
            await self.released.wait()
        plan = self.planned.get(name)
        return web.Response(status=plan.pop(0) if plan else 200)

    def bodies(self, name):
        return [body for path, body, _ in self.posts if path == name]


@pytest.fixture
async def inbox():
    inbox, app = Inbox(), web.Application()
    app.router.add_post("/{name:.*}", inbox.handle)
    async with Server(app) as server:
        inbox.url = str(server.make_url("/"))
        yield inbox
        inbox.released.set()


@pytest.fixture
async def replay():
    replay = Replay(delivery=Delivery(retry_delays=(0.01, 0.01)))
    replay.at(0)
    yield replay
    await replay.daemon.notifier.close()


def hook(inbox, name, **options):
    return ReceiverSettings(
        **{"name": name, "type": "webhook", "url": inbox.url + name, "default": True} | options
    )


def blink(replay, lines=("a x",)):
    replay.register("r", "count(a[1s]) by (n) > 0", summary="seen")
    replay.at(0, lines)
    replay.at(5)


async def settled(replay):
    await until(lambda: not any(status.queued for status in replay.daemon.notifier.status()))
    return {status.name: status for status in replay.daemon.notifier.status()}


async def test_a_webhook_gets_each_event_with_a_text_that_stays_text(inbox, replay):
    replay.daemon.notifier.configure([hook(inbox, "chat", headers={"X-Token": "t"})])
    replay.register("r", "topk(1, a[1s]) > 0", summary="$key is up")
    replay.feed(b"a <!channel>\x1b\xff&\n")
    replay.at(5)
    await settled(replay)
    firing, resolved = inbox.bodies("chat")
    assert (firing["state"], firing["value"], resolved["state"]) == ("firing", 1, "resolved")
    assert firing["key"] == "<!channel>\x1b\\xff&"
    assert firing["text"].splitlines()[:2] == [
        r"[FIRING] r (key=&lt;!channel&gt;\x1b\xff&amp;)",
        r"&lt;!channel&gt;\x1b\xff&amp; is up",
    ]
    assert inbox.posts[0][2]["X-Token"] == "t"


async def test_retries_are_bounded_and_failures_show_without_the_url(inbox, replay, caplog):
    inbox.planned = {"flaky": [503, 429], "broken": [500] * 9, "refusing": [404] * 9}
    down = hook(inbox, "down", url=f"http://127.0.0.1:{free_port()}/SECRET")
    replay.daemon.notifier.configure([down, *(hook(inbox, name) for name in inbox.planned)])
    blink(replay)
    status = await settled(replay)
    counts = {name: (each.sent, each.failed, each.dropped) for name, each in status.items()}
    assert counts == {"flaky": (2, 2, 0), "broken": (0, 6, 2), "refusing": (0, 2, 2), "down": (0, 6, 2)}
    assert [body["state"] for body in inbox.bodies("flaky")] == ["firing"] * 3 + ["resolved"]
    assert (status["flaky"].error, status["broken"].error) == (None, "it answered with HTTP status 500")
    assert status["down"].error == "the request failed: Connection refused"
    assert "SECRET" not in caplog.text


async def test_a_receiver_that_hangs_delays_no_other_and_its_queue_is_bounded(inbox, replay):
    notifier = replay.daemon.notifier = Notifier(replay.rules, Delivery(max_queued=4))
    notifier.configure([hook(inbox, "hang", timeout="1h"), hook(inbox, "fine")])
    blink(replay, ["a,n=1 x", "a,n=2 x"])
    await until(lambda: len(inbox.bodies("fine")) == 4 and inbox.bodies("hang"))
    replay.at(10, ["a,n=1 x", "a,n=2 x"])
    replay.at(15)
    await until(lambda: len(inbox.bodies("fine")) == 8)
    stuck = notifier.status()[0]
    assert (stuck.sent, stuck.queued, stuck.dropped) == (0, 5, 3)
    inbox.released.set()


async def test_a_timeout_is_a_failure(inbox, replay):
    replay.daemon.notifier.configure([hook(inbox, "hang", timeout="20ms")])
    blink(replay)
    assert (await settled(replay))["hang"].error == "no answer within 20ms"


async def test_a_replay_notifies_only_when_asked_and_only_the_rules_receivers(inbox, tmp_path):
    receivers = "".join(
        f'[[receivers]]\nname = "{name}"\ntype = "webhook"\nurl = "{inbox.url}{name}"\ndefault = {default}\n'
        for name, default in (("named", "false"), ("fallback", "true"))
    )
    for notify in ("false", "true"):
        (tmp_path / "f.toml").write_text(f"notify = {notify}\n{receivers}")
        replay = Replay(tmp_path / "f.toml")
        replay.daemon.start_receivers()
        replay.register(f"with-{notify}", "count(a) > 0", notify=["named"], for_="1s")
        replay.register(f"without-{notify}", "count(a) > 0")
        replay.at(0, ["a x"])
        replay.at(5)
        await settled(replay)
        await replay.daemon.notifier.close()
    assert sorted((path, body["name"]) for path, body, _ in inbox.posts) == [
        ("fallback", "without-true"),
        ("named", "with-true"),
    ]


def test_alertmanager_gets_a_lease_while_firing_and_the_end_for_five_minutes():
    replay = Replay()
    settings = ReceiverSettings(name="am", type="alertmanager", url="http://127.0.0.1:1")
    receiver = alertmanager.Alertmanager(settings, lambda: [replay.rules.find("r")], Delivery())

    def posts(now):
        return receiver._posts([notice for _, notice in receiver._current(now)], now)

    replay.rules.log.followers.add(receiver.take)
    replay.register("r", "count(a[2m]) > 0", every="90s")
    replay.at(0, ["a x"])
    replay.at(100)
    now = time.time()
    (first,), (again,) = posts(now), posts(now + 60)
    assert first["endsAt"].timestamp() == pytest.approx(now + 4 * 90, abs=0.001)
    assert (again["startsAt"], round((again["endsAt"] - first["endsAt"]).total_seconds())) == (
        first["startsAt"],
        60,
    )
    replay.at(600)
    (ended,) = posts(now + 299)
    assert ended["startsAt"] == first["startsAt"] <= ended["endsAt"]
    assert ended["endsAt"].timestamp() <= time.time()
    assert posts(time.time() + 301) == []
