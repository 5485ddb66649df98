"""Real sockets and a real engine, in this process so that a test decides when the loop runs."""

import asyncio
import contextlib
import functools
import ipaddress
import resource
import socket
import struct
import sys
import tempfile
import tracemalloc
from pathlib import Path

import pytest

from sketchd.alerting.schedule import Schedule
from sketchd.formats.lines import LineDecoder
from sketchd.formats.mappings import DEFAULT_MAPPINGS, FlowSettings
from sketchd.formats.statsd import StatsdDecoder
from sketchd.ingest.pipeline import Pipeline
from sketchd.ingest.remarks import RemarkLog
from sketchd.ingest.sources.lines import LineSource
from sketchd.ingest.sources.listeners.allowlist import Allowlist
from sketchd.ingest.sources.listeners.datagrams import SenderListener
from sketchd.ingest.sources.listeners.settings import Listen
from sketchd.ingest.sources.listeners.slices import Turns
from sketchd.ingest.sources.listeners.sockets import bind_network, bound_address
from sketchd.ingest.sources.source import Setup
from sketchd.ingest.sources.statsd import StatsdSettings, StatsdSource
from sketchd.ingest.uploads import Uploads, UploadSizes
from sketchd.model.addresses import parse_address
from sketchd.model.messages import SketchdError
from sketchd.work.queue import WorkQueue
from tests.daemons import ANY_PORT
from tests.engines import OpenEngine


@pytest.fixture(scope="module", autouse=True)
def _compiled():
    LineDecoder(0).warm_up()
    StatsdDecoder(0).warm_up()


class Listeners:
    """Opens and runs a source for each address that it is given, and returns where that is bound."""

    def __init__(self, pipeline):
        self._pipeline, self._allowlist = pipeline, Allowlist()
        self._open, self._running = contextlib.ExitStack(), []
        self.udp, self.tcp, self.unix, self.statsd = (
            functools.partial(self._start, flag) for flag in ("udp", "tcp", "unix", "statsd")
        )

    @property
    def connections(self):
        return self._allowlist.open_connections

    async def close(self):
        await asyncio.sleep(0)
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)
        self._open.close()

    def _start(self, flag, address, **options):
        listen, database = (
            Listen(**{"udp": "off", "tcp": "off", flag: address}),
            self._pipeline.engine.database,
        )
        setup = Setup(
            {"statsd": StatsdSettings()},
            listen,
            DEFAULT_MAPPINGS,
            self._allowlist,
            LineDecoder(0),
            database,
            FlowSettings(),
            RemarkLog(self._pipeline),
        )
        self.source = (StatsdSource if flag == "statsd" else LineSource)(setup, **options)
        (bound,) = self._open.enter_context(self.source.opened())[flag]
        self._running.append(asyncio.create_task(self.source.run(self._pipeline)))
        return bound


@pytest.fixture
def pipeline():
    engine = OpenEngine()
    pipeline = Pipeline(engine.database, Schedule(staggered=True), WorkQueue())
    pipeline.engine = engine
    return pipeline


@pytest.fixture
async def listeners(pipeline):
    yield (opened := Listeners(pipeline))
    await opened.close()


@pytest.fixture
def path():
    with tempfile.TemporaryDirectory() as folder:  # pytest's own folders can be too long for a socket.
        yield f"{folder}/socket"


def connect(address, kind=socket.SOCK_STREAM):
    is_path = address.startswith("/")
    sender = socket.socket(socket.AF_UNIX if is_path else socket.AF_INET, kind)
    sender.connect(address if is_path else parse_address(address))
    return sender


async def until(condition):
    async with asyncio.timeout(120):
        while not condition():
            await asyncio.sleep(0.001)


def keys(pipeline, stream):
    return {row.key for row in pipeline.engine.query(f"sample(100, {stream})").results}


async def test_a_datagrams_end_ends_its_line(listeners, pipeline):
    with connect(listeners.udp(ANY_PORT), socket.SOCK_DGRAM) as sender:
        for datagram in (b"s a", b"", b"s b\njunk\n", b"#" * 65_000 + b"\ns c"):
            sender.send(datagram)
        source = f"udp {bound_address(sender)}"
    await until(lambda: pipeline.accepted == 3)
    assert keys(pipeline, "s") == {"a", "b", "c"}
    assert [(reject.line, reject.source) for reject in pipeline.recent_rejects] == [(2, source)]


@pytest.mark.parametrize("transport", ["udp", "tcp", "upload"])
async def test_senders_give_way_before_anything_is_decoded(listeners, pipeline, transport):
    barrier = asyncio.Barrier(2)
    pipeline.give_way = barrier.wait
    if transport == "upload":
        uploads = Uploads(pipeline, RemarkLog(pipeline), UploadSizes())
        upload = asyncio.create_task(uploads.apply(b"s k\n", LineDecoder(0), "test", None))
    else:
        kind = socket.SOCK_DGRAM if transport == "udp" else socket.SOCK_STREAM
        with connect(getattr(listeners, transport)(ANY_PORT), kind) as sender:
            sender.send(b"s k\n")
    await until(lambda: barrier.n_waiting)
    assert pipeline.accepted == 0
    del pipeline.give_way
    await barrier.wait()
    await until(lambda: pipeline.accepted == 1)
    assert transport != "upload" or (await upload).accepted == 1


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts a socket's drops")
async def test_every_datagram_is_accepted_or_counted_as_dropped(listeners, pipeline):
    with connect(listeners.udp(ANY_PORT), socket.SOCK_DGRAM) as sender:
        listeners.source._datagrams[0].socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 20_000)
        for total in (500, 1000):
            for _ in range(500):
                sender.send(b"s k")
            await until(lambda sent=total: pipeline.accepted + pipeline.dropped_by_reason["kernel"] >= sent)
    assert pipeline.accepted + pipeline.dropped_by_reason["kernel"] == 1000
    assert 0 < pipeline.accepted < 1000
    assert any("dropped" in warning for warning in pipeline.engine.query("count(s)").warnings)


@pytest.mark.parametrize("transport", ["tcp", "unix"])
async def test_connections_interleave_and_a_clean_close_ends_a_line(listeners, pipeline, path, transport):
    address = listeners.tcp(ANY_PORT) if transport == "tcp" else listeners.unix(path)
    with connect(address) as first, connect(address) as second:
        first.sendall(b"s one\ns fir")
        second.sendall(b"s two\ns sec")
        await until(lambda: pipeline.accepted == 2)
        first.sendall(b"st")
        second.sendall(b"ond\n")
    await until(lambda: listeners.connections == 0)
    assert keys(pipeline, "s") == {"one", "two", "first", "second"}


async def test_a_connection_cut_mid_line_loses_only_that_line(listeners, pipeline):
    with connect(listeners.tcp(ANY_PORT)) as sender:
        sender.sendall(b"s whole\ns hal")
        await until(lambda: pipeline.accepted == 1)
        sender.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # Close by reset.
    await until(lambda: listeners.connections == 0)
    assert keys(pipeline, "s") == {"whole"}
    assert [(r.line, r.code, r.text) for r in pipeline.recent_rejects] == [(2, "cut_off", "s hal")]


async def test_a_frame_cut_short_loses_its_last_line(listeners, pipeline, path):
    listeners.statsd(f"unix:{path}")
    with connect(path) as sender:
        sender.sendall(struct.pack("<I", 40) + b"a:1|c\na:1|c")
    await until(lambda: pipeline.rejected_by_reason)
    assert (pipeline.accepted, pipeline.rejected_by_reason) == (1, {"cut_off": 1})


@pytest.mark.parametrize("transport", ["tcp", "statsd"])
@pytest.mark.parametrize("target", [b"/?token=secret", b"/" + b"x" * 70_000], ids=len)
async def test_a_web_page_cannot_write(listeners, pipeline, transport, target):
    with connect(getattr(listeners, transport)(ANY_PORT)) as browser:
        request = b"POST %b HTTP/1.1\r\nHost: localhost\r\n\r\ns k\na:1|c\n" % target
        await asyncio.to_thread(browser.sendall, request)
        await until(lambda: pipeline.rejected_by_reason["http_request"])
        assert (pipeline.accepted, listeners.connections) == (0, 0)
    assert "secret" not in pipeline.recent_rejects[-1].text


async def test_busy_connections_take_turns_with_the_loop_and_each_other(listeners, pipeline):
    address = listeners.tcp(ANY_PORT, turns=Turns(seconds=0, stream_bytes=400))
    with connect(address) as first, connect(address) as second:
        first.sendall(b"a k\n" * 5000)
        second.sendall(b"b k\n" * 5000)
        while pipeline.accepted < 2000:
            before = pipeline.accepted
            await asyncio.sleep(0)
            assert pipeline.accepted - before <= 100
        assert pipeline.engine.query("abs(count(a) - count(b))").results[0].value <= 100


async def test_a_sender_faster_than_the_daemon_is_held_back_and_loses_nothing(listeners, pipeline):
    with connect(listeners.tcp(ANY_PORT)) as sender:
        sender.setblocking(False)
        sent, line = 0, b"s " + b"k" * 97 + b"\n"
        with contextlib.suppress(BlockingIOError):
            while True:
                sent += sender.send((line * 1000)[sent % len(line) :])
        await until(lambda: pipeline.accepted >= sent // len(line))
        assert (pipeline.accepted, pipeline.rejected_by_reason) == (sent // len(line), {})


async def test_idle_connections_hold_little_memory(listeners, pipeline):
    count = min(2000, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 2 - 100)
    address = listeners.tcp(ANY_PORT)
    with contextlib.ExitStack() as senders:
        senders.enter_context(connect(address)).sendall(b"s k\n")
        await until(lambda: pipeline.accepted == 1)
        tracemalloc.start()
        senders.callback(tracemalloc.stop)
        for _ in range(count):
            senders.enter_context(connect(address)).sendall(b"# hello\ns unfinished")
            await asyncio.sleep(0)
        await until(lambda: listeners.connections == count + 1)
        assert tracemalloc.get_traced_memory()[0] < count * 3000


@pytest.mark.parametrize("in_bulk", [True, False])
async def test_flows_reach_their_decoder_with_their_senders(pipeline, in_bulk):
    received, bound = [], bind_network(ANY_PORT, socket.SOCK_DGRAM)

    async def take(datagrams, *_):
        received.extend((bytes(payload), sender) for payload, sender in datagrams)

    allowlist = Allowlist() if in_bulk else Allowlist([ipaddress.ip_network("127.0.0.0/8")])
    listener, address = SenderListener(bound, allowlist, "flows", take), bound_address(bound)
    with bound, connect(address, socket.SOCK_DGRAM) as first, connect(address, socket.SOCK_DGRAM) as second:
        sent = [(b"one", first), (b"", second), (b"x" * 65_000, first)]
        for payload, sender in sent:
            sender.send(payload)
        while len(received) < 3:
            await listener.read(pipeline)
        assert received == [(payload, sender.getsockname()) for payload, sender in sent]


async def test_closing_takes_in_what_has_arrived_and_removes_the_file(listeners, pipeline, path):
    with connect(listeners.udp(ANY_PORT), socket.SOCK_DGRAM) as udp, connect(listeners.unix(path)) as unix:
        udp.send(b"s datagram")
        unix.sendall(b"s stream\ns unfinished")
        await listeners.close()
    assert keys(pipeline, "s") == {"datagram", "stream"}
    assert not Path(path).exists()


@pytest.mark.parametrize("transport", ["udp", "tcp", "statsd", "unix"])
async def test_an_address_in_use_gives_one_clear_line(listeners, path, transport):
    address = getattr(listeners, transport)(path if transport == "unix" else ANY_PORT)
    with pytest.raises(SketchdError, match=rf"^cannot listen on .*{address}: the address is in use.*$"):
        getattr(listeners, transport)(address)


async def test_an_abandoned_socket_file_is_replaced_but_no_other_file(listeners, path):
    Path(path).write_text("precious")
    with pytest.raises(SketchdError, match="not a socket"):
        listeners.unix(path)
    assert Path(path).read_text() == "precious"
    with socket.socket(socket.AF_UNIX) as killed:
        killed.bind(f"{path}2")
    connect(listeners.unix(f"{path}2")).close()
