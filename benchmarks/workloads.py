"""The kinds of line that the ingest benchmarks send, all to the stream `bench`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import xxhash

LABELLED_SERIES = 1000
GROUPS = 10_000
SECONDS_COVERED = 10
DESTINATIONS = 5000
SERVICES = [("tcp", 443), ("tcp", 80), ("tcp", 22), ("tcp", 8080), ("udp", 53), ("udp", 443), ("udp", 123)]


@dataclass(frozen=True)
class Workload:
    name: str
    line: Callable[[int, Sequence[str], float], str]
    """From the line's index, all the keys, and the time."""
    present: float = 1.0
    """`distinct` and `count` afterwards, as a share of the lines sent."""
    statsd: bool = False
    fields: tuple[str, ...] = ()
    """What the stream must declare."""

    def payload(self, keys: Sequence[str], now: float) -> bytes:
        return "".join([f"{self.line(index, keys, now)}\n" for index in range(len(keys))]).encode()


def _with_deletions(index: int, keys: Sequence[str], _: float) -> str:
    """Every fourth line deletes a key that came much earlier."""
    return f"bench {keys[index // 4 * 2]} -1" if index % 4 == 3 else f"bench {keys[index]}"


def _with_time(index: int, keys: Sequence[str], now: float) -> str:
    return f"bench {keys[index]} t={now - SECONDS_COVERED * (1 - index / len(keys)):.3f}"


def _like_a_flow(index: int, keys: Sequence[str], _: float) -> str:
    chance = xxhash.xxh64_intdigest(keys[index].encode())
    dst, src_port = keys[chance % DESTINATIONS], 1024 + (chance >> 16) % 64_512
    protocol, dst_port = SERVICES[(chance >> 48) % len(SERVICES)]
    return f"bench {keys[index]} dst={dst} protocol={protocol} src_port={src_port} dst_port={dst_port}"


PLAIN = Workload("plain", lambda i, keys, _: f"bench {keys[i]}")
LABELLED = Workload(
    "1,000 labelled series", lambda i, keys, _: f"bench,host=h{i % LABELLED_SERIES} {keys[i]}"
)
VARIANTS = [
    Workload("deletions", _with_deletions, present=0.5),
    Workload("p=", lambda i, keys, _: f"bench {keys[i]} p=0.{10 + i % 81}", present=0.5),
    Workload("t=", _with_time),
    Workload("g=", lambda i, keys, _: f"bench {keys[i]} g={keys[i % GROUPS]}"),
    Workload("StatsD sets", lambda i, keys, _: f"bench:{keys[i]}|s", statsd=True),
]
JSON = Workload("JSON", lambda i, keys, _: f'{{"stream": "bench", "key": "{keys[i]}"}}')
FOUR_FIELDS = Workload("four fields", _like_a_flow, fields=("dst", "protocol", "src_port", "dst_port"))
ALL = [PLAIN, LABELLED, *VARIANTS, FOUR_FIELDS, JSON]
