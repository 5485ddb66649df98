"""The deletion-proof levels, against a dictionary of counts and against Python's big integers."""

from collections import Counter

import msgspec
import numpy as np
import pytest

from sketchd.native.hashing import HASH_RANGE
from sketchd.sketches import cells, levels, modular, table
from sketchd.sketches.levels import Levels
from tests.sketches.updates import SEED, Update, chunk_of, hash_of, key_named, pieces, random_updates

PRIME = 2**61 - 1
K = 1024
seeds = pytest.mark.parametrize("seed", range(6))


def levels_of(chunks, k=K, key_bytes=15):
    sketch = Levels.empty(k, key_bytes)
    for updates in chunks:
        sketch = sketch.plus(*chunk_of(updates).weighted_keys(key_bytes)[0])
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
@pytest.mark.parametrize(("key_bytes", "text_words"), [(15, 0), (16, 3), (63, 9)])
def test_cells_equal_their_definition(seed, key_bytes, text_words):
    """It is spelled out here in full, so this also pins what stored and shared cells mean."""
    updates = random_updates(np.random.default_rng(seed), 700, 500, deletions=True)
    multipliers = (0x9E3779B185EBCA87, 0xC2B2AE3D27D4EB4F, 0x85EBCA77C2B2AE63, 0x27D4EB2F165667C5)
    expected = np.zeros((3, 44, 4 + text_words), object)
    for update in updates:
        key = hash_of(update.key)
        words = divmod(int.from_bytes(update.key, "little"), 2**60)[::-1]
        text = [0] * text_words
        if len(update.key) > 15 or update.key.endswith(b"\0"):
            words = (avalanche(key) % 2**60, 2**60)
            sevens = [update.key[at : at + 7] for at in range(0, 7 * text_words, 7)]
            text = [int.from_bytes(seven + b"\1", "little") if seven else 0 for seven in sevens]
        level = 61 - key.bit_length()
        for quarter, multiplier in enumerate(multipliers if level < 3 else ()):
            cell = 11 * quarter + ((key * multiplier % 2**64 >> 32) * 11 >> 32)
            expected[level, cell] += [update.delta * word for word in (1, key, *words, *text)]

    found = np.zeros((3, 44, 4), np.uint64), np.zeros((3, 44, text_words), np.uint64)
    cells.add_keys(*found, 0, *chunk_of(updates).weighted_keys(key_bytes)[0])

    assert (np.dstack(found).astype(object) % PRIME).tolist() == (expected % PRIME).tolist()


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


def keys_of_every_length(count):
    """Any bytes, and most of them 0, 1 or 255, which could be taken for padding or an end mark."""
    random = np.random.default_rng(count)
    letters = np.array([0, 1, 255] * 128 + list(range(256)), np.uint8)
    return list(dict.fromkeys(random.choice(letters, 1 + number % 256).tobytes() for number in range(count)))


def texts_of(*parts, recent=table.EMPTY):
    left = levels.decode(parts, recent, SEED)
    assert left.complete
    return cells.texts_in(left.hashes, left.maxima).by_hash()


def up_to(length, keys):
    return {hash_of(key): key for key in keys if len(key) <= length}


@pytest.mark.parametrize("delta", [1, -3, 2**55 + 8])
@pytest.mark.parametrize(("key_bytes", "longest"), [(16, 21), (63, 63), (64, 70), (255, 256)])
@pytest.mark.parametrize("count", [900, 6000])
def test_keys_up_to_key_bytes_keep_their_text_and_longer_ones_their_count(count, key_bytes, longest, delta):
    keys = keys_of_every_length(count)
    chunks = [Update(key, delta) for key in keys], [Update(key, -delta) for key in keys[800:]]

    sketch = levels_of(chunks, key_bytes=key_bytes)

    assert bool(len(sketch.cells)) == (count > K)
    assert decoded(sketch) == (HASH_RANGE, {hash_of(key): delta for key in keys[:800]})
    assert texts_of(sketch) == up_to(longest, keys[:800])


def test_a_weight_that_no_float_holds_spoils_no_text():
    keys = keys_of_every_length(6000)
    chunks = [Update(key) for key in keys], [Update(key, -1) for key in keys[800:]]
    sketch = levels_of([*chunks, [Update(key, 2**58) for key in keys[:800]]], key_bytes=63)
    assert texts_of(sketch) == up_to(63, keys[:800])


@pytest.mark.parametrize(("first", "second"), [(63, 63), (63, 28), (28, 63), (63, 15), (15, 63)])
@pytest.mark.parametrize("k", [K, 2 * K])
def test_different_key_bytes_combine_at_the_smaller(first, second, k):
    keys, smaller = keys_of_every_length(9000), min(first, second)
    ours, theirs = [Update(key) for key in keys[:-300]], [Update(key) for key in keys[300:]]
    parts = levels_of([ours], k, first), levels_of([theirs], K, second).negated()

    expected = texts_of(levels_of([[Update(key) for key in keys[:300] + keys[-300:]]], K, smaller))

    assert len(expected) > smaller
    assert texts_of(*parts) == texts_of(Levels.merge(parts, K)) == expected
    listed = levels.listed(*chunk_of(ours).weighted_keys(first)[0])
    assert texts_of(parts[1], recent=listed) == expected


def test_text_cells_leave_the_others_as_they_are():
    updates = random_updates(np.random.default_rng(0), 9000, 9000, deletions=True)
    usual, wide = levels_of([updates]), levels_of([updates], key_bytes=63)
    assert usual.cells.size
    assert not usual.text_cells.size
    assert np.array_equal(wide.cells, usual.cells)
    assert np.array_equal(wide.sparse.maxima[:, :2], usual.sparse.maxima)


def test_damaged_text_cells_give_no_wrong_text_and_change_no_count():
    keys = keys_of_every_length(6000)
    chunks = [Update(key) for key in keys], [Update(key, -1) for key in keys[800:]]
    sketch = levels_of(chunks, key_bytes=255)
    damage = np.random.default_rng(0).random(sketch.text_cells.shape) < 0.01
    damaged = msgspec.structs.replace(sketch, text_cells=sketch.text_cells + damage)

    assert decoded(damaged) == decoded(sketch)
    assert texts_of(damaged).items() < texts_of(sketch).items()
