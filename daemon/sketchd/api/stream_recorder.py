"""The recent past of the busiest streams, so that their charts open already filled.

Recording is the daemon's least urgent work. It takes one stream at a time and then rests, so that
it never uses more than a small share of the event loop; with many busy streams, points thin out.
"""

import asyncio
import logging
import math
import time
from array import array
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchd.db.database import Database
from sketchd.db.totals import Totals
from sketchd.model.durations import MINUTE, format_duration, parse_duration
from sketchd.model.messages import Row, SketchdError, StreamHistory, StreamInfo, StreamPoint
from sketchd.query.execution.runner import Queries
from sketchd.work.pacing import seconds_worked
from sketchd.work.queue import Priority, WorkQueue

T = TypeVar("T")

POINTS = 720
PERIOD = 5.0
BUSY_SHARE = 0.05

_FIGURES = {"distinct": "distinct({})", "selfjoin": "selfjoin({})", "variance": "variance(distinct({}))"}
_ROW_FIELDS = 5

logger = logging.getLogger(__name__)


_READING = np.dtype(
    [("identity", np.int64), ("updates", np.int64), ("deletions", np.int64)]
    + [(name, np.float64) for name in ("rate", "deletion_rate", "score")]
)
"""`score` is the rate over the last few minutes, so that a short pause does not cost a stream its past."""


@dataclass
class _Track:
    queries: dict[str, str]
    rate: float = 0.0
    deletion_rate: float = 0.0
    points: deque["array[float]"] = field(default_factory=lambda: deque(maxlen=POINTS))


class StreamRecorder:
    def __init__(
        self, database: Database, queries: Queries, now: Callable[[], float], busiest: int = 200
    ) -> None:
        self._database, self._queries, self._now, self._busiest = database, queries, now, busiest
        self._readings = np.zeros(0, _READING)
        """By the identity of their streams, in order."""
        self._read_at = now()
        self._tracks: dict[str, _Track] = {}

    async def run(self, work: WorkQueue) -> None:
        while True:
            began = time.monotonic()
            for stream in await _then_rest(work, self.choose):
                await _then_rest(work, partial(self.record, stream))
            await asyncio.sleep(max(0, began + PERIOD - time.monotonic()))

    def choose(self) -> list[StreamInfo]:
        """Take every stream's rate, and return the busiest. None, if time has stood still."""
        now = self._now()
        if now <= self._read_at:
            return []
        totals = self._database.totals()
        readings = self._read(totals, now - self._read_at)
        self._readings, self._read_at = readings[readings["identity"].argsort()], now
        rows = (-readings["score"]).argsort(kind="stable")[: self._busiest]
        busiest = totals.describe(rows)
        self._tracks = {s.name: self._tracks.get(s.name) or _Track(_queries(s)) for s in busiest}
        for track, reading in zip(self._tracks.values(), readings[rows], strict=True):
            track.rate, track.deletion_rate = float(reading["rate"]), float(reading["deletion_rate"])
        return busiest

    def record(self, stream: StreamInfo) -> None:
        if (track := self._tracks.get(stream.name)) is None:
            return
        now = self._now()
        point = array("d", [now, track.rate, track.deletion_rate])
        for figure, query in track.queries.items():
            skipped = figure == "variance" and not stream.uncertain
            point.extend(_pack(None if skipped else self._ask(query, now)))
        track.points.append(point)

    def forget(self, name: str) -> None:
        self._tracks.pop(name, None)

    def rates(self) -> dict[str, float]:
        return {name: track.rate for name, track in self._tracks.items()}

    def history(self, name: str, after: float) -> StreamHistory:
        track = self._tracks.get(name, _Track({}))
        points = [_unpack(point) for point in track.points if point[0] > after]
        return StreamHistory(name=name, queries=track.queries, points=points)

    def _read(self, totals: Totals, seconds: float) -> NDArray[np.void]:
        now, earlier = (
            np.zeros(len(totals.streams), _READING),
            np.append(self._readings, np.zeros(1, _READING)),
        )
        now["identity"], now["updates"], now["deletions"] = (
            totals.identities,
            totals.sums["updates"],
            totals.sums["deletions"],
        )
        before = earlier[self._readings["identity"].searchsorted(totals.identities)]
        is_new = before["identity"] != now["identity"]
        before[is_new] = 0
        # Series that were dropped take their updates with them.
        now["rate"] = np.maximum(now["updates"] - before["updates"], 0) / seconds
        now["deletion_rate"] = np.maximum(now["deletions"] - before["deletions"], 0) / seconds
        now["score"] = 0.95 * before["score"] + now["rate"]
        return now

    def _ask(self, query: str, now: float) -> Row | None:
        try:
            return self._queries.answer(query, now=now).results[0]
        except SketchdError:
            return None
        except Exception:
            logger.exception("could not record %r", query)
            return None


async def _then_rest(work: WorkQueue, job: Callable[[], T]) -> T:
    result, seconds = await work.run(lambda: (job(), seconds_worked()), Priority.BACKGROUND)
    await asyncio.sleep(seconds * (1 / BUSY_SHARE - 1))
    return result


def _queries(stream: StreamInfo) -> dict[str, str]:
    window = min(MINUTE, parse_duration(stream.settings["horizon"]))
    quoted = msgspec.json.encode(stream.name).decode()
    selector = quoted + (f"[{format_duration(window)}]" if window else "")
    return {figure: form.format(selector) for figure, form in _FIGURES.items()}


def _pack(row: Row | None) -> list[float]:
    if row is None:
        return [math.nan] * _ROW_FIELDS
    return [math.nan if x is None else x for x in (row.value, row.low, row.high, row.stderr, row.exact)]


def _unpack(point: "array[float]") -> StreamPoint:
    rows: dict[str, Row | None] = {}
    for figure, start in zip(_FIGURES, range(3, len(point), _ROW_FIELDS), strict=True):
        value, low, high, stderr, exact = point[start : start + _ROW_FIELDS]
        row = Row(labels={}, value=value, low=low, high=high, stderr=stderr, exact=exact == 1)
        rows[figure] = None if math.isnan(value) else row
    return StreamPoint(time=point[0], rate=point[1], deletion_rate=point[2], **rows)
