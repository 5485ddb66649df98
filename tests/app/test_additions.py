"""A source and an operation, each added as docs/architecture.md says: one file and one line."""

import asyncio
import dataclasses

import msgspec
import pytest
from aiohttp.test_utils import TestClient, TestServer

from sketchd.api.http.routes import build_app
from sketchd.api.operation import Operation
from sketchd.api.services import Services
from sketchd.api.table import OPERATIONS
from sketchd.app.config import load_config
from sketchd.app.daemon import Daemon
from sketchd.ingest.sources.source import Source
from sketchd.ingest.sources.table import SOURCES
from tests.daemons import until
from tests.storage.services import serving
from tests.storage.stores import crash


class Numbers(Source):
    """Counts upwards, and goes on where it stopped."""

    def __init__(self, setup):
        self._decoder, self.position = setup.lines.fork(), 0

    def checkpoints(self):
        return {"numbers": self}

    def changes(self):
        return [("position", self.position)]

    def restore(self, values):
        self.position = int(values.get("position", 0))

    async def run(self, sink):
        while True:
            await sink.submit(self._decoder.feed(b"numbers %d\n" % self.position), "numbers")
            self.position += 1
            await asyncio.sleep(0)


async def test_a_sources_checkpoint_commits_with_its_rows(tmp_path):
    path = tmp_path / "0"
    for life in range(1, 4):
        async with serving(path, overrides={"sources": (*SOURCES, Numbers)}) as service:
            source = service.daemon.sources[-1]
            running = asyncio.create_task(source.run(service.pipeline))
            await until(lambda source=source, life=life: source.position > 100 * life)
            path = await crash(service.store, tmp_path / str(life))
            running.cancel()
            for query in ("count(numbers)", "distinct(numbers)"):
                assert service.engine.query(query).results[0].value == source.position


class Greeting(msgspec.Struct):
    name: str
    times: int = 1


class Greeted(msgspec.Struct):
    text: str


def greet(_: Services, asked: Greeting) -> Greeted:
    return Greeted(f"hello {asked.name}" * asked.times)


@pytest.mark.parametrize(("method", "given"), [("GET", "params"), ("PATCH", "json")])
async def test_one_line_gives_an_operation_its_route_its_op_and_its_description(method, given):
    line = Operation(greet, "read", f"{method} /v1/greetings/{{name}}", "greet", op="greet")
    port = dataclasses.replace(Daemon(load_config(None, {}, {})).port, operations=(*OPERATIONS, line))
    port.ready.set()
    async with TestClient(TestServer(build_app(port))) as client:
        reply = await client.request(method, "/v1/greetings/x", **{given: {"times": 2}})
        assert await reply.json() == {"text": "hello xhello x"}
        refused = await client.request(method, "/v1/greetings/x", **{given: {"time": 2}})
        assert "did you mean `times`" in await refused.text()
        async with client.ws_connect("/v1/ws") as websocket:
            await websocket.send_json({"id": 1, "op": "greet", "name": "y"})
            assert await websocket.receive_json() == {"id": 1, "ok": True, "text": "hello y"}
        description = await (await client.get("/v1/openapi.json")).json()
        assert description["paths"]["/v1/greetings/{name}"][method.lower()]["operationId"] == "greet"
