"""One-off queries, at one time or over a range, and explanations."""

from typing import Literal

import msgspec

from sketchd.api.services import Services
from sketchd.model.messages import Answer, Explanation, Measure, Outline, Range
from sketchd.model.times import Step, Time, seconds_of, seconds_of_step
from sketchd.query.language.outline import outline_of


class Question(msgspec.Struct):
    q: str
    confidence: float = 0.95
    missing_ok: bool = False
    holding: bool = False
    at: Time | None = None


class RangeQuestion(msgspec.Struct):
    q: str
    start: Time
    end: Time
    step: Step
    confidence: float = 0.95
    missing_ok: bool = False


class ExplainRequest(msgspec.Struct):
    q: str
    at: Time | None = None
    against: str | None = None
    measure: Measure | Literal[""] = "distinct"
    confidence: float = 0.95


class Text(msgspec.Struct):
    q: str


def outline(_: Services, text: Text) -> Outline:
    return outline_of(text.q)


def query(services: Services, asked: Question) -> Answer:
    return services.queries.answer(
        asked.q,
        at=None if asked.at is None else seconds_of(asked.at, "at"),
        confidence=asked.confidence,
        missing_ok=asked.missing_ok,
        kept="holding" if asked.holding else "all",
    )


def over_range(services: Services, asked: RangeQuestion) -> Range:
    times = seconds_of(asked.start, "start"), seconds_of(asked.end, "end"), seconds_of_step(asked.step)
    return services.queries.over_range(
        asked.q, *times, confidence=asked.confidence, missing_ok=asked.missing_ok
    )


def explain(services: Services, asked: ExplainRequest) -> Explanation:
    """A parameter that is empty is left out."""
    at = None if asked.at in (None, "") else seconds_of(asked.at or 0, "at")
    measure = asked.measure or "distinct"
    return services.queries.explain(
        asked.q, at=at, against=asked.against, measure=measure, confidence=asked.confidence
    )
