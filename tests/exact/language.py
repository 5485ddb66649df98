"""Queries as trees that print as text. The exact engine reads the tree, and sketchd the text.

Nothing under tests/exact/ imports sketchd. Times are whole milliseconds.
"""

import json
import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta


@dataclass(frozen=True)
class Update:
    stream: str
    key: str
    t: int
    delta: int = 1
    p: float = 1.0
    group: str | None = None
    labels: tuple[tuple[str, str], ...] = ()
    fields: tuple[tuple[str, str], ...] = ()

    def __str__(self):
        series = ",".join([self.stream, *(f"{name}={value}" for name, value in self.labels)])
        group = f" g={self.group}" if self.group else ""
        fields = "".join(f" {name}={value}" for name, value in self.fields)
        return f"{series} {self.key} {self.delta} p={self.p} t={self.t / 1000:.3f}{group}{fields}"


@dataclass(frozen=True)
class Sliding:
    length: int
    offset: int = 0

    def __str__(self):
        return f"[{self.length}ms]" + (f" offset {self.offset}ms" if self.offset else "")

    def cut(self, series, now, zone):
        end = now - self.offset
        return [u for u in series if end - self.length <= u.t and (u.t < end if self.offset else u.t <= end)]


@dataclass(frozen=True)
class Last:
    updates: int

    def __str__(self):
        return f"[last {self.updates}]"

    def cut(self, series, now, zone):
        return series[-self.updates :]


@dataclass(frozen=True)
class Calendar:
    period: str | date
    back: int = 0

    def __str__(self):
        return f"[{self.period} - {self.back}]" if self.back else f"[{self.period}]"

    def cut(self, series, now, zone):
        def number(t):
            day = datetime.fromtimestamp(t // 1000, zone).date()
            if self.period == "month":
                return 12 * day.year + day.month
            return (
                (day - timedelta(day.weekday())).toordinal() // 7
                if self.period == "week"
                else day.toordinal()
            )

        wanted = self.period.toordinal() if isinstance(self.period, date) else number(now) - self.back
        return [u for u in series if number(u.t) == wanted]


@dataclass(frozen=True)
class Selector:
    stream: str
    window: Sliding | Last | Calendar | None = None
    matchers: tuple[tuple[str, str, str], ...] = ()

    binding = 3

    def __str__(self):
        matchers = ", ".join(f"{name}{operator}{json.dumps(text)}" for name, operator, text in self.matchers)
        return self.stream + (f"{{{matchers}}}" if matchers else "") + str(self.window or "")

    def matches(self, labels, ignoring=()):
        for name, operator, text in self.matchers:
            value = dict(labels).get(name, "")
            found = bool(re.fullmatch(text, value)) if "~" in operator else value == text
            if found == operator.startswith("!") and name not in ignoring:
                return False
        return True


@dataclass(frozen=True)
class SetOperation:
    left: object
    operator: str
    right: object

    @property
    def binding(self):
        return 2 if self.operator in ("&", "intersect") else 1

    def __str__(self):
        left = self.left if self.left.binding >= self.binding else f"({self.left})"
        right = self.right if self.right.binding > self.binding else f"({self.right})"
        return f"{left} {self.operator} {right}"


@dataclass(frozen=True)
class Having:
    keys: object
    comparator: str
    bound: int

    binding = 0

    def __str__(self):
        return f"{self.keys} having count {self.comparator} {self.bound}"


@dataclass(frozen=True)
class Key:
    text: str

    def __str__(self):
        return json.dumps(self.text)


@dataclass(frozen=True)
class Call:
    name: str
    arguments: tuple
    by: tuple[str, ...] = ()

    def __str__(self):
        by = f" by ({', '.join(self.by)})" if self.by else ""
        return f"{self.name}({', '.join(map(str, self.arguments))}){by}"


@dataclass(frozen=True)
class Operation:
    """Arithmetic, a comparison, `and` or `or`. An operand may be a plain number."""

    left: object
    operator: str
    right: object

    def __str__(self):
        return f"({self.left} {self.operator} {self.right})"


def call(name, *arguments, by=()):
    return Call(name, arguments, by)


def parts_of(node):
    """The node and everything in it."""
    yield node
    for child in node if isinstance(node, tuple) else getattr(node, "__dict__", {}).values():
        yield from parts_of(child)


def selectors_of(node):
    return list(dict.fromkeys(part for part in parts_of(node) if isinstance(part, Selector)))
