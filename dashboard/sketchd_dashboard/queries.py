"""Writing queries, so that nobody has to type one."""

import json
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

from sketchd.model.durations import SECOND, format_duration, parse_duration, to_seconds
from sketchd.model.messages import StreamInfo

ALL_TIME = "all"
WINDOWS = ("10s", "1m", "5m", "15m", "1h", ALL_TIME)

_PLAIN_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_WHOLE_SECONDS = re.compile(r"(?:[1-9][0-9]{0,2}[smhdw]){1,3}")
_KEYWORDS = frozenset(
    "all and by count day except having intersect last month offset or union using variance week".split()  # noqa: SIM905
)


def quote(name: str) -> str:
    """A stream's or a label's name as a query spells it."""
    if _PLAIN_NAME.fullmatch(name) and name.lower() not in _KEYWORDS:
        return name
    return json.dumps(name, ensure_ascii=False)


def seconds(window: str) -> float:
    return to_seconds(parse_duration(window))


def selector(stream: str, window: str, ago: int = 0) -> str:
    """The stream over a window that ends `ago` seconds before now."""
    if window == ALL_TIME:
        return quote(stream)
    offset = f" offset {format_duration(ago * SECOND)}" if ago else ""
    return f"{quote(stream)}[{window}]{offset}"


def new_keys(stream: str, window: str, ago: int = 0) -> str:
    """The keys of a window that the window before it lacks."""
    return f"{selector(stream, window, ago)} - {selector(stream, window, ago + round(seconds(window)))}"


def reaches(stream: StreamInfo, back: float) -> bool:
    """Whether the stream keeps enough to look this many seconds back."""
    return back <= seconds(stream.settings["horizon"])


def windows_of(streams: Iterable[StreamInfo]) -> list[str]:
    """The windows that at least one of the streams can answer."""
    longest = max((seconds(stream.settings["horizon"]) for stream in streams), default=seconds("1h"))
    return [window for window in WINDOWS if window == ALL_TIME or seconds(window) <= longest]


def including(windows: Sequence[str], window: str) -> list[str]:
    """The windows and one more, in order, if that one is a duration of whole seconds."""
    if window in windows or not _WHOLE_SECONDS.fullmatch(window):
        return list(windows)
    return sorted([*windows, window], key=lambda each: math.inf if each == ALL_TIME else seconds(each))


def first_window(query: str) -> str:
    """The first time window that a query names, for a closer look at the same span."""
    found = re.search(rf"\[({_WHOLE_SECONDS.pattern})\]", query)
    return found[1] if found else "1m"


def over(window: str) -> str:
    return "since the stream began" if window == ALL_TIME else f"in the last {window}"


@dataclass(frozen=True)
class Measure:
    """Something to know about one stream, under a name that needs no manual."""

    title: str
    template: str
    needs_window: bool = False

    def query(self, stream: str, window: str) -> str:
        if not self.needs_window:
            return self.template.format(keys=selector(stream, window))
        window = "1m" if window == ALL_TIME else window
        return self.template.format(
            keys=selector(stream, window), new=new_keys(stream, window), seconds=round(seconds(window))
        )


DISTINCT = Measure("Distinct keys", "distinct({keys})")
NEW_KEYS = Measure("New keys", "distinct({new})", needs_window=True)
COUNT = Measure("Total count", "count({keys})")
RATE = Measure("Net count a second", "count({keys}) / {seconds}", needs_window=True)
TOP_KEYS = Measure("Count of a top key", "topk(10, {keys})")
SPREADERS = Measure("Distinct keys of a top group", "spreaders(10, {keys})")
SELF_JOIN = Measure("Self-join size (skew)", "selfjoin({keys})")
VARIANCE = Measure("Variance of distinct keys", "variance(distinct({keys}))")
AVERAGE = Measure("Average value", "avg({keys})")
SLOW_END = Measure("99th percentile", "quantile(0.99, {keys})")


def measures_of(stream: StreamInfo) -> list[Measure]:
    """The measures that mean something on this stream."""
    keeps_keys = not stream.settings["lean"]
    offered = {
        DISTINCT: True,
        NEW_KEYS: reaches(stream, 120),
        COUNT: True,
        RATE: reaches(stream, 60),
        TOP_KEYS: keeps_keys,
        SPREADERS: keeps_keys and stream.grouped,
        SELF_JOIN: keeps_keys,
        VARIANCE: stream.uncertain,
        AVERAGE: stream.settings["numeric"],
        SLOW_END: stream.settings["numeric"],
    }
    return [measure for measure, suits in offered.items() if suits]


def rate_query(stream: StreamInfo | None, window: str) -> str:
    """Empty where the stream cannot answer it."""
    return RATE.query(stream.name, window) if stream and RATE in measures_of(stream) else ""


def recognise(query: str, streams: Iterable[StreamInfo]) -> tuple[Measure, str, str] | None:
    """The measure, stream and window that write this query, if any do."""
    for stream in streams:
        if quote(stream.name) in query:
            for measure in measures_of(stream):
                for window in (first_window(query), ALL_TIME):
                    if measure.query(stream.name, window) == query:
                        return measure, stream.name, window
    return None


def pairwise(function: str, first: str, second: str, window: str) -> str:
    return f"{function}({selector(first, window)}, {selector(second, window)})"


def regions(streams: Sequence[str], window: str) -> dict[tuple[str, ...], str]:
    """For each region of a Venn diagram, the streams that its keys are in, and its set expression."""
    expressions = {}
    for size in range(len(streams), 0, -1):
        for inside in combinations(streams, size):
            common = " & ".join(selector(stream, window) for stream in inside)
            outside = [selector(stream, window) for stream in streams if stream not in inside]
            expressions[inside] = " - ".join([f"({common})" if outside and size > 1 else common, *outside])
    return expressions


def examples(streams: Sequence[StreamInfo]) -> dict[str, str]:
    """Questions and their queries, for the first streams that can answer each."""
    found: dict[str, str] = {}
    for stream in streams:
        name, window = stream.name, "1m" if reaches(stream, 60) else ALL_TIME
        keys, measures = selector(name, window), measures_of(stream)
        found.setdefault("How many distinct keys?", DISTINCT.query(name, window))
        if NEW_KEYS in measures:
            found.setdefault("How many keys are new?", NEW_KEYS.query(name, window))
        if stream.deletions:
            found.setdefault("How many are open now?", DISTINCT.query(name, ALL_TIME))
        if stream.labels:
            found.setdefault("How many for each label?", f"distinct({keys}) by ({quote(stream.labels[0])})")
        if TOP_KEYS in measures:
            found.setdefault("Which keys are heaviest?", TOP_KEYS.query(name, window))
        if SPREADERS in measures:
            found.setdefault("Which groups spread widest?", SPREADERS.query(name, window))
        if VARIANCE in measures:
            found.setdefault("How uncertain is the count?", f"sqrt({VARIANCE.query(name, window)})")
        if SLOW_END in measures:
            found.setdefault("What is the 99th percentile?", SLOW_END.query(name, window))

    pair = [stream for stream in streams if not stream.settings["lean"]][:2]
    if len(pair) == 2:
        window = "1m" if all(reaches(stream, 60) for stream in pair) else ALL_TIME
        first, second = (selector(stream.name, window) for stream in pair)
        found["How many are in both streams?"] = f"distinct({first} & {second})"
        found["Which are in only one?"] = f"sample(10, {first} - {second})"
        found["How large is their join?"] = f"join({first}, {second})"
    return found
