"""The demo's stream `src`: visitors with a daily cycle, the week behind them, and two floods."""

import math
import random
from collections.abc import Iterator
from datetime import datetime, timedelta

STREAM, FIELDS = "src", ["dst", "port", "protocol"]
VICTIM, NIGHT_VICTIM, NIGHT_PORT = "203.0.113.7", "203.0.113.80", 123
NIGHT_FLOOD_SECONDS = 1200

_HOUR, _DAY = 3600, 86_400
_RATE, _NIGHT_FLOOD_RATE = 1.5, 100  # Low, so that a week is sent in seconds.
_SERVICES = {
    "port=443 protocol=tcp": 14,
    "port=80 protocol=tcp": 3,
    "port=53 protocol=udp": 2,
    "port=22 protocol=tcp": 1,
}


class Visitors:
    def __init__(self, draws: random.Random) -> None:
        self._random = draws
        self._regulars = [self._visit() for _ in range(20_000)]

    def usual(self, time: float, span: float) -> list[str]:
        local = datetime.fromtimestamp(time)
        cycle = 1 - 0.6 * math.cos((local.hour + local.minute / 60 - 3) * math.tau / 24)
        return self._random.choices(self._regulars, k=int(_RATE * cycle * span + self._random.random()))

    def forged(self, exporter: str, victim: str, port: int) -> str:
        number = self._random.getrandbits(22)
        source = f"100.{64 + (number >> 16)}.{number >> 8 & 255}.{number & 255}"
        return f"{STREAM},exporter={exporter} {source} g={victim} dst={victim} port={port} protocol=udp"

    def week(self, end: float) -> Iterator[str]:
        """Lines with their times, oldest first."""
        flood = night_flood(end)
        for minute in range(int(end - 7 * _DAY - 6 * _HOUR) // 60 * 60, int(end), 60):
            span = min(60, end - minute)
            lines = self.usual(minute, span)
            if flood <= minute < flood + NIGHT_FLOOD_SECONDS:
                lines += [self.forged("r1", NIGHT_VICTIM, NIGHT_PORT) for _ in range(60 * _NIGHT_FLOOD_RATE)]
            for place, line in enumerate(lines):
                yield f"{line} t={minute + int(span * place / len(lines))}"

    def _visit(self) -> str:
        draws = self._random
        number, host = int(9000 ** draws.random()), f"198.51.100.{int(200 ** draws.random())}"
        (service,) = draws.choices(list(_SERVICES), list(_SERVICES.values()))
        return f"{STREAM},exporter=r{number % 3 + 1} {address(number)} g={host} dst={host} {service}"


def address(number: int) -> str:
    return f"10.{number % 7 * 16}.{number // 250}.{number % 250 + 1}"


def night_flood(now: float) -> float:
    """When the latest one that is over began: at 02:47, in the local zone."""
    over = datetime.fromtimestamp(now - 2 * _HOUR)
    began = over.replace(hour=2, minute=47, second=0, microsecond=0)
    return (began - timedelta(days=began > over)).timestamp()
