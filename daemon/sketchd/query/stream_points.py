"""A stream's recent rate and figures, worked out from its panes and steps when somebody asks."""

import msgspec
import numpy as np

from sketchd.db.database import Database
from sketchd.db.reader.cache import ViewCache
from sketchd.db.reader.edges import ALL_TIME, TimeSpan
from sketchd.db.reader.version import StreamVersion
from sketchd.model.durations import HOUR, MINUTE, SECOND, format_duration, to_seconds
from sketchd.model.messages import Row, SketchdError, StreamHistory, StreamPoint
from sketchd.query.execution.runner import Queries
from sketchd.sketches import weights
from sketchd.sketches.arrays import Floats
from sketchd.sketches.table import KeyTable
from sketchd.work.pacing import paced, seconds_worked

_FIGURES = {"distinct": "distinct({})", "selfjoin": "selfjoin({})", "variance": "variance(distinct({}))"}
_FINE_STEP = 5 * SECOND
_MOST_SECONDS = 1.0


def stream_history(
    database: Database, queries: Queries, name: str, after: float, rate: float
) -> StreamHistory:
    """Each five seconds of the last minute or two, and each minute of the hour before, as far as the
    `horizon` allows. Where that takes long, only the latest.

    With no horizon to speak of, the one point is the present, and has this `rate`.
    """
    version, now = database.read([name]), database.moment()
    stream = version.existing(name)
    window, series = min(MINUTE, stream.layout.horizon), stream.series
    selector = msgspec.json.encode(name).decode() + (f"[{format_duration(window)}]" if window else "")
    texts = {figure: form.format(selector) for figure, form in _FIGURES.items()}
    oldest = max(series.state("first_time").min(initial=now), after * SECOND)
    fine = range(now - now % _FINE_STEP, now - now % MINUTE - MINUTE, -_FINE_STEP)
    spans = [TimeSpan(end - _FINE_STEP, end) for end in fine]
    spans += [TimeSpan(end - MINUTE, end) for end in range(fine.stop, now - HOUR, -MINUTE)]
    spans = [one for one in spans if one.end > oldest and one.end - window >= now - stream.layout.horizon]
    has_past = stream.layout.horizon > window + _FINE_STEP
    if has_past:
        rates = _rates(stream, version.views, spans) if spans else []
    else:
        spans, deletions = [TimeSpan(now, now)] if now > oldest else [], series.state("deletions").sum()
        rates = [[rate, float(rate * deletions / max(series.state("updates").sum(), 1))]]
    points, is_uncertain = [], series.state("uncertain").any()
    for span, (of_all, of_deletions) in paced(zip(spans, rates, strict=False)):
        at = to_seconds(span.end) if has_past else None
        rows = {
            figure: _ask(queries, text, at) if figure != "variance" or is_uncertain else None
            for figure, text in texts.items()
        }
        points.append(StreamPoint(time=to_seconds(span.end), rate=of_all, deletion_rate=of_deletions, **rows))
        if seconds_worked() > _MOST_SECONDS:
            break
    return StreamHistory(name=name, queries=texts, points=points[::-1])


def _ask(queries: Queries, text: str, at: float | None) -> Row | None:
    try:
        return queries.answer(text, at=at).results[0]
    except SketchdError:  # Such as a figure that a lean stream does not have.
        return None


def _rates(stream: StreamVersion, views: ViewCache, spans: list[TimeSpan]) -> list[list[float]]:
    """Panes add up deltas, so an update is taken to weigh what the stream's have on average."""
    series = stream.series
    timeline, whole = (
        views.get(series, TimeSpan(spans[-1].start, spans[0].end)).timeline,
        views.get(series, ALL_TIME),
    )
    deletions = series.state("deletions").sum()
    counts = np.array([series.state("updates").sum() - deletions, deletions])
    per_weight = counts / np.maximum(_sides(whole.timeline).sum(axis=0), 1e-300)
    running = np.vstack([np.zeros(2), (_sides(timeline) * per_weight).cumsum(axis=0)])
    rates = []
    for start, end in spans:
        inserted, deleted = np.diff(
            running[timeline.hashes.searchsorted([start // SECOND, end // SECOND])], axis=0
        )[0]
        rates.append([float(one) / to_seconds(end - start) for one in (inserted + deleted, deleted)])
    return rates


def _sides(timeline: KeyTable) -> Floats:
    """For each slot, the weight that was inserted and that which was deleted."""
    return np.column_stack([weights.expected(side) for side in weights.inserted_and_deleted(timeline.sums)])
