"""Random flows, and what they should come out as."""

import socket
from ipaddress import ip_address

from tests.formats.flows import wire

START = 1_700_000_000 * 10**6
FLOW = {"src": "10.0.0.1", "dst": "10.0.0.2", "protocol": 6, "src_port": 5, "dst_port": 443, "tcp_flags": 2}
FLOW_6 = FLOW | {"src": "2001:db8::1", "dst": "2001:db8::2"}
PROTOCOL_NAMES = {1: "icmp", 6: "tcp", 17: "udp", 58: "icmpv6"}


def random_address(rng, version):
    if version == 4:
        return str(
            ip_address(bytes(rng.choice([0, 7, 10, 99, 100, 255, rng.randrange(256)]) for _ in range(4)))
        )
    if rng.random() < 0.1:
        return f"::ffff:{random_address(rng, 4)}"
    groups = [rng.choice([0, 0, 0, 1, 0xAB, 0xFFFF, rng.randrange(1 << 16)]) for _ in range(8)]
    return ":".join(f"{group:x}" for group in groups)


def random_flow(rng, version=None):
    version = version or rng.choice([4, 6])
    return {
        "src": random_address(rng, version),
        "dst": random_address(rng, version),
        "src_port": rng.randrange(1 << 16),
        "dst_port": rng.choice([0, 22, 53, 443, 65535]),
        "protocol": rng.choice([1, 6, 6, 17, 17, 253]),
        "tcp_flags": rng.choice([0, 2, 16, 18, 194]),
        "src_as": rng.choice([0, 64500, 65535]),
        "dst_as": rng.randrange(1 << 16),
        "in_if": rng.randrange(4),
        "out_if": rng.randrange(1000),
        "packets": rng.randrange(1, 100),
        "bytes": rng.randrange(1, 1 << 31),
    }


def canonical(address):
    """Python before 3.13 writes an IPv4-mapped address in hexadecimal, and libc as RFC 5952 asks."""
    parsed = ip_address(address)
    return (
        socket.inet_ntop(socket.AF_INET6, parsed.packed)
        if getattr(parsed, "ipv4_mapped", None)
        else str(parsed)
    )


def field_text(name, value):
    if name in ("src", "dst"):
        return canonical(value)
    return PROTOCOL_NAMES.get(value, str(value)) if name == "protocol" else str(value)


def as_read(flow, rate=1):
    """What `Outcome.flows` should show."""
    return {
        name: value * rate if name in ("packets", "bytes") else field_text(name, value)
        for name, value in flow.items()
    }


def random_export(rng, version, flow_count, template_id=256):
    """A template set in a random order, with fields to skip; a data set; and the flows in it."""
    ip_version = rng.choice([4, 6])
    names = rng.sample(list(wire.ELEMENTS), rng.randint(0, len(wire.ELEMENTS)))
    columns = list(zip(("src", "dst"), wire.IPV4_PAIR if ip_version == 4 else wire.IPV6_PAIR, strict=True))
    for name in names:
        lengths = {"bytes": [4, 8], "packets": [1, 3, 8], "protocol": [1], "tcp_flags": [1, 2]}.get(
            name, [2, 4]
        )
        columns.append((name, (wire.ELEMENTS[name], rng.choice(lengths))))
    skipped = [(96, wire.VARIABLE), (152, 8), (56, 6), (210, 0)]
    if version == wire.IPFIX:
        skipped += [(8, 4, 9), (12, wire.VARIABLE, 29305)]
    columns += [(None, rng.choice(skipped)) for _ in range(rng.randrange(5))]
    rng.shuffle(columns)
    flows = [random_flow(rng, ip_version) for _ in range(flow_count)]
    flows = [{name: flow[name] for name, _ in columns if name} for flow in flows]
    fields = [field for _, field in columns]

    def filler(length):
        return rng.randbytes(rng.choice([0, 3, 254, 255, 300]) if length == wire.VARIABLE else length)

    rows = [[flow[name] if name else filler(field[1]) for name, field in columns] for flow in flows]
    body = b"".join(wire.record(fields, row) for row in rows) + rng.randbytes(rng.randrange(4))
    return wire.template_set(version, template_id, fields), wire.flow_set(template_id, body), flows


def random_packet(rng):
    flow = random_flow(rng)
    extensions = rng.choice([(), (), [(0, bytes(6))], [(60, bytes(14)), (43, bytes(6))]])
    return wire.ip_packet(
        flow, bytes(rng.randrange(8, 200)), options=b"\1" * rng.choice([0, 8]), extensions=extensions
    )


def random_capture(rng):
    """pcap in either byte order, or pcapng in several sections."""
    frames = [rng.choice([wire.ARP, *[wire.ethernet(random_packet(rng))] * 9]) for _ in range(40)]
    if rng.random() < 0.5:
        packets = [(START + 250_000 * number, frame) for number, frame in enumerate(frames)]
        return wire.pcap(packets, order=rng.choice("<>"), nanoseconds=rng.random() < 0.5)
    blocks = []
    for number, frame in enumerate(frames):
        if number % 15 == 0:
            ng = wire.Pcapng(rng.choice("<>"))
            blocks += ng.section(), ng.interface(), ng.interface(unit=9)
        if number % 7 == 0:
            blocks.append(ng.interface(link=101))
        micros = START + 250_000 * number
        packets = ng.packet(micros, frame), ng.packet(1000 * micros, frame, 1, obsolete=True)
        blocks += (
            rng.choice([*packets, ng.simple_packet(frame)]),
            rng.choice([b"", b"", ng.block(10, b"secret")]),
        )
    return b"".join(blocks)
