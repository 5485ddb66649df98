"""Notifications, against a small web server of the test's own."""

import asyncio
import base64
import os
import socket
import time
from email.utils import formatdate

import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from aiohttp.test_utils import TestServer as Server

from sketchd.alerting.receivers import Notifier, alertmanager
from sketchd.alerting.receivers.base import Delivery
from sketchd.alerting.receivers.proxies import proxy_for
from sketchd.app.config import ReceiverSettings
from tests.alerting.replays import Replay
from tests.daemons import free_port, until


class Inbox:
    """Answers a post to /NAME with the next status planned for NAME, then with 200. /hang never answers."""

    def __init__(self):
        self.posts = []
        self.times = []
        self.planned = {}
        self.headers = {}
        self.released = asyncio.Event()

    async def handle(self, request):
        name = request.match_info["name"]
        self.posts.append((name, await request.json(), request.headers))
        self.times.append(time.time())
        if name == "hang":
            await self.released.wait()
        plan = self.planned.get(name)
        return web.Response(status=plan.pop(0) if plan else 200, headers=self.headers)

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


@pytest.mark.parametrize(
    ("key", "shown"),
    [
        ("@all*a*[b](c)&", "@all*a*[b](c)&"),
        ("<!channel><users/all><http://a|b>", r"\x3c!channel>\x3cusers/all>\x3chttp://a|b>"),
        ("````@all", r"\x60\x60\x60`@all"),
    ],
)
async def test_the_text_format_is_one_code_block_that_no_key_can_leave(inbox, replay, key, shown):
    replay.daemon.notifier.configure([hook(inbox, "chat", format="text")])
    replay.register("r", "topk(1, a[1s]) < 5", summary="$key")
    replay.at(0, [f"a {key}"])
    replay.at(5)
    await settled(replay)
    (body, _) = inbox.bodies("chat")
    lines = [f"[FIRING] r (key={shown})", shown, "topk(1, a[1s]) < 5", "Value: 1", f"Examples: {shown}"]
    assert body == {"text": "\n".join(["```", *lines, "```"])}


async def test_a_text_is_too_short_for_a_chat_tool_to_split(inbox, replay):
    replay.daemon.notifier.configure([hook(inbox, "chat", format="text")])
    replay.register("r", "topk(1, a[1s]) > 0", summary="$key " * 20)
    replay.at(0, ["a " + "<!" * 100])
    replay.at(5)
    await settled(replay)
    text = inbox.bodies("chat")[0]["text"]
    assert len(text) < 4000
    assert text.endswith(" ...\n```")


def test_alertmanager_has_no_text_format():
    with pytest.raises(ValueError, match="only for"):
        ReceiverSettings(name="am", type="alertmanager", url="http://127.0.0.1:1", format="text")


@pytest.mark.parametrize("kind", ["webhook", "alertmanager"])
async def test_retry_after_is_heeded_up_to_a_bound(inbox, replay, kind):
    delivery = Delivery(retry_delays=(0.01,), longest_retry_after=0.2)
    replay.daemon.notifier = Notifier(replay.rules, delivery)
    inbox.planned = {name: [429, 503] for name in ("r", "r/api/v2/alerts")}
    inbox.headers = {"Retry-After": "86400"}
    replay.daemon.notifier.configure([hook(inbox, "r", type=kind)])
    blink(replay)
    await until(lambda: len(inbox.times) >= 2)
    replay.at(10, ["a x"])
    replay.at(15)
    await until(lambda: len(inbox.times) >= 3)
    first, last_attempt, next_notification, *_ = inbox.times
    assert min(last_attempt - first, next_notification - last_attempt) >= 0.19


@pytest.mark.parametrize(
    "spell", [lambda end: formatdate(end, usegmt=True), lambda end: time.asctime(time.gmtime(end))]
)
async def test_retry_after_may_be_a_date(inbox, replay, spell):
    end = int(time.time() + 1.5)
    inbox.planned, inbox.headers = {"r": [429]}, {"Retry-After": spell(end)}
    replay.daemon.notifier.configure([hook(inbox, "r")])
    blink(replay)
    await settled(replay)
    assert inbox.times[1] >= end - 0.01


@pytest.mark.parametrize("junk", ["soon", "-5", "nan", "1 2", "Mon, 1 Jan 99999999999999999999 00:00:00 GMT"])
async def test_a_retry_after_that_cannot_be_read_is_ignored(inbox, replay, junk):
    inbox.planned, inbox.headers = {"r": [429]}, {"Retry-After": junk}
    replay.daemon.notifier.configure([hook(inbox, "r")])
    blink(replay)
    assert (await settled(replay))["r"].sent == 2


@pytest.fixture
def environ(monkeypatch):
    """No proxy is inherited, and every name is this machine."""
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    look_up = socket.getaddrinfo
    monkeypatch.setattr(socket, "getaddrinfo", lambda _, *rest, **more: look_up("127.0.0.1", *rest, **more))
    return monkeypatch.setenv


@pytest.fixture
async def proxy():
    """Takes plain posts as if it had passed them on, and refuses tunnels."""
    requests = []

    async def handle(request):
        requests.append(request)
        return web.Response(status=407 if request.method == "CONNECT" else 200)

    async with RawTestServer(handle) as server:
        server.requests, server.login = requests, f"ann:SECRET%2F@127.0.0.1:{server.port}"
        yield server


@pytest.mark.parametrize("kind", ["webhook", "alertmanager"])
async def test_posts_go_through_the_proxy_and_netrc_is_not_read(
    inbox, replay, environ, proxy, tmp_path, kind
):
    (tmp_path / "netrc").write_text("default login bob password private\n")
    environ("NETRC", str(tmp_path / "netrc"))
    environ("http_proxy", proxy.login)
    replay.daemon.notifier.configure(
        [hook(inbox, "r", type=kind, url=inbox.url.replace("127.0.0.1", "chat.test"))]
    )
    blink(replay)
    await settled(replay)
    assert not inbox.posts
    request = proxy.requests[0]
    assert request.raw_path.startswith("http://chat.test:")
    assert request.headers["Proxy-Authorization"] == f"Basic {base64.b64encode(b'ann:SECRET/').decode()}"
    assert "Authorization" not in request.headers


async def test_https_asks_for_a_tunnel_and_a_failing_proxy_is_named(inbox, replay, environ, proxy, caplog):
    url = f"https://chat.test:{free_port()}/SECRET"
    replay.daemon.notifier.configure([hook(inbox, "r", url=url)])
    replay.register("r", "count(a[1s]) > 0")
    failed = "the request through the proxy failed"
    causes = {
        f"http://{proxy.login}": f"{failed}: the proxy answered with HTTP status 407",
        f"ann:SECRET@127.0.0.1:{free_port()}": f"{failed}: Connection refused",
        f"socks5://{proxy.login}": "HTTPS_PROXY must look like http://HOST:PORT",
    }
    for number, (value, cause) in enumerate(causes.items()):
        environ("HTTPS_PROXY", value)
        replay.at(10 * number, ["a x"])
        replay.at(10 * number + 5)
        assert (await settled(replay))["r"].error == cause
    assert {request.method for request in proxy.requests} == {"CONNECT"}
    assert "SECRET" not in caplog.text


async def test_loopback_and_no_proxy_are_reached_directly(inbox, replay, environ, proxy):
    environ("HTTP_PROXY", proxy.login)
    environ("NO_PROXY", "other.test, .inside.test")
    hosts = ["127.0.0.1", "localhost", "a.localhost", "chat.inside.test", "outside.test"]
    replay.daemon.notifier.configure(
        [hook(inbox, host, url=inbox.url.replace("127.0.0.1", host) + host) for host in hosts]
    )
    blink(replay)
    await settled(replay)
    assert {name for name, _, _ in inbox.posts} == set(hosts[:-1])
    assert {request.url.host for request in proxy.requests} == {"outside.test"}


@pytest.mark.parametrize(
    ("no_proxy", "address", "is_direct"),
    [
        ("", "[::1]:9093", True),
        ("", "0.0.0.0:9093", True),
        ("*", "chat.test", True),
        ("a.test,192.0.2.0/25", "192.0.2.7:9093", True),
        ("a.test,192.0.2.0/25", "192.0.2.200", False),
        ("2001:db8::/32", "[2001:db8::1]", True),
        ("chat.test:9093", "chat.test:9093", True),
        ("chat.test:9093", "chat.test:80", False),
        ("chat.test", "mychat.test", False),
    ],
)
def test_no_proxy_takes_ports_and_networks(environ, no_proxy, address, is_direct):
    environ("HTTP_PROXY", "127.0.0.1:1")
    environ("NO_PROXY", no_proxy)
    assert proxy_for(f"http://{address}/") == (None if is_direct else "http://127.0.0.1:1")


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
