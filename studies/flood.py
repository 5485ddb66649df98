"""`python -m studies.flood FILE` writes the packet capture of docs/incident.md.

It has a quarter of an hour of each of five nights. On the last, time servers are turned on one host.
"""

import struct
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

LAST_NIGHT = 1_772_332_800  # 2026-03-01T02:40:00Z
MINUTES, ONSET_MINUTE = 15, 7

_PREFIXES = {0xC6336400: 400, 0xCB007100: 3000}
"""198.51.100.0/24 and 203.0.113.0/24, each with how many regular sources it has."""
_VICTIM, _SOURCES, _REFLECTORS = 0xC6336407, 0x0A000000, 28_500
_TCP, _UDP = 6, 17
_RAW_IP = 101

Packet = tuple[float, int, int, int, int, int, int]
"""Its time, its two addresses, its protocol, its two ports and its size."""


def packets(random: np.random.Generator) -> Iterator[Packet]:
    for start in range(LAST_NIGHT - 4 * 86_400, LAST_NIGHT + 1, 86_400):
        for prefix, regulars in _PREFIXES.items():
            for _ in range(round(regulars * MINUTES * 0.3 * random.lognormal(0, 0.1))):
                source, host, port = random.integers([0, 1, 1024], [regulars, 30, 65_536]).tolist()
                yield (
                    start + 60 * MINUTES * random.random(),
                    _SOURCES + source,
                    prefix + host,
                    _TCP,
                    port,
                    443,
                    900,
                )
    for source in range(1 << 16, (1 << 16) + _REFLECTORS):
        port = int(random.choice([123, 53, 11_211], p=[0.61, 0.3, 0.09]))
        for minute in range(ONSET_MINUTE, MINUTES, 4):
            time = LAST_NIGHT + 60 * (minute + random.random())
            yield time, _SOURCES + source, _VICTIM, _UDP, port, int(random.integers(1024, 65_536)), 468


def capture() -> bytes:
    frames = [struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65_535, _RAW_IP)]
    for time, source, destination, protocol, *ports, size in sorted(packets(np.random.default_rng(0))):
        headers = struct.pack(
            ">BBHIBBHIIHH16x", 0x45, 0, size, 0, 64, protocol, 0, source, destination, *ports
        )
        frames += [struct.pack("<IIII", int(time), int(time % 1 * 1e6), len(headers), size), headers]
    return b"".join(frames)


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(capture())
