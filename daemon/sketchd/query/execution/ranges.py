"""A query at many times, as one row for each name with a figure for each time."""

import re
from collections.abc import Iterable

import numpy as np
from msgspec import UNSET

from sketchd.model.durations import format_duration, to_micros
from sketchd.model.messages import UNBOUNDED, RangeRow, SketchdError
from sketchd.model.times import round_step
from sketchd.query.execution.evaluate import OPEN_INTERVAL
from sketchd.query.execution.limits import Cost
from sketchd.query.execution.rows import KEY, RowNames
from sketchd.query.execution.tables import EXACT, HIGH, HOLDS, HOLDS_SURELY, LOW, TRUTHS, VALUE, ResultTable
from sketchd.sketches.arrays import Floats, Integers
from sketchd.sketches.segments import places_among
from sketchd.work.pacing import paced

MAX_TIMES = 11_000

_POINT_BYTES = 250  # As cells, as Python's floats and as JSON.


def times_between(start: float, end: float, step: float) -> range:
    """In microseconds, with both ends."""
    if end < start:
        raise SketchdError("bad_argument", "`end` is before `start`")
    times = range(to_micros(start), to_micros(end) + 1, to_micros(step))
    if len(times) > MAX_TIMES:
        cause = f"the range has {len(times):,} times, and at most {MAX_TIMES:,} are allowed"
        raise SketchdError("query_too_large", f"{cause}; {step_advice(times, MAX_TIMES)}")
    return times


def step_advice(times: range, most_times: int) -> str:
    least = (times[-1] - times[0]) // max(most_times, 1) + 1
    return f"a step of {format_duration(round_step(least))} would do"


class Warnings:
    """Of many answers. Where they differ only in their figures, one is enough."""

    def __init__(self) -> None:
        self._by_shape: dict[str, str] = {}

    @property
    def texts(self) -> list[str]:
        return list(self._by_shape.values())

    def add(self, texts: Iterable[str]) -> None:
        for text in texts:
            shape = (
                text
                if text.startswith("the history")
                else re.sub(r"(`[^`]*`)|[0-9]+( or more)?", r"\1", text)
            )
            self._by_shape.setdefault(shape, text)


class RangeTable:
    """Gathers the results, time by time."""

    def __init__(self, times: range, cost: Cost) -> None:
        self._times, self._cost = times, cost
        self._rows = RowNames(0, {}, {})
        self._found: list[tuple[int, Integers, Floats]] = []
        self.warnings = Warnings()

    def add(self, place: int, result: ResultTable, warnings: Iterable[str]) -> None:
        ids = result.rows.ids_on(result.rows.ids)
        places = places_among(ids, self._rows.ids_on(self._rows.ids))
        if (new := places < 0).any():
            places[new] = self._rows.size + np.arange(new.sum())
            self._rows = self._rows.followed_by(result.rows.take(new))
            self._cost.check_rows(self._rows.size)
            self._check_size()
        if result.keyed and result.rows.size:  # One time may know the text of a key that another does not.
            named = result.rows.texts[KEY].astype(np.bool_)
            self._rows.texts[KEY][places[named]] = result.rows.texts[KEY][named]
        self._found.append((place, places, result.cells))
        self.warnings.add([*warnings, *[OPEN_INTERVAL] * bool(np.isinf(result.cells[:, : HIGH + 1]).any())])

    def rows(self, is_condition: bool) -> list[RangeRow]:
        cells = np.full((self._rows.size, HOLDS_SURELY + 1, len(self._times)), np.nan)
        for place, listed, found in paced(self._found):
            cells[listed, :, place] = found
        labels = self._rows.labels()
        keys = self._rows.texts[KEY].tolist() if KEY in self._rows.texts else [UNSET] * len(labels)
        rows = []
        for row in paced(sorted(range(len(labels)), key=labels.__getitem__)):
            figures = np.clip(cells[row, : HIGH + 1], -UNBOUNDED, UNBOUNDED) + 0.0  # And no -0.0.
            figures = np.where(np.isnan(figures[VALUE]), np.array(None), figures).tolist()
            rows.append(
                RangeRow(
                    labels=dict(labels[row]),
                    value=figures[VALUE],
                    low=figures[LOW],
                    high=figures[HIGH],
                    exact=_truths(cells[row, EXACT]),
                    key=keys[row],
                    holds=_truths(cells[row, HOLDS]) if is_condition else UNSET,
                    holds_surely=_truths(cells[row, HOLDS_SURELY]) if is_condition else UNSET,
                )
            )
        return rows

    def _check_size(self) -> None:
        size, limits = _POINT_BYTES * self._rows.size, self._cost.limits
        if size * len(self._times) > limits.max_bytes:
            advice = step_advice(self._times, int(limits.max_bytes / size))
            cause = f"{self._rows.size:,} rows at {len(self._times):,} times need too much memory"
            self._cost.refuse("max_query_memory", cause, advice)


def _truths(cells: Floats) -> list[bool | None]:
    return list(map(TRUTHS.get, cells.tolist()))
