"""One-off queries."""

import msgspec

from sketchd.api.services import Services
from sketchd.model.messages import Answer


class Question(msgspec.Struct):
    q: str
    confidence: float = 0.95
    missing_ok: bool = False
    holding: bool = False


def query(services: Services, asked: Question) -> Answer:
    return services.queries.answer(
        asked.q,
        confidence=asked.confidence,
        missing_ok=asked.missing_ok,
        kept="holding" if asked.holding else "all",
    )
