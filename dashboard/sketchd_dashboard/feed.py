"""What the daemon says, asked once for all tabs."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

from msgspec.structs import replace

from sketchd import Client
from sketchd.model.messages import Answer, SketchdError
from sketchd_dashboard.figures import largest
from sketchd_dashboard.overview import Overview, Surveyor
from sketchd_dashboard.past import Past

STALE_SECONDS = 5
ONCE = math.inf
"""A `max_age` for a question whose answer cannot change."""

_FRESH_SECONDS = 0.5
_UNWATCHED_SECONDS = 5
_LONGEST_PAUSE_SECONDS = 2
_FORGET_SECONDS = 30
_RECALL_SECONDS = 60
_LIVE_POINTS = 300
# A slow question is asked less often, so that it takes no more than this share of the daemon's time.
_ASK_SHARE, _RECALL_SHARE, _SURVEY_SHARE = 0.5, 0.005, 0.05

Ask = Callable[[], Answer | None]
Recall = Callable[[float], Past]
"""Given the daemon's time."""


@dataclass(frozen=True)
class Reading:
    answer: Answer | None = None
    """The latest that came, which is old if there is an `error`."""
    error: SketchdError | None = None
    history: Sequence[Answer] = ()
    warnings: Sequence[str] = ()
    """About the history."""


@dataclass
class _Question:
    viewed: float
    asked: float | None = None
    took: float = 0.0
    reading: Reading = Reading()
    live: deque[Answer] = field(default_factory=lambda: deque(maxlen=_LIVE_POINTS))
    past: Past = field(default_factory=Past)
    recall_due: float = -math.inf
    recalled: threading.Event = field(default_factory=threading.Event)
    lock: threading.Lock = field(default_factory=threading.Lock)


class Feed:
    """Thread-safe. Its own thread keeps the overview current."""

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
        self._recalling = threading.Lock()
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
            self.forget(now)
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

    def forget(self, now: float) -> None:
        """Drop what nobody looks at any more."""
        with self._questions_lock:
            self._questions = {
                key: each for key, each in self._questions.items() if now - each.viewed < _FORGET_SECONDS
            }

    def ask(self, query: str, *, max_age: float = _FRESH_SECONDS, key: Hashable = None) -> Reading:
        """The answer to a query. `key` names a question whose text changes while its meaning does not."""
        return self._refreshed(("ask", key or query), lambda: self.client.query(query), max_age).reading

    def track(self, key: Hashable, ask: Ask, recall: Recall | None = None, deadline: float = 0) -> Reading:
        """The latest answer, and a history: the past from `recall`, then the answers since.

        A past that has not come by the monotonic `deadline` is left to a later call.
        """
        # Another daemon may have another past.
        started = self.overview and self.overview.status.started
        question = self._refreshed(("track", key, started), ask, _FRESH_SECONDS)
        with question.lock:
            reading, live = question.reading, question.live
            answer = None if reading.error or self.stale else reading.answer
            _extend(live, answer)
            since = list(live)
            if recall and answer and time.monotonic() >= question.recall_due:
                question.recall_due = math.inf
                job = (question, recall, answer.time)
                threading.Thread(target=self._recall, args=job, name="recall", daemon=True).start()
        if recall and answer:
            question.recalled.wait(max(deadline - time.monotonic(), 0))
        earlier, warnings = question.past
        earlier = [each for each in earlier if since and each.time < since[-1].time]
        since = [each for each in since if not earlier or each.time > earlier[-1].time]
        return Reading(reading.answer, reading.error, earlier + since, warnings)

    def _recall(self, question: _Question, recall: Recall, now: float) -> None:
        """All of the past each time, since late updates change it."""
        with self._recalling:  # One at a time, however many charts and tabs there are.
            began, pause = time.monotonic(), 0.0
            if began - question.viewed < _FORGET_SECONDS and not self.stale:
                try:
                    question.past = recall(now)
                except SketchdError as error:
                    warning = f"the chart's past could not be read: {error.message}"
                    question.past = Past(question.past.answers, [warning])
                pause = max(_RECALL_SECONDS, (time.monotonic() - began) / _RECALL_SHARE)
                question.recalled.set()
            question.recall_due = began + pause

    def _refreshed(self, key: Hashable, ask: Ask, max_age: float) -> _Question:
        now = time.monotonic()
        with self._questions_lock:
            question = self._questions.setdefault(key, _Question(now))
            question.viewed = now
        with question.lock:
            if question.reading.error and max_age == ONCE:
                max_age = _UNWATCHED_SECONDS
            if question.asked is not None and now - question.asked < max(max_age, question.took / _ASK_SHARE):
                return question
            answer, error = None, None
            # A daemon that hangs would cost every question its timeout, so only the overview probes it.
            if not self.stale:
                began = time.monotonic()
                try:
                    answer = ask()
                except SketchdError as refusal:
                    error = refusal
                question.asked, question.took = now, time.monotonic() - began
            question.reading = Reading(answer or question.reading.answer, error)
        return question


def _extend(live: deque[Answer], answer: Answer | None) -> None:
    """Keep one answer for each second. Without one, break the line."""
    if answer:
        while live and int(live[-1].time) >= int(answer.time):
            live.pop()
        live.append(replace(answer, results=largest(answer.results), warnings=[]))
    elif live and live[-1].results:
        live.append(replace(live[-1], results=[]))
