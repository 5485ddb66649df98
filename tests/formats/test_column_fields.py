"""Fields from columns, in the library's batches and in a client's lines."""

import itertools

import numpy as np
import pytest

from sketchd.client.columns import BATCH_UPDATES, bodies
from sketchd.formats.columns import decode_columns
from sketchd.formats.lines import LineDecoder
from sketchd.model.batch import SeriesName, SeriesTable
from sketchd.model.fields import shortened
from tests.bounds import bounds_checked
from tests.client.test_columns import KEYS_WITH_A_GAP, cases, fresh
from tests.formats.decoding import SEED, collect, decode


def in_the_library(keys, fields):
    results = decode_columns(SeriesTable([SeriesName("s")]), SEED, keys, None, None, None, "g", fields)
    return [update for decoded in results for update in collect(decoded).updates]


def as_lines(keys, fields, stream="s"):
    return decode(
        LineDecoder(SEED), b"\n".join(bodies(stream, {}, fields, keys, None, None, None, "g"))
    ).updates


def as_json(keys, fields):
    return as_lines(keys, fields, "#s")


each_way = pytest.mark.parametrize("read", [in_the_library, as_lines, as_json])


@each_way
@cases(KEYS_WITH_A_GAP)
def test_a_value_is_its_text_and_a_missing_one_is_empty(read, case):
    column, (first, last) = case
    values = [dict(update.fields)[b"f"] for update in read(["a", "b", "c"], {"f": fresh(column)})]
    assert [value.decode("utf-8", "backslashreplace") for value in values] == [first, "", last]


@each_way
def test_columns_and_single_values_stay_in_step_across_slices(read):
    keys = np.arange(BATCH_UPDATES + 10)
    fields = {"n": -keys, "text": keys.astype("U"), "odd": itertools.cycle("01"), "é": 'a "b', "none": None}
    for number, update in zip(keys.tolist(), read(keys, fields), strict=True):
        assert (update.key, update.group) == (b"%d" % number, b"g")
        assert [(name.decode(), value.decode()) for name, value in update.fields] == list(
            zip(fields, [str(-number), str(number), str(number % 2), 'a "b', ""], strict=True)
        )


def check_long_values(read):
    values = [("a" * start + "😀" * 99).encode()[:size] for start in range(4) for size in (1, 180, 181, 300)]
    names = [f"{number:032}" for number in range(16)]
    assert [update.fields for update in read(values, dict.fromkeys(names, values))] == [
        tuple((name.encode(), shortened(value)) for name in names) for value in values
    ]


@each_way
def test_long_values_are_shortened(read):
    check_long_values(read)


@bounds_checked
def test_the_longest_fields_stay_within_their_arrays():
    check_long_values(in_the_library)
