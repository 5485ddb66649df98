"""Updates on a tape, against the records that they came from."""

import itertools

import numpy as np

from sketchd.model.batch import MAX_DELTA
from sketchd.sketches.tape import PLAIN_BYTES, following, rows_on, tape_of
from tests.bounds import bounds_checked
from tests.sketches.updates import Update, rows_of
from tests.storage.engines import updates_in


def check_every_shape():
    keys = [bytes(range(256 - size, 256)) for size in (1, 7, 8, 9, 15, 16, 17, 256)] + [b"\0", b"a\0"]
    shapes = itertools.product(
        keys, (1, -1, 0, 2, -MAX_DELTA), (1.0, 0.25), (0, 10**17), (b"", b"g", b"g" * 17, b"g" * 256)
    )
    updates = [Update(*shape) for shape in shapes]
    # Alone, an update's text ends where its array does.
    for rows in [rows_of(updates), *(rows_of([update]) for update in updates)]:
        tape, picks = tape_of(rows)
        assert updates_in(rows_on(tape, picks)) == updates_in(rows)
        assert [following(tape, int(at)) for at in picks[:-1]] == picks[1:].tolist()


def test_an_update_of_any_shape_comes_back_whole():
    check_every_shape()


@bounds_checked
def test_a_tape_is_never_overrun():
    check_every_shape()


def test_an_address_that_comes_or_goes_takes_the_least_room():
    _, picks = tape_of(rows_of([Update(b"192.168.100.200", delta) for delta in (1, -1, 1)]))

    assert np.diff(picks).tolist() == [PLAIN_BYTES] * 2
