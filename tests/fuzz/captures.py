"""pcap and pcapng: the daemon's decoder and the sender's splitter must find the same packets."""

from sketchd.formats.captures.pieces import CaptureSplitter
from tests.formats.flows import wire
from tests.formats.flows.decoding import INNER, read_capture
from tests.formats.flows.test_damage import MAPPINGS
from tests.formats.flows.traffic import START, random_capture, random_packet


def seeds(rng):
    yield from (random_capture(rng)[:600] for _ in range(20))
    for link, wrap in [*wire.LINKS.values(), *((1, wrap) for wrap in wire.TUNNELS.values())]:
        yield wire.pcap([(START, wrap(random_packet(rng))[:220])], link=link)


def check(data):
    direct = read_capture(data, MAPPINGS, chunk=300)
    splitter = CaptureSplitter(span=1.0)
    sent = [update for piece in splitter.feed(data) for update in read_capture(piece.body, MAPPINGS).updates]
    splitter.finish()
    assert sent == direct.updates
    read_capture(data, MAPPINGS, settings=INNER)
