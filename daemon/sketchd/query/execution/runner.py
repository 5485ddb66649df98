"""Puts queries to a database. Each reads one version, so it may pause while updates go on."""

import contextlib
import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar, get_args

import numpy as np
from msgspec import structs

from sketchd.db.blind_spots import OPEN, BlindSpot
from sketchd.db.database import Database
from sketchd.db.history.blocks import DamagedFileError
from sketchd.db.layout import TICK_LAG
from sketchd.model.durations import to_micros, to_seconds
from sketchd.model.messages import Answer, Explanation, Measure, Range, Row, SketchdError
from sketchd.model.times import format_time, seconds_of
from sketchd.query.execution.evaluate import EvenIfAbsent, Kept, evaluate, example_keys, result_of
from sketchd.query.execution.limits import Cost, QueryLimits
from sketchd.query.execution.ranges import RangeTable, step_advice, times_between
from sketchd.query.execution.scope import Context, Doubt
from sketchd.query.explaining.explainer import Explainer, window_of
from sketchd.query.language.parser import Query, parse, parse_selector
from sketchd.query.language.syntax import Call
from sketchd.work.pacing import paced

T = TypeVar("T")

EXAMPLES = 5


class Queries:
    """Times are Unix seconds. Standing queries give a `tick` in place of `now`: it may be a few seconds
    past, and all queries of one tick share their merged windows."""

    def __init__(
        self,
        database: Database,
        limits: QueryLimits | None = None,
        warnings: Callable[[], Iterable[str]] = tuple,
        blind_spots: Callable[[], Iterable[BlindSpot]] = tuple,
    ) -> None:
        """`warnings` gives those for every answer, and `blind_spots` those that the database is not told."""
        self._database, self.limits, self._warnings = database, limits or QueryLimits(), warnings
        self._blind_spots = blind_spots
        self._replays, self.zone = False, database.zone

    def replaying(self) -> "Queries":
        """Whose ticks are moments of the past. A window narrower than its steps is `too_narrow` there."""
        queries = copy.copy(self)
        queries._replays = True
        return queries

    def answer(
        self,
        q: str | Query,
        *,
        now: float | None = None,
        at: float | None = None,
        confidence: float = 0.95,
        missing_ok: bool = False,
        tick: float | None = None,
        kept: Kept = "all",
    ) -> Answer:
        """`at` asks as of a moment before `now`."""
        query, general = parse(q) if isinstance(q, str) else q, list(self._warnings())
        if kept == "holding" and not query.is_condition:
            raise SketchdError(
                "bad_argument", "`holding` needs a condition, such as `distinct(a) by (x) > 10`"
            )
        with self._reading(query, now, tick, at, confidence, missing_ok) as context:
            rows = _past_damage(context, lambda: evaluate(context, query.root, kept))
        return Answer(
            query=query.text,
            time=to_seconds(context.now),
            confidence=confidence,
            warnings=[*context.warnings | dict.fromkeys(context.version.warnings), *general],
            results=rows,
        )

    def blind_spots(self, query: Query, tick: float) -> list[BlindSpot]:
        """Those in which some updates that it would read may be missing."""
        now, spots = (
            to_micros(tick),
            [*self._database.blind_spots.bearing_on(query.streams), *self._blind_spots()],
        )
        reach = to_micros(query.reach)
        return [
            spot
            for spot in spots
            if spot.end == OPEN
            or (spot.kind != "skipped" and spot.start <= now < spot.end + reach * (spot.kind != "behind"))
        ]

    def doubting(self, query: Query, rows: list[dict[str, str]], tick: float, doubt: Doubt) -> list[Row]:
        """These rows of a condition. `holds_surely` is None where the missing updates could decide it."""
        with self._reading(query, None, tick, None, 0.95, True) as context:
            context.doubt = doubt
            return _past_damage(context, lambda: evaluate(context, query.root, EvenIfAbsent(rows)))

    def over_range(
        self,
        q: str | Query,
        start: float,
        end: float,
        step: float,
        *,
        now: float | None = None,
        confidence: float = 0.95,
        missing_ok: bool = False,
    ) -> Range:
        """As `at` answers, at each time that is neither in the future nor before what is kept."""
        query, times = parse(q) if isinstance(q, str) else q, times_between(start, end, step)
        general = list(self._warnings())
        with self._reading(query, now, None, None, confidence, missing_ok) as context:
            present, table, done = context.now, RangeTable(times, context.cost), 0
            streams = (context.version.streams | context.version.missing).values()
            oldest = present - min((stream.layout.kept_for for stream in streams), default=present)
            context.cost.time_advice = lambda: step_advice(times, done // 2)
            for done, time in enumerate(paced(times)):
                if oldest <= time <= present:
                    context.cost.start_over()
                    then = replace(context, now=time, present=present, kept_only=True, warnings={})
                    _add_time(table, done, then, query)
            rows = table.rows(query.is_condition)
            if not rows:  # What is wrong with the query itself must show, whatever the range.
                then = replace(context.quiet(), present=present)
                _past_damage(then, lambda: evaluate(then, query.root, []))
        return Range(
            query=query.text,
            confidence=confidence,
            times=list(map(to_seconds, times)),
            warnings=list(dict.fromkeys([*table.warnings.texts, *context.version.warnings, *general])),
            results=rows,
        )

    def examples(
        self, query: Query, rows: list[dict[str, str]], *, tick: float | None = None
    ) -> Iterator[list[str]]:
        """Some keys behind each row with these labels. None where a function is numeric, or names keys."""
        with (
            contextlib.suppress(DamagedFileError),
            self._reading(query, None, tick, None, 0.95, True) as context,
        ):
            yield from example_keys(context, query.root, rows, EXAMPLES)

    def explain(
        self,
        q: str,
        *,
        now: float | None = None,
        at: float | None = None,
        against: str | None = None,
        measure: Measure = "distinct",
        confidence: float = 0.95,
    ) -> Explanation:
        if measure not in get_args(Measure):
            raise SketchdError("bad_argument", f"`measure` is `distinct` or `count`, not {measure!r}")
        selector, other = parse_selector(q), None
        if against:
            try:
                window_of(other := parse_selector(against))
            except SketchdError as error:
                raise SketchdError(error.code, f"`against`: {error}") from None
        both = Query(q, Call("jaccard", (selector, other or selector), 0))
        with self._reading(both, now, None, at, confidence, False) as context, np.errstate(all="ignore"):
            context.cost.time_advice = lambda: "narrow it to fewer series, with a matcher on a label"
            found = _past_damage(context, lambda: Explainer(context, selector, other, measure).explanation())
        return structs.replace(found, warnings=[*found.warnings, *self._warnings()])

    def briefly(self, query: Query, tick: float, until: float, work: Callable[[Context], T]) -> T:
        """For explaining a rule's rows. `until` is on the monotonic clock."""
        with self._reading(query, None, tick, None, 0.95, True) as context, np.errstate(all="ignore"):
            context.cost.until, context.sharp_only, context.kept_only = until, False, False
            context.cost.check_time()
            return _past_damage(context, lambda: work(context))

    @contextlib.contextmanager
    def _reading(
        self,
        query: Query,
        now: float | None,
        tick: float | None,
        at: float | None,
        confidence: float,
        missing_ok: bool,
    ) -> Iterator[Context]:
        if not 0 < confidence < 1:
            raise SketchdError(
                "bad_argument", f"the confidence must be above 0 and below 1, not {confidence}"
            )
        database, cost = self._database, Cost(self.limits)
        if self._replays:
            at, tick = tick, None
        moment = database.moment(now) if tick is None else max(to_micros(tick), database.now - TICK_LAG)
        version = database.read(
            sorted(query.streams),
            now=moment,
            is_tick=tick is not None,
            with_blooms=query.uses_bloom,
        )
        context = Context(
            version, moment, confidence, missing_ok, cost, sharp_only=self._replays, kept_only=self._replays
        )
        if at is not None:
            context = replace(context, now=to_micros(seconds_of(at, "at")), present=moment)
            if context.now > moment:
                raise SketchdError("out_of_range", f"`at` is in the future; it is now {format_time(moment)}")
        with cost.counting():
            yield context


def _add_time(table: RangeTable, place: int, then: Context, query: Query) -> None:
    try:
        table.add(place, _past_damage(then, partial(result_of, then, query.root, True)), then.warnings)
    except SketchdError as error:
        if error.code != "out_of_range":
            raise
        table.warnings.add([error.message])


def _past_damage(context: Context, job: Callable[[], T]) -> T:
    """A file of history that turns out to be damaged is a hole in the next attempt."""
    while True:
        try:
            return job()
        except DamagedFileError:
            context.pasts.clear()
