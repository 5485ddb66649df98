"""What one drawing of a page is made from."""

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from datetime import datetime, tzinfo
from typing import Any, TypeVar

from sketchd.model.messages import Outline
from sketchd_dashboard.feed import FRESH_SECONDS, ONCE, Feed, Fetched, Lane, Question
from sketchd_dashboard.overview import Overview
from sketchd_dashboard.timespan import Timespan

T = TypeVar("T")

_WAIT_SECONDS = 0.8
"""What has not come by then is left to the next refresh."""


@dataclass(frozen=True)
class Screen:
    feed: Feed
    overview: Overview
    zone: tzinfo
    span: Timespan
    deadline: float = field(default_factory=lambda: time.monotonic() + _WAIT_SECONDS)
    awaited: list[Question[Any]] = field(default_factory=list)
    """Those that this drawing had to do without."""

    @property
    def now(self) -> float:
        return self.span.now

    def clock(self, seconds: float) -> str:
        """With the date, unless it is today's."""
        moment = datetime.fromtimestamp(seconds, self.zone)
        is_today = moment.date() == datetime.now(self.zone).date()
        return moment.strftime("%H:%M:%S" if is_today else "%Y-%m-%d %H:%M:%S")

    def stretch(self) -> str:
        """The span on show, in words. A bare time after a date would pass for one of that day."""
        start, end = self.clock(self.span.start), self.clock(self.span.end)
        return f"{start} to {'today at ' * (len(end) < len(start))}{end}"

    def during(self, window: str) -> str:
        """The window of the moment on show, in words."""
        moment = self.span.moment
        if window == "all":
            return "since the stream began" if moment is None else f"as of {self.clock(moment)}"
        return f"in the last {window}" if moment is None else f"in the {window} up to {self.clock(moment)}"

    def fetch(
        self,
        key: Hashable,
        job: Callable[[T | None], T],
        max_age: float = FRESH_SECONDS,
        *,
        lane: Lane = Lane.QUICK,
        rank: float = 0,
        version: Hashable = None,
    ) -> Fetched[T]:
        """As `Feed.ask`. It waits for a quick question, and leaves a slow one to `complete`."""
        question = self.feed.ask(key, job, max_age, lane, rank, version)
        if lane is Lane.QUICK:
            self._wait_for(question)
        fetched = question.fetched
        if fetched == (None, None):
            self.awaited.append(question)
        return fetched

    def outline(self, query: str) -> Outline | None:
        """None if it does not parse, or the daemon has yet to say."""
        return self.fetch(("parse", query), lambda _: self.feed.client.parse(query), ONCE).value

    def complete(self, draw: Callable[["Screen"], T], seconds: float = _WAIT_SECONDS) -> T:
        """Draws again as what was lacking arrives, for at most this long."""
        deadline = time.monotonic() + seconds
        while True:
            drawn = draw(screen := replace(self, deadline=deadline, awaited=[]))
            if not screen.awaited or time.monotonic() >= deadline or self.feed.stale:
                return drawn
            # In short turns, since a question that nobody repeats is given up.
            turn = replace(screen, deadline=min(deadline, time.monotonic() + 2 * _WAIT_SECONDS))
            for question in screen.awaited:
                turn._wait_for(question)

    def _wait_for(self, question: Question[Any]) -> None:
        if question.is_queued:
            question.done.wait(max(self.deadline - time.monotonic(), 0))
