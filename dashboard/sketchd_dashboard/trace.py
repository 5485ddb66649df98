"""The answers to one question over time, in bounded memory."""

import heapq
from collections import deque
from collections.abc import Iterable

import msgspec

from sketchd.model.messages import Answer, Row

KEPT_SECONDS = 3600
MAX_ROWS = 8
"""As many lines as a chart can show apart."""

_DETAILED_SECONDS = 120
_COARSE_STEP = 10


class Trace:
    """An answer for each second of the last two minutes, and the highest of each ten seconds before that.

    The highest, so that a spike is still there when someone comes to look. An answer with no rows is a
    break in the line.
    """

    def __init__(self) -> None:
        self._coarse: deque[Answer] = deque()
        self._detailed: deque[Answer] = deque()

    def answers(self) -> list[Answer]:
        return [*self._coarse, *self._detailed]

    def extend(self, answers: Iterable[Answer]) -> None:
        for answer in answers:
            self.add(answer)

    def add(self, answer: Answer) -> None:
        if self._detailed and answer.time < self._detailed[-1].time:  # A replay began again.
            self._coarse.clear()
            self._detailed.clear()
        if self._detailed and int(answer.time) == int(self._detailed[-1].time):
            self._detailed.pop()
        self._detailed.append(_trimmed(answer))
        while self._detailed[0].time < answer.time - _DETAILED_SECONDS:
            self._coarsen(self._detailed.popleft())
        while self._coarse and self._coarse[0].time < answer.time - KEPT_SECONDS:
            self._coarse.popleft()

    def interrupt(self) -> None:
        """Break the line, since nothing is known until the next answer."""
        if self._detailed and (last := self._detailed[-1]).results:
            self._detailed.append(msgspec.structs.replace(last, results=[]))

    def _coarsen(self, answer: Answer) -> None:
        last = self._coarse[-1] if self._coarse else None
        if last is None or not (last.results and answer.results and _step(last) == _step(answer)):
            self._coarse.append(answer)
        elif _peak(answer) > _peak(last):
            self._coarse[-1] = answer


def height(row: Row) -> float:
    return float("-inf") if row.value is None else row.value


def _step(answer: Answer) -> float:
    return answer.time // _COARSE_STEP


def _peak(answer: Answer) -> float:
    return max(map(height, answer.results))


def _trimmed(answer: Answer) -> Answer:
    rows = answer.results
    kept = heapq.nlargest(MAX_ROWS, rows, key=height) if len(rows) > MAX_ROWS else rows
    return msgspec.structs.replace(answer, results=kept, warnings=[])
