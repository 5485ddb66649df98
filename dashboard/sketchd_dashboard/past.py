"""A chart's past, from the daemon's range route."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from msgspec import UNSET

from sketchd import Client
from sketchd.model.messages import Answer, Range, RangeRow, Row
from sketchd_dashboard.figures import largest

# Steps of history are a minute wide, and only young panes are finer.
_STEP, _FINE_STEP, _FINE_SECONDS = 60, 10, 300
# A chart shows these itself, as a rise from zero and as a wide band. In words they would seem current.
_PLAIN_TO_SEE = re.compile("is not yet full|is narrower than its")


class Past(NamedTuple):
    answers: Sequence[Answer] = ()
    """Oldest first. One with no rows is a break in the line."""
    warnings: Sequence[str] = ()


def of_query(client: Client, query: str, seconds: float, now: float) -> Past:
    """At round times, so that every dashboard draws the same points."""
    start = math.ceil(max(now - seconds, 0) / _FINE_STEP) * _FINE_STEP
    fine = max(start, (now - _FINE_SECONDS) // _STEP * _STEP)
    spans = [(math.ceil(start / _STEP) * _STEP, fine - _STEP, _STEP), (fine, now, _FINE_STEP)]
    ranges = [client.range(query, *span, missing_ok=True) for span in spans if span[0] <= span[1]]
    answers = [_answer(each, place) for each in ranges for place in range(len(each.times))]
    while answers and not answers[-1].results:  # The live end may know what the daemon has not kept.
        answers.pop()
    return Past(
        answers, [text for each in ranges for text in each.warnings if not _PLAIN_TO_SEE.search(text)]
    )


def _answer(found: Range, place: int) -> Answer:
    rows = [_row(row, place) for row in found.results if row.value[place] is not None]
    return Answer(
        query=found.query,
        time=found.times[place],
        confidence=found.confidence,
        warnings=[],
        results=largest(rows),
    )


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
