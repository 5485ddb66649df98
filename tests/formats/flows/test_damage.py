"""Cut and corrupt every format. A burst's buffer ends with its last byte, so a stray read raises."""

import os
import random
import struct
import subprocess
import sys
from collections import Counter

import pytest

from sketchd.formats.captures.pieces import CaptureSplitter
from sketchd.native.jit import COMPILED
from tests.bounds import bounds_checked
from tests.formats.flows import wire
from tests.formats.flows.decoding import INNER, Collector, read_capture
from tests.formats.flows.traffic import START, random_capture, random_export, random_flow, random_packet

SEEDS = range(20 if COMPILED else 2)
MAPPINGS = [
    {
        "stream": "a",
        "key": ["src", "dst/24/48", "protocol"],
        "group": ["src_port", "src_as"],
        "weight": "bytes",
        "fields": {"n" * 32: "src/32/128", "all": ["src", "dst"] * 3, "out": "out_if"},
    },
    {"stream": "b", "key": "dst", "labels": {"port": "in_if"}, "where": {"src": ["0.0.0.0/1", "::/1"]}},
    {"stream": "c", "key": "tcp_flags", "where": {"dst_port": "1-500"}, "weight": "packets"},
]


def corrupt(rng, original):
    """Lengths and counts are what parsers trust, so favour the values that break them."""
    data = bytearray(original)
    for _ in range(rng.randint(1, 4)):
        at, size = rng.randrange(rng.choice([len(data), min(len(data), 100)])), rng.choice([1, 2, 4])
        small = rng.randrange(64).to_bytes(size, rng.choice(["big", "little"]))
        patch = rng.choice([bytes(size), b"\xff" * size, small, rng.randbytes(size)])
        data[at : at + rng.choice([size, size, size, 0, 2 * size])] = patch
    return bytes(data[: rng.choice([None, None, rng.randrange(len(data))])])


def random_datagrams(rng):
    yield wire.netflow_5([random_flow(rng, 4) for _ in range(3)], sampling=10)
    for version in (wire.NETFLOW_9, wire.IPFIX):
        scope, stating = [(1, 4)], [(48, 2), (84, wire.VARIABLE), (305, 4), (306, 4)]
        rates = wire.data_set(300, scope + stating, [1, 2, b"sampler", 1, 9])
        template, data, _ = random_export(rng, version, 3)
        yield wire.message(
            version, wire.options_template_set(version, 300, scope, stating), rates, template, data
        )
    yield wire.export(wire.IPFIX, [(312, 2), (315, wire.VARIABLE)], [300, wire.ethernet(random_packet(rng))])
    firewall = [*wire.IPV4_PAIR, (148, 4), (233, 1), (231, 8), (232, 4), (311, 8)]
    events = (["10.0.0.1", "10.0.0.2", 7, event, 60, 900, struct.pack(">d", 0.25)] for event in (1, 5, 2))
    yield wire.export(wire.NETFLOW_9, firewall, *events)
    header = wire.raw_header(wire.ethernet(random_packet(rng), [0x8100]))
    yield wire.sflow(
        wire.flow_sample(wire.ip_data(random_flow(rng), 99), expanded=True),
        wire.sflow_item(2, bytes(20)),
        wire.flow_sample(*rng.sample([header, wire.gateway(1, 2, [[3, 4], [5]])], 2), rate=64),
        agent=rng.choice(["192.0.2.9", "2001:db8::9"]),
    )


def damage_datagrams(rng):
    for datagram in random_datagrams(rng):
        whole = Collector().receive(datagram)
        assert whole.updates
        for length in rng.sample(range(len(datagram)), 50):
            cut = Collector().receive(datagram[:length])
            assert cut.updates == whole.updates[: len(cut.updates)], "a cut invented a record"
        collector = Collector(MAPPINGS)
        for second in range(100):
            collector.receive(corrupt(rng, datagram), now=second)
        afterwards = collector.receive(datagram, sender=("192.0.2.200", 1), now=99)
        assert afterwards == Collector(MAPPINGS).receive(datagram, sender=("192.0.2.200", 1))


def damage_frames(rng):
    for link, wrap in [*wire.LINKS.values(), *((1, wrap) for wrap in wire.TUNNELS.values())]:
        frame = wrap(random_packet(rng))
        (key,) = read_capture(wire.pcap([(START, frame)], link=link), settings=INNER).keys
        (outer_key,) = read_capture(wire.pcap([(START, frame)], link=link)).keys
        for length in rng.sample(range(min(len(frame), 220)), 10):
            cut = read_capture(wire.pcap([(START, frame)], link=link, snap=length), settings=INNER)
            assert cut.keys in ([], [key], [outer_key]), "a cut invented a record"
            assert len(cut.keys) + cut.rejects.total() + cut.skipped.total() == 1, "a frame went uncounted"
            read_capture(wire.pcap([(START, corrupt(rng, frame[:220]))], link=link), MAPPINGS, settings=INNER)


def damage_captures(rng):
    capture = random_capture(rng)
    whole = read_capture(capture).updates
    for _ in range(10):
        cut = read_capture(capture[: rng.randrange(len(capture))]).updates
        assert cut == whole[: len(cut)], "a cut invented a record"
    for _ in range(30):
        damaged = corrupt(rng, capture[: rng.choice([400, None])])
        direct = read_capture(damaged, MAPPINGS, chunk=rng.choice([300, None]))
        splitter = CaptureSplitter(span=rng.choice([None, 1.0]))
        sent = [read_capture(piece.body, MAPPINGS) for piece in splitter.feed(damaged)]
        warned = Counter(bad_capture=splitter.finish() is not None)
        assert [update for outcome in sent for update in outcome.updates] == direct.updates
        assert sum((outcome.rejects for outcome in sent), +warned) == direct.rejects


def damage_everything():
    for seed in SEEDS:
        print("seed", seed)
        for damage in (damage_datagrams, damage_frames, damage_captures):
            damage(random.Random(seed))


@pytest.mark.long
@bounds_checked
def test_damage_causes_no_crash_hang_or_stray_read():
    damage_everything()


def test_the_same_holds_without_the_jit():
    program = "from tests.formats.flows.test_damage import damage_everything; damage_everything()"
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1", "PYTHONPATH": os.pathsep.join(sys.path)}
    subprocess.run([sys.executable, "-W", "error", "-c", program], env=environment, check=True, timeout=300)
