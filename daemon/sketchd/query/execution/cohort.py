"""What a grouped estimator is given: many rows of one function call, with their keys lined up."""

from typing import NamedTuple

import numpy as np

from sketchd.db.reader.stack import Entries, Stack
from sketchd.native.caching import cached_property
from sketchd.query.execution.rounding import EXACT_BELOW
from sketchd.query.execution.scope import Context
from sketchd.query.language.syntax import Selector, SetExpression
from sketchd.query.statistics.estimate import Estimates
from sketchd.query.statistics.multisets import combined_counts
from sketchd.query.statistics.span import Span
from sketchd.sketches.arrays import Hashes, Integers
from sketchd.sketches.segments import numbered, pair_hashes
from sketchd.work.pacing import pause_point, take_bytes

_ENTRY_BYTES = 100


class Keys(NamedTuple):
    """Each key of each row, once."""

    owners: Integers
    hashes: Hashes
    counts: dict[Selector, Span]


class Cohort:
    def __init__(self, context: Context, stacks: dict[Selector, Stack], size: int) -> None:
        self.context, self.stacks, self.size = context, stacks, size
        self.left_over = np.zeros(size, np.bool_)
        """The rows whose figures will not do, and which an estimator must work out alone."""

    @cached_property
    def keys(self) -> Keys:
        """Of rows that are sampled, they are not all."""
        entries = {selector: self.checked(stack.keys()) for selector, stack in self.stacks.items()}
        owners = np.concatenate([one.owners for one in entries.values()])
        hashes = np.concatenate([one.hashes for one in entries.values()])
        numbers, firsts = numbered(pair_hashes(owners, hashes))
        pieces = np.split(numbers, np.cumsum([len(one.owners) for one in entries.values()]))
        counts = {
            selector: _added_up(Span(*one[2:]), places, len(firsts))
            for (selector, one), places in zip(entries.items(), pieces, strict=False)
        }
        return Keys(owners[firsts], hashes[firsts], counts)

    def signed(self, keys: SetExpression) -> Span:
        """The count of each of `keys`. Only a plain selector's can be negative."""
        if not isinstance(keys, Selector):
            return combined_counts(keys, self.counts)
        self.left_over |= self.stacks[keys].sampled
        return self.keys.counts[keys]

    def counts(self, keys: SetExpression) -> Span:
        return self.signed(keys).floored()

    def sums(self, terms: Span, owners: Integers | None = None) -> Span:
        """For each row, from a term for each of `keys`."""
        return _added_up(terms, self.keys.owners if owners is None else owners, self.size)

    def total(self, terms: Span) -> Estimates:
        return Estimates.between(self.sums(terms))

    def checked(self, entries: Entries) -> Entries:
        pause_point()
        take_bytes(_ENTRY_BYTES * len(entries.owners))
        if np.abs(entries.mid).sum() >= EXACT_BELOW / 2:
            self.left_over[:] = True  # Sums this large round, and their figures must say so.
        return entries


def _added_up(terms: Span, places: Integers, size: int) -> Span:
    return terms.map(lambda values: np.bincount(places, values, size).astype(np.float64, copy=False))
