"""A value at earlier times: which times those are, and its rows there, from the cache or from history."""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sketchd.db.history.edges import fine_since, hours_of
from sketchd.db.reader.version import StreamVersion
from sketchd.model.durations import MINUTE, SECOND
from sketchd.model.messages import SketchdError
from sketchd.query.execution.coverage import is_uncovered
from sketchd.query.execution.rows import RowNames
from sketchd.query.execution.scope import Context
from sketchd.query.execution.tables import EXACT, ResultTable
from sketchd.query.language.syntax import Value, structure_of
from sketchd.sketches.arrays import Floats, Hashes, Integers
from sketchd.sketches.segments import places_among

Evaluate = Callable[[Context, Value], ResultTable]

FIGURES = EXACT + 1
"""How many of a row's cells are kept."""


class Skipped(NamedTuple):
    """The error that says why. An exception itself would hold on to the frames that raised it."""

    code: str
    message: str


class _Found(NamedTuple):
    """A table, without anything that refers to a version."""

    columns: frozenset[str]
    ids: Hashes
    """Over all columns, so that a row pairs only with itself, even where a label is new."""
    cells: Floats
    """With the stand-in for absent rows last."""
    has_unlisted: bool

    @classmethod
    def of(cls, table: ResultTable) -> "_Found":
        cells = np.concatenate([table.cells[:, :FIGURES], table.stand_in()[:, :FIGURES]])
        return cls(frozenset(table.rows.ids), table.rows.ids_on(table.rows.ids), cells, bool(table.unlisted))

    def ids_of(self, rows: RowNames, columns: Collection[str]) -> Hashes:
        return rows.ids_on(self.columns.union(columns))

    def cells_at(self, places: Integers) -> Floats:
        return self.cells.take(np.append(places, -1), axis=0)

    def with_rows(self, rows: RowNames, columns: Collection[str], table: ResultTable) -> "_Found":
        ids, firsts = np.unique(self.ids_of(rows, columns), return_index=True)
        if not (new := places_among(ids, self.ids) < 0).any():
            return self
        cells = table.cells_at(rows.take(firsts[new]))[:, :FIGURES]
        return self._replace(ids=np.append(ids[new], self.ids), cells=np.concatenate([cells, self.cells]))


def earlier_contexts(context: Context, streams: Iterable[str], period: int, count: int) -> Iterator[Context]:
    """Latest first, each on the edge of a step. Those that fall on the same edge come once.

    Whatever is asked in one may raise an error that `is_uncovered`.
    """
    version, present = context.version, context.present or context.now
    read = [version.streams.get(name) or version.missing[name] for name in streams]
    coarse_until = max((_coarse_until(stream, present) for stream in read), default=0)
    step = SECOND if period % MINUTE else MINUTE

    def edge_before(time: int) -> int:
        if time < coarse_until:
            return max(0, int(hours_of(np.array([time]), read[0].layout.zone)[0]))
        return time - time % step

    strict = replace(context, present=present, sharp_only=True, covered_only=True, doubt=None)
    for time in dict.fromkeys(edge_before(max(0, context.now - n * period)) for n in range(1, count + 1)):
        yield replace(strict, now=time, warnings={})


def earlier_cells(
    then: Context, value: Value, rows: RowNames, columns: Collection[str], evaluate: Evaluate
) -> Floats | Skipped:
    """The value's `FIGURES` in these rows, and last an absent one. Its rows now have these `columns`."""
    views, present = then.version.views, then.present or then.now
    question = structure_of(value), then.confidence
    found: _Found | Skipped | None = views.earlier.get(then.now, question, present)
    if isinstance(found, _Found):
        places = places_among(found.ids_of(rows, columns), found.ids)
        if not (found.has_unlisted and (places < 0).any()):
            return found.cells_at(places)
    elif found:
        return found
    try:
        table = evaluate(then, value)
        found = found or _Found.of(table)
        found = found.with_rows(rows, columns, table) if found.has_unlisted else found
    except SketchdError as error:
        if not is_uncovered(error):
            raise
        found = Skipped(error.code, error.message)
    if then.now <= views.current_until:  # Or else late updates have come, which this version lacks.
        views.earlier.put(
            then.now, question, present, found, len(found.ids) if isinstance(found, _Found) else 0
        )
    if isinstance(found, Skipped):
        return found
    return found.cells_at(places_among(found.ids_of(rows, columns), found.ids))


def _coarse_until(stream: StreamVersion, present: int) -> int:
    if not stream.history:
        return 0
    early = stream.history.index.coarse_until
    return max(fine_since(present), early.get(stream.name, 0), early.get("", 0))
