"""Each published sketch holds its defining property."""

from collections import Counter, defaultdict

import msgspec
import numpy as np
import pytest
from scipy import stats

from sketchd.sketches.methods import sketch_named, two_level, two_level_window, worlds
from sketchd.sketches.methods.base import Operand, Updates
from sketchd.sketches.methods.witnesses import CROWDED, EMPTY
from sketchd.storage.codec.methods import load_methods, store_methods
from tests.bounds import bounds_checked
from tests.sketches.methods import twins

COPIES = 16
SIZES = {
    "fm": [COPIES],
    "pams": [17, COPIES],
    "pfm": [COPIES],
    "two_level": [COPIES, 32],
    "two_level_window": [COPIES, 32],
    "worlds": [8, COPIES, 17],
}


def sketch_of(name, *batches, salt=1):
    sketch = sketch_named(name).empty(SIZES[name], salt)
    for batch in batches:
        sketch.add(batch)
    return sketch


def same_state(one, other):
    return all(map(np.array_equal, msgspec.structs.astuple(one), msgspec.structs.astuple(other)))


def hashes(random, count):
    return random.integers(0, 1 << 61, count).tolist()


def mixed_updates(random, count):
    return twins.updates(
        random.choice(hashes(random, count // 3), count),
        deltas=random.choice([1, 1, 1, 0, -1, 3, 500, 1 << 40], count),
        p=random.choice([1, 0.5, 0.9, 1e-9], count),
        times=random.integers(0, 50, count),
    )


def expected_buckets(keys):
    """By copy and level: EMPTY, CROWDED, or the signature of the one key."""
    members = defaultdict(set)
    for key in keys:
        for copy in range(COPIES):
            members[copy, twins.level(key, copy)].add(twins.copy_hash(key, copy) >> 32)
    buckets = np.full((COPIES, 32), EMPTY)
    for place, signatures in members.items():
        buckets[place] = signatures.pop() if len(signatures) == 1 else CROWDED
    return buckets


@pytest.mark.parametrize("seed", range(5))
def test_a_deleted_key_leaves_two_level_as_if_it_had_never_come(seed):
    random = np.random.default_rng(seed)
    staying, leaving, counts = hashes(random, 50), hashes(random, 500), random.integers(1, 1 << 40, 500)
    keys, deltas = np.array(staying + leaving + leaving), np.r_[np.ones(50, int), counts, -counts]
    order = random.permutation(len(keys))  # Half of the deletions overtake their insertion.
    churned = sketch_of("two_level", twins.updates(keys[order], deltas[order]))
    assert same_state(churned, sketch_of("two_level", twins.updates(staying)))
    assert not same_state(churned, sketch_of("two_level", twins.updates(staying[1:])))


@pytest.mark.parametrize("seed", range(5))
def test_two_level_tells_empty_and_singleton_buckets_across_the_parts_of_a_stream(seed):
    random = np.random.default_rng(seed)
    keys = hashes(random, 40)
    parts = [
        sketch_of("two_level", twins.updates(keys[:30], 2)),
        sketch_of("two_level", twins.updates(keys[20:])),
    ]
    found = [two_level.buckets_at(Operand(parts), level).signatures for level in range(32)]
    assert np.array_equal(np.transpose(found), expected_buckets(keys))


@pytest.mark.parametrize("seed", range(5))
def test_two_level_window_agrees_with_a_replay_of_the_window(seed):
    random = np.random.default_rng(seed)
    keys = random.choice(hashes(random, 40), 200)
    times = np.maximum(np.arange(200) // 3 - random.choice([0, 0, 25], 200), 0)  # With ties, and some late.
    sketch = sketch_of("two_level_window", twins.updates(keys, times=times))
    for last in (1, 2, 7, 50, 200, 1000):
        found = two_level_window.signatures_in(Operand([sketch], last=last))
        assert np.array_equal(found, expected_buckets(keys[-last:])), last
    for start in (-5, 0, 1, 30, 60, 65, 66, 67):
        found = two_level_window.signatures_in(Operand([sketch], start=start))
        assert np.array_equal(found, expected_buckets(keys[times >= start])), start


@pytest.mark.parametrize("seed", range(5))
def test_pfm_cells_equal_the_enumerated_probabilities(seed):
    random = np.random.default_rng(seed)
    keys, deltas = random.choice(hashes(random, 4), 6).tolist(), [1, 1, 3, 1, 2, 1]
    chances = [*random.random(5), 1.0]
    tuples = [(key, p) for key, p, delta in zip(keys, chances, deltas, strict=True) for _ in range(delta)]
    levels = {key: [twins.level(key, copy) for copy in range(COPIES)] for key in keys}
    expected = np.zeros((COPIES, 32))
    for chance, counts in twins.possible_worlds(tuples):
        bitmaps = np.zeros((COPIES, 32))
        for key in counts:
            bitmaps[range(COPIES), levels[key]] = 1
        expected += chance * bitmaps
    assert sketch_of("pfm", twins.updates(keys, deltas, chances)).cells == pytest.approx(expected, abs=1e-12)


def test_fm_has_a_bit_for_each_level_that_a_key_reached():
    keys = hashes(np.random.default_rng(0), 100)
    expected = [sum({1 << twins.level(key, copy) for key in keys}) for copy in range(COPIES)]
    assert sketch_of("fm", twins.updates(keys + keys[:10])).bitmaps.tolist() == expected


def test_a_pams_sampler_draws_a_tuple_by_weight_and_adds_up_what_its_key_got_since():
    keys, weights = [7, 8, 7, 9, 7, 8], [0.9, 0.1, 0.5, 1.0, 0.25, 0.75]
    later = [0.75, 0.75, 0.25, 0, 0, 0]
    sketch = sketch_named("pams").empty([16, 16_384], 1)
    sketch.add(twins.updates(keys, p=weights))
    drawn = Counter(zip(sketch.sampled_keys.tolist(), *sketch.samplers[:2].tolist(), strict=True))
    observed = [drawn[state] for state in zip(keys, weights, later, strict=True)]
    assert sum(observed) == 16_384
    assert stats.chisquare(observed, 16_384 * np.array(weights) / sum(weights)).pvalue > 1e-4


@pytest.mark.parametrize(("tuples", "p"), [(2, 0.5), (7, 0.9), (199, 0.5), (5000, 0.3), (1 << 40, 1e-11)])
def test_a_world_gets_a_binomial_share_of_several_tuples(tuples, p):
    words = np.random.default_rng(0).integers(0, 1 << 64, 20_000, np.uint64)
    draws = np.array([worlds.real_tuples(tuples, p, word) for word in words])
    values = np.unique(draws)
    below = np.searchsorted(np.sort(draws), values, "right") / len(draws)
    assert np.abs(below - stats.binom.cdf(values, tuples, p)).max() < 2 / np.sqrt(len(draws))


def test_every_world_gets_all_of_a_certain_update():
    assert {worlds.real_tuples(1 << 40, 1.0, np.uint64(word)) for word in (0, 1 << 63, (1 << 64) - 1)} == {
        1 << 40
    }


def test_worlds_that_were_stored_without_totals_never_gain_any():
    updates, empty = mixed_updates(np.random.default_rng(0), 60), {"worlds": sketch_of("worlds")}
    whole = sketch_of("worlds", updates)
    stored = store_methods({"worlds": whole})
    assert same_state(load_methods(stored, empty)["worlds"], whole)

    del stored["worlds"].arrays["totals"], stored["worlds"].arrays["extremes"]
    loaded = load_methods(stored, empty)
    loaded["worlds"].add(updates)
    again = load_methods(store_methods(loaded), empty)["worlds"]
    assert np.isneginf(again.totals).all()
    assert np.array_equal(again.bitmaps, whole.bitmaps)


@pytest.mark.parametrize("name", SIZES)
def test_chunk_boundaries_never_change_a_sketch(name):
    random = np.random.default_rng(3)
    whole = mixed_updates(random, 600)
    cuts = np.sort(random.integers(0, 600, 40))
    pieces = map(Updates._make, zip(*(np.split(column, cuts) for column in whole), strict=True))
    assert same_state(sketch_of(name, *pieces), sketch_of(name, whole))


@bounds_checked
def test_kernels_stay_inside_their_arrays():
    stride = 0x9E3779B97F4A7C15
    deepest = twins.updates([(1 << 64) - stride])  # Its first copy's hash is 0.
    for name in SIZES:
        sketch = sketch_of(name, mixed_updates(np.random.default_rng(0), 3000), deepest)
        assert not same_state(sketch, sketch_of(name))
