"""`query` and `query_range`: answers as vectors and matrices."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import count
from typing import TypeVar

import msgspec

from sketchd.api.operations.requests import Count
from sketchd.api.prometheus.envelopes import Success, limited
from sketchd.api.services import Services
from sketchd.model.durations import to_micros, to_seconds
from sketchd.model.label_names import prometheus_labels
from sketchd.model.messages import UNBOUNDED, Answer, RangeRow, Row, SketchdError
from sketchd.model.times import Step, Time, format_time, seconds_of, seconds_of_step
from sketchd.query.execution.ranges import times_between
from sketchd.query.language.parser import Query, parse
from sketchd.work.pacing import paced

AnyRow = TypeVar("AnyRow", Row, RangeRow)
Point = tuple[float, str]

_MOST_AHEAD = 300
"""Seconds. So far does Prometheus look back from a `time` for its latest sample."""
_JUST_NOW = 10


class _Expression(msgspec.Struct, kw_only=True):
    query: str
    limit: Count = 0
    confidence: float = 0.95
    missing_ok: bool = False


class InstantQuery(_Expression, kw_only=True):
    time: Time | None = None


class RangeQuery(_Expression, kw_only=True):
    start: Time
    end: Time
    step: Step


class VectorRow(msgspec.Struct):
    metric: dict[str, str]
    value: Point


class MatrixRow(msgspec.Struct):
    metric: dict[str, str]
    values: list[Point]


class Scalar(msgspec.Struct, tag_field="resultType", tag="scalar"):
    result: Point


class Vector(msgspec.Struct, tag_field="resultType", tag="vector"):
    result: list[VectorRow]


class Matrix(msgspec.Struct, tag_field="resultType", tag="matrix"):
    result: list[MatrixRow]


def instant(services: Services, asked: InstantQuery) -> Success[Scalar | Vector]:
    query, time = parse(asked.query), None if asked.time is None else seconds_of(asked.time, "time")
    answer = _answer(services, query, time, asked)
    time = answer.time if time is None else time
    # With `top`, a constant may have no row.
    if not (query.streams or query.is_condition) and answer.results:
        return Success(Scalar(_point(time, answer.results[0].value)), answer.warnings)
    rows = (
        VectorRow(metric, _point(time, row.value))
        for metric, row in _with_metrics(answer.results)
        if row.holds or row.value is not None
    )
    result, cut = limited(rows, asked.limit)
    return Success(Vector(result), answer.warnings + cut)


def over_range(services: Services, asked: RangeQuery) -> Success[Matrix]:
    span = seconds_of(asked.start, "start"), seconds_of(asked.end, "end"), seconds_of_step(asked.step)
    try:
        times_between(*span)
    except SketchdError as error:  # To Prometheus, too many times are a bad parameter.
        raise SketchdError("bad_argument", error.message) from None
    found = services.queries.over_range(
        asked.query, *span, confidence=asked.confidence, missing_ok=asked.missing_ok
    )
    rows = (
        MatrixRow(metric, points)
        for metric, row in _with_metrics(found.results)
        if (points := _points(found.times, row))
    )
    result, cut = limited(rows, asked.limit)
    return Success(Matrix(result), found.warnings + cut)


def _answer(services: Services, query: Query, time: float | None, asked: InstantQuery) -> Answer:
    """Clients send their own clock's time when they mean the present."""
    ask = partial(
        services.queries.answer,
        query,
        confidence=asked.confidence,
        missing_ok=asked.missing_ok,
        kept="holding" if query.is_condition else "all",
    )
    now = to_seconds(services.database.moment())
    if time is None or not query.streams or now < time <= now + _MOST_AHEAD:
        return ask()
    if time > now:
        raise SketchdError(
            "out_of_range", f"`time` is in the future; it is now {format_time(to_micros(now))}"
        )
    try:
        return ask(at=time)
    except SketchdError as error:
        # Some queries have no past, such as those with `[last N]`.
        if error.code not in ("unsupported", "out_of_range") or time < now - _JUST_NOW:
            raise
    return ask()


def _with_metrics(rows: Iterable[AnyRow]) -> Iterator[tuple[dict[str, str], AnyRow]]:
    """Keys whose text was not kept are numbered, since no two rows may have the same labels."""
    numbers = count(1)
    for row in paced(rows):
        key = f"(unnamed {next(numbers)})" if row.key is None else row.key
        yield prometheus_labels({}, row.labels, key), row


def _points(times: list[float], row: RangeRow) -> list[Point]:
    shown = row.holds or [value is not None for value in row.value]
    points = zip(times, row.value, shown, strict=True)
    return [_point(time, value) for time, value, is_shown in paced(points) if is_shown]


def _point(time: float, value: float | None) -> Point:
    if value is None:
        return round(time, 3), "NaN"
    if abs(value) >= UNBOUNDED:
        return round(time, 3), "+Inf" if value > 0 else "-Inf"
    return round(time, 3), repr(value).removesuffix(".0")
