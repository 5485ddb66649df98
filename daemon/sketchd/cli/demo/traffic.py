"""The demo's made-up traffic, as protocol lines for any stretch of time, and the rules that watch it."""

import heapq
import math
import random
from collections.abc import Iterator
from typing import Any

from sketchd.cli.demo import visitors

FLOOD_EVERY = 120
FLOOD_START = 15
FLOOD_END = 35

STREAMS: dict[str, dict[str, Any]] = {
    "latency_ms": {"numeric": True},
    visitors.STREAM: {"fields": visitors.FIELDS},
}
RULES: dict[str, dict[str, Any]] = {
    "flood": {
        "q": "distinct(src[10s]) > 5000",
        "for_": "3s",
        "confident": True,
        "labels": {"severity": "page"},
        "explain": True,
        "unit": "sources",
    },
    "slow-service": {
        "q": "quantile(0.95, latency_ms[10s]) by (service) > 400",
        "for_": "5s",
        "labels": {"severity": "ticket"},
        "summary": "$service answers in $value ms at the 95th percentile",
    },
    "bypassing-r3": {"q": "distinct(((r1 & r2) - r3)[1m])"},
    "open-sessions": {"q": "distinct(sessions) by (dc)"},
    "orders-join-clicks": {"q": "join(orders[1m], clicks[1m])"},
    "match-variance": {"q": "variance(distinct(matches[1m]))"},
}

# Each router hears a range of one population, so that neighbours overlap most.
_ROUTERS = {"r1": (0, 12_000, 300), "r2": (4_000, 16_000, 260), "r3": (9_000, 20_000, 180)}
_DATA_CENTRES = {"ams": 5, "fra": 3, "nyc": 2}
_MEDIAN_LATENCY = {"search": 35, "checkout": 90, "login": 55}


class Traffic:
    """`elapsed` is the time since the start, and `span` how many seconds of traffic to make."""

    def __init__(self, seed: int | None = None) -> None:
        self._random = random.Random(seed)
        self.visitors = visitors.Visitors(self._random)
        self._sessions = 0
        self._closing: list[tuple[float, str]] = []

    def routers(self, elapsed: float, span: float, now: float) -> Iterator[str]:
        yield from self.visitors.usual(now, span)
        for phase, (router, (low, high, rate)) in enumerate(_ROUTERS.items()):
            for _ in self._arrivals(rate * _tide(elapsed, phase), span):
                # Some sources are heard far more than others, by all three.
                heavy = self._random.random() < 0.15
                number = 10_000 + self._rank(400) if heavy else self._random.randrange(low, high)
                yield f"{router} {visitors.address(number)}"
        if _is_flooding(elapsed):
            for _ in self._arrivals(1500, span):
                router = "r1" if self._random.random() < 0.7 else "r2"
                yield (forged := self.visitors.forged(router, visitors.VICTIM, 53))
                yield f"{router} {forged.split()[1]}"

    def applications(self, elapsed: float, span: float) -> Iterator[str]:
        yield from self._session_changes(elapsed, span)
        for _ in self._arrivals(400 * _tide(elapsed, 3), span):
            yield f"clicks user-{self._rank(20_000)} g=/product/{self._rank(60)}"
        for _ in self._arrivals(40 * _tide(elapsed, 4), span):
            yield f"orders user-{self._rank(20_000)}"
        for _ in self._arrivals(150 * _tide(elapsed, 5), span):
            confidence = max(0.01, self._random.betavariate(2, 2))
            yield f"matches film-{self._random.randrange(15_000)} p={confidence:.2f}"
        for service, median in _MEDIAN_LATENCY.items():
            strain = 5 if service == "checkout" and _is_flooding(elapsed - 4) else 1
            for _ in self._arrivals(60, span):
                latency = strain * median * self._random.lognormvariate(0, 0.5)
                yield f"latency_ms,service={service} {latency:.1f}"

    def _session_changes(self, elapsed: float, span: float) -> Iterator[str]:
        for phase, (centre, share) in enumerate(_DATA_CENTRES.items()):
            for _ in self._arrivals(25 * share * _tide(elapsed, phase), span):
                self._sessions += 1
                opening = f"sessions,dc={centre} session-{self._sessions}"
                heapq.heappush(self._closing, (elapsed + self._random.expovariate(1 / 40), opening))
                yield opening
        while self._closing and self._closing[0][0] <= elapsed:
            yield f"{heapq.heappop(self._closing)[1]} -1"

    def _arrivals(self, rate: float, span: float) -> range:
        return range(int(rate * span + self._random.random()))

    def _rank(self, size: int) -> int:
        """From 1 to `size`, with a chance that falls as 1/rank."""
        return int(size ** self._random.random())


def _is_flooding(elapsed: float) -> bool:
    return FLOOD_START <= elapsed % FLOOD_EVERY < FLOOD_END


def _tide(elapsed: float, phase: int) -> float:
    """A slow swell around 1, so that charts have a shape."""
    return 1 + 0.25 * math.sin(elapsed / (14 + 3 * phase) + phase)
