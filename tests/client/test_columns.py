"""The library and both clients read the same columns in the same way."""

import asyncio
import enum
import itertools
import subprocess
import sys
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from sketchd import AsyncClient, Client, Engine, SketchdError
from sketchd.client.columns import BATCH_UPDATES

NAN = float("nan")
GAP = [False, True, False]
THEN = 1_700_000_000
_names = (f"columns_{number}" for number in itertools.count())


class Colour(str, enum.Enum):  # noqa: UP042
    RED = "red"


@pytest.fixture(params=["library", "client", "async client", "client, in JSON"])
def door(request, daemon):
    """Adds to a new stream, and gives the rejects and a way to ask about the stream."""
    engine, stream = Engine(), "#" * request.param.endswith("JSON") + next(_names)

    async def send(*arguments, **columns):
        async with AsyncClient(daemon.url) as client:
            return await client.send(*arguments, **columns)

    def add(keys, **columns):
        columns = {name: fresh(column) for name, column in columns.items()}
        if request.param == "async client":
            receipt = asyncio.run(send(stream, fresh(keys), **columns))
        else:
            receipt = (engine.add if owner is engine else client.send)(stream, fresh(keys), **columns)
        assert receipt.rejected == len(receipt.errors)
        return receipt.accepted, [(error.line, error.code) for error in receipt.errors]

    def ask(query):
        rows = owner.query(query.replace("@", f'"{stream}"'), missing_ok=True).results
        return {row.key or None: row.value for row in rows}

    with Client(daemon.url) as client:
        owner = engine if request.param == "library" else client
        yield add, ask
        if owner is client and ask("count(@)")[None]:
            client.drop(stream)


def fresh(column):
    return column() if callable(column) else column


def with_a_gap(first, last):
    """Every kind of column whose second item is missing, but for a list with None."""
    values, plain = [first, None, last], np.array([first, first, last])
    return {
        "NaN": [first, NAN, last],
        "NA": (first, pd.NA, last),
        "NaT": [first, pd.NaT, last],
        "masked item": [first, np.ma.masked, last],
        "generator": lambda: (value for value in (first, np.float32("nan"), last)),
        "object array": np.array(values, object),
        "masked": np.ma.array(plain, mask=GAP),
        "object Series": pd.Series(values, dtype=object, index=["shape", "columns", "schema"]),
        "nullable Series": pd.Series(pd.array(values), index=[2.5, 1, 0]),
        "nullable array": pd.array(values),
        "Index": pd.Index(pd.array(values)),
        "Categorical": pd.Categorical(values),
        "categorical Series": pd.Series(pd.Categorical(values)),
        "Arrow Series": pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values))),
        "Arrow": pa.array(values),
        "Arrow scalars": list(pa.array(values)),
        "chunked": pa.chunked_array([values[:2], values[2:]]),
        "dictionary": pa.array(values).dictionary_encode(),
        "chunked dictionary": pa.chunked_array([values[:2], values[2:]]).dictionary_encode(),
    }


BIG = 2**53 + 1  # No float holds it.
DAYS = ["2024-01-01", None, "2024-01-02"]
MIDNIGHTS = ["2024-01-01 00:00:00", "2024-01-02 00:00:00"]
KEYS_WITH_A_GAP = {
    **{f"{kind} of text": (column, ["a", "é"]) for kind, column in with_a_gap("a", "é").items()},
    **{f"{kind} of integers": (column, ["7", str(BIG)]) for kind, column in with_a_gap(7, BIG).items()},
    "None": (["a", None, 7], ["a", "7"]),
    "floats": (np.array([0.5, NAN, 2]), ["0.5", "2.0"]),
    "integers that pandas made floats": (pd.Series([1, None, 2]), ["1.0", "2.0"]),
    "those made integers again": (pd.Series([1, None, 2]).astype("Int64"), ["1", "2"]),
    "Arrow NaN": (pa.array([0.5, NAN, 2]), ["0.5", "2.0"]),
    "Arrow bytes": (pa.array([b"a", None, b"\xff"]), ["a", r"\xff"]),
    "str Series": (pd.Series(["a", None, "b"]), ["a", "b"]),
    "decimals": ([Decimal("1.50"), Decimal("NaN"), True], ["1.50", "True"]),
    "days": (np.array(DAYS, "datetime64[D]"), DAYS[::2]),
    "seconds": (np.array(DAYS, "datetime64[s]"), MIDNIGHTS),
    "timestamps": (pd.Series(pd.to_datetime(DAYS)), MIDNIGHTS),
    "Arrow timestamps": (pa.array(np.array(DAYS, "datetime64[s]")), MIDNIGHTS),
}
WHOLE_KEYS = {
    "text": ("abc", ["abc"]),
    "bytes": (b"abc", ["abc"]),
    "integer": (7, ["7"]),
    "numpy scalar": (np.int8(7), ["7"]),
    "no dimensions": (np.array(b"abc"), ["abc"]),
    "Arrow scalar": (pa.scalar(b"abc"), ["abc"]),
    "nothing": ([], []),
    "empty array": (np.array([], "U1"), []),
    "set": ({1, 2}, ["1", "2"]),
    "range": (range(2), ["0", "1"]),
    "a dict": ({"a": 2}, ["a"]),
    "a dict's keys": ({"a": 1}.keys(), ["a"]),
    "pairs": ([("a", 1)], ["('a', 1)"]),
    "enum": ([Colour.RED], ["red"]),
    "escaped bytes": (["\udcff"], [r"\xff"]),
    "bytes array": (np.array([b"a", b"\xff"]), ["a", r"\xff"]),
    "Series": (pd.Series([1, BIG], index=[9, 0]), ["1", str(BIG)]),
    "Int64": (pd.Series([1, BIG], dtype="Int64"), ["1", str(BIG)]),
    "RangeIndex": (pd.RangeIndex(2), ["0", "1"]),
    "MultiIndex": (pd.MultiIndex.from_tuples([("a", "b")]), ["('a', 'b')"]),
    "Arrow": (pa.array([5, 1, BIG])[1:], ["1", str(BIG)]),
    "chunked": (pa.chunked_array([[1], [BIG]]), ["1", str(BIG)]),
}


def cases(table):
    return pytest.mark.parametrize("case", table.values(), ids=table)


@cases(WHOLE_KEYS)
def test_keys_are_their_text(door, case):
    (add, ask), (keys, texts) = door, case
    assert add(keys) == (len(texts), [])
    assert ask("topk(9, @)") == dict.fromkeys(texts, 1)


@cases(KEYS_WITH_A_GAP)
def test_a_missing_key_is_rejected_in_its_place(door, case):
    (add, ask), (keys, texts) = door, case
    assert add(keys) == (2, [(2, "empty_key")])
    assert ask("topk(9, @)") == dict.fromkeys(texts, 1)


@cases(with_a_gap(7, BIG))
def test_an_update_with_a_missing_group_counts_without_one(door, case):
    add, ask = door
    assert add(["a", "b", "c"], groups=case) == (3, [])
    assert ask("spreaders(9, @)") == {"7": 1, str(BIG): 1}


@cases(with_a_gap(1, 1))
@pytest.mark.parametrize(
    ("name", "code"), [("deltas", "bad_delta"), ("p", "bad_probability"), ("t", "bad_time")]
)
def test_a_missing_number_is_rejected_in_its_place(door, case, name, code):
    add, ask = door
    assert add(["a", "b", "c"], **{name: case}) == (2, [(2, code)])
    assert ask("topk(9, @)") == {"a": 1, "c": 1}


@pytest.mark.parametrize("missing", [NAN, pd.NA, pd.NaT, np.ma.masked, pa.scalar(None)], ids=repr)
def test_a_single_missing_value(door, missing):
    add, _ = door
    assert add(missing) == (0, [(1, "empty_key")])
    assert add(["a", "b"], deltas=missing) == (0, [(1, "bad_delta"), (2, "bad_delta")])


def test_none_in_a_list_asks_for_the_default(door):
    add, ask = door
    assert add(["a", "b"], deltas=[None, 4], p=[None, 0.5], t=[None, THEN]) == (2, [])
    assert (ask("topk(9, @)"), ask("topk(9, @[5m])")) == ({"a": 1, "b": 2}, {"a": 1})


def moments(now):
    seconds = np.array([now - 1000, "NaT", now - 100], "datetime64[s]")
    zoned = pd.Series(seconds).dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    return {
        "seconds": seconds,
        "nanoseconds": seconds.astype("datetime64[ns]"),
        "numpy scalars": list(seconds.astype("datetime64[ns]")),
        "Series": pd.Series(seconds),
        "zoned": zoned,
        "Arrow": pa.array(zoned),
        "Arrow scalars": list(pa.array(seconds)),
        "datetimes": [datetime.fromtimestamp(now - 1000, UTC), pd.NaT, datetime.fromtimestamp(now - 100)],
    }


@pytest.mark.parametrize("kind", moments(THEN))
def test_timestamps_are_unix_seconds(door, kind):
    add, ask = door
    assert add(["a", "b", "c"], t=moments(int(datetime.now().timestamp()))[kind]) == (2, [(2, "bad_time")])
    assert (ask("topk(9, @[30m])"), ask("topk(9, @[10m])")) == ({"a": 1, "c": 1}, {"c": 1})


def test_columns_stay_in_step_across_slices(door):
    add, ask = door
    size = BATCH_UPDATES + 10
    keys = pd.Series([*(np.arange(size - 1) % 2), None], dtype="Int64")
    added = add(keys, deltas=itertools.cycle([1, 2]), groups=pa.array(np.arange(size) % 2))
    assert added == (size - 1, [(size, "empty_key")])
    assert [ask(f"frequency(@, {key})")[None] for key in (0, 1)] == [size / 2, size - 2]


@cases(
    {
        "DataFrame": pd.DataFrame({"a": [1, 1], "b": [1, 1]}),
        "Table": pa.table({"a": [1, 1]}),
        "RecordBatch": pa.record_batch({"a": [1, 1]}),
        "2-D": np.ones((2, 1)),
    }
)
@pytest.mark.parametrize("name", ["keys", "deltas", "groups"])
def test_a_table_is_refused_with_the_remedy(door, case, name):
    add, ask = door
    with pytest.raises(SketchdError, match=f"`{name}` must have one dimension.*pass one of its columns"):
        add(**{"keys": ["a", "b"], name: case})
    assert ask("count(@)") == {None: 0}


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"deltas": np.zeros(2, "datetime64[s]")}, "not times"),
        ({"p": [1, "often"]}, "must be numbers"),
        ({"deltas": [1, 10**400]}, "must be numbers"),
        ({"t": pa.array([1, 2, 3])}, "3 values for 2 keys"),
        ({"groups": lambda: iter("g")}, "fewer values"),
        ({"keys": [np.arange(2), np.arange(2)]}, "one dimension"),
    ],
)
def test_a_bad_column_adds_nothing(door, columns, cause):
    add, ask = door
    with pytest.raises(SketchdError, match=cause):
        add(**{"keys": ["a", "b"], **columns})
    assert ask("count(@)") == {None: 0}


@pytest.mark.parametrize("deltas", [[3], np.array([3]), ["3", "3"]], ids=repr)
def test_the_library_takes_what_numpy_would(deltas):
    engine = Engine()
    engine.add("s", ["a", "b"], deltas=deltas)
    assert engine.query("count(s)").results[0].value == 6


def test_sending_loads_no_library_that_the_caller_did_not(daemon):
    script = f"""
import sys
from sketchd import Client
with Client({daemon.url!r}) as client:
    client.send("columns_light", ["a", None, 1.5], deltas=[1, 2, None], p=0.5, groups="g")
    assert "numpy" not in sys.modules
    import numpy
    client.send("columns_light", numpy.arange(2), deltas=numpy.ones(2))
assert not {{"numba", "pandas", "pyarrow"}} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
