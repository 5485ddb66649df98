"""Made-up networks, their ordinary flows, and incidents to plant among those."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchd.model.messages import Explanation, Measure
from studies.keys import zipf_keys

NOISE = 0.15

_PREFIXES, _HOSTS = 40, 100
_SERVICES = [("tcp", 443), ("tcp", 80), ("udp", 443), ("udp", 53), ("tcp", 22), ("tcp", 25), ("udp", 123)]
_SERVICE_SHARES = [0.55, 0.1, 0.15, 0.12, 0.03, 0.03, 0.02]
_ADDRESSES = np.array([f"198.18.{net}.{host}" for net in range(_PREFIXES) for host in range(256)], "S")
_NETS = np.array([f"198.18.{net}.0/24" for net in range(_PREFIXES)], "S")
_STRANGERS = 1 << 32


class Flows(NamedTuple):
    src: NDArray[np.int64]
    dst: NDArray[np.int64]
    """256 times the prefix, plus the host."""
    protocol: NDArray[Any]
    src_port: NDArray[np.int64]
    dst_port: NDArray[np.int64]
    bytes: NDArray[np.int64]

    @classmethod
    def of(cls, count: int, *columns: Any) -> "Flows":
        return cls(*(np.broadcast_to(one, count) for one in columns))

    @property
    def fields(self) -> dict[str, NDArray[Any]]:
        ports = {"src_port": self.src_port, "dst_port": self.dst_port}
        return {
            "dst": _ADDRESSES[self.dst],
            "net": _NETS[self.dst // 256],
            "protocol": self.protocol,
            **ports,
        }


class Network:
    """Sources, hosts and the sizes of flows are all skewed, each network's by another degree."""

    def __init__(self, random: np.random.Generator, flows: int | None = None) -> None:
        """`flows` are those of a usual window."""
        self.random, self.flows = random, flows or round(10 ** random.uniform(3.3, 5.3))
        self._source_skew, self._tail = random.uniform(0.5, 1), random.uniform(1.2, 2)
        self.hosts = random.choice(len(_ADDRESSES), _PREFIXES * _HOSTS, replace=False)
        self._popularity = np.arange(1, len(self.hosts) + 1) ** -random.uniform(0.6, 1.2)
        self.sources = len(np.unique(self.ordinary().src))

    def ordinary(self) -> Flows:
        """One window. The whole varies by `NOISE`, and so does each host beside it."""
        random = self.random
        count = round(self.flows * random.lognormal(0, NOISE))
        shares = self._popularity * random.lognormal(0, NOISE, len(self.hosts))
        service = random.choice(len(_SERVICES), count, p=_SERVICE_SHARES)
        protocols, ports = (np.array(column)[service] for column in zip(*_SERVICES, strict=True))
        return Flows(
            zipf_keys(random, count, self.flows, self._source_skew),
            random.choice(self.hosts, count, p=shares / shares.sum()),
            protocols.astype("S"),
            self.ephemeral(count),
            ports,
            (60 + 600 * random.pareto(self._tail, count)).astype(np.int64),
        )

    def ephemeral(self, count: int) -> NDArray[np.int64]:
        return self.random.integers(1024, 65_536, count)

    def strangers(self, count: int) -> NDArray[np.int64]:
        return _STRANGERS + self.random.integers(0, _STRANGERS, count)

    def victim(self) -> int:
        """As likely a busy host as a quiet one."""
        return int(self.hosts[int(len(self.hosts) ** self.random.random()) - 1])


class Incident(NamedTuple):
    flows: Flows
    stream: str
    measure: Measure
    field: str | None = None
    """The one that a cause must name. Without it, the source must be the first of `keys`."""

    def is_found_in(self, explanation: Explanation) -> bool:
        """A cause must also be true of most of its flows."""
        if not self.field:
            return bool(explanation.keys) and explanation.keys[0].key == str(self.flows.src[0])
        where, fields = explanation.causes[0].where if explanation.causes else {}, self.flows.fields
        passes = np.all([fields[name].astype("U") == value for name, value in where.items()], axis=0)
        return self.field in where and bool(passes.mean() > 0.5)


def reflection(network: Network, size: float) -> Incident:
    random, count = network.random, 3 * round(size * network.sources)
    reflectors = random.integers(0, count // 3, count)
    sources, ports = (
        network.strangers(count // 3),
        random.choice([123, 53, 11211], count // 3, p=[0.61, 0.29, 0.1]),
    )
    sizes = random.integers(400, 30_000, count)
    flows = Flows.of(
        count,
        sources[reflectors],
        network.victim(),
        b"udp",
        ports[reflectors],
        network.ephemeral(count),
        sizes,
    )
    return Incident(flows, *(("flows", "distinct") if random.random() < 0.5 else ("bytes", "count")), "dst")


def syn_flood(network: Network, size: float) -> Incident:
    count = round(size * network.sources)
    flows = Flows.of(
        count, network.strangers(count), network.victim(), b"tcp", network.ephemeral(count), 443, 44
    )
    return Incident(flows, "flows", "distinct", "dst")


def flood_over_a_prefix(network: Network, size: float) -> Incident:
    count = round(size * network.sources)
    hosts = network.victim() // 256 * 256 + network.random.integers(0, 256, count)
    flows = Flows.of(
        count,
        network.strangers(count),
        hosts,
        b"udp",
        network.ephemeral(count),
        network.ephemeral(count),
        1200,
    )
    return Incident(flows, "flows", "distinct", "net")


def scanner(network: Network, size: float) -> Incident:
    count = round(size * network.flows / 5)
    hosts = network.random.integers(0, len(_ADDRESSES), count)
    return Incident(Flows.of(count, network.strangers(1), hosts, b"tcp", 54_321, 22, 44), "flows", "count")


def retrying_client(network: Network, size: float) -> Incident:
    """One that the network knows."""
    count, client = round(size * network.flows / 5), network.random.integers(0, 100)
    flows = Flows.of(count, client, network.victim(), b"tcp", network.ephemeral(count), 443, 900)
    return Incident(flows, "flows", "count")


KINDS: dict[str, Callable[[Network, float], Incident]] = {
    "Reflection": reflection,
    "A SYN flood": syn_flood,
    "A flood spread over a prefix": flood_over_a_prefix,
    "A scanner": scanner,
    "One client retrying": retrying_client,
}
