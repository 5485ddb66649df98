"""NetFlow, IPFIX and sFlow. An input is several datagrams, so that templates outlive their own."""

from tests.formats.flows.decoding import Collector
from tests.formats.flows.test_damage import MAPPINGS, random_datagrams

_BETWEEN = b"<next>"


def seeds(rng):
    for _ in range(5):
        datagrams = list(random_datagrams(rng))
        yield from datagrams
        yield _BETWEEN.join(rng.sample(datagrams, 2))


def check(data):
    collector = Collector(MAPPINGS)
    for second, datagram in enumerate(data.split(_BETWEEN)):
        collector.receive(datagram, now=second)
    collector.decoder.expire(1e6)
