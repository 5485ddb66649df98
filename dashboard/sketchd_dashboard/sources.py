"""Where each kind of chart gets its past and its live end."""

from dataclasses import replace

from msgspec import structs

from sketchd.model.messages import Answer, Row, SketchdError, Standing
from sketchd_dashboard import past
from sketchd_dashboard.feed import Reading
from sketchd_dashboard.past import Past
from sketchd_dashboard.screen import Screen

RATE_CAPTION = "As the daemon counts them. The nearest query adds up their deltas."


def follow(screen: Screen, query: str, seconds: float) -> Reading:
    client = screen.feed.client
    return screen.feed.track(
        ("query", query, seconds),
        lambda: client.query(query),
        lambda now: past.of_query(client, query, seconds, now),
        screen.deadline,
    )


def rule(screen: Screen, standing: Standing, seconds: float) -> Reading:
    feed, name, query = screen.feed, standing.name, standing.q

    def latest() -> Answer | None:
        current = feed.overview.rules.get(name) if feed.overview else None
        return current.last if current and current.q == query and not current.error else None

    def recall(now: float) -> Past:
        try:
            return past.of_query(feed.client, query, seconds, now)
        except SketchdError:  # Such as `[last N]`, which has no past but the rule's own ticks.
            return Past(feed.client.history(name))

    return feed.track(("rule", name, query, seconds), latest, recall, screen.deadline)


def stream_rates(screen: Screen, stream: str) -> tuple[Reading, Reading]:
    """Updates and deletions a second. No query counts them, so no range has their past."""
    feed = screen.feed

    def latest() -> Answer | None:
        overview = feed.overview
        rates = overview.rates.get(stream) if overview else None
        return _answer(overview.status.time, *rates) if overview and rates else None

    def recall(_: float) -> Past:
        points = feed.client.stream_history(stream).points
        return Past([_answer(point.time, point.rate, point.deletion_rate) for point in points])

    return _apart(feed.track(("rates", stream), latest, recall, screen.deadline))


def ingest_and_megabytes(screen: Screen) -> tuple[Reading, Reading]:
    status = screen.overview.status
    latest = _answer(status.time, status.rate, status.memory.resident / 1e6)
    return _apart(screen.feed.track("health", lambda: latest))


def _answer(time: float, *values: float) -> Answer:
    rounded = (float(f"{value:.3g}") for value in values)
    rows = [Row(labels={}, value=value, low=value, high=value, stderr=0.0, exact=True) for value in rounded]
    return Answer(query="", time=time, confidence=0.95, warnings=[], results=rows)


def _apart(both: Reading) -> tuple[Reading, Reading]:
    """A reading for each of the two rows of `_answer`."""

    def only(place: int) -> Reading:
        def pick(answer: Answer) -> Answer:
            return structs.replace(answer, results=answer.results[place : place + 1])

        return replace(both, answer=both.answer and pick(both.answer), history=list(map(pick, both.history)))

    return only(0), only(1)
