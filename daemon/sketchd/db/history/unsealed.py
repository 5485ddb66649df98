"""What the folds of one series have made for history since it was last cut.

A minute with more than k updates becomes a step, which is a summary. The updates of any other are kept as
they came. An update is *late* if a checkpoint after its time was made without it. It then carries the
latest edge at which that may be so, and a reader adds it to the checkpoints up to that edge.
"""

import msgspec
import numpy as np
from msgspec.structs import replace

from sketchd.db.history.edges import minute_of
from sketchd.db.layout import Layout
from sketchd.model.batch import Rows
from sketchd.model.durations import MINUTE
from sketchd.sketches.chunk import Chunk
from sketchd.sketches.summary import Summary
from sketchd.sketches.tape import rows_on

LATE_TO = "line"
"""The field of a record that history uses for that edge. It is 0 for an update that is not late."""
_STEP_ENTRIES = 1000


class Unsealed(msgspec.Struct, frozen=True, eq=False):
    steps: dict[tuple[int, int], Summary] = {}
    """By their start, and the edge that they are late to."""
    updates: tuple[Rows, ...] = ()
    others: tuple[Summary, ...] = ()
    """Checkpoints, and the panes of a series that is older than its history."""
    raw_rows: int = 0

    @property
    def entries(self) -> int:
        """About how many it would have in a file."""
        return self.raw_rows + _STEP_ENTRIES * (len(self.steps) + len(self.others))

    def plus(self, chunk: Chunk, late_before: int, layout: Layout) -> "Unsealed":
        steps, minutes = dict(self.steps), None
        if minute_of(chunk.first) == minute_of(chunk.last):
            sizes = {minute_of(chunk.first): len(chunk)}
        else:
            minutes = chunk.times - chunk.times % MINUTE
            sizes = dict(zip(*(one.tolist() for one in np.unique(minutes, return_counts=True)), strict=True))
        for start, size in sizes.copy().items():
            key = start, late_before * (start < late_before)
            if size > layout.step.k or key in steps:
                step = steps.get(key) or Summary(plan=layout.step)
                steps[key] = step.plus(chunk.between(start, start + MINUTE))
                del sizes[start]
        if sizes:
            raw = rows_on(
                chunk.tape, chunk.picks if minutes is None else chunk.picks[np.isin(minutes, [*sizes])]
            )
            raw.records[LATE_TO] = late_before * (raw.records["time"] < late_before)
            return Unsealed(steps, (*self.updates, raw), self.others, self.raw_rows + len(raw.records))
        return replace(self, steps=steps)

    def with_others(self, others: list[Summary]) -> "Unsealed":
        return replace(self, others=(*self.others, *others))
