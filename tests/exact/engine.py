"""The slow, obvious engine: it keeps every update, and reads them all again for each query."""

import operator
from collections import defaultdict
from zoneinfo import ZoneInfo

from tests.exact.functions import COMPARATORS, Reading, value_of
from tests.exact.language import Call, Operation, selectors_of

_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv, **COMPARATORS}


class Rows(dict):
    """Each row's value by its labels. It can also tell the value under labels that have no row."""

    def __init__(self, rows, names, value_at, grouped):
        super().__init__({row: value_at(row) for row in rows})
        self.names, self.value_at, self.grouped = names, value_at, grouped

    def __missing__(self, row):
        return self.value_at(self.sees(row))

    def sees(self, row):
        return tuple(label for label in row if label[0] in self.names)


class ExactEngine:
    def __init__(self, updates, timezone="UTC", fields=()):
        """`fields` has the names that each stream declares."""
        self.zone, self.fields = ZoneInfo(timezone), defaultdict(tuple, fields)
        self.streams = defaultdict(lambda: defaultdict(list))
        for update in updates:
            self.streams[update.stream][update.labels].append(update)

    def query(self, query, now, at=None):
        """A condition's value is whether it holds.

        To ask `at` a moment is to ask then, of an engine that has had only the updates from before it.
        """
        if at is not None:
            earlier = (
                u for stream in self.streams.values() for one in stream.values() for u in one if u.t < at
            )
            return ExactEngine(earlier, self.zone.key, self.fields).query(query, at)
        return self._rows(query, now)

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
        """Those that may have an update that matches."""
        names = {*self.fields[selector.stream], "key"} if self.fields[selector.stream] else set()
        return {
            labels: series
            for labels, series in self.streams[selector.stream].items()
            if selector.matches(labels, ignoring=names - dict(labels).keys())
        }

    def _rows(self, node, now):
        if isinstance(node, Call):
            return self._call(node, now)
        if not isinstance(node, Operation):
            return Rows([()], set(), lambda _: node, grouped=False)
        left, right = sides = self._rows(node.left, now), self._rows(node.right, now)
        grouped = [side for side in sides if side.grouped]
        return Rows(
            _rows_of(grouped or sides),
            left.names | right.names,
            lambda row: _apply(node.operator, left[left.sees(row)], right[right.sees(row)]),
            bool(grouped),
        )

    def _call(self, call, now):
        sides = {selector: self._updates_by_row(call, selector, now) for selector in selectors_of(call)}

        def value_at(row):
            reading = Reading({selector: side[row] for selector, side in sides.items()})
            return value_of(reading, call.name, *call.arguments)

        names = set().union(*(side.names for side in sides.values()))
        return Rows(_rows_of(sides.values()) if call.by else [()], names, value_at, bool(call.by))

    def _updates_by_row(self, call, selector, now):
        """A label has a row for each of its values, and a field for those with which something is left."""
        declared, found, by_row = self.fields[selector.stream], self._series(selector), defaultdict(list)
        fields = {
            name for name in call.by if name in declared and not all(name in dict(one) for one in found)
        }
        for labels, series in found.items():
            if not fields:
                by_row[_named(dict(labels), call.by)] += []
            for update in selector.window.cut(series, now, self.zone) if selector.window else series:
                values = dict([("key", update.key), *update.fields] if declared else []) | dict(labels)
                if selector.matches(values):
                    by_row[_named(values, call.by)].append(update)
        measure = "count" if (call.name, call.arguments) == ("count", (selector,)) else "distinct"
        rows = [
            row
            for row, updates in by_row.items()
            if not fields or abs(value_of(Reading({selector: updates}), measure, selector)) > 1e-9
        ]
        names = fields | {name for labels in found for name, _ in labels if name in call.by}
        return Rows(rows, names, lambda row: by_row.get(row, []), bool(call.by))


def _named(values, names):
    return tuple((name, values[name]) for name in sorted(names) if values.get(name))


def _rows_of(sides):
    """A side that lacks a label in all of its rows joins each value that the others have for it."""
    rows = set()
    for side in sorted(sides, key=lambda side: -len(side.names)):
        rows |= set(side) - {side.sees(row) for row in rows}
    return rows


def _apply(symbol, left, right):
    if symbol in ("and", "or"):
        decisive = symbol == "or"
        return decisive if decisive in (left, right) else None if None in (left, right) else not decisive
    if left is None or right is None or (symbol == "/" and right == 0):
        return None
    return _OPERATORS[symbol](left, right)
