"""What the daemon says, asked once for all tabs, and in the background."""

import itertools
import math
import queue
import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, Generic, NamedTuple, TypeVar

from sketchd import Client
from sketchd.model.messages import SketchdError
from sketchd_dashboard.overview import Overview, Surveyor

T = TypeVar("T")

STALE_SECONDS = 5
FRESH_SECONDS = 0.5
ONCE = math.inf
"""A `max_age` for a question whose answer cannot change."""

_UNWATCHED_SECONDS = 5
_LONGEST_PAUSE_SECONDS = 2
_FORGET_SECONDS = 30
# A slow question is asked less often, so that it takes no more than this share of the daemon's time.
_QUICK_SHARE, _SLOW_SHARE, _SURVEY_SHARE = 0.25, 0.002, 0.05


class Lane(Enum):
    """Each has threads of its own, so that no past holds up the present, and no backtest a chart."""

    QUICK = auto()
    SLOW = auto()
    BACKTEST = auto()


_THREADS = {Lane.QUICK: 3, Lane.SLOW: 2, Lane.BACKTEST: 1}


class Fetched(NamedTuple, Generic[T]):
    value: T | None
    """The latest that came, which is old if there is an `error`."""
    error: SketchdError | None


@dataclass
class Question(Generic[T]):
    fetched: Fetched[T] = field(default_factory=lambda: Fetched(None, None))
    viewed: float = 0.0
    version: Hashable = None
    asked: float = -math.inf
    took: float = 0.0
    is_queued: bool = False
    done: threading.Event = field(default_factory=threading.Event)
    """Clear while it is queued."""

    @property
    def is_awaited(self) -> bool:
        return self.fetched == (None, None)


_Queue = queue.PriorityQueue[tuple[float, int, Question[Any], Callable[[Any], Any]]]


class Feed:
    """Thread-safe. Its own threads keep the overview current, and put questions to the daemon."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.overview: Overview | None = None
        """The latest that could be taken."""
        self.problem: SketchdError | None = None
        """Why the latest attempt at an overview failed."""
        self._surveyor = Surveyor(client)
        self._surveying = threading.Lock()
        self._questions: dict[Hashable, Question[Any]] = {}
        self._lock = threading.Lock()
        self._viewed = -math.inf
        self._numbers = itertools.count()
        self._waiting = {lane: _Queue() for lane in Lane}
        for lane, waiting in self._waiting.items():
            for _ in range(_THREADS[lane]):
                threading.Thread(target=self._work, args=(waiting,), name="questions", daemon=True).start()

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
            pause = max(FRESH_SECONDS, (now - began) / _SURVEY_SHARE)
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
        with self._lock:
            self._questions = {
                key: each for key, each in self._questions.items() if now - each.viewed < _FORGET_SECONDS
            }

    def ask(
        self,
        key: Hashable,
        job: Callable[[T | None], T],
        max_age: float,
        lane: Lane,
        rank: float,
        version: Hashable,
    ) -> Question[T]:
        """Queues `job`, which gets its own last result, if that is old or of another `version`.

        In each lane the lowest `rank` goes first.
        """
        now, started = time.monotonic(), self.overview and self.overview.status.started
        with self._lock:
            # Another daemon may have another past.
            question = self._questions.get((started, key)) or Question[T]()
            self._questions[started, key], question.viewed = question, now
            if question.fetched.error:
                max_age = min(max_age, _UNWATCHED_SECONDS)
            age, is_new = now - question.asked, version != question.version
            rest = question.took / (_QUICK_SHARE if lane is Lane.QUICK else _SLOW_SHARE)
            is_due = (is_new and age >= rest / 10) or age >= max(max_age, rest)
            # A daemon that hangs would cost every question its timeout, so only the overview probes it.
            if is_due and not question.is_queued and not self.stale:
                question.is_queued, question.version = True, version
                question.done.clear()
                self._waiting[lane].put((rank, next(self._numbers), question, job))
        return question

    def _work(self, waiting: _Queue) -> None:
        while True:
            *_, question, job = waiting.get()
            began, question.asked = time.monotonic(), -math.inf
            if began - question.viewed < _UNWATCHED_SECONDS:
                try:
                    question.fetched = Fetched(job(question.fetched.value), None)
                except SketchdError as error:
                    if error.code != "unreachable":  # The status line tells of that, and the figures stay.
                        question.fetched = Fetched(question.fetched.value, error)
                if not question.is_awaited:
                    question.asked, question.took = began, time.monotonic() - began
            with self._lock:
                question.is_queued = False
                question.done.set()
