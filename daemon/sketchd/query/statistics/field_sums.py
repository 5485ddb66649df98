"""`distinct` and `count` over the records of many cells at once. A cell is a group of series and a filter."""

from typing import NamedTuple

import numpy as np

from sketchd.db.reader.records import Listing, Records
from sketchd.native.hashing import HASH_RANGE
from sketchd.query.statistics.estimate import Estimates
from sketchd.query.statistics.scaled import Moments, net_sums, scaled_totals, weighted_totals
from sketchd.query.statistics.span import Span
from sketchd.sketches import weights
from sketchd.sketches.arrays import Floats, Integers, Mask
from sketchd.sketches.field_samples import NO_KEY
from sketchd.sketches.segments import numbered, pair_hashes, places_among

TELLING_ROWS = 4
"""Among thousands of light keys, some have fewer rows than this by chance."""


class Members(NamedTuple):
    """The rows of a listing that are in some cell."""

    rows: Integers
    cells: Integers


class Sums(NamedTuple):
    estimates: Estimates
    samples: Integers
    """How many each rests on."""


def expected_counts(listing: Listing, rows: Integers) -> Span:
    low, mid, high = listing.counts
    if low is high:
        return Span.of(weights.expected(mid.T)[rows])
    return Span(*(weights.expected(bound.T)[rows] for bound in listing.counts))


def distinct(records: Records, members: Members, groups: Integers, confidence: float, picked: bool) -> Sums:
    """`groups` has that of each cell. Cells are `picked` if they are there because a sample showed them."""
    cells, counts, is_capped = _keys_in(records, members, groups)
    present, scales = counts.positive(), HASH_RANGE / records.thresholds[groups].astype(np.float64)
    low = present.low * ~(is_capped & records.has_deletions[groups[cells]])
    seen = np.array(
        [np.bincount(cells, one, len(groups)) for one in (low, present.mid, present.high * ~is_capped)],
        np.float64,
    )
    seen[2] += _capped_keys(records)[groups]
    moments = [Moments(one, one * (scales - 1), one * scales * (scales - 1)) for one in seen]
    return Sums(scaled_totals(moments, scales * (scales > 1), confidence, picked), seen[1])


def count(
    records: Records,
    by_weight: Members,
    by_key: Members | None,
    groups: Integers,
    confidence: float,
    picked: bool,
) -> Sums:
    """Deletions cancel only in the sample of keys, so `by_key` is needed where there are any."""
    listing, (rows, cells) = records.by_weight, by_weight
    terms, has_deletions = expected_counts(listing, rows), records.has_deletions[groups]
    found = weighted_totals(
        cells, terms, listing.scales[rows], records.units[groups], has_deletions, confidence, picked
    )
    samples = np.bincount(cells, minlength=len(groups))
    if by_key is None:
        return Sums(found, samples)
    cells, terms, _ = _keys_in(records, by_key, groups)
    scales = HASH_RANGE / records.thresholds[groups].astype(np.float64)
    units = _largest_counts(records)[groups] * scales * (scales > 1)
    other = weighted_totals(cells, terms, scales[cells], units, has_deletions, confidence, picked)
    is_better = (other.high - other.low < found.high - found.low) & (_capped_keys(records)[groups] == 0)
    samples = np.where(is_better, np.bincount(cells, terms.mid != 0, len(groups)), samples)
    return Sums(Estimates(*(np.where(is_better, *pair) for pair in zip(other, found, strict=True))), samples)


def _keys_in(records: Records, members: Members, groups: Integers) -> tuple[Integers, Span, Mask]:
    """For each key of each cell: that cell, its count there, and whether it is capped."""
    keys = records.by_key.keys[members.rows]
    numbers, firsts = numbered(pair_hashes(members.cells, keys))
    counts = expected_counts(records.by_key, members.rows).map(
        lambda one: net_sums(numbers, one, len(firsts))
    )
    cells, capped = members.cells[firsts], np.unique(pair_hashes(*records.capped))
    return cells, counts, places_among(pair_hashes(groups[cells], keys[firsts]), capped) >= 0


def _capped_keys(records: Records) -> Integers:
    """How many each group has."""
    return np.bincount(records.capped[0][numbered(pair_hashes(*records.capped))[1]], minlength=records.size)


def _largest_counts(records: Records) -> Floats:
    """For each group, the most that one key seems to have left. A sample of keys mostly misses that."""
    largest = np.ones(records.size)
    for listing in (records.by_key, records.by_weight):
        rows = np.flatnonzero(listing.keys != NO_KEY)
        owners, counts = records.owners[listing.places[rows]], expected_counts(listing, rows).mid
        numbers, firsts = numbered(pair_hashes(owners, listing.keys[rows]))
        if listing is not records.by_key:
            counts = np.where(
                np.bincount(numbers)[numbers] < TELLING_ROWS, counts, counts * listing.scales[rows]
            )
        np.maximum.at(largest, owners[firsts], np.abs(np.bincount(numbers, counts, len(firsts))))
    return largest
