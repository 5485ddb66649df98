"""Writing queries, so that nobody has to type one."""

import json
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import combinations

from sketchd.model.durations import SECOND, format_duration, parse_duration, to_seconds
from sketchd.model.messages import StreamInfo

ALL_TIME = "all"
WINDOWS = ("10s", "1m", "5m", "15m", "1h", "1d", ALL_TIME)

_PLAIN_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_WHOLE_SECONDS = re.compile("(?=.)" + "".join(f"([1-9][0-9]{{0,2}}{unit})?" for unit in "wdhms"))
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


def spelled(seconds: float) -> str:
    return format_duration(round(seconds) * SECOND)


def duration(text: str) -> str | None:
    """The text, if it is a duration of whole seconds."""
    return text if _WHOLE_SECONDS.fullmatch(text) else None


def at_least(window: str, least: float) -> str:
    return window if window == ALL_TIME or seconds(window) >= least else spelled(least)


def matcher(name: str, value: str, operator: str = "=") -> str:
    return quote(name) + operator + json.dumps(value, ensure_ascii=False)


def selector(stream: str, window: str, matchers: Sequence[str] = ()) -> str:
    braces = f"{{{', '.join(matchers)}}}" if matchers else ""
    return quote(stream) + braces + ("" if window == ALL_TIME else f"[{window}]")


def new_keys(stream: str, window: str, matchers: Sequence[str] = ()) -> str:
    """The keys of a window that the window before it lacks."""
    return f"{selector(stream, window, matchers)} - {selector(stream, window, matchers)} offset {window}"


def including(windows: Sequence[str], window: str) -> list[str]:
    """The windows and one more, in order, if that one is a duration of whole seconds."""
    if window in windows or not duration(window):
        return list(windows)
    return sorted([*windows, window], key=lambda each: math.inf if each == ALL_TIME else seconds(each))


@dataclass(frozen=True)
class Measure:
    """Something to know about one stream, under a name that needs no manual."""

    title: str
    template: str
    needs_window: bool = False

    def query(self, stream: str, window: str, matchers: Sequence[str] = (), by: Sequence[str] = ()) -> str:
        window = "1m" if window == ALL_TIME and self.needs_window else window
        return self.template.format(
            keys=selector(stream, window, matchers),
            new=new_keys(stream, window, matchers),
            by=f" by ({', '.join(map(quote, by))})" if by else "",
            seconds=self.needs_window and round(seconds(window)),
        )


DISTINCT = Measure("Distinct keys", "distinct({keys}){by}")
NEW_KEYS = Measure("New keys", "distinct({new}){by}", needs_window=True)
COUNT = Measure("Total count", "count({keys}){by}")
RATE = Measure("Net count a second", "count({keys}){by} / {seconds}", needs_window=True)
TOP_KEYS = Measure("Count of a top key", "topk(10, {keys}){by}")
SPREADERS = Measure("Distinct keys of a top group", "spreaders(10, {keys}){by}")
SELF_JOIN = Measure("Self-join size (skew)", "selfjoin({keys}){by}")
VARIANCE = Measure("Variance of distinct keys", "variance(distinct({keys})){by}")
AVERAGE = Measure("Average value", "avg({keys}){by}")
SLOW_END = Measure("99th percentile", "quantile(0.99, {keys}){by}")


def measures_of(stream: StreamInfo, reach: float) -> list[Measure]:
    """Those that mean something on a stream that keeps `reach` seconds."""
    keeps_keys = not stream.settings["lean"]
    offered = {
        DISTINCT: True,
        NEW_KEYS: reach >= 120,
        COUNT: True,
        RATE: reach >= 60,
        TOP_KEYS: keeps_keys,
        SPREADERS: keeps_keys and stream.grouped,
        SELF_JOIN: keeps_keys,
        VARIANCE: stream.uncertain,
        AVERAGE: stream.settings["numeric"],
        SLOW_END: stream.settings["numeric"],
    }
    return [measure for measure, suits in offered.items() if suits]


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


def examples(streams: Sequence[StreamInfo], reach: Callable[[StreamInfo], float]) -> dict[str, str]:
    """Questions and their queries, for the first streams that can answer each."""
    found: dict[str, str] = {}
    for stream in streams:
        name, window = stream.name, "1m" if reach(stream) >= 60 else ALL_TIME
        measures = measures_of(stream, reach(stream))
        found.setdefault("How many distinct keys?", DISTINCT.query(name, window))
        if NEW_KEYS in measures:
            found.setdefault("How many keys are new?", NEW_KEYS.query(name, window))
        if stream.deletions:
            found.setdefault("How many are open now?", DISTINCT.query(name, ALL_TIME))
        if stream.labels:
            found.setdefault("How many for each label?", DISTINCT.query(name, window, by=stream.labels[:1]))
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
        window = "1m" if min(map(reach, pair)) >= 60 else ALL_TIME
        first, second = (selector(stream.name, window) for stream in pair)
        found["How many are in both streams?"] = f"distinct({first} & {second})"
        found["Which are in only one?"] = f"sample(10, {first} - {second})"
        found["How large is their join?"] = f"join({first}, {second})"
    return found
