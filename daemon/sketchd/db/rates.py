"""How fast the busiest streams take updates, on the wall clock."""

import time
from collections.abc import Callable

import numpy as np

from sketchd.db.database import Database

_BUSIEST = 200


class StreamRates:
    def __init__(self, database: Database, clock: Callable[[], float] = time.monotonic) -> None:
        self._database, self._clock = database, clock
        self._identities = self._updates = np.zeros(0, np.int64)
        self._sampled: float | None = None
        self.latest: dict[str, float] = {}

    def sample(self) -> None:
        """The first only notes where the counts stand, since those may have been restored."""
        totals, now = self._database.totals(), self._clock()
        updates, order = totals.sums["updates"], totals.identities.argsort()
        if self._sampled is not None and now > self._sampled:
            places = self._identities.searchsorted(totals.identities)
            is_known = np.append(self._identities, -1)[places] == totals.identities
            # Series that were dropped take their updates with them.
            added = np.maximum(updates - np.append(self._updates, 0)[places] * is_known, 0)
            busiest = np.lexsort((-updates, -added))[:_BUSIEST].tolist()
            self.latest = {
                totals.streams[row].name: int(added[row]) / (now - self._sampled) for row in busiest
            }
        self._identities, self._updates, self._sampled = totals.identities[order], updates[order], now
