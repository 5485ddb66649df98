"""Each kernel over many lists, against a loop over the lists."""

import itertools
import math

import numpy as np
import pytest

from sketchd.sketches.segments import Segments, numbered, pair_hashes, places_among, ranges


@pytest.mark.parametrize("seed", range(5))
def test_what_is_worked_out_for_each_list(seed):
    random = np.random.default_rng(seed)
    lists = [
        random.normal(size=size) * 10.0 ** random.integers(-20, 20, size)
        for size in random.integers(0, 9, 300)
    ]
    lists += [np.array([1e100, 1, -1e100]), np.zeros(0)]
    values = np.concatenate(lists)
    segments = Segments(np.arange(len(lists)).repeat(list(map(len, lists))), len(lists))
    assert segments.sums(values).tolist() == pytest.approx(list(map(math.fsum, lists)), rel=3e-16, abs=0)
    assert segments.running(values).tolist() == [x for one in lists for x in itertools.accumulate(one)]
    after = [sum(one[at + 1 :][::-1]) for one in lists for at in range(len(one))]
    assert segments.after(values).tolist() == pytest.approx(after)
    assert values[segments.order(values)].tolist() == [x for one in lists for x in sorted(one)]
    assert segments.least(values).tolist() == [min(one, default=math.inf) for one in lists]
    firsts = [next((x for x in one if x > 0), math.nan) for one in lists]
    np.testing.assert_array_equal(segments.first(values > 0, values), firsts)
    signs = np.sign(values)
    assert segments.steps(segments.running(signs)).tolist() == signs.tolist()


def test_a_sum_that_overflows_is_not_a_number():
    sums = Segments(np.array([0, 0, 0, 1]), 2).sums(np.array([1e308, 1e308, 5, 2]))
    np.testing.assert_array_equal(sums, [np.nan, 2])


def test_hashes_are_numbered_as_they_come():
    hashes = np.random.default_rng(0).integers(0, 300, 1000).astype(np.uint64) << np.uint64(9)
    distinct = list(dict.fromkeys(hashes.tolist()))
    numbers, firsts = numbered(hashes)
    assert numbers.tolist() == list(map(distinct.index, hashes.tolist()))
    assert firsts.tolist() == list(map(hashes.tolist().index, distinct))
    assert places_among(np.array([distinct[5], 1], np.uint64), hashes[firsts]).tolist() == [5, -1]
    owners = np.arange(1000) % 7
    assert len(set(pair_hashes(owners, hashes))) == len(set(zip(owners, hashes, strict=True)))


def test_ranges():
    assert ranges(np.array([5, 0, 2]), np.array([2, 0, 3])).tolist() == [5, 6, 2, 3, 4]
