"""What a client can ask for. An HTTP route and its WebSocket twin call the same function here."""

import math
import re
from typing import Annotated, Any, cast

import msgspec
from msgspec import UNSET, Meta, UnsetType

from sketchd.alerting.rules import check_rule
from sketchd.api.limits import LIMIT_BY_CODE
from sketchd.api.service import Service
from sketchd.db.settings import Fraction, StreamSettings
from sketchd.model.batch import MAX_TEXT_BYTES, Rejects
from sketchd.model.messages import (
    Answer,
    Events,
    Reject,
    Rule,
    RuleHistory,
    RuleList,
    SketchdError,
    Standing,
    Status,
    StreamHistory,
    StreamInfo,
    StreamList,
)
from sketchd.model.validation import convert, keys_of

MAX_REJECT_CODES = 100

Count = Annotated[int, Meta(ge=0, le=1 << 62)]
Body = dict[str, Any]

# So that what GET returned can be edited and put back.
_READ_ONLY = frozenset(keys_of(Standing)) - frozenset(keys_of(Rule))


class Nothing(msgspec.Struct):
    pass


class Named(msgspec.Struct):
    name: str


class MaybeNamed(msgspec.Struct):
    name: str | None = None


class Question(msgspec.Struct):
    q: str
    confidence: float = 0.95
    missing_ok: bool = False


class Since(Named):
    after: float = -math.inf


class LogPlace(msgspec.Struct):
    after: Count = 0
    log: str | None = None
    limit: Count | None = None


class SenderRejects(msgspec.Struct):
    counts: dict[str, Count]
    examples: list[Reject] = []
    source: str = "send"


class Counted(msgspec.Struct):
    rejected: int


class Declaration(StreamSettings, frozen=True, kw_only=True):
    """A stream's settings. `error`, in place of `k`, picks the k that is this close at 95% confidence."""

    error: Fraction | UnsetType = UNSET


def query(service: Service, asked: Question) -> Answer:
    return service.engine.query(
        asked.q, now=service.now(), confidence=asked.confidence, missing_ok=asked.missing_ok
    )


def status(service: Service, _: Nothing) -> Status:
    return service.status()


def streams(service: Service, _: Nothing) -> StreamList:
    return StreamList(service.engine.streams())


def declare(service: Service, name: str, settings: Body) -> StreamInfo:
    try:
        return service.engine.declare(name, settings)
    except SketchdError as error:
        if limit := LIMIT_BY_CODE.get(error.code):
            service.refused[limit] += 1
        raise


def drop(service: Service, stream: Named) -> Named:
    service.engine.drop(stream.name)
    service.recorder.forget(stream.name)
    return stream


def stream_history(service: Service, since: Since) -> StreamHistory:
    history = service.recorder.history(since.name, since.after)
    if not history.queries and all(stream.name != since.name for stream in service.engine.streams()):
        raise SketchdError("unknown_stream", f"there is no stream `{since.name}`")
    return history


def rule(service: Service, named: Named) -> Standing:
    return service.registry.find(named.name).describe()


def rules(service: Service, _: Nothing) -> RuleList:
    return RuleList([watch.describe() for _, watch in sorted(service.registry.watches.items())])


def rule_or_rules(service: Service, wanted: MaybeNamed) -> Standing | RuleList:
    return rules(service, Nothing()) if wanted.name is None else rule(service, Named(wanted.name))


def register(service: Service, name: str, fields: Body) -> Standing:
    rule = convert({key: value for key, value in fields.items() if key not in _READ_ONLY}, Rule, "bad_rule")
    receivers = [receiver.name for receiver in service.config.receivers]
    if name not in service.registry.watches:
        service.check_count("max_rules", len(service.registry.watches) + 1)
    return service.registry.register(check_rule(name, rule, receivers)).describe()


def unregister(service: Service, rule: Named) -> Named:
    service.registry.unregister(rule.name)
    return rule


def history(service: Service, since: Since) -> RuleHistory:
    encoded = service.registry.find(since.name).history.after(since.after)
    return RuleHistory(cast(list[Answer], encoded))  # On the wire they are the same.


def events(service: Service, place: LogPlace) -> Events:
    log = service.registry.log
    after = log.resume_point(place.after, place.log)
    if place.limit is not None:
        after = max(after, log.last - place.limit)
    return Events(events=log.after(after), log=log.name, last=log.last, missed=max(0, log.forgotten - after))


async def count_rejects(service: Service, reported: SenderRejects, key: str | None) -> Counted:
    # Each code becomes a label in /metrics, so their number and their form are bounded.
    codes = reported.counts.keys() | service.pipeline.rejected_by_reason.keys()
    if len(codes) > MAX_REJECT_CODES or not all(re.fullmatch(r"[a-z0-9_]{1,40}", c) for c in reported.counts):
        raise SketchdError(
            "bad_request", f"a code is a short lower-case word, and {MAX_REJECT_CODES} are kept"
        )
    rejects = Rejects()
    rejects.counts.update(reported.counts)
    rejects.examples = [
        Reject(line=r.line, code=_cut(r.code), reason=_cut(r.reason), text=_cut(r.text))
        for r in reported.examples[: rejects.room]
    ]
    return Counted((await service.uploads.count_rejects(rejects, _cut(reported.source), key)).rejected)


def _cut(text: str) -> str:
    return text[:MAX_TEXT_BYTES]
