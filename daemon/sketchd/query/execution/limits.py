"""What queries may cost."""

import contextlib
import math
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from sketchd.db.budget import MemoryBudget
from sketchd.model.display import format_bytes
from sketchd.model.messages import SketchdError
from sketchd.work import pacing

CELL_BYTES, ROW_BYTES = 200, 1000
"""A row while it is being worked with, and in an answer."""
_ASK_LESS = "ask for less at once"


@dataclass
class QueryLimits:
    """None apply unless they are set. Time and memory hold only for a query that runs as `Work`."""

    max_rows: float = math.inf
    max_seconds: float = math.inf
    """Of processor time, so that a busy machine refuses no more than an idle one."""
    max_bytes: float = math.inf
    """For all queries under way together. The one that holds most gives way."""
    refused: Counter[str] = field(default_factory=Counter)
    budget: MemoryBudget = field(default_factory=lambda: MemoryBudget(0))
    running: set["Cost"] = field(default_factory=set)


class Cost:
    """What one query has used so far."""

    def __init__(self, limits: QueryLimits) -> None:
        self.limits = limits
        self.bytes = 0
        self.time_advice: Callable[[], str] = lambda: _ASK_LESS
        self.until = math.inf
        """On the monotonic clock, for one that somebody is waiting for."""
        self._row_bytes = 0
        self._deadline = pacing.seconds_worked() + limits.max_seconds

    @contextlib.contextmanager
    def counting(self) -> Iterator[None]:
        self.limits.running.add(self)
        try:
            with pacing.limited(self):
                yield
        finally:
            self.limits.running.remove(self)
            self.give_back_to(0)

    def check_rows(self, rows: int) -> None:
        if rows > self.limits.max_rows:
            self.refuse("max_rows", f"the result has more than {self.limits.max_rows} rows")

    def check_time(self) -> None:
        if time.monotonic() > self.until:
            raise SketchdError("query_too_large", "it would have delayed the event by more than a second")
        if pacing.seconds_worked() > self._deadline:
            cause = f"the query took more than {self.limits.max_seconds:g} s"
            self.refuse("max_query_time", cause, self.time_advice())

    def take_bytes(self, size: int) -> None:
        self.bytes += size
        sizes = self._report()
        if size >= 0 and sum(sizes) > self.limits.max_bytes and self.bytes >= max(sizes):
            others = "" if self.bytes > self.limits.max_bytes else ", with the others under way,"
            most = format_bytes(int(self.limits.max_bytes))
            self.refuse("max_query_memory", f"the query{others} needs more than {most}")

    def found_rows(self, rows: int) -> None:
        """The working memory that they took is free again."""
        self._row_bytes += CELL_BYTES * rows
        self.bytes = self._row_bytes
        self.take_bytes(0)

    def start_over(self) -> None:
        """For the next time of a range."""
        self._row_bytes = 0
        self.give_back_to(0)

    def give_back_to(self, size: int) -> None:
        if size != self.bytes:
            self.bytes = size
            self._report()

    def refuse(self, limit: str, cause: str, advice: str = _ASK_LESS) -> None:
        self.limits.refused[limit] += 1
        raise SketchdError("query_too_large", f"{cause}, the limit `{limit}`; {advice}")

    def _report(self) -> list[int]:
        sizes = [cost.bytes for cost in self.limits.running.copy()]  # A copy, since any thread may call.
        self.limits.budget.query_bytes = sum(sizes)
        return sizes
