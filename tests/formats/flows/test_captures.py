import io
import random
import struct

import dpkt
import pytest

from sketchd.formats.captures.pieces import CaptureSplitter
from tests.formats.flows import wire
from tests.formats.flows.decoding import EVERYTHING, INNER, read_capture
from tests.formats.flows.traffic import FLOW, FLOW_6, START, as_read, random_capture, random_packet
from tests.formats.flows.wire import ARP, LINKS, TUNNELS, Pcapng, ethernet, ip_packet, pcap

FRAME = ethernet(ip_packet(FLOW))


def dpkt_flow(frame):
    packet = dpkt.ethernet.Ethernet(frame).data
    size = packet.len if packet.v == 4 else 40 + packet.plen
    flow = {"src": packet.src, "dst": packet.dst, "protocol": packet.p, "packets": 1, "bytes": size}
    if isinstance(packet.data, dpkt.tcp.TCP | dpkt.udp.UDP):
        flow |= {"src_port": packet.data.sport, "dst_port": packet.data.dport}
    if isinstance(packet.data, dpkt.tcp.TCP):
        flow["tcp_flags"] = packet.data.flags
    return as_read(flow)


def times_of(outcome):
    return [update.time for update in outcome.updates]


@pytest.mark.parametrize("link", LINKS)
def test_every_link_type_gives_what_dpkt_reads_from_ethernet(link):
    rng = random.Random(link)
    packets = [random_packet(rng) for _ in range(150)]
    link_type, wrap = LINKS[link]
    outcome = read_capture(pcap([(START, wrap(packet)) for packet in packets], link=link_type), EVERYTHING)
    assert outcome.flows == [dpkt_flow(ethernet(packet)) for packet in packets]
    assert not outcome.rejects


@pytest.mark.parametrize("writer", [dpkt.pcap.Writer, dpkt.pcapng.Writer])
def test_files_that_dpkt_writes(writer):
    file = io.BytesIO()
    writer(file).writepkts([(1_700_000_000 + number / 4, FRAME) for number in range(5000)])
    assert times_of(read_capture(file.getvalue())) == [START + 250_000 * number for number in range(5000)]


@pytest.mark.parametrize("order", "<>")
def test_packets_keep_their_recorded_time(order):
    for nanoseconds in (False, True):
        assert times_of(read_capture(pcap([(START + 7, FRAME)], order=order, nanoseconds=nanoseconds))) == [
            START + 7
        ]
    ng = Pcapng(order)
    units = (
        ng.interface(),
        ng.interface(unit=9),
        ng.interface(unit=0x80 | 10),
        ng.interface(unit=3, offset=-60),
    )
    ticks = START + 1, 1000 * START + 2999, (1_700_000_000 << 10) + 512, START // 1000
    packets = [ng.packet(tick, FRAME, number) for number, tick in enumerate(ticks)]
    capture = b"".join([ng.section(), *units, *packets, ng.simple_packet(FRAME)])
    assert times_of(read_capture(capture)) == [START + 1, START + 2, START + 500_000, START - 60 * 10**6, -1]


@pytest.mark.parametrize(
    "packet",
    [
        ip_packet(FLOW, fragment_offset=100),
        ip_packet(FLOW_6, extensions=[(44, struct.pack(">HI", 100 << 3, 1))]),
        ip_packet(FLOW)[:22],
    ],
    ids=["ipv4 fragment", "ipv6 fragment", "cut inside tcp"],
)
def test_ports_are_never_read_from_what_is_not_a_transport_header(packet):
    (flow,) = read_capture(pcap([(START, ethernet(packet))]), EVERYTHING).flows
    assert flow.keys() == {"src", "dst", "protocol", "packets", "bytes"}


def test_bytes_are_the_ip_packets_own_whatever_was_captured():
    packet = ip_packet(FLOW, bytes(1000))
    offloaded = packet[:2] + bytes(2) + packet[4:]
    outcome = read_capture(
        pcap([(START, ethernet(packet)), (START, ethernet(offloaded))], snap=64), EVERYTHING
    )
    assert [flow["bytes"] for flow in outcome.flows] == [1040, 1040]


@pytest.mark.parametrize("tunnel", TUNNELS)
def test_a_tunnel_counts_by_its_outer_header_or_by_its_inner_one(tunnel):
    rng = random.Random(tunnel)
    packets = [random_packet(rng) for _ in range(20)]
    capture = pcap([(START, TUNNELS[tunnel](packet)) for packet in packets])
    shut, opened = read_capture(capture), read_capture(capture, EVERYTHING, settings=INNER)
    assert (shut.keys, shut.warns('tunnels = "inner"')) == (["10.9.9.1|10.9.9.2"] * 20, True)
    assert (opened.flows, opened.warnings) == ([dpkt_flow(ethernet(packet)) for packet in packets], set())


def test_a_few_tunnels_bring_no_hint():
    frames = TUNNELS["gre"](ip_packet(FLOW)), FRAME, wire.outer(17, bytes(30), 4789)
    outcome = read_capture(pcap([(START, frame) for frame in frames]))
    assert (len(outcome.updates), outcome.warnings) == (3, set())


def test_each_packet_of_an_aggregated_wifi_frame_counts():
    bodies = [wire.snap(ip_packet(FLOW | {"src": f"10.0.1.{host}"}, bytes(host))) for host in range(5)]
    subframes = b"".join(wire.padded(struct.pack(">12xH", len(body)) + body) for body in bodies)
    outcome = read_capture(pcap([(START, wire.wifi(subframes, kind=0x88, more=b"\x80\0"))], link=105))
    assert outcome.keys == [f"10.0.1.{host}|10.0.0.2" for host in range(5)]


@pytest.mark.parametrize(
    ("link", "frame", "cause"),
    [
        (1, ARP, "not_ip"),
        (1, wire.mpls(b"\x45" + ARP[1:]), "not_ip"),
        (1, wire.mpls(b"\x45" * 60), "unknown_protocol"),
        (1, wire.tagged(0x1234, 40, b""), "unknown_protocol"),
        (1, wire.tagged(0x88E5, 0, b"\x0c" + bytes(40)), "encrypted"),
        (105, wire.wifi(bytes(40), kind=0x80), "not_ip"),
        (105, wire.wifi(b"\x5a" * 60, flags=0x41), "encrypted"),
        (127, wire.radiotap(wire.wifi(wire.snap(ip_packet(FLOW))), flags=0x40), "bad_checksum"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_frame_without_readable_ip_is_counted_by_its_cause(link, frame, cause):
    outcome = read_capture(pcap([(START, frame)], link=link))
    assert (outcome, outcome.skipped) == (([], {}), {cause: 1})


NG = Pcapng()


@pytest.mark.parametrize(
    ("block", "rejects"),
    [
        (NG.packet(START, ARP), {}),
        (NG.packet(START, FRAME[:33]), {"bad_packet": 1}),
        (NG.packet(START, b""), {"bad_packet": 1}),
        (NG.packet(START, FRAME[:14] + b"\x44" + FRAME[15:]), {"bad_packet": 1}),
        (NG.packet(START, FRAME[:14] + b"\x65" + FRAME[15:]), {"bad_packet": 1}),
        (NG.packet(START, FRAME, interface=1), {"unknown_link_type": 1}),
        (NG.packet(START, FRAME, interface=2), {"bad_packet": 1}),
        (NG.block(6, struct.pack("<5I", 0, 0, 0, 999, 999) + FRAME), {"bad_packet": 1}),
        (NG.block(6, b""), {"bad_packet": 1}),
    ],
)
def test_a_bad_packet_is_counted_and_its_neighbours_stand(block, rejects):
    good = NG.packet(START, FRAME)
    outcome = read_capture(NG.section() + NG.interface() + NG.interface(link=147) + good + block + good)
    assert (len(outcome.updates), outcome.rejects) == (2, rejects)


@pytest.mark.parametrize("ticks", [1000 * START, (1 << 64) - 1])
def test_a_packet_with_an_impossible_time_is_dated_before_every_window(ticks):
    capture = NG.section() + NG.interface() + NG.packet(ticks, FRAME) + NG.packet(START, FRAME)
    outcome = read_capture(capture)
    assert (times_of(outcome), outcome.rejects) == ([0, START], {})
    assert outcome.warns("impossible or future time")
    assert [piece.time for piece in CaptureSplitter(span=1.0).feed(capture)] == [START / 10**6]


@pytest.mark.parametrize(
    ("capture", "packets", "warning"),
    [
        (pcap([(START, FRAME)] * 3)[:-1], 2, "cut off inside a packet, after 233 bytes"),
        (pcap([])[:20], 0, "cut off inside its header"),
        (pcap([(START, FRAME)]) + b"\xff" * 99, 1, "damaged at byte 94: a packet claims 4294967295 bytes"),
        (
            NG.section() + NG.interface() + NG.packet(0, FRAME) + NG.packet(0, FRAME)[:-1] + b"x",
            1,
            "lengths differ",
        ),
        (NG.section() + NG.interface(unit=100), 0, "impossible unit"),
        (NG.section() + NG.interface() * 9000, 0, "headers take more than"),
        (b"src 192.0.2.7\n", 0, "not a pcap or pcapng capture"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_broken_capture_gives_what_it_holds_and_says_why(capture, packets, warning):
    outcome = read_capture(capture)
    assert (len(outcome.updates), outcome.rejects) == (packets, {"bad_capture": 1})
    splitter = CaptureSplitter()
    assert sum(piece.packets for piece in splitter.feed(capture)) == packets
    assert warning in splitter.finish()


@pytest.mark.parametrize("seed", range(12))
def test_neither_chunks_nor_pieces_change_the_updates(seed):
    rng = random.Random(seed)
    capture = random_capture(rng)
    whole = read_capture(capture)
    assert len(whole.updates) > 25
    for chunk in (7, 100, 1500):
        assert read_capture(capture, chunk=chunk) == whole
        splitter = CaptureSplitter(span=rng.choice([None, 1.0]))
        pieces = [
            piece for at in range(0, len(capture), chunk) for piece in splitter.feed(capture[at : at + chunk])
        ]
        assert [update for piece in pieces for update in read_capture(piece.body).updates] == whole.updates
        assert (sum(piece.packets for piece in pieces), splitter.finish()) == (40, None)
        assert not any(b"secret" in piece.body for piece in pieces)


def test_paced_pieces_span_no_more_than_asked():
    offsets = [0, 0.25, 0.5, 0.1, 9, 9.25]
    records = pcap([(START + int(offset * 10**6), FRAME) for offset in offsets])
    blocks = [NG.packet(int(offset * 1000), FRAME) for offset in offsets]
    for capture in (records, b"".join([NG.section(), NG.interface(unit=3, offset=1_700_000_000), *blocks])):
        pieces = CaptureSplitter(span=0.5).feed(capture)
        assert [(piece.time - 1_700_000_000, piece.packets) for piece in pieces] == [(0, 2), (0.5, 2), (9, 2)]
