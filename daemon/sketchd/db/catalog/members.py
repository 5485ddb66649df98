"""The series of one stream, in the order in which they came. Sums of floats depend on that order."""

from array import array
from collections import Counter
from collections.abc import Sequence

import numpy as np

from sketchd.db.labels import LabelIndex
from sketchd.model.batch import Labels, Slots
from sketchd.sketches.arrays import Integers

_REMOVED = -1


class Members:
    __slots__ = ("_count", "_slots", "index", "label_names")

    def __init__(self) -> None:
        self.index = LabelIndex()
        self.label_names: Counter[str] = Counter()
        """How many series have each."""
        self._count = 0
        self._slots = array("i")

    def __len__(self) -> int:
        return self._count

    def slots(self) -> Slots:
        slots = np.array(self._slots, np.int32)
        return slots if len(slots) == self._count else slots[slots != _REMOVED]

    def slot_of(self, labels: Labels) -> int | None:
        row = self.index.find(labels)
        return None if row is None or self._slots[row] == _REMOVED else self._slots[row]

    def add(self, labels: Sequence[Labels], slots: Slots) -> None:
        for one in labels:
            self.index.add(one)
        self._count += len(labels)
        self._slots.frombytes(slots.tobytes())
        self.label_names.update([name for one in labels for name, _ in one])

    def remove(self, rows: Integers) -> None:
        for row in rows.tolist():
            self._slots[row] = _REMOVED
        self._count -= len(rows)
        for name, count in Counter(name for one in self.index.labels_of(rows) for name, _ in one).items():
            self.label_names[name] -= count
            if not self.label_names[name]:
                del self.label_names[name]

    def without(self, rows: Integers) -> "Members":
        """With an index of their own, and no row to spare."""
        slots, others = np.array(self._slots, np.int32), Members()
        slots[rows] = _REMOVED
        kept = np.flatnonzero(slots != _REMOVED)
        others.add(self.index.labels_of(kept), slots[kept])
        return others
