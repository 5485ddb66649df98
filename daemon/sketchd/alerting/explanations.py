"""What the firing events of a rule with `explain` say of their cause."""

import logging
import time
from collections.abc import Callable, Sequence
from datetime import datetime
from functools import cache, partial
from typing import NamedTuple, TypeVar
from zoneinfo import ZoneInfo

from sketchd.alerting.rules import CheckedRule
from sketchd.model.display import format_share, format_where, format_with_error
from sketchd.model.messages import Cause, Row, SketchdError
from sketchd.query.execution.runner import Queries
from sketchd.query.execution.scope import Context
from sketchd.query.explaining.alerts import Brief, brief_of, figures_of
from sketchd.work.pacing import paced

T = TypeVar("T")

MOST_EXPLAINED = 3
"""Of the alerts that one tick fires."""
_SECONDS = 0.8
"""For all of them. The step that is under way then still has to end."""
_SECONDS_FOR_FIGURES = 0.15
"""More, to say at least how large those are that it did not get to."""
_CAUSES_SAID = 3

logger = logging.getLogger(__name__)


class Explained(NamedTuple):
    causes: list[Cause]
    sentence: str
    warnings: list[str]


def explain_rows(queries: Queries, rule: CheckedRule, rows: Sequence[Row], now: float) -> list[Explained]:
    """An alert goes out even if it cannot be explained."""
    deadline, query = time.monotonic() + _SECONDS, rule.query

    def attempt(work: Callable[[Context], T], until: float) -> T | str:
        try:
            return queries.briefly(query, now, until, work)
        except SketchdError as error:
            return error.message
        except Exception as error:
            logger.exception("explaining %r failed", query.text)
            return repr(error)

    @cache
    def figures() -> list[Brief] | str:
        return attempt(partial(figures_of, root=query.root, rows=rows), deadline + _SECONDS_FOR_FIGURES)

    def explained(place: int, brief: Brief | str) -> Explained:
        if not isinstance(brief, str):
            return Explained(brief.causes, sentence_of(brief, rule.given.unit, queries.zone), brief.warnings)
        known = figures()
        said = explained(place, known[place]).sentence if known and not isinstance(known, str) else ""
        return Explained([], said, [f"this alert is not explained: {brief}"])

    places = sorted(range(len(rows)), key=lambda one: -abs(rows[one].value or 0))
    storm = f"only the {MOST_EXPLAINED} largest of {len(rows):,} new alerts are"
    found = {place: explained(place, storm) for place in paced(places[MOST_EXPLAINED:])}
    for place in places[:MOST_EXPLAINED]:
        brief = attempt(partial(brief_of, root=query.root, row=rows[place]), deadline)
        found[place] = explained(place, brief)
    return [found[place] for place in range(len(rows))]


def sentence_of(brief: Brief, unit: str, zone: ZoneInfo) -> str:
    keys = unit if unit and brief.measure == "distinct" else "keys"
    figure = f"{format_with_error(brief.now)} {unit or (keys if brief.measure == 'distinct' else 'in all')}"
    said = [figure if brief.usual.value is None else f"{figure}, usually {format_with_error(brief.usual)}"]
    if brief.onset is not None:
        said.append(f"Since {datetime.fromtimestamp(brief.onset, zone):%H:%M %Z}")
    causes = []
    for cause in brief.causes[:_CAUSES_SAID]:
        first, where = brief.causes[0].where.items(), cause.where.items()
        # One that narrows the first is said by what it adds.
        shown = {name: value for name, value in where if not (first < where and (name, value) in first)}
        causes.append(f"{format_share(cause.share)} {format_where(shown)}")
    said.append(", ".join(causes))
    if brief.new_keys and brief.new_keys.value is not None:
        said.append(f"{format_share(brief.new_keys)} of {keys} are new")
    return " ".join(f"{one}." for one in said if one)
