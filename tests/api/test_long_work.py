"""While a query or a tick never ends, the daemon goes on; and a client that hangs up ends its query."""

import asyncio
import contextlib
import itertools
import socket

import aiohttp
import pytest

from sketchd.alerting.ticker import run_ticks
from sketchd.api.operations import rules
from sketchd.app.config import load_config
from sketchd.app.daemon import Daemon
from sketchd.app.lifecycle import serving_http
from sketchd.model.addresses import parse_address
from sketchd.query.execution.runner import Queries
from sketchd.work.pacing import paced, seconds_worked
from tests.daemons import ANY_PORT, until
from tests.storage.services import post, serving

START = 1_700_000_040


class Slow:
    """Holds each query of the stream `slow` at a pause point, for as long as `holds` says."""

    def __init__(self):
        self.holds, self.running = lambda: True, 0

    def hold(self):
        self.running += 1
        try:
            for _ in paced(itertools.takewhile(lambda _: self.holds(), itertools.count())):
                pass
        finally:
            self.running -= 1


@pytest.fixture
def slow(monkeypatch):
    slow, answer = Slow(), Queries.answer

    def held(queries, q, **options):
        if "slow" in getattr(q, "text", q):
            slow.hold()
        return answer(queries, q, **options)

    monkeypatch.setattr(Queries, "answer", held)
    return slow


@pytest.fixture
async def daemon():
    daemon = Daemon(load_config(None, {"http": ANY_PORT}, {}))
    daemon.port.ready.set()
    async with (
        serving_http(daemon),
        aiohttp.ClientSession(f"http://{daemon.listening['http'][0]}") as daemon.client,
    ):
        yield daemon


async def value(daemon, q):
    async with daemon.client.get("/v1/query", params={"q": q}) as response:
        return (await response.json())["results"][0]["value"]


@contextlib.asynccontextmanager
async def ticking(daemon):
    task = asyncio.create_task(
        run_ticks(daemon.schedule, daemon.services.work, daemon.wall.now, lambda _: None)
    )
    yield
    assert task.cancel()


async def test_updates_and_other_queries_pass_a_query_that_ends_with_its_client(daemon, slow):
    with socket.create_connection(parse_address(daemon.listening["http"][0])) as client:
        client.sendall(b"GET /v1/query?q=count(slow) HTTP/1.1\r\nHost: localhost\r\n\r\n")
        await until(lambda: slow.running)
        await daemon.client.post("/v1/updates", data="s a\ns b")
        assert await value(daemon, "count(s)") == 2
        assert slow.running
    await until(lambda: not slow.running)


@pytest.mark.parametrize("op", ["query", "subscribe"])
@pytest.mark.parametrize("politely", [True, False])
async def test_a_websocket_that_closes_ends_its_query(daemon, slow, op, politely):
    websocket = await daemon.client.ws_connect("/v1/ws")
    await websocket.send_json({"op": op, "q": "count(slow)"})
    await until(lambda: slow.running)
    if politely:
        await websocket.close()
    else:
        await websocket.send_json({"op": "status"})
        await daemon.client.close()
    await until(lambda: not slow.running and not daemon.port.sessions)
    assert daemon.status().subscriptions == 0


async def test_a_slow_rule_holds_up_no_other_and_says_that_it_costs_too_much(daemon, slow):
    services, slow.holds = daemon.services, lambda: False
    rules.register(services, "slow", {"q": "count(slow) > 0", "every": "10ms"})
    rules.register(services, "quick", {"q": "count(s) > 0", "every": "10ms"})

    def costly():
        return [text for text in services.rules.find("slow").describe().warnings if "costs" in text]

    slow.holds = lambda: True
    async with ticking(daemon):
        await until(lambda: slow.running)
        await daemon.client.post("/v1/updates", data="s a")
        await until(lambda: services.rules.log.last)
        slow.holds = lambda: seconds_worked() < 0.02
        assert "more than its `every` of 10ms allows" in (await until(costly))[0]
        slow.holds = lambda: False
        await until(lambda: not costly())


async def test_a_rule_that_is_replaced_in_the_middle_of_a_tick_announces_nothing(tmp_path, slow):
    async with serving(tmp_path) as service:
        slow.holds = lambda: False
        rules.register(service, "r", {"q": "count(slow) > 0"})
        slow.holds = lambda: True
        sending = asyncio.create_task(post(service, f"slow k t={START}\nslow k t={START + 1}"))
        await until(lambda: slow.running)
        rules.register(service, "r", {"q": "count(other) > 0"})
        slow.holds = lambda: False
        assert (await sending).accepted == 2
        assert service.rules.log.last == 0


async def test_on_the_event_clock_a_tick_holds_back_only_input_and_commits(tmp_path, slow):
    async with serving(tmp_path) as service:
        slow.holds = lambda: False
        rules.register(service, "r", {"q": "count(slow) + count(s) > 0"})
        slow.holds = lambda: True
        first = asyncio.create_task(post(service, f"s a t={START}\ns b t={START + 1}\n", "key"))
        await until(lambda: slow.running)
        second, stored = (
            asyncio.create_task(post(service, "s c\n")),
            asyncio.create_task(service.store.stored()),
        )
        for _ in range(20):
            assert (await service.work.run(lambda: service.queries.answer("count(s)"))).results[0].value == 1
            await asyncio.sleep(0)
        assert not any(task.done() for task in (first, second, stored))
        slow.holds = lambda: False
        await asyncio.gather(first, second, stored)
        assert {row.key for row in service.engine.query("sample(9, s)").results} == {"a", "b", "c"}
        assert [(event.time, event.value) for event in service.rules.log.after(0)] == [(START + 1, 1)]


async def test_a_source_that_is_stopped_in_the_middle_of_a_batch_learns_that_it_was_applied(tmp_path, slow):
    async def source():
        for second in itertools.count(step=2):
            lines = f"s a t={START + second}\ns b t={START + second + 1}\n"
            receipts.append(await service.pipeline.submit(service.lines.feed(lines.encode()), "test"))
            await asyncio.sleep(0)

    async with serving(tmp_path) as service:
        slow.holds, receipts = lambda: False, []
        rules.register(service, "r", {"q": "count(slow) > 0"})
        slow.holds = lambda: True
        running = asyncio.create_task(source())
        await until(lambda: slow.running)
        running.cancel()
        slow.holds = lambda: False
        with pytest.raises(asyncio.CancelledError):
            await running
        assert [receipt.accepted for receipt in receipts] == [service.engine.streams()[0].updates] == [2]
