import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from sketchd.formats.row_keys import joined, whole_rows

CELLS = st.none() | st.text("\\|N=ab", max_size=3)


def columns_of(rows):
    return [pa.array(column, pa.string()) for column in zip(*rows, strict=True)]


def test_columns_join_with_escapes_and_null_is_a_value():
    rows = [("a", "b"), ("a|b", "c\\"), (None, "")]
    assert joined(columns_of(rows)).to_pylist() == ["a|b", r"a\|b|c\\", r"\N|"]


@given(st.lists(st.tuples(CELLS, CELLS), min_size=1, unique=True))
def test_different_rows_have_different_keys(rows):
    a, b = columns_of(rows)
    assert len(set(joined([a, b]).to_pylist())) == len(rows)
    assert len(set(whole_rows({"a": a, "b": b}, []).to_pylist())) == len(rows)


def test_the_key_of_a_row_is_pinned_and_heeds_neither_order_nor_an_empty_new_column():
    number, name, added = columns_of([("17", "ann", None)])
    keys = whole_rows({"id": number, "name": name}, ["id"]).to_pylist()
    assert keys == ["17#3940c49c7c86a926"]
    assert whole_rows({"name": name, "added": added, "id": number}, ["id"]).to_pylist() == keys
