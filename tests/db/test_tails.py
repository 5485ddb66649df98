"""The paged tails, against a list for each series."""

import numpy as np
import pytest

from sketchd.db.head.tails import Tails
from sketchd.db.panes import recent
from sketchd.model.batch import Batch, SeriesTable
from sketchd.sketches.tape import rows_on, tape_of
from tests.sketches.updates import Update, pieces, random_updates, rows_of


def updates_in(rows):
    def span(record, name):
        return rows.text[record[f"{name}_start"] :][: record[f"{name}_length"]].tobytes()

    return [
        Update(span(record, "key"), record["delta"], record["p"], record["time"], span(record, "group"))
        for record in rows.records
    ]


def tail_of(store, slot):
    frozen = store.freeze([slot])
    return updates_in(rows_on(frozen.tape, frozen.picks([0])))


def deal(random, store, slots, updates, batches):
    """Returns what each slot was sent, and the lists that it folded."""
    sent, folded = {slot: [] for slot in slots}, {slot: [] for slot in slots}

    def fold(slot):
        folded[slot].append(tail_of(store, slot))
        store.clear(slot, store.state(slot).most_rows, ())

    for piece in pieces(random, updates, batches):
        run = random.integers(1, 80)
        chosen = random.choice([*slots, -1], len(piece)).repeat(run)[: len(piece)].astype(np.int32)
        assert store.append(Batch(SeriesTable(), *rows_of(piece)), chosen, fold, lambda: None) == len(piece)
        for slot, update in zip(chosen.tolist(), piece, strict=True):
            sent.get(slot, []).append(update)
    return sent, folded


@pytest.mark.parametrize("seed", range(6))
def test_each_tail_gets_its_updates_in_order_and_folds_at_its_size(seed):
    random = np.random.default_rng(seed)
    updates = random_updates(random, 3000, 500, deletions=True, uncertain=True, groups=3)
    updates[::50] = [Update(b"k" * 256, group=b"g" * 256)] * 60
    store = Tails(arena_pages=1 << 12)
    slots = store.open(np.full(1 + 4 * seed, 130)).tolist()

    sent, folded = deal(random, store, slots, updates, batches=30)

    for slot, expected in sent.items():
        full = len(expected) // 130 * 130
        assert folded[slot] == [expected[start : start + 130] for start in range(0, full, 130)]
        assert tail_of(store, slot) == expected[full:]
        state = store.states[slot]
        assert state["updates"] == len(expected)
        assert state["deletions"] == sum(update.delta < 0 for update in expected)
        assert state["uncertain"] == sum(update.p < 1 for update in expected)
        assert state["grouped"] == sum(bool(update.group) for update in expected)
        assert state["last_time"] == max((update.time for update in expected), default=-1)


def test_a_full_arena_folds_early_and_loses_nothing():
    random = np.random.default_rng(0)
    store = Tails(arena_pages=16)
    slots = store.open(np.full(5, 10_000)).tolist()

    sent, folded = deal(random, store, slots, random_updates(random, 4000, 500), batches=20)

    assert any(folded.values())
    for slot, expected in sent.items():
        kept = tail_of(store, slot)
        assert [update for chunk in [*folded[slot], kept] for update in chunk] == expected


@pytest.mark.parametrize("count", [1, 40, 41, 100, 500])
def test_the_latest_rows_come_out_of_any_pieces(count):
    updates = random_updates(np.random.default_rng(count), 120, 50, groups=3)
    tape, picks = tape_of(rows_of(updates))
    copies = [rows_on(tape, picks[start : start + 40]) for start in (0, 40, 80)]

    assert updates_in(recent.concatenate(recent.latest(copies, count))) == updates[-count:]
