"""What the daemon and its clients say to each other. Each struct encodes to its JSON shape."""

import sys
from typing import Any, Literal

import msgspec
from msgspec import UNSET, UnsetType

# JSON has no infinity, so an interval that is open at one end stops here.
UNBOUNDED = sys.float_info.max


class SketchdError(Exception):
    """A request that was refused. `code` is stable; `position` counts characters of a query from 0."""

    def __init__(self, code: str, message: str, position: int | None = None) -> None:
        super().__init__(code, message, position)
        self.code = code
        self.message = message
        self.position = position

    def __str__(self) -> str:
        return self.message


class Row(msgspec.Struct, frozen=True, kw_only=True):
    """One figure of an answer. The numbers are None together, where the value does not exist."""

    labels: dict[str, str]
    value: float | None
    low: float | None
    high: float | None
    stderr: float | None
    exact: bool
    key: str | UnsetType | None = UNSET
    """On rows of `topk`, `sample`, `spreaders` and `changes`. None where the text was not kept."""
    holds: bool | UnsetType | None = UNSET
    """On rows of a condition: whether the values pass it."""
    holds_surely: bool | UnsetType | None = UNSET
    """On rows of a condition: what the whole intervals say, or None if they allow both outcomes."""
    warming_up: bool | UnsetType = UNSET
    """True where an `offset` window reaches back before the row's first update."""


class Answer(msgspec.Struct, frozen=True, kw_only=True):
    query: str
    time: float
    confidence: float
    warnings: list[str]
    results: list[Row]


class RangeRow(msgspec.Struct, frozen=True, kw_only=True):
    """A `Row` at each time of a range. Where it does not exist, each list has None."""

    labels: dict[str, str]
    value: list[float | None]
    low: list[float | None]
    high: list[float | None]
    exact: list[bool | None]
    key: str | UnsetType | None = UNSET
    holds: list[bool | None] | UnsetType = UNSET
    holds_surely: list[bool | None] | UnsetType = UNSET


class Range(msgspec.Struct, frozen=True, kw_only=True):
    query: str
    confidence: float
    times: list[float]
    warnings: list[str]
    results: list[RangeRow]


class Subject(msgspec.Struct, frozen=True, kw_only=True):
    """The first selector of a query, and the function that it is in."""

    function: str
    stream: str
    matchers: list[str]
    window: str | None
    """Its length, if it slides."""
    by: list[str]


class Outline(msgspec.Struct, frozen=True, kw_only=True):
    query: str
    digest: str
    """The same for queries that differ only in their spelling. Another release may give another."""
    condition: bool
    value: str | None
    """The query if it is no condition, or the left side of one comparison with a number."""
    comparator: str | None
    threshold: float | None
    surprise_of: str | None
    """F, where `value` is `surprise(F)`."""
    subject: Subject | None


class Roles(msgspec.Struct, frozen=True):
    roles: list[str]


Measure = Literal["distinct", "count"]


class Cause(msgspec.Struct, frozen=True, kw_only=True):
    """Values of fields and labels that together account for a rise."""

    where: dict[str, str]
    share: Row
    """Of the window's keys, or of its count."""
    usual_share: Row
    query: str
    """A selector for its updates."""


class Explanation(msgspec.Struct, frozen=True, kw_only=True):
    query: str
    time: float
    measure: Measure
    onset: float | None
    """When the rise began. None if there is none, or it is over a day old."""
    distinct: Row
    usual_distinct: Row
    count: Row
    usual_count: Row
    causes: list[Cause]
    """Best first."""
    new_keys: Row
    """The share of keys that the day before did not see."""
    keys: list[Row]
    """Those whose count changed most, each with that change."""
    warnings: list[str]


class Reject(msgspec.Struct, frozen=True, kw_only=True):
    """One line, row or packet that was not counted."""

    line: int
    """Counted from 1 within its body, datagram or connection."""
    code: str
    """One of a small fixed set, such as `empty_key`, by which rejects are counted."""
    reason: str
    text: str = ""
    """The start of the input, as `spell` gives it. An update that was read is written as a line again."""


class Receipt(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """What became of some updates. `errors` may list fewer than were rejected."""

    accepted: int
    rejected: int
    errors: list[Reject]
    reasons: dict[str, int] = {}
    """Every reject, counted by its code."""
    skipped: dict[str, int] = {}
    """The packets of a capture that are not bad and gave no update, such as ARP, by cause."""
    warnings: list[str] = []


class StreamInfo(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    series: int
    updates: int
    bytes: int
    settings: dict[str, Any]
    deletions: int
    """How many of the updates had a negative delta."""
    labels: list[str]
    """The label names that its series use."""
    uncertain: bool
    """Whether any update had a probability below 1."""
    grouped: bool
    """Whether any update had a group."""
    warnings: list[str] = []
    """In reply to a change: the settings that were left out and stayed, since that would discard data."""


class LabelValues(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    values: int
    """How many it has. Those of refused series may be estimated, and the next two hold it at 95%."""
    low: int
    high: int
    exact: bool
    examples: list[str]


class StreamLabels(msgspec.Struct, frozen=True, kw_only=True):
    labels: list[LabelValues]
    """The one with the most values first."""
    warnings: list[str]


class Dropped(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    series: int | UnsetType = UNSET
    """How many matched, if it was by label."""


class Problem(msgspec.Struct, frozen=True, kw_only=True):
    """A `SketchdError` on the wire."""

    code: str
    message: str
    position: int | None = None

    @classmethod
    def of(cls, error: SketchdError) -> "Problem":
        return cls(code=error.code, message=error.message, position=error.position)


class Refusal(msgspec.Struct, frozen=True):
    error: Problem


class Rule(msgspec.Struct, frozen=True, kw_only=True):
    """A standing query as it is registered. Where `q` is a condition, each row is an alert."""

    q: str
    every: str = "1s"
    for_: str = msgspec.field(name="for", default="0s")
    keep_firing_for: str = "0s"
    clear: str | None = None
    confident: bool = False
    labels: dict[str, str] = {}
    summary: str = ""
    notify: list[str] = []
    explain: bool = False
    unit: str = ""
    """What an explanation calls the things that the rule counts, such as `sources`."""


class Alert(msgspec.Struct, frozen=True, kw_only=True):
    """One row of a condition that is pending or firing, with its latest figures."""

    labels: dict[str, str]
    """The row's labels, over the rule's."""
    key: str | UnsetType | None = UNSET
    state: Literal["pending", "firing"]
    since: float
    """The tick at which it entered this state."""
    value: float | None
    low: float | None
    high: float | None
    examples: list[str]
    """Keys behind the row when it entered this state."""
    summary: str
    silenced: bool = False
    causes: list[Cause] | UnsetType = UNSET
    explanation: str | UnsetType = UNSET
    """Both as in the event with which it fired."""


class Standing(Rule, frozen=True, kw_only=True):
    """A registered rule, and how it is doing."""

    name: str
    alerts: list[Alert]
    warnings: list[str]
    last: Answer | None
    error: Problem | None
    """Why its latest tick failed. None while the rule is healthy."""
    streams: list[str]
    condition: bool
    threshold: float | None
    """The constant that a condition compares its leftmost value with."""
    source: Literal["config", "api"]
    cannot_tell: str | None = None
    """Why a condition may hold for rows that have no alert, or not hold for those that have."""


class SilenceOptions(msgspec.Struct, frozen=True, kw_only=True):
    rule: str
    """A glob."""
    labels: dict[str, str] = {}
    for_: str = msgspec.field(name="for")
    comment: str = ""


class Silence(SilenceOptions, frozen=True, kw_only=True):
    name: str
    since: float
    until: float


class SilenceList(msgspec.Struct, frozen=True):
    silences: list[Silence]


class StreamList(msgspec.Struct, frozen=True):
    streams: list[StreamInfo]


class RuleList(msgspec.Struct, frozen=True):
    standing: list[Standing]


class RuleHistory(msgspec.Struct, frozen=True):
    history: list[Answer]


class Event(msgspec.Struct, frozen=True, kw_only=True, tag="alert"):
    """One alert changed its state. The figures are None where its row or its rule is gone."""

    seq: int
    name: str
    labels: dict[str, str]
    key: str | UnsetType | None = UNSET
    state: Literal["pending", "firing", "resolved", "inactive"]
    time: float
    value: float | None
    low: float | None
    high: float | None
    examples: list[str]
    warnings: list[str]
    summary: str
    query: str
    silenced: bool | UnsetType = UNSET
    """True if no receiver is told of it."""
    causes: list[Cause] | UnsetType = UNSET
    explanation: str | UnsetType = UNSET
    """Both where a rule with `explain` fires. This one says it in words."""


class Events(msgspec.Struct, frozen=True, kw_only=True):
    events: list[Event]
    log: str
    """Names this log. Sequence numbers of different logs cannot be compared."""
    last: int
    """The latest sequence number, or 0."""
    missed: int
    """How many of the events that were asked for are no longer kept."""


class Backtest(msgspec.Struct, frozen=True, kw_only=True):
    events: list[Event]
    warnings: list[str]


class Gap(msgspec.Struct, frozen=True, kw_only=True, tag="gap"):
    """Tells a WebSocket that events left the log before they could be sent."""

    missed: int


class Result(Answer, frozen=True, kw_only=True, tag="result"):
    subscription: int


class Failure(msgspec.Struct, frozen=True, kw_only=True, tag="error"):
    """Takes the place of a subscription's result at a tick that failed."""

    subscription: int
    error: Problem


class StreamPoint(msgspec.Struct, frozen=True, kw_only=True):
    time: float
    rate: float
    """Updates a second since the point before."""
    deletion_rate: float
    distinct: Row | None
    selfjoin: Row | None
    variance: Row | None
    """A figure is None where the stream has none, such as the variance of certain data."""


class StreamHistory(msgspec.Struct, frozen=True, kw_only=True):
    """A stream's last hour, oldest first."""

    name: str
    queries: dict[str, str]
    """The query behind `distinct`, `selfjoin` and `variance`."""
    points: list[StreamPoint]


class ImportedSite(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    series: int
    outcome: str
    """`imported` or `restored`, or why it was left out: `own`, `followed` or `older`."""


class Imported(msgspec.Struct, frozen=True, kw_only=True):
    sites: list[ImportedSite]


def spell(raw: bytes) -> str:
    r"""The one spelling of bytes as text: a byte that is not UTF-8 becomes `\xNN`."""
    return raw.decode("utf-8", "backslashreplace")
