import asyncio
import random
import socket
import sys
from types import SimpleNamespace

import pytest

from sketchd.ingest.sources.listeners import datagrams
from sketchd.ingest.sources.listeners.bulk import SLOTS, BulkReader
from sketchd.ingest.sources.listeners.slices import Turns

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="recvmmsg is Linux's")


@pytest.fixture
def sockets():
    """A pair, since a datagram has then arrived by the time that `send` returns."""
    bound, sender = socket.socketpair(type=socket.SOCK_DGRAM)
    with bound, sender:
        sender.setblocking(False)
        yield bound, sender


def read(reader, enough=1 << 30, most=10_000):
    return [bytes(datagram) for datagram in reader.datagrams(enough, most)]


def test_datagrams_come_whole_and_in_order(sockets):
    (bound, sender), rng = sockets, random.Random(0)
    sent = [rng.randbytes(size) for size in [65_507, 0, *rng.choices(range(50), k=SLOTS + 5)]]
    reader = BulkReader(bound)
    for datagram in sent:
        sender.send(datagram)

    assert read(reader) == sent
    assert read(reader) == []


def test_a_turn_ends_at_enough_bytes_or_datagrams_and_leaves_the_rest(sockets):
    bound, sender = sockets
    sent, reader = [bytes([number]) * 100 for number in range(40)], BulkReader(bound)
    for datagram in sent:
        sender.send(datagram)

    assert [read(reader, enough=950), read(reader, most=7), read(reader)] == [
        sent[:10],
        sent[10:17],
        sent[17:],
    ]


def test_large_datagrams_after_small_ones_do_not_overrun_the_listener(sockets, monkeypatch):
    monkeypatch.setattr(BulkReader, "suits", lambda _: True)
    (bound, sender), taken = sockets, []
    sent = [b"x", *(bytes([65 + number]) * 1400 for number in range(20))]
    decoder = SimpleNamespace(fork=lambda: decoder, decode_whole=lambda data: data.tobytes())

    async def submit(text, _):
        taken.append(text)

    turns = Turns(datagram_bytes=2048, largest_datagram=1500)
    listener = datagrams.TextListener(bound, SimpleNamespace(checks_senders=False), "udp", decoder, turns)
    for datagram in sent:
        sender.send(datagram)
    asyncio.run(listener.read(SimpleNamespace(submit=submit, dropped=lambda *_: None)))
    assert b"".join(taken) == b"\n".join([*sent, b""])
