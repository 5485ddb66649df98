"""What the benchmarks of captures and flows share."""

import numpy as np

from benchmarks.harness import check
from benchmarks.servers import Daemon
from sketchd.model.batch import Bytes

SOURCES = 1_000_000
DESTINATIONS = 65_536


def with_random_addresses(record: bytes, count: int, at: int) -> tuple[Bytes, int]:
    """Copies of a record, each with its own pair of IPv4 addresses, and the number of distinct sources."""
    rng = np.random.default_rng(0)
    sources, destinations = (
        rng.choice(rng.integers(1, 1 << 32, size), count) for size in (SOURCES, DESTINATIONS)
    )
    records = np.tile(np.frombuffer(record, np.uint8), (count, 1))
    records[:, at : at + 8] = np.column_stack([sources, destinations]).astype(">u4").view(np.uint8)
    return records, len(np.unique(sources))


def check_flow_streams(daemon: Daemon, records: int, sources: int) -> None:
    """Also empties the daemon for the next round."""
    distinct = daemon.value("distinct(src)")
    check(abs(distinct / sources - 1) < 0.06, f"distinct(src) is {distinct}, not about {sources}")
    for stream in ("src", "dst"):
        count = daemon.value(f"count({stream})")
        check(count == records, f"count({stream}) is {count}, not {records}")
        daemon.request("DELETE", f"/v1/streams/{stream}")
