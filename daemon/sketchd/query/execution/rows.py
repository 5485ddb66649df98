"""What names the rows of a result, as columns: their labels, and their keys if they have any.

Rows are told apart by 64-bit hashes, as keys are. That pairs rows across streams with no look at their text.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sketchd.model.batch import Labels
from sketchd.sketches.arrays import Hashes, Integers, Mask
from sketchd.sketches.segments import places_among

KEY = ""
"""The column of keys. No label has this name."""

Words = NDArray[np.object_]


@dataclass(frozen=True, eq=False)
class RowNames:
    size: int
    ids: dict[str, Hashes]
    texts: dict[str, Words]
    """Where a row lacks a label, they are 0 and the empty text."""

    @classmethod
    def of(cls, rows: Sequence[dict[str, str]], names: Iterable[str]) -> "RowNames":
        texts = {name: [row.get(name, "") for row in rows] for name in names}
        ids = {name: ids_of(name, values) for name, values in texts.items()}
        return cls(len(rows), ids, {name: np.array(values, object) for name, values in texts.items()})

    def ids_on(self, names: Collection[str]) -> Hashes:
        """Equal for rows that agree in these columns."""
        return sum((ids for name, ids in self.ids.items() if name in names), np.zeros(self.size, np.uint64))

    def places_in(self, other: "RowNames") -> Integers:
        """For each row, that of `other` which it agrees with in all the columns there, or -1."""
        if not other.ids:
            return np.full(self.size, other.size - 1)
        return places_among(self.ids_on(other.ids), other.ids_on(other.ids))

    def unpaired_by(self, places: Integers) -> Mask:
        """The rows that are none of these places."""
        return np.logical_not(np.bincount(places + 1, minlength=self.size + 1)[1:])

    def take(self, rows: Integers | Mask) -> "RowNames":
        rows = rows.nonzero()[0] if rows.dtype == np.bool_ else rows
        ids = {name: column[rows] for name, column in self.ids.items()}
        return RowNames(len(rows), ids, {name: column[rows] for name, column in self.texts.items()})

    def beside(self, other: "RowNames") -> "RowNames":
        """With the columns of both."""
        return RowNames(self.size, other.ids | self.ids, other.texts | self.texts)

    def followed_by(self, other: "RowNames") -> "RowNames":
        both = self.beside(other._blank(self.size)), other.beside(self._blank(other.size))
        ids = {name: np.concatenate([part.ids[name] for part in both]) for name in both[0].ids}
        texts = {name: np.concatenate([part.texts[name] for part in both]) for name in ids}
        return RowNames(self.size + other.size, ids, texts)

    def labels(self) -> list[Labels]:
        names = sorted(self.texts.keys() - {KEY})
        columns = [[(name, value) for value in self.texts[name].tolist()] for name in names]
        rows = list(zip(*columns, strict=True)) if names else [()] * self.size
        if all(self.ids[name].all() for name in names):
            return rows
        return [tuple([label for label in row if label[1]]) for row in rows]

    def order(self) -> Integers:
        """By their labels, and otherwise as they are."""
        return np.array(sorted(range(self.size), key=self.labels().__getitem__), np.int64)

    def _blank(self, size: int) -> "RowNames":
        ids = {name: np.zeros(size, np.uint64) for name in self.ids}
        return RowNames(size, ids, {name: np.full(size, "", object) for name in self.ids})


ONE_ROW = RowNames(1, {}, {})


def ids_of(name: str, values: Sequence[str]) -> Hashes:
    prefix = f"{len(name)} {name}"
    ids = np.fromiter(map(hash, map(prefix.__add__, values)), np.int64, len(values))
    return np.where(ids == hash(prefix), 0, ids).view(np.uint64)
