"""Asking a query on a timer, where a failure is a result like any other."""

import logging

from sketchd.engine import Engine
from sketchd.model.messages import Answer, Problem, SketchdError
from sketchd.query import Query

Outcome = Answer | Problem

logger = logging.getLogger(__name__)


def ask(engine: Engine, query: Query, at: float) -> Outcome:
    try:
        return engine.query(query, tick=at, missing_ok=True)
    except SketchdError as error:
        return Problem.of(error)
    except Exception as error:
        # A fault in one query must not stop the other rules, or the ingest that reached this tick.
        logger.exception("the query %r failed", query.text)
        return Problem(code="internal", message=f"the query failed: {error!r}")


def ask_examples(engine: Engine, query: Query, labels: dict[str, str], at: float) -> list[str]:
    """An alert goes out even if its examples cannot be had."""
    try:
        return engine.examples(query, labels, tick=at)
    except SketchdError:
        return []
    except Exception:
        logger.exception("finding examples for %r failed", query.text)
        return []
