"""A rule as the form's fields have it. The daemon takes queries apart, and says which are the same."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from statistics import median

import msgspec

from sketchd import Client
from sketchd.model.messages import Outline, Rule, SketchdError

UNUSUAL, AS_WRITTEN = "unusual", "none"
COMPARISONS = {
    ">": "is above",
    ">=": "is at least",
    "<": "is below",
    "<=": "is at most",
    "==": "equals",
    "!=": "is not",
    UNUSUAL: "is unusual for this time of day",
    AS_WRITTEN: "(as written)",
}
USUAL_SPREADS = "6"

_OPTIONS = [field.name for field in msgspec.structs.fields(Rule)]


@dataclass(frozen=True)
class Condition:
    value: str
    comparison: str = ">"
    threshold: str = ""

    @classmethod
    def of(cls, outline: Outline) -> "Condition":
        if not (outline.value and outline.comparator and outline.threshold is not None):
            return cls(outline.query, AS_WRITTEN)
        if outline.surprise_of and outline.comparator == ">":
            return cls(outline.surprise_of, UNUSUAL, spelled(outline.threshold))
        return cls(outline.value, outline.comparator, spelled(outline.threshold))

    def query(self, client: Client) -> str:
        """Raises SketchdError if the parts make no condition."""
        value, threshold = self.value.strip(), self.threshold.strip()
        if not value:
            raise SketchdError("bad_argument", "write a query")
        if self.comparison == AS_WRITTEN or client.parse(value).condition:
            return client.parse(value).query
        try:
            is_number = client.parse(f"0 > {threshold}").comparator is not None
        except SketchdError as error:
            if error.code == "unreachable":
                raise
            is_number = False
        if not is_number:
            what = f"`{threshold}` is not a number" if threshold else "it is empty"
            raise SketchdError("bad_threshold", f"the threshold must be like 10000, 0.5 or 1e6, and {what}")
        if self.comparison == UNUSUAL:
            return f"surprise({value}) > {threshold}"
        return f"{value} {self.comparison} {threshold}"


@dataclass(frozen=True)
class Options:
    """The rest of a rule, as its fields spell it."""

    every: str
    for_: str
    keep_firing_for: str
    clear: str
    confident: bool
    labels: str
    summary: str
    notify: list[str]
    explain: bool
    unit: str

    @classmethod
    def of(cls, rule: Rule) -> "Options":
        options = cls(**{field.name: getattr(rule, field.name) for field in fields(cls)})
        labels = json.dumps(rule.labels, ensure_ascii=False) if rule.labels else ""
        return replace(options, clear=rule.clear or "", labels=labels)

    def rule(self, query: str) -> Rule:
        try:
            labels = msgspec.json.decode(self.labels.strip() or "{}", type=dict[str, str])
        except msgspec.DecodeError:
            raise SketchdError(
                "bad_argument", 'write the labels as JSON, such as {"severity": "page"}'
            ) from None
        spans = {
            name: text
            for name in ("every", "for_", "keep_firing_for")
            if (text := getattr(self, name).strip())
        }
        return Rule(
            q=query,
            clear=self.clear if self.clear.strip() else None,
            confident=self.confident,
            labels=labels,
            summary=self.summary,
            notify=self.notify,
            explain=self.explain,
            unit=self.unit,
            **spans,
        )


def create(client: Client, name: str, rule: Rule) -> None:
    if any(one.name == name for one in client.standing()):
        raise SketchdError(
            "conflict", f"a rule named {name} exists already; choose another name, or edit that one"
        )
    client.register(name, **{option: getattr(rule, option) for option in _OPTIONS})


def amend(client: Client, name: str, opened: Rule, edited: Rule) -> None:
    """Saves what differs from the rule as the form `opened` it, and keeps what others have changed since."""
    if client.parse(edited.q).digest == client.parse(opened.q).digest:
        edited = msgspec.structs.replace(edited, q=opened.q)
    current, merged = client.rule(name), {}
    for option in _OPTIONS:
        was, ours, theirs = (getattr(rule, option) for rule in (opened, edited, current))
        is_ours = (ours or None) != (was or None)
        if is_ours and theirs not in (was, ours):
            cause = f"somebody else has changed its `{option.removesuffix('_')}` to `{theirs}` meanwhile"
            raise SketchdError("conflict", f"nothing was saved, since {cause}; cancel, and edit it again")
        merged[option] = ours if is_ours else theirs
    client.register(name, **merged)


def spelled(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


def suggest_threshold(history: Sequence[float]) -> float:
    """A round number that parts a spike from the usual level, or else leaves headroom above it."""
    if not history:
        return 0.0
    # The lower half alone says what is usual, since a spike may fill much of a short history.
    usual, peak = median(sorted(history)[: len(history) // 2 + 1]), max(history)
    level = (usual + peak) / 2 if peak - usual > abs(usual) else peak + abs(peak) / 2
    if level == 0:
        return 0.0
    return round(level, 1 - math.floor(math.log10(abs(level))))
