"""The samples of records, against plain dictionaries."""

from collections import Counter, defaultdict

import numpy as np
import pytest

from sketchd.sketches import weights
from sketchd.sketches.field_table import IS_CAP, RECORD_HASH, FieldTable, record_hashes_on
from sketchd.sketches.summary import Plan, Summary
from sketchd.sketches.tape import rows_on
from sketchd.storage.codec import frames, schema
from sketchd.storage.codec.summaries import load_summary, store_summary
from tests.sketches.updates import Update, chunk_of, hash_of, pieces, random_updates, rows_of


def plan(k, whole=False):
    return Plan(k=k, whole=whole, lean=False, numeric=False, levels=False)


def with_fields(random, updates, values=3):
    """In any order, and some are left out or empty."""

    def fields():
        some = [
            (name, b"v%d" % random.integers(values) * (random.random() < 0.9)) for name in (b"b", b"a", b"c")
        ]
        return tuple(some[place] for place in random.permutation(3)[: random.integers(1, 4)])

    return [update._replace(fields=fields()) for update in updates]


def samples_of(summary):
    (samples,) = summary.with_fields_merged().fields
    return samples


def record_of(update):
    return update.key, frozenset(field for field in update.fields if field[1])


def truth_of(updates):
    sums = defaultdict(int)
    for update in updates:
        if update.delta:
            sums[record_of(update)] += update.delta
    return sums


def records_in(table):
    spans = {name: np.transpose(table.spans(name)).tolist() for name in table.names}
    for row, count in enumerate(weights.net(table.rows.sums)[:, 0].tolist()):
        key, *values = (table.text[slice(*spans[name][row])].tobytes() for name in table.names)
        named = zip(table.names[1:], values, strict=True)
        yield (key, frozenset((name.encode(), value) for name, value in named if value)), count


def folded(random, updates, k, count=4, whole=False):
    """Some pieces are added, and those summaries merged."""
    halves = []
    for half in pieces(random, updates, 2):
        halves.append(Summary(plan=plan(k, whole)))
        for piece in np.array_split(np.arange(len(half)), count):
            halves[-1] = halves[-1].plus(chunk_of([half[one] for one in piece])) if len(piece) else halves[-1]
    return Summary.merge([half.packed() for half in halves])


def test_fields_come_back_from_the_tape_beside_any_other_part():
    random = np.random.default_rng(0)
    updates = with_fields(random, random_updates(random, 300, 40, deletions=True, uncertain=True, groups=3))
    chunk = chunk_of(updates)
    (records, text), (wanted, wanted_text) = rows_on(chunk.tape, chunk.picks), rows_of(updates)
    for part in ("key", "group", "fields"):
        found, given = (
            [its[start : start + size].tobytes() for start, size in rows[[f"{part}_start", f"{part}_length"]]]
            for rows, its in ((records, text), (wanted, wanted_text))
        )
        assert found == given
    table = FieldTable.of_updates(chunk.tape, chunk.picks, weights.WITH_RETRACTIONS)
    assert [record for record, _ in records_in(table)] == list(map(record_of, updates))
    assert (table.record_hashes() == record_hashes_on(chunk.tape, chunk.picks)).all()
    assert len(set(table.record_hashes().tolist())) == len(set(map(record_of, updates)))


@pytest.mark.parametrize("seed", range(5))
def test_while_there_is_room_every_record_is_there_once(seed):
    random = np.random.default_rng(seed)
    updates = with_fields(random, random_updates(random, 900, 30, deletions=True, skew=2), values=9)
    samples = folded(random, updates, k=512).fields[0]
    assert samples.by_weight is None
    assert dict(records_in(samples.by_key)) == truth_of(updates)
    assert len(samples.by_key) == len(truth_of(updates))


@pytest.mark.parametrize("whole", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_a_sampled_key_has_all_its_records_or_is_capped_and_each_has_all_its_updates(seed, whole):
    random = np.random.default_rng(seed)
    updates = with_fields(random, random_updates(random, 6000, 150, deletions=True, skew=0.7))
    by_key, truth = (
        folded(random, updates, k=64 if whole else 128, whole=whole).fields[0].by_key,
        truth_of(updates),
    )
    found, rows = dict(records_in(by_key)), by_key.rows
    capped = set(rows.hashes[rows.maxima[:, IS_CAP] > 0].tolist())
    assert capped
    assert not rows.complete
    assert 200 < len(by_key) <= 256
    assert all(truth[record] == count for record, count in found.items())
    due = {one for one, count in truth.items() if count and hash_of(one[0]) < rows.threshold}
    assert {hash_of(key) for key, _ in due - found.keys()} <= capped
    assert list(zip(rows.hashes, rows.maxima[:, RECORD_HASH], strict=True)) == sorted(
        set(zip(rows.hashes, rows.maxima[:, RECORD_HASH], strict=True))
    )


def test_a_whole_series_stays_exact_while_few_records_are_open():
    summary, fields = Summary(plan=plan(16, whole=True)), ((b"a", b"x"),)
    for start in range(0, 3000, 20):
        opened = [Update(b"%d" % key, fields=fields) for key in range(start, start + 20)]
        closed = [Update(b"%d" % key, -1, fields=fields) for key in range(max(start - 20, 0), start)]
        summary = summary.plus(chunk_of(opened + closed))
    assert samples_of(summary).by_weight is None
    assert {key for (key, _), _ in records_in(samples_of(summary).by_key)} == {
        b"%d" % n for n in range(2980, 3000)
    }


def test_one_key_with_any_number_of_records_takes_bounded_room():
    summary = Summary(plan=plan(64))
    for start in range(0, 40_000, 4000):
        updates = [Update(b"one", fields=((b"n", b"%d" % n),)) for n in range(start, start + 4000)]
        summary = summary.plus(chunk_of(updates))
    assert samples_of(summary).by_key.rows.complete
    assert len(samples_of(summary).by_key) <= 4 * 64
    assert len(samples_of(summary).by_weight) == 64


def test_sums_by_weight_are_unbiased_even_if_every_fold_has_the_same_updates():
    piece = [Update(b"%d" % n, 1 + 50 * (n % 25 == 0), fields=((b"a", b"%d" % (n % 3)),)) for n in range(100)]
    truth, errors = Counter(), []
    for update in piece:
        truth[update.fields] += 12 * update.delta
    for seed in range(150):
        chunk = chunk_of([one._replace(key=b"%d-%s" % (seed, one.key)) for one in piece])
        halves = [Summary(plan=plan(32))] * 2
        for number in range(12):
            halves[number > 3] = halves[number > 3].plus(chunk)
        samples = Summary.merge(halves).fields[0]
        found = sum(
            max(count, samples.unit)
            for (_, fields), count in records_in(samples.by_weight)
            if (b"a", b"0") in fields
        )
        errors.append(found / truth[(b"a", b"0"),] - 1)
    assert abs(np.mean(errors)) < 3 * np.std(errors) / np.sqrt(len(errors))
    assert np.std(errors) < 1.3 / np.sqrt(16 * truth[(b"a", b"0"),] / truth.total() - 1)


@pytest.mark.parametrize("k", [16, 1024])
def test_updates_from_before_the_first_field_are_records_without_any(k):
    random = np.random.default_rng(k)
    plain, later = random_updates(random, 500, 100), with_fields(random, random_updates(random, 40, 100))
    before = Summary(plan=plan(k)).plus(chunk_of(plain))
    assert before.fields == ()
    for summary in (
        before.plus(chunk_of(later)),
        Summary.merge([before, Summary(plan=plan(k)).plus(chunk_of(later))]),
    ):
        by_key, truth = samples_of(summary).by_key, truth_of(plain + later)
        wanted = Counter()
        for (key, fields), count in truth.items():
            if hash_of(key) < by_key.rows.threshold:
                wanted[hash_of(key), fields] += count
        found = zip(by_key.rows.hashes.tolist(), records_in(by_key), strict=True)
        assert {(key, fields): count for key, ((_, fields), count) in found} == wanted


def test_they_are_stored_whole():
    random = np.random.default_rng(3)
    summary = folded(random, with_fields(random, random_updates(random, 9000, 3000, deletions=True)), k=256)
    copy = load_summary(frames.decode(frames.encode(store_summary(summary.packed())), schema.Summary)).fields[
        0
    ]
    assert copy.unit == samples_of(summary).unit > 0
    for found, table in (
        (copy.by_key, samples_of(summary).by_key),
        (copy.by_weight, samples_of(summary).by_weight),
    ):
        assert list(records_in(found)) == list(records_in(table))
        assert (found.rows.maxima == table.rows.maxima).all()
        assert found.rows.threshold == table.rows.threshold
