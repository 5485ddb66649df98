"""The slow, obvious engine: it keeps every update, and reads them all again for each query."""

import operator
from collections import defaultdict
from typing import NamedTuple
from zoneinfo import ZoneInfo

from tests.exact.functions import COMPARATORS, Reading, value_of
from tests.exact.language import Call, Operation, selectors_of

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, **COMPARATORS}


class Rows(NamedTuple):
    values: dict
    """By labels."""
    when_empty: object
    grouped: bool

    def at(self, labels):
        return self.values[()] if list(self.values) == [()] else self.values.get(labels, self.when_empty)


class ExactEngine:
    def __init__(self, updates, timezone="UTC"):
        self.zone = ZoneInfo(timezone)
        self.streams = defaultdict(lambda: defaultdict(list))
        for update in updates:
            self.streams[update.stream][update.labels].append(update)

    def query(self, query, now, at=None):
        """Each row's value by its labels. A condition's value is whether it holds.

        To ask `at` a moment is to ask then, of an engine that has had only the updates from before it.
        """
        if at is not None:
            earlier = (
                u for stream in self.streams.values() for one in stream.values() for u in one if u.t < at
            )
            return ExactEngine(earlier, self.zone.key).query(query, at)
        return self._rows(query, now).values

    def is_uncertain(self, query):
        return any(update.p < 1 for update in self._updates(query))

    def overdraws(self, query):
        """Whether certain deletions may take from a key's uncertain tuples."""
        updates = self._updates(query)
        deleted = {(u.stream, u.key) for u in updates if u.delta < 0 and u.p == 1}
        return any(u.p < 1 and (u.stream, u.key) in deleted for u in updates)

    def _updates(self, query):
        return [u for each in selectors_of(query) for series in self._series(each).values() for u in series]

    def _series(self, selector):
        found = self.streams[selector.stream].items()
        return {labels: series for labels, series in found if selector.matches(labels)}

    def _rows(self, node, now):
        if isinstance(node, Call):
            return self._call(node, now)
        if not isinstance(node, Operation):
            return Rows({(): node}, node, grouped=False)
        sides = self._rows(node.left, now), self._rows(node.right, now)
        grouped = [side for side in sides if side.grouped]
        rows = _rows_of([side.values for side in grouped or sides])
        values = {row: _apply(node.operator, *(side.at(row) for side in sides)) for row in rows}
        when_empty = _apply(
            node.operator, *(side.when_empty if side.grouped else side.at(()) for side in sides)
        )
        return Rows(values, when_empty, bool(grouped))

    def _call(self, call, now):
        groups = {selector: defaultdict(list) for selector in selectors_of(call)}
        for selector, by_row in groups.items():
            for labels, series in self._series(selector).items():
                row = tuple(label for label in labels if label[0] in call.by)
                by_row[row] += selector.window.cut(series, now, self.zone) if selector.window else series

        def value(updates_of):
            reading = Reading({selector: updates_of(by_row) for selector, by_row in groups.items()})
            return value_of(reading, call.name, *call.arguments)

        values = {
            row: value(lambda by_row, row=row: by_row.get(_as_seen_by(by_row, row), []))
            for row in (_rows_of(groups.values()) if call.by else [()])
        }
        return Rows(values, value(lambda _: []), bool(call.by))


def _names_of(side):
    return {name for row in side for name, _ in row}


def _as_seen_by(side, row):
    return tuple(label for label in row if label[0] in _names_of(side))


def _rows_of(sides):
    """A side that lacks a label in all of its rows joins each value that the others have for it."""
    rows = set()
    for side in sorted(sides, key=lambda side: -len(_names_of(side))):
        rows |= set(side) - {_as_seen_by(side, row) for row in rows}
    return rows


def _apply(symbol, left, right):
    if symbol in ("and", "or"):
        decisive = symbol == "or"
        return decisive if decisive in (left, right) else None if None in (left, right) else not decisive
    if left is None or right is None or (symbol == "/" and right == 0):
        return None
    return _OPERATORS[symbol](left, right)
