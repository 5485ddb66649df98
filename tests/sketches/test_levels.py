"""The deletion-proof levels, against a dictionary of counts and against Python's big integers."""

from collections import Counter

import numpy as np
import pytest

from sketchd.native.hashing import HASH_RANGE
from sketchd.sketches import cells, levels, modular, table
from sketchd.sketches.levels import Levels
from tests.sketches.updates import SEED, Update, chunk_of, hash_of, key_named, pieces, random_updates

PRIME = 2**61 - 1
K = 1024
seeds = pytest.mark.parametrize("seed", range(6))


def levels_of(chunks, k=K):
    sketch = Levels.empty(k)
    for updates in chunks:
        sketch = sketch.plus(*chunk_of(updates).weighted_keys[0])
    return sketch


def decoded(*parts):
    keys = levels.decode(parts, table.EMPTY, SEED)
    return keys.threshold, dict(zip(keys.hashes.tolist(), keys.sums[:, 0].tolist(), strict=True))


def counts_below(updates, threshold):
    counts = Counter()
    for update in updates:
        counts[hash_of(update.key)] += update.delta
    return {key: count for key, count in counts.items() if count and key < threshold}


@seeds
def test_modular_arithmetic_equals_that_of_big_integers(seed):
    edges = [1, 2, PRIME - 1, PRIME - 2, 2**60, 2**60 - 1, 2**32, 2**32 - 1]
    numbers = edges + np.random.default_rng(seed).integers(1, PRIME, 60).tolist()
    for left in numbers:
        assert modular.inverse(np.uint64(left)) == pow(left, -1, PRIME)
        for right in numbers[:16]:
            assert modular.multiply(np.uint64(left), np.uint64(right)) == left * right % PRIME
    for whole in (0, 1, -1, 2**40, -(2**53), 2**60):
        assert modular.from_float(float(whole)) == whole % PRIME


@seeds
def test_cells_equal_their_definition(seed):
    """It is spelled out here in full, so this also pins what stored and shared cells mean."""
    updates = random_updates(np.random.default_rng(seed), 700, 500, deletions=True)
    multipliers = (0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5)
    expected = np.zeros((3, 44, 4), object)
    for update in updates:
        key = hash_of(update.key)
        words = divmod(int.from_bytes(update.key, "little"), 2**60)[::-1]
        if len(update.key) > 15 or update.key.endswith(b"\0"):
            words = (avalanche(key) % 2**60, 2**60)
        level = 61 - key.bit_length()
        for quarter, multiplier in enumerate(multipliers if level < 3 else ()):
            cell = 11 * quarter + ((key * multiplier % 2**64 >> 32) * 11 >> 32)
            expected[level, cell] += [update.delta * word for word in (1, key, *words)]

    found = np.zeros((3, 44, 4), np.uint64)
    cells.add_keys(found, 0, *chunk_of(updates).weighted_keys[0])

    assert (found.astype(object) % PRIME).tolist() == (expected % PRIME).tolist()


def avalanche(value):
    value = (value ^ value >> 33) * 0xC2B2AE3D27D4EB4F % 2**64
    value = (value ^ value >> 29) * 0x165667B19E3779F9 % 2**64
    return value ^ value >> 32


@seeds
def test_decoding_gives_every_key_below_a_threshold(seed):
    random = np.random.default_rng(seed)
    updates = random_updates(random, 20_000, 15_000, deletions=True)

    threshold, counts = decoded(levels_of(pieces(random, updates, 5)))

    assert counts == counts_below(updates, threshold)
    assert K * 0.9 <= len(counts) <= K * 2.3


@seeds
def test_order_chunks_and_merging_never_change_the_sample(seed):
    random = np.random.default_rng(seed)
    updates = random_updates(random, 12_000, 9000, deletions=True)
    shuffled = [updates[index] for index in random.permutation(len(updates))]
    parts = [levels_of([part]) for part in pieces(random, shuffled, 4)]

    whole = decoded(levels_of([updates]))

    assert decoded(levels_of(pieces(random, shuffled, 9))) == whole
    assert decoded(*parts) == whole
    assert decoded(Levels.merge(parts, K)) == whole


@seeds
def test_different_sizes_combine_at_the_smaller(seed):
    updates = random_updates(np.random.default_rng(seed), 24_000, 50_000)
    narrow, wide = levels_of([updates[:9000]]), levels_of([updates[9000:]], k=4 * K)

    assert min(len(narrow.cells), len(wide.cells)) > 0
    assert (
        decoded(narrow, wide) == decoded(Levels.merge([wide, narrow], 4 * K)) == decoded(levels_of([updates]))
    )


@pytest.mark.parametrize("delta", [1, 2, 2**40])
def test_deleted_keys_leave_no_trace_and_short_keys_keep_their_text(delta):
    keys = [key_named(number) for number in range(20_000)]
    inserted, deleted = [Update(key, delta) for key in keys], [Update(key, -delta) for key in keys[K:]]

    left = levels.decode([levels_of([deleted[::2], inserted, deleted[1::2]])], table.EMPTY, SEED)

    assert left.threshold == HASH_RANGE
    assert dict(zip(left.hashes.tolist(), left.sums[:, 0], strict=True)) == {
        hash_of(key): delta for key in keys[:K]
    }
    short = {hash_of(key): key for key in keys[:K] if len(key) < 16 and not key.endswith(b"\0")}
    assert cells.texts_in(left.hashes, left.maxima).by_hash() == short
