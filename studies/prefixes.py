"""The sources that reach a network's prefixes: of every size, with a daily cycle and noise."""

import numpy as np
from numpy.typing import NDArray

from sketchd.formats.columns import decode_columns
from sketchd.model.batch import SeriesName, SeriesTable
from tests.history.archives import DAY, MINUTE, Archive

WINDOW = 5 * MINUTE
DAYS = 8
"""Today, and the seven that it is compared with."""
RULE = "surprise(distinct(src[5m]) by (net)) > 6"

_SIZES = 0.1, 3000
_SWING, _NOISE = 0.5, 0.15

Counts = NDArray[np.int64]


class Prefixes:
    def __init__(self, engine: Archive, count: int, random: np.random.Generator) -> None:
        self._engine, self._random = engine, random
        self.sizes = np.geomspace(*_SIZES, count)
        """Sources in a window, over a whole day."""
        self.names = [f"10.{number // 256}.{number % 256}.0/24" for number in range(count)]
        self._table = SeriesTable([SeriesName.checked("src", {"net": name}) for name in self.names])
        self._peaks = random.uniform(0, DAY, count)
        self.updates = 0

    def usual(self, time: float) -> NDArray[np.float64]:
        return self.sizes * (1 + _SWING * np.cos(2 * np.pi * (time - self._peaks) / DAY))

    def rates(self, time: float) -> NDArray[np.float64]:
        """Of one window, which has its own noise for each prefix."""
        return self.usual(time) * self._random.lognormal(-(_NOISE**2) / 2, _NOISE, len(self.sizes))

    def send(self, counts: Counts, start: float, seconds: float) -> None:
        """So many new sources for each prefix, mixed and spread evenly over the span."""
        owners = self._random.permutation(np.arange(len(counts)).repeat(counts))
        keys, times = (
            self.updates + np.arange(len(owners)),
            np.linspace(start, start + seconds, len(owners), False),
        )
        done = 0
        for batch, _ in decode_columns(self._table, self._engine.seed, keys, None, None, times, None):
            batch.records["series"] = owners[done : (done := done + len(batch))]
            assert not self._engine.ingest(batch).counts
        self.updates += done
