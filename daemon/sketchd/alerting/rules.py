"""Checking a rule as a user wrote it."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from sketchd.alerting.states import Timers
from sketchd.model.batch import MAX_NAME_BYTES
from sketchd.model.durations import SECOND, format_duration, parse_duration
from sketchd.model.messages import Rule, SketchdError
from sketchd.model.validation import nearest
from sketchd.query import Query, parse
from sketchd.query.explaining.alerts import subject_of

SHORTEST_PERIOD = SECOND // 100

_NAME = re.compile(r"[^\x00-\x1f\x7f-\x9f]+")


@dataclass(frozen=True)
class CheckedRule:
    name: str
    given: Rule
    query: Query
    clear: Query | None
    every: int
    timers: Timers

    @property
    def queries(self) -> list[Query]:
        return [self.query] if self.clear is None else [self.query, self.clear]


def check_rule(name: str, rule: Rule, receivers: Collection[str]) -> CheckedRule:
    """Refuse what is wrong with a rule whatever the streams hold."""
    check_name(name, "a rule", "bad_rule")
    query = parse(rule.q)
    timers = Timers(_duration("for", rule.for_), _duration("keep_firing_for", rule.keep_firing_for))
    alert_options = {
        "for": timers.hold,
        "keep_firing_for": timers.keep_firing,
        "clear": rule.clear,
        "confident": rule.confident,
        "notify": rule.notify,
        "explain": rule.explain,
    }
    for option, value in alert_options.items():
        if value and not query.is_condition:
            raise _bad(
                f"`{option}` is for alerts, and `q` is not a condition; add a comparison, like `> 100`"
            )
    if rule.explain:
        try:
            subject_of(query.root)
        except SketchdError as error:
            raise _bad(f"`explain`: {error}") from None
    for receiver in rule.notify:
        if receiver not in receivers:
            hint = (
                nearest(receiver, receivers) or "receivers are named under [[receivers]] in the config file"
            )
            raise _bad(f"`notify`: there is no receiver `{receiver}`; {hint}")
    if "" in rule.labels:
        raise _bad("`labels`: a label's name is empty")
    return CheckedRule(name, rule, query, _clear(rule.clear), parse_period(rule.every), timers)


def check_name(name: str, owner: str, code: str) -> None:
    if not _NAME.fullmatch(name) or len(name.encode()) > MAX_NAME_BYTES or name in (".", ".."):
        form = f"1 to {MAX_NAME_BYTES} bytes, without control characters, not . or .."
        raise SketchdError(code, f"{owner}'s name is {form}")


def parse_period(text: str) -> int:
    every = _duration("every", text)
    if every < SHORTEST_PERIOD:
        raise _bad(f"`every` must be at least {format_duration(SHORTEST_PERIOD)}")
    return every


def _clear(text: str | None) -> Query | None:
    if not text:
        return None
    try:
        query = parse(text)
    except SketchdError as error:
        raise SketchdError(error.code, f"`clear`: {error}", error.position) from None
    if not query.is_condition:
        raise _bad("`clear` must be a condition; add a comparison, like `< 100`")
    return query


def _duration(option: str, text: str) -> int:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise _bad(f"`{option}`: {error}") from None


def _bad(message: str) -> SketchdError:
    return SketchdError("bad_rule", message)
