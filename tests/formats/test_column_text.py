"""Columns as text, against `str`."""

import numpy as np

from sketchd.formats.column_text import spell_column
from sketchd.native.hashing import hash_key, hash_spans
from tests.bounds import bounds_checked


def check(column, expected):
    text, starts, ends = spell_column(column)
    assert [text[start:end].tobytes() for start, end in zip(starts, ends, strict=True)] == expected
    assert hash_spans(text, starts, ends, np.uint64(5)).tolist() == [hash_key(key, 5) for key in expected]


def check_integers(numbers, kind):
    check(np.array(numbers, kind), [b"%d" % number for number in numbers])


def check_every_kind():
    random = np.random.default_rng(0)
    for digits in range(20):
        # The largest of a column decides how much room all get, so each size is also tried alone.
        for number in (10**digits - 1, 10**digits, 10**digits + 1):
            check_integers([number], np.uint64)
            check_integers([0, -number, 7, number] if digits < 19 else [-(2**63)], np.int64)
        sizes = random.integers(0, 10**digits, 500, np.uint64) >> random.integers(0, 64, 500, np.uint64)
        check_integers(sizes.tolist(), np.uint64)
    check_integers(range(0, 10**8, 997), ">i4")
    for width in (1, 2, 15, 16, 31, 32, 33, 64, 100):
        for alphabet in (b"ab", b"ab\0"):
            keys = [bytes(random.choice(list(alphabet), size).tolist()) for size in range(width + 1)]
            check(np.array(keys), [key.rstrip(b"\0") for key in keys])
            check(np.array([key.decode() for key in keys]), [key.rstrip(b"\0") for key in keys])
            check(keys, keys)


def test_every_kind_of_column_is_spelled_and_hashed_as_its_text():
    check_every_kind()


@bounds_checked
def test_spelling_stays_within_its_arrays():
    check_every_kind()
