"""Where figures come from, and where charts get their past and their live end."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from heapq import nlargest

from msgspec import UNSET, structs

from sketchd import Client
from sketchd.model.messages import Answer, RangeRow, Row, SketchdError, Standing
from sketchd_dashboard.feed import FRESH_SECONDS, ONCE, Lane
from sketchd_dashboard.figures import height
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.timespan import MINUTE, Piece

PAST_SECONDS = 60
"""How often the past is read again, since late updates change it."""

_WIDE_SECONDS = 10
_TRAIL_POINTS = 300
_KEPT_ROWS = 16
# A chart shows these itself, as a rise from zero, a wide band or a gap. In words they would seem current.
_PLAIN_TO_SEE = re.compile("is not yet full|is narrower than its|rests on few samples|earlier windows")


@dataclass(frozen=True)
class Reading:
    answer: Answer | None = None
    """At the moment on show. It is old if there is an `error`."""
    error: SketchdError | None = None
    history: Sequence[Answer] = ()
    """Oldest first."""
    warnings: Sequence[str] = ()
    """About the history."""
    is_loading: bool = False
    has_gaps: bool = False
    """Whether the daemon refused some of the history."""


def ask(screen: Screen, query: str, max_age: float = FRESH_SECONDS, *, missing_ok: bool = False) -> Reading:
    """The answer at the moment on show."""
    at = screen.span.moment
    if at is not None:  # Panes widen as they age, so between the edges of steps the first answer is the best.
        max_age = ONCE if at % MINUTE else PAST_SECONDS
    elif not screen.span.is_recent:
        max_age = _WIDE_SECONDS
    answer = partial(screen.feed.client.query, query, at=at, missing_ok=missing_ok)
    return Reading(*screen.fetch(("query", query, at, missing_ok), lambda _: answer(), max_age))


def follow(screen: Screen, query: str, *, missing_ok: bool = False) -> Reading:
    """With its history over the span on show."""
    latest = partial(screen.feed.client.query, query, missing_ok=missing_ok)
    return _follow(screen, query, latest, missing_ok)


def usual(screen: Screen, query: str) -> Sequence[Answer]:
    """Nothing where the daemon cannot say."""
    if not screen.overview.has_history:
        return ()
    return _past(screen, f"usual({query})", screen.span.pieces(finely=False), rank=10).history


def rule(screen: Screen, standing: Standing) -> Reading:
    feed, span = screen.feed, screen.span

    def latest() -> Answer:
        current = feed.overview.rules.get(standing.name) if feed.overview else None
        if current and current.q == standing.q and current.last and not current.error:
            return current.last
        return feed.client.query(standing.q, missing_ok=True)

    reading = _follow(screen, standing.q, latest, missing_ok=True)
    if not reading.has_gaps:
        return reading
    # Such as `[last N]`, which has only the rule's own ticks.
    ticks = screen.fetch(
        ("ticks", standing.name), lambda _: feed.client.history(standing.name), _WIDE_SECONDS
    )
    return replace(reading, history=[one for one in ticks.value or () if span.start <= one.time <= span.end])


def ingest_and_megabytes(screen: Screen) -> tuple[Reading, Reading]:
    status, span = screen.overview.status, screen.span
    vitals = screen.fetch("vitals", lambda _: screen.feed.client.vitals(), _WIDE_SECONDS).value or []
    points = [(one.time, one.rate, one.resident) for one in vitals if one.time < status.time]
    points = [*points, (status.time, status.rate, status.memory.resident)]
    shown = [one for one in points if span.start <= one[0] <= span.end]
    rates = [_plain(time, rate) for time, rate, _ in shown]
    sizes = [_plain(time, resident / 1e6) for time, _, resident in shown]
    return Reading(rates[-1] if shown else None, None, rates), Reading(
        sizes[-1] if shown else None, None, sizes
    )


def _follow(screen: Screen, query: str, latest: Callable[[], Answer], missing_ok: bool) -> Reading:
    span, lacking = screen.span, len(screen.awaited)
    reading = Reading() if span.moment is None else ask(screen, query, missing_ok=missing_ok)
    trail = [reading.answer] if reading.answer and reading.answer.time == span.end else []
    if span.is_live:
        max_age = FRESH_SECONDS if span.is_recent else _WIDE_SECONDS
        found, error = screen.fetch(("trail", query, missing_ok), lambda old: _longer(old, latest()), max_age)
        trail = (found or [])[0 if span.is_recent else -1 :]
        if span.moment is None:
            reading = Reading(trail[-1] if trail else None, error)
    if reading.error and reading.error.code != "out_of_range":
        return reading
    # What was seen live is not read again, so a costly query does not keep the daemon busy.
    past = _past(screen, query, span.pieces(trail[0].time if trail else math.inf), rank=1)
    earlier = [one for one in past.history if not trail or one.time < trail[0].time]
    history = [*earlier, *(one for one in trail if one.time >= span.start)]
    is_loading = len(screen.awaited) > lacking
    return Reading(reading.answer, reading.error, history, past.warnings, is_loading, past.has_gaps)


def _longer(trail: list[Answer] | None, answer: Answer) -> list[Answer]:
    """One answer for each second. Only the latest has all its rows."""
    kept = [one for one in trail or () if int(one.time) < int(answer.time)][1 - _TRAIL_POINTS :]
    if kept:
        kept[-1] = structs.replace(
            kept[-1], results=nlargest(_KEPT_ROWS, kept[-1].results, height), warnings=[]
        )
    return [*kept, answer]


def _past(screen: Screen, query: str, pieces: Sequence[Piece], rank: float) -> Reading:
    span, history, warnings, refusals = screen.span, list[Answer](), list[str](), list[str]()
    for place, piece in enumerate(reversed(pieces)):
        # Fine steps and young pieces first, and those of all charts in turn.
        found, error = screen.fetch(
            ("range", query, piece.first, piece.step),
            partial(_read, screen.feed.client, query, piece),
            PAST_SECONDS,
            lane=Lane.SLOW,
            rank=rank * piece.step + place / len(pieces),
            version=piece.last,
        )
        answers, texts = found or ([_answer(query, piece.first, [])], [])
        until = min(span.end, history[0].time - 1) if history else span.end
        history[:0] = [one for one in answers if span.start <= one.time <= until]
        warnings += texts
        refusals += [f"the chart's past could not be read: {error.message}"] if error else []
    return Reading(history=history, warnings=refusals[:1] + warnings, has_gaps=bool(refusals))


def _read(client: Client, query: str, piece: Piece, _: object) -> tuple[list[Answer], list[str]]:
    found = client.range(query, *piece, missing_ok=True)
    rows = nlargest(_KEPT_ROWS, found.results, lambda row: max(abs(one or 0) for one in row.value))
    answers = [
        _answer(query, time, [_row(row, place) for row in rows if row.value[place] is not None])
        for place, time in enumerate(found.times)
    ]
    return answers, [text for text in found.warnings if not _PLAIN_TO_SEE.search(text)]


def _row(row: RangeRow, place: int) -> Row:
    return Row(
        labels=row.labels,
        key=row.key,
        value=row.value[place],
        low=row.low[place],
        high=row.high[place],
        stderr=None,
        exact=bool(row.exact[place]),
        holds=UNSET if row.holds is UNSET else row.holds[place],
    )


def _plain(time: float, value: float) -> Answer:
    value = float(f"{value:.3g}")
    return _answer("", time, [Row(labels={}, value=value, low=value, high=value, stderr=0.0, exact=True)])


def _answer(query: str, time: float, rows: list[Row]) -> Answer:
    return Answer(query=query, time=time, confidence=0.95, warnings=[], results=rows)
