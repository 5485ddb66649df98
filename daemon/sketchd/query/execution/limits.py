"""What one query may cost."""

import math
import time
from collections import Counter
from dataclasses import dataclass, field

from sketchd.model.messages import SketchdError


@dataclass
class QueryLimits:
    """None apply unless they are set. An engine answers one query at a time, so one deadline does."""

    max_rows: float = math.inf
    max_seconds: float = math.inf
    """Of processor time, so that a busy machine refuses no more than an idle one."""
    refused: Counter[str] = field(default_factory=Counter)
    _deadline: float = math.inf

    def begin(self) -> None:
        self._deadline = time.thread_time() + self.max_seconds

    def check(self, rows: int = 0) -> None:
        """Call it between the steps of a query, with the rows so far."""
        if rows > self.max_rows:
            self._refuse("max_rows", f"the result has more than {self.max_rows} rows")
        if time.thread_time() > self._deadline:
            self._refuse("max_query_time", f"the query took more than {self.max_seconds:g} s")

    def _refuse(self, limit: str, cause: str) -> None:
        self.refused[limit] += 1
        raise SketchdError("query_too_large", f"{cause}, the limit `{limit}`; ask for less at once")
