"""Builds datagrams, frames and captures. A flow is a dict of the fields that mappings name."""

import struct
from ipaddress import ip_address

NETFLOW_9, IPFIX = 9, 10
VARIABLE = 0xFFFF
ELEMENTS = {
    "bytes": 1,
    "packets": 2,
    "protocol": 4,
    "tcp_flags": 6,
    "src_port": 7,
    "in_if": 10,
    "dst_port": 11,
    "out_if": 14,
    "src_as": 16,
    "dst_as": 17,
}
ARP = bytes(12) + b"\x08\x06" + bytes(28)
IPV4_PAIR = [(8, 4), (12, 4)]
IPV6_PAIR = [(27, 16), (28, 16)]


def packed(address):
    return ip_address(address).packed


def padded(data):
    return data + bytes(-len(data) % 4)


def netflow_5(flows, sampling=0):
    numbers = ("in_if", "out_if", "packets", "bytes", "src_port", "dst_port", "tcp_flags", "protocol")
    records = [
        packed(flow["src"])
        + packed(flow["dst"])
        + struct.pack(">4xHHII8xHHxBBxHH4x", *(flow.get(name, 0) for name in (*numbers, "src_as", "dst_as")))
        for flow in flows
    ]
    return struct.pack(">HH18xH", 5, len(flows), sampling) + b"".join(records)


def message(version, *sets, domain=0, sequence=0, time=0):
    body = b"".join(sets)
    if version == NETFLOW_9:
        return struct.pack(">HH4xIII", version, len(sets), time, sequence, domain) + body
    return struct.pack(">HHIII", version, 16 + len(body), time, sequence, domain) + body


def flow_set(set_id, body):
    return struct.pack(">HH", set_id, 4 + len(body)) + body


def field_list(fields):
    """A field is (element, length), or (element, length, enterprise)."""
    return b"".join(
        struct.pack(">HHI", element | 0x8000, length, *vendor)
        if vendor
        else struct.pack(">HH", element, length)
        for element, length, *vendor in fields
    )


def template_set(version, template_id, fields):
    body = struct.pack(">HH", template_id, len(fields)) + field_list(fields)
    return flow_set(0 if version == NETFLOW_9 else 2, body)


def options_template_set(version, template_id, scopes, fields):
    if version == NETFLOW_9:
        set_id, sizes = 1, (4 * len(scopes), 4 * len(fields))
    else:
        set_id, sizes = 3, (len(scopes) + len(fields), len(scopes))
    return flow_set(set_id, padded(struct.pack(">HHH", template_id, *sizes) + field_list(scopes + fields)))


def record(fields, values):
    """Each value is a number, an address or bytes."""
    parts = []
    for (_, length, *_), value in zip(fields, values, strict=True):
        if length == VARIABLE:
            parts.append(bytes([len(value)]) if len(value) < 255 else struct.pack(">BH", 255, len(value)))
        if isinstance(value, int):
            parts.append(value.to_bytes(length, "big"))
        else:
            parts.append(packed(value) if isinstance(value, str) else value)
    return b"".join(parts)


def data_set(template_id, fields, *rows):
    return flow_set(template_id, b"".join(record(fields, row) for row in rows))


def export(version, fields, *rows, template_id=256, **header):
    """A template and its records."""
    sets = template_set(version, template_id, fields), data_set(template_id, fields, *rows)
    return message(version, *sets, **header)


def options(version, scopes, fields, *rows, **header):
    sets = options_template_set(version, 300, scopes, fields), data_set(300, scopes + fields, *rows)
    return message(version, *sets, **header)


def sflow(*samples, agent="192.0.2.250"):
    address = packed(agent)
    head = struct.pack(">II", 5, 1 if len(address) == 4 else 2) + address
    return head + struct.pack(">12xI", len(samples)) + b"".join(samples)


def sflow_item(kind, body):
    return struct.pack(">II", kind, len(padded(body))) + padded(body)


def flow_sample(*records, rate=1, in_if=1, out_if=2, expanded=False):
    layout = ">12xI12xI4xII" if expanded else ">8xI8xIII"
    head = struct.pack(layout, rate, in_if, out_if, len(records))
    return sflow_item(3 if expanded else 1, head + b"".join(records))


def raw_header(frame, protocol=1):
    return sflow_item(1, struct.pack(">IIII", protocol, len(frame) + 4, 4, len(frame[:128])) + frame[:128])


def ip_data(flow, size):
    addresses = packed(flow["src"]) + packed(flow["dst"])
    rest = struct.pack(">3I4x", flow["src_port"], flow["dst_port"], flow["tcp_flags"])
    return sflow_item(
        3 if len(addresses) == 8 else 4, struct.pack(">II", size, flow["protocol"]) + addresses + rest
    )


def gateway(own_as, src_as, path):
    segments = b"".join(struct.pack(f">II{len(hops)}I", 2, len(hops), *hops) for hops in path)
    return sflow_item(1003, struct.pack(">I4xII4xI", 1, own_as, src_as, len(path)) + segments + bytes(8))


def ip_packet(flow, payload=b"", *, options=b"", extensions=(), fragment_offset=0):
    """`extensions` are IPv6 headers, as their type and what follows their first two bytes."""
    protocol, ports = flow.get("protocol", 17), (flow.get("src_port", 1), flow.get("dst_port", 2))
    if protocol == 6:
        payload = struct.pack(">HH8xBB6x", *ports, 5 << 4, flow.get("tcp_flags", 0)) + payload
    elif protocol == 17:
        payload = struct.pack(">HHH2x", *ports, 8 + len(payload)) + payload
    addresses = packed(flow["src"]) + packed(flow["dst"])
    if len(addresses) == 8:
        size = 20 + len(options)
        head = struct.pack(
            ">BxH2xHBB2x", 0x40 | size // 4, size + len(payload), fragment_offset, 64, protocol
        )
        return head + addresses + options + payload
    for kind, rest in reversed(extensions):
        payload, protocol = bytes([protocol, len(rest) // 8]) + rest + payload, kind
    return struct.pack(">IHBB", 6 << 28, len(payload), protocol, 64) + addresses + payload


def ether_type(packet):
    return b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd"


def ethernet(packet, tags=()):
    return bytes(12) + b"".join(struct.pack(">HH", tag, 7) for tag in tags) + ether_type(packet) + packet


def pppoe(packet):
    return bytes(12) + struct.pack(">HBxHHx", 0x8864, 0x11, 1, len(packet) + 2) + ppp(packet)


def snap(packet):
    return b"\xaa\xaa\x03\0\0\0" + ether_type(packet) + packet


def tagged(tag, size, inside):
    return bytes(12) + struct.pack(">H", tag) + bytes(size) + inside


def mpls(inside):
    return bytes(12) + struct.pack(">HII", 0x8847, 16 << 12, 17 << 12 | 256) + inside


def wifi(body, *, kind=0x08, flags=0x01, more=b""):
    """`more` is what the control bits add to the header."""
    return bytes([kind, flags]) + bytes(22) + more + body


def radiotap(frame, flags=0):
    """With a second word of presence bits, a time and flags."""
    return struct.pack("<2xHII4x8xBx", 26, 0x80000003, 0, flags) + frame


def nflog(packet, order):
    prefix, payload = (
        struct.pack(f"{order}HH5s3x", 9, 10, b"drop"),
        struct.pack(f"{order}HH", 4 + len(packet), 9),
    )
    return b"\x02\0\0\x07" + prefix + payload + padded(packet)


def ppp(packet):
    return (b"\x21" if packet[0] >> 4 == 4 else b"\x57") + packet


LINKS = {
    "ethernet": (1, ethernet),
    "ethernet with a checksum length in the link field": (
        0x24000001,
        lambda packet: ethernet(packet) + bytes(4),
    ),
    "two vlan tags": (1, lambda packet: ethernet(packet, [0x88A8, 0x8100])),
    "pppoe": (1, pppoe),
    "mpls": (1, mpls),
    "pseudowire": (1, lambda packet: mpls(ethernet(packet))),
    "pseudowire with a control word": (1, lambda packet: mpls(bytes(4) + ethernet(packet, [0x8100]))),
    "pseudowire to a MAC that starts as IPv4": (1, lambda packet: mpls(b"\x45" + ethernet(packet)[1:])),
    "pseudowire to a MAC that starts as IPv6": (
        1,
        lambda packet: mpls(b"\x60" + ethernet(packet, [0x8100])[1:]),
    ),
    "vn-tag": (1, lambda packet: tagged(0x8926, 4, ethernet(packet, [0x8100])[12:])),
    "e-tag": (1, lambda packet: tagged(0x893F, 6, ethernet(packet)[12:])),
    "macsec in the clear": (1, lambda packet: tagged(0x88E5, 6, ethernet(packet)[12:])),
    "fabricpath": (1, lambda packet: tagged(0x8903, 2, ethernet(packet))),
    "backbone bridge": (1, lambda packet: tagged(0x88E7, 4, ethernet(packet, [0x88A8]))),
    "trill": (1, lambda packet: tagged(0x22F3, 6, ethernet(packet))),
    "nsh": (1, lambda packet: tagged(0x894F, 0, b"\0\x02\x02\x03" + bytes(4) + ethernet(packet))),
    "wifi": (105, lambda packet: wifi(snap(packet))),
    "wifi bridge": (127, lambda packet: radiotap(wifi(snap(packet), kind=0x88, flags=0x83, more=bytes(12)))),
    "wifi after prism": (119, lambda packet: bytes(144) + wifi(snap(packet))),
    "ppi": (192, lambda packet: struct.pack("<2xHI", 8, 105) + wifi(snap(packet))),
    "nflog": (239, lambda packet: nflog(packet, "<")),
    "nflog, big-endian": (239, lambda packet: nflog(packet, ">")),
    "pflog": (117, lambda packet: b"\x3d" + bytes(63) + packet),
    "ppp": (9, lambda packet: b"\xff\x03\0" + ppp(packet)),
    "compressed ppp": (9, ppp),
    "cisco hdlc": (104, lambda packet: b"\x0f\0" + ether_type(packet) + packet),
    "llc": (1, lambda packet: bytes(12) + b"\x01\x00" + snap(packet)),
    "loopback": (0, lambda packet: b"\x02\0\0\0" + packet),
    "cooked": (113, lambda packet: bytes(14) + ether_type(packet) + packet),
    "cooked 2": (276, lambda packet: ether_type(packet) + bytes(18) + packet),
} | {f"raw {link}": (link, bytes) for link in (12, 14, 101, 228, 229)}


def outer(protocol, payload, port=2):
    flow = {"src": "10.9.9.1", "dst": "10.9.9.2", "protocol": protocol, "dst_port": port}
    return ethernet(ip_packet(flow, payload))


TUNNELS = {
    "ip in ip": lambda packet: outer(4 if packet[0] >> 4 == 4 else 41, packet),
    "gre": lambda packet: outer(47, bytes(2) + ether_type(packet) + packet),
    "gre with all options": lambda packet: outer(47, b"\xb0\0\x65\x58" + bytes(12) + ethernet(packet)),
    "erspan 1": lambda packet: outer(47, b"\0\0\x88\xbe" + ethernet(packet)),
    "erspan 2": lambda packet: outer(47, b"\x10\0\x88\xbe" + bytes(12) + ethernet(packet)),
    "erspan 3": lambda packet: outer(47, b"\x10\0\x22\xeb" + bytes(15) + b"\1" + bytes(8) + ethernet(packet)),
    "vxlan": lambda packet: outer(17, b"\x08" + bytes(7) + ethernet(packet), 4789),
    "geneve": lambda packet: outer(17, b"\x01\0\x65\x58" + bytes(8) + ethernet(packet), 6081),
    "vxlan in erspan": lambda packet: outer(47, b"\0\0\x88\xbe" + TUNNELS["vxlan"](packet)),
}


def pcap(packets, *, link=1, order="<", nanoseconds=False, snap=1 << 18):
    """Each packet is its time in microseconds, and its frame."""
    parts = [struct.pack(f"{order}IHH8xII", 0xA1B23C4D if nanoseconds else 0xA1B2C3D4, 2, 4, snap, link)]
    for micros, frame in packets:
        seconds, fraction = divmod(micros, 10**6)
        sizes = len(frame[:snap]), len(frame)
        parts += (
            struct.pack(f"{order}4I", seconds, fraction * (1000 if nanoseconds else 1), *sizes),
            frame[:snap],
        )
    return b"".join(parts)


class Pcapng:
    """The blocks of a section in one byte order."""

    def __init__(self, order="<"):
        self.order = order

    def block(self, kind, body):
        size = struct.pack(f"{self.order}I", 12 + len(padded(body)))
        return struct.pack(f"{self.order}I", kind) + size + padded(body) + size

    def section(self):
        return self.block(0x0A0D0D0A, struct.pack(f"{self.order}IHHq", 0x1A2B3C4D, 1, 0, -1))

    def interface(self, link=1, *, unit=None, offset=None, snap=0):
        body = struct.pack(f"{self.order}H2xI", link, snap) + struct.pack(f"{self.order}HH3sx", 2, 3, b"en0")
        if unit is not None:
            body += struct.pack(f"{self.order}HHB3x", 9, 1, unit)
        if offset is not None:
            body += struct.pack(f"{self.order}HHq", 14, 8, offset)
        return self.block(1, body + bytes(4))

    def packet(self, ticks, frame, interface=0, *, obsolete=False):
        head = struct.pack(self.order + ("HH" if obsolete else "I"), interface, *([3] if obsolete else []))
        rest = struct.pack(f"{self.order}4I", *divmod(ticks, 1 << 32), len(frame), len(frame))
        return self.block(2 if obsolete else 6, head + rest + frame)

    def simple_packet(self, frame):
        return self.block(3, struct.pack(f"{self.order}I", len(frame)) + frame)
