"""Readings that open with a history, because the daemon has been recording them."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Literal

from msgspec import UNSET
from msgspec.structs import replace

from sketchd.model.messages import Answer, Row, Standing
from sketchd_dashboard import conditions, queries
from sketchd_dashboard.feed import Feed, Reading
from sketchd_dashboard.overview import Overview

RateName = Literal["updates", "deletions"]

RATE_CAPTION = "As the daemon counts them. The nearest query adds up their deltas."
_RECORDED_AS = {queries.DISTINCT: "distinct", queries.SELF_JOIN: "selfjoin", queries.VARIANCE: "variance"}


def follow(feed: Feed, overview: Overview, query: str) -> Reading:
    """Any query, with the longest history that the daemon has of it."""

    def recall() -> Iterable[Answer]:
        histories = [_of_a_rule(feed, overview, query), list(_of_a_busy_stream(feed, overview, query))]
        return min(histories, key=lambda answers: answers[0].time if answers else math.inf)

    return feed.follow(query, recall)


def _of_a_rule(feed: Feed, overview: Overview, query: str) -> list[Answer]:
    """The rows of a condition carry the value that it tests, so they are that value's history too."""
    for standing in overview.rules.values():
        if conditions.same_query(standing.q, query):
            return feed.client.history(standing.name)
        if conditions.threshold_on(standing.q, query) is not None:
            return [
                replace(answer, results=list(map(_untested, answer.results)))
                for answer in feed.client.history(standing.name)
            ]
    return []


def _untested(row: Row) -> Row:
    return replace(row, holds=UNSET, holds_surely=UNSET)


def _of_a_busy_stream(feed: Feed, overview: Overview, query: str) -> Iterator[Answer]:
    found = queries.recognise(query, overview.streams.values())
    if found is None or found[0] not in _RECORDED_AS:
        return
    measure, stream, window = found
    history, name = feed.client.stream_history(stream), _RECORDED_AS[measure]
    if f"[{window}])" in history.queries.get(name, ""):
        yield from (_answer(point.time, row) for point in history.points if (row := getattr(point, name)))


def rule(feed: Feed, standing: Standing) -> Reading:
    name, query = standing.name, standing.q

    def latest() -> Answer | None:
        current = feed.overview.rules.get(name) if feed.overview else None
        return current.last if current and current.q == query and not current.error else None

    return feed.track(("rule", name, query), latest, lambda: feed.client.history(name))


def stream_rate(feed: Feed, stream: str, name: RateName) -> Reading:
    def recall() -> Iterator[Answer]:
        for point in feed.client.stream_history(stream).points:
            yield _answer(point.time, _rate_row(point.rate if name == "updates" else point.deletion_rate))

    def rate(overview: Overview) -> float | None:
        return getattr(overview.rates[stream], name) if stream in overview.rates else None

    return feed.track((name, stream), lambda: _sample(feed, rate), recall)


def ingest_rate(feed: Feed) -> Reading:
    return feed.track(("ingest",), lambda: _sample(feed, lambda overview: overview.status.rate))


def resident_megabytes(feed: Feed) -> Reading:
    return feed.track(
        ("memory",), lambda: _sample(feed, lambda overview: overview.status.memory.resident / 1e6)
    )


def _sample(feed: Feed, pick: Callable[[Overview], float | None]) -> Answer | None:
    overview = feed.overview
    if overview is None or (value := pick(overview)) is None:
        return None
    return _answer(overview.status.time, _rate_row(value))


def _rate_row(value: float) -> Row:
    value = float(f"{value:.3g}")
    return Row(labels={}, value=value, low=value, high=value, stderr=0.0, exact=True)


def _answer(time: float, row: Row) -> Answer:
    return Answer(query="", time=time, confidence=0.95, warnings=[], results=[row])
