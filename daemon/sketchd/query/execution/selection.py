"""Which series a selector matches, and the groups that `by` makes of them. No Python runs for each series."""

from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchd.db.labels import Label, LabelIndex
from sketchd.db.reader.series import SeriesSet
from sketchd.query.execution.rows import RowNames, ids_of
from sketchd.query.language.syntax import Matcher
from sketchd.sketches.arrays import Integers, Mask
from sketchd.sketches.segments import numbered, ranges
from sketchd.work.pacing import paced, pause_point, take_bytes

_VALUES_AT_ONCE = 4096
_MOST_REMEMBERED = 64
_GROUPING_BYTES = 100  # For each series.


@dataclass(frozen=True)
class Groups:
    names: RowNames
    """It has the labels of `by` that some of the series have, and so joins every value of the others."""
    series: SeriesSet
    """One group after another."""
    starts: Integers
    sizes: Integers
    """Each has one more at the end, for the group -1, which is empty."""

    @classmethod
    def of(cls, series: SeriesSet, by: Iterable[str]) -> "Groups":
        labels = [label for name in by if (label := series.index.labels.get(name))]
        take_bytes(_GROUPING_BYTES * len(series) * len(labels))
        codes = {label: column for label in paced(labels) if (column := series.codes(label.name)).any()}
        ids = {label.name: _of_values(label, "id", ids_of)[column] for label, column in codes.items()}
        numbers, firsts = numbered(RowNames(len(series), ids, {}).ids_on(ids))
        pause_point()
        texts = {label.name: label.values[column[firsts]] for label, column in codes.items()}
        names = RowNames(len(firsts), {name: column[firsts] for name, column in ids.items()}, texts)
        sizes = np.bincount(numbers, minlength=len(firsts) + 1)
        in_order = series if len(firsts) in (1, len(series)) else series[numbers.argsort(kind="stable")]
        return cls(names, in_order, sizes.cumsum() - sizes, sizes)

    def series_of(self, group: int) -> SeriesSet:
        return self.series[self.starts[group] : self.starts[group] + self.sizes[group]]

    def members(self, groups: Integers) -> tuple[SeriesSet, Integers]:
        """The series of these groups, and for each the place of its group in `groups`."""
        sizes = self.sizes[groups]
        return self.series[ranges(self.starts[groups], sizes)], np.arange(len(groups)).repeat(sizes)

    def sums(self, of_series: Integers) -> Integers:
        """For each group, and 0 for the group -1."""
        running = np.r_[0, of_series.cumsum()]
        return np.asarray(running[self.starts + self.sizes] - running[self.starts])


def matching(series: SeriesSet, matchers: Sequence[Matcher], fields: Collection[str] = ()) -> SeriesSet:
    return series[accepted(series.index, series.fact("row"), matchers, fields)] if matchers else series


def accepted(
    index: LabelIndex, rows: Integers, matchers: Sequence[Matcher], fields: Collection[str] = ()
) -> Mask:
    """A series without the label passes a matcher on one of the `fields`, since its updates may."""
    verdicts = np.ones(len(rows), np.bool_)
    for matcher in paced(matchers):
        label, codes = index.labels.get(matcher.label), index.column(matcher.label).take(rows)
        if label is None:
            passes: Mask | bool = matcher.accepts("")
        elif matcher.pattern:
            passes = _of_values(label, matcher, _verdicts(matcher))[codes]
        else:
            code = label.codes.get(matcher.text, -1) if matcher.text else 0
            passes = codes != code if matcher.negated else codes == code
        verdicts &= passes | (codes == 0) if matcher.label in fields else passes
    return verdicts


def _of_values(
    label: Label, purpose: Hashable, work_out: Callable[[str, Sequence[str]], NDArray[Any]]
) -> NDArray[Any]:
    """Something for each value of the label. Only for values that are new since the last call is it work."""
    known = label.memo.get(purpose)
    starts = range(0 if known is None else len(known), end := len(label.codes) + 1, _VALUES_AT_ONCE)
    pieces = [
        work_out(label.name, label.values[start : min(start + _VALUES_AT_ONCE, end)].tolist())
        for start in paced(starts)
    ]
    if known is None or pieces:
        if len(label.memo) >= _MOST_REMEMBERED:
            label.memo.clear()
        known = label.memo[purpose] = np.concatenate(pieces if known is None else [known, *pieces])
    return known


def _verdicts(matcher: Matcher) -> Callable[[str, Sequence[str]], NDArray[np.bool_]]:
    return lambda _, values: np.fromiter(map(matcher.accepts, paced(values)), np.bool_)
