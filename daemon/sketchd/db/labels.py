"""The labels of one stream's series, as numbers. It only grows, so a version shares it and copies nothing."""

from array import array
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from sketchd.model.batch import Labels
from sketchd.native.columns import lengthened
from sketchd.sketches.arrays import Integers, sorted_distinct
from sketchd.sketches.segments import ranges
from sketchd.work.pacing import paced

Codes = NDArray[np.uint32]
"""For each series, the number of its value. 0 is the empty value, which a series without the label has."""


@dataclass(eq=False, slots=True)
class Label:
    name: str
    number: int
    values: NDArray[np.object_] = field(default_factory=lambda: np.array([""], object))
    """By their codes, with room for more. The cycle collector would go through a list."""
    codes: dict[str, int] = field(default_factory=dict)
    first_rows: "array[int]" = field(default_factory=lambda: array("i", [-1]))
    """By code, the row that brought the value."""
    memo: dict[Hashable, NDArray[np.generic]] = field(default_factory=dict)
    """For readers to keep what they work out for each of the first values."""


class LabelIndex:
    """A row holds the numbers of a series' names and values, so a label costs nothing where it is absent."""

    __slots__ = ("_columns", "_ends", "_numbered", "_pairs", "_rows", "labels")

    def __init__(self) -> None:
        self.labels: dict[str, Label] = {}
        self._numbered: list[Label] = []
        self._pairs, self._ends = array("I"), array("I", [0])
        self._rows: dict[bytes, int] = {}
        """By what they hold, those that brought no new value. The others are found by their value."""
        self._columns: dict[str, Codes] = {}

    def __len__(self) -> int:
        return len(self._ends) - 1

    def find(self, labels: Labels) -> int | None:
        """The latest row with these labels."""
        pairs, earliest = array("I"), -1
        for name, value in labels:
            if (label := self.labels.get(name)) is None or (code := label.codes.get(value)) is None:
                return None
            pairs.extend((label.number, code))
            earliest = max(earliest, label.first_rows[code])
        brought_one = earliest >= 0 and self._pairs[self._ends[earliest] : self._ends[earliest + 1]] == pairs
        return self._rows.get(pairs.tobytes(), earliest if brought_one else None)

    def add(self, labels: Labels) -> None:
        pairs, row, brings_one = self._pairs, len(self._ends) - 1, False
        for name, value in labels:
            if (label := self.labels.get(name)) is None:
                label = self.labels[name] = Label(name, len(self._numbered))
                self._numbered.append(label)
            if (code := label.codes.get(value)) is None:
                code, brings_one = len(label.first_rows), True
                if code == len(label.values):
                    label.values = lengthened(label.values, code + 1)
                label.values[code], label.codes[value] = value, code
                label.first_rows.append(row)
            pairs.append(label.number)
            pairs.append(code)
        if not brings_one:
            self._rows[pairs[self._ends[row] :].tobytes()] = row
        self._ends.append(len(pairs))

    def labels_at(self, row: int) -> Labels:
        pairs = self._pairs[self._ends[row] : self._ends[row + 1]]
        named = map(self._numbered.__getitem__, pairs[::2])
        return tuple(
            [(label.name, label.values[code]) for label, code in zip(named, pairs[1::2], strict=True)]
        )

    def labels_of(self, rows: NDArray[np.integer]) -> list[Labels]:
        """As `labels_at`, and quicker for many."""
        sizes, numbers, codes = self._entries_of(rows)
        names, values = np.empty(len(codes), object), np.empty(len(codes), object)
        for label, places in self._by_label(numbers):
            names[places], values[places] = label.name, label.values[codes[places]]
        pairs, ends = tuple(zip(names.tolist(), values.tolist(), strict=True)), sizes.cumsum()
        return list(map(pairs.__getitem__, map(slice, (ends - sizes).tolist(), ends.tolist())))

    def values_in(self, rows: NDArray[np.integer]) -> dict[str, list[str]]:
        """For each name, the values that these rows have, oldest first."""
        _, numbers, codes = self._entries_of(rows)
        return {
            label.name: label.values[sorted_distinct(codes[at])].tolist()
            for label, at in paced(self._by_label(numbers))
        }

    def column(self, name: str) -> Codes:
        """For every row."""
        column = self._columns.get(name, np.zeros(0, np.uint32))
        if name not in self.labels:
            return np.zeros(len(self), np.uint32)
        if len(column) < len(self):
            rows = np.arange(len(column), len(self))
            sizes, numbers, codes = self._entries_of(rows)
            column, named = (
                np.append(column, np.zeros(len(rows), np.uint32)),
                numbers == self.labels[name].number,
            )
            column[rows.repeat(sizes)[named]] = codes[named]
            self._columns[name] = column
        return column

    def _entries_of(self, rows: NDArray[np.integer]) -> tuple[Integers, Integers, Integers]:
        """How many labels each row has, and then for all of those the numbers of name and value."""
        first, last = (int(rows.min()), int(rows.max())) if len(rows) else (0, -1)
        # Slices are copies, which matters since another thread may append meanwhile.
        ends = np.array(self._ends[first : last + 2], np.int64)
        pairs = np.array(self._pairs[ends[0] : ends[-1]], np.int64).reshape(-1, 2)
        starts, sizes = (ends[rows - first] - ends[0]) // 2, np.diff(ends)[rows - first] // 2
        numbers, codes = pairs.take(ranges(starts, sizes), axis=0).T
        return sizes, numbers, codes

    def _by_label(self, numbers: Integers) -> Iterator[tuple[Label, Integers]]:
        order = numbers.argsort(kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if len(order) else ():
            yield self._numbered[numbers[places[0]]], places
