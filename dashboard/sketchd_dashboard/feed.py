"""What the daemon says, asked once for all tabs and remembered between reloads."""

import math
import threading
import time
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from sketchd import Client
from sketchd.model.messages import Answer, SketchdError
from sketchd_dashboard.overview import Overview, Surveyor
from sketchd_dashboard.trace import Trace

STALE_SECONDS = 5
ONCE = math.inf
"""A `max_age` for a question whose answer cannot change."""

_FRESH_SECONDS = 0.5
_UNWATCHED_SECONDS = 5
_LONGEST_PAUSE_SECONDS = 2
_FORGET_CHART_SECONDS = 900
_FORGET_TABLE_SECONDS = 30
_MAX_CHARTS = 120
# A slow question is asked less often, so that it takes no more than this share of the daemon's time.
_WATCHED_SHARE, _UNWATCHED_SHARE, _SURVEY_SHARE = 0.5, 0.02, 0.05

Ask = Callable[[], Answer | None]
Recall = Callable[[], Iterable[Answer]]


@dataclass(frozen=True)
class Reading:
    answer: Answer | None = None
    """The latest that came, which is old if there is an `error`."""
    error: SketchdError | None = None
    history: Sequence[Answer] = ()


@dataclass
class _Question:
    ask: Ask
    recall: Recall | None
    trace: Trace | None
    viewed: float
    asked: float | None = None
    took: float = 0.0
    reading: Reading = Reading()
    lock: threading.Lock = field(default_factory=threading.Lock)


class Feed:
    """Thread-safe. Its own thread keeps the overview current, and charts filling while no tab shows them."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.overview: Overview | None = None
        """The latest that could be taken."""
        self.problem: SketchdError | None = None
        """Why the latest attempt at an overview failed."""
        self._surveyor = Surveyor(client)
        self._surveying = threading.Lock()
        self._questions: dict[Hashable, _Question] = {}
        self._questions_lock = threading.Lock()
        self._viewed = -math.inf

    @property
    def stale(self) -> bool:
        overview = self.overview
        return bool(self.problem) or overview is None or time.monotonic() - overview.taken > STALE_SECONDS

    def mark_viewed(self) -> None:
        self._viewed = time.monotonic()

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            began = time.monotonic()
            self.survey()
            now = time.monotonic()
            self.record(now)
            # Listing thousands of streams and rules is real work for the daemon.
            pause = max(_FRESH_SECONDS, (now - began) / _SURVEY_SHARE)
            watched = now - self._viewed < _UNWATCHED_SECONDS
            stop.wait(min(pause, _LONGEST_PAUSE_SECONDS) if watched else _LONGEST_PAUSE_SECONDS)

    def survey(self) -> None:
        """Take an overview now, as after a change that the next page must show."""
        with self._surveying:
            try:
                self.overview, self.problem = self._surveyor.survey(), None
            except SketchdError as error:
                self.problem = error

    def record(self, now: float) -> None:
        """Forget what nobody looks at any more, and add a point to charts that no tab is showing."""
        with self._questions_lock:
            latest_first = sorted(self._questions.items(), key=lambda item: -item[1].viewed)
            charts = [(k, q) for k, q in latest_first if q.trace and now - q.viewed < _FORGET_CHART_SECONDS]
            del charts[_MAX_CHARTS:]
            self._questions = dict(charts) | {
                key: question
                for key, question in latest_first
                if now - question.viewed < _FORGET_TABLE_SECONDS
            }
        deadline = time.monotonic() + _FRESH_SECONDS  # The overview must not go stale behind slow queries.
        for _, question in sorted(charts, key=lambda item: item[1].asked or 0):
            if time.monotonic() < deadline:
                self._refresh(question, now, max(_UNWATCHED_SECONDS, question.took / _UNWATCHED_SHARE))

    def ask(self, query: str, *, max_age: float = _FRESH_SECONDS, key: Hashable = None) -> Reading:
        """The answer to a query. `key` names a question whose text changes while its meaning does not."""
        return self._read(("ask", key or query), lambda: self.client.query(query), None, None, max_age)

    def follow(self, query: str, recall: Recall | None = None) -> Reading:
        """The answer to a query, and those since it was first followed. `recall` gives earlier ones."""
        return self.track(query, lambda: self.client.query(query), recall)

    def track(self, key: Hashable, ask: Ask, recall: Recall | None = None) -> Reading:
        """As `follow`, for answers that come from elsewhere than a query."""
        return self._read(("track", key), ask, recall, Trace(), _FRESH_SECONDS)

    def _read(
        self, key: Hashable, ask: Ask, recall: Recall | None, trace: Trace | None, max_age: float
    ) -> Reading:
        now = time.monotonic()
        with self._questions_lock:
            question = self._questions.setdefault(key, _Question(ask, recall, trace, now))
            question.ask, question.viewed = ask, now
        self._refresh(question, now, max(max_age, question.took / _WATCHED_SHARE))
        return question.reading

    def _refresh(self, question: _Question, now: float, max_age: float) -> None:
        with question.lock:
            if question.reading.error and max_age == ONCE:
                max_age = _UNWATCHED_SECONDS
            if question.asked is not None and now - question.asked < max_age:
                return
            answer, error = None, None
            # A daemon that hangs would cost every question its timeout, so only the overview probes it.
            if not self.stale:
                began = time.monotonic()
                try:
                    answer = question.ask()
                except SketchdError as refusal:
                    error = refusal
                question.asked, question.took = now, time.monotonic() - began
            history = _extend(question, question.trace, answer) if question.trace else ()
            question.reading = Reading(answer or question.reading.answer, error, history)


def _extend(question: _Question, trace: Trace, answer: Answer | None) -> list[Answer]:
    if answer is None:
        trace.interrupt()
        return trace.answers()
    recall, question.recall = question.recall, None
    if recall:
        with suppress(SketchdError):  # The chart then fills from now.
            trace.extend(earlier for earlier in recall() if earlier.time < answer.time)
    trace.add(answer)
    return trace.answers()
