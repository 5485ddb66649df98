"""Asking a query on a timer, where a failure is a result like any other."""

import logging

from sketchd.model.messages import Answer, Problem, Row, SketchdError
from sketchd.query import Query
from sketchd.query.execution.evaluate import Kept
from sketchd.query.execution.runner import Queries
from sketchd.query.execution.scope import Doubt

Outcome = Answer | Problem

logger = logging.getLogger(__name__)


def ask(queries: Queries, query: Query, at: float, kept: Kept = "all") -> Outcome:
    try:
        return queries.answer(query, tick=at, missing_ok=True, kept=kept)
    except SketchdError as error:
        return Problem.of(error)
    except Exception as error:
        # A fault in one query must not stop the other rules, or the ingest that reached this tick.
        logger.exception("the query %r failed", query.text)
        return Problem(code="internal", message=f"the query failed: {error!r}")


def rows_for_rule(query: Query) -> Kept:
    return "holding if too many" if query.is_condition else "all"


def ask_doubting(
    queries: Queries, query: Query, rows: list[dict[str, str]], at: float, doubt: Doubt
) -> list[Row]:
    """If it fails, no row is sure."""
    try:
        return queries.doubting(query, rows, at, doubt)
    except SketchdError:
        pass
    except Exception:
        logger.exception("the query %r failed", query.text)
    doubt.causes.update((spot.cause, None) for spot in doubt.blind_spots)
    return []


def ask_examples(queries: Queries, query: Query, rows: list[dict[str, str]], at: float) -> list[list[str]]:
    """An alert goes out even if its examples cannot be had."""
    found: list[list[str]] = []
    try:
        found += queries.examples(query, rows, tick=at) if rows else ()
    except SketchdError:
        pass
    except Exception:
        logger.exception("finding examples for %r failed", query.text)
    return found + [[]] * (len(rows) - len(found))
