"""The sorted tables and the tally that feeds them, against dictionaries."""

import math
from collections import defaultdict

import numpy as np
import pytest

from sketchd.native.hashing import HASH_RANGE
from sketchd.sketches import table, timeline, weights
from sketchd.sketches.arrays import order_of
from sketchd.sketches.table import KeyTable
from sketchd.sketches.texts import Texts
from tests.sketches.updates import chunk_of, hash_of, key_named, random_updates

seeds = pytest.mark.parametrize("seed", range(8))


def random_table(random):
    hashes = np.unique(random.integers(0, 300, random.integers(0, 120))).astype(np.uint64)
    threshold = int(random.choice([HASH_RANGE, 300, 300, 200]))
    hashes = hashes[hashes < threshold]
    sums = random.integers(-5, 5, (len(hashes), random.integers(1, 4))).astype(float)
    return KeyTable(hashes, sums, random.integers(-99, 99, (len(hashes), 2)), threshold)


def cumulants(p):
    """From the raw moments of a coin, which all equal p."""
    found = []
    for order in range(1, 7):
        found.append(p - sum(math.comb(order - 1, low) * found[low] * p for low in range(order - 1)))
    return found


def fields_of(update):
    if update.p == 1:
        return np.array([update.delta, *[0] * 7], float)
    return update.delta * np.array([0, -math.log(1 - update.p), *cumulants(update.p)])


@pytest.mark.parametrize("seed", range(60))
def test_merge_adds_sums_and_keeps_maxima_of_the_smallest_hashes(seed):
    random = np.random.default_rng(seed)
    tables, limit = (
        [random_table(random) for _ in range(random.integers(1, 12))],
        int(random.integers(1, 200)),
    )
    threshold = min(part.threshold for part in tables)
    sums, maxima = defaultdict(lambda: np.zeros(3)), defaultdict(lambda: np.full(2, -100))
    for part in tables:
        for key, row, most in zip(part.hashes.tolist(), part.sums, part.maxima, strict=True):
            sums[key][: len(row)] += row
            maxima[key] = np.maximum(maxima[key], most)
    keys = sorted(key for key in sums if key < threshold)

    merged = table.merge(tables, limit)

    assert merged.hashes.tolist() == keys[:limit]
    assert merged.threshold == (keys[limit] if len(keys) > limit else threshold)
    for key, row, most in zip(keys, merged.sums, merged.maxima, strict=False):
        assert [*row, *[0] * (3 - len(row))] == sums[key].tolist()
        assert most.tolist() == maxima[key].tolist()
    only_sums = table.merge_sums([part.with_sums(part.sums[:, :1].copy()) for part in tables], limit)
    assert (only_sums.hashes.tolist(), only_sums.threshold) == (keys[:limit], merged.threshold)
    assert only_sums.sums[:, 0].tolist() == merged.sums[:, 0].tolist()
    assert table.union([part.hashes for part in tables], threshold).tolist() == keys


@pytest.mark.parametrize("wanted_count", [0, 3, 400])
@seeds
def test_lookups_find_each_hash_or_give_zero(seed, wanted_count):
    random = np.random.default_rng(seed)
    held, wanted = random_table(random), np.sort(random.integers(0, 300, wanted_count)).astype(np.uint64)
    rows = {key: row for row, key in enumerate(held.hashes.tolist())}

    assert table.locate(held.hashes, wanted).tolist() == [rows.get(key, -1) for key in wanted.tolist()]
    assert held.sums_at(wanted)[0].tolist() == [
        held.sums[rows[key], 0] if key in rows else 0 for key in wanted.tolist()
    ]


@pytest.mark.parametrize("uncertain", [False, True])
@pytest.mark.parametrize("deletions", [False, True])
@seeds
def test_a_chunk_sums_each_key_and_each_second(seed, deletions, uncertain):
    updates = random_updates(np.random.default_rng(seed), 600, 150, deletions=deletions, uncertain=uncertain)
    if seed % 2:
        updates = [update._replace(time=update.time % 1_000_000) for update in updates]
    chunk = chunk_of(updates)

    for found, key_of, columns in (
        (chunk.keys.smallest(), lambda update: hash_of(update.key), range(6)),
        (chunk.timeline, lambda update: update.time // 1_000_000, [0, *range(2, 8)]),
    ):
        members = defaultdict(list)
        for update in updates:
            if update.delta:
                members[key_of(update)].append(update)
        assert found.hashes.tolist() == sorted(members)
        fields = np.zeros((len(found), 8))
        net = weights.net(found.sums)
        fields[:, : net.shape[1]] = net
        expected = np.array([sum(map(fields_of, members[key])) for key in sorted(members)])
        np.testing.assert_allclose(fields[:, columns], expected[:, columns], atol=1e-9)
        times = [[update.time for update in members[key]] for key in sorted(members)]
        assert found.maxima.tolist() == [[-min(each), max(each)] for each in times]


@seeds
def test_a_coarser_timeline_keeps_its_totals_and_its_ends(seed):
    fine = chunk_of(random_updates(np.random.default_rng(seed), 300, 50, deletions=True)).timeline

    coarse = timeline.coarsened(fine, 4)

    assert len(fine) == 20
    assert coarse.hashes.tolist() == [0, 5, 10, 15]
    assert coarse.sums.tolist() == fine.sums.reshape(4, 5, 2).sum(axis=1).tolist()
    assert coarse.maxima.tolist() == fine.maxima.reshape(4, 5, 2).max(axis=1).tolist()


@seeds
def test_texts_gather_what_any_source_has(seed):
    random = np.random.default_rng(seed)
    batches = [random_updates(random, 60, 200) for _ in range(3)]
    everything = np.sort(np.array([hash_of(key_named(number)) for number in range(200)], np.uint64))
    wanted = everything[::2].copy()

    gathered = Texts.gather([chunk_of(updates).key_texts(everything) for updates in batches], wanted)

    sent = {hash_of(update.key): update.key for updates in batches for update in updates}
    assert gathered.by_hash() == {key: text for key, text in sent.items() if key in wanted.tolist()}


@pytest.mark.parametrize("count", [0, 100, 512, 5000])
@pytest.mark.parametrize("spread", [1, 1 << 10, 1 << 40, HASH_RANGE])
def test_hashes_are_put_in_order_however_close_they_are(count, spread):
    random = np.random.default_rng(count)
    hashes = random.integers(0, spread, count, np.uint64)
    hashes[::3] = HASH_RANGE - 1 - hashes[::3]

    for some in (hashes, hashes[hashes < spread]):
        order = order_of(some)
        assert sorted(order.tolist()) == list(range(len(some)))
        assert some[order].tolist() == sorted(some.tolist())


@pytest.mark.parametrize("threshold", [0, HASH_RANGE >> 6, HASH_RANGE >> 2, HASH_RANGE])
@pytest.mark.parametrize("limit", [5, 10_000])
def test_a_chunks_sample_is_the_start_of_its_whole_tally(threshold, limit):
    updates = random_updates(np.random.default_rng(limit), 3000, 900, deletions=True, uncertain=True)
    everything = chunk_of(updates).keys.smallest()
    below = int((everything.hashes < threshold).sum())

    sample, expected = chunk_of(updates).sample(threshold, limit), everything.take(slice(min(below, limit)))

    assert sample.threshold == (threshold if below <= limit else everything.hashes[limit])
    for column in ("hashes", "sums", "maxima"):
        assert getattr(sample, column).tolist() == getattr(expected, column).tolist()
