"""Packing loses no bit, in memory or stored, and changes no answer."""

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from sketchd.sketches import table
from sketchd.sketches.arrays import bytes_held
from sketchd.sketches.narrow import FEW_ROWS, Narrow, narrowed
from sketchd.sketches.summary import Summary
from sketchd.sketches.texts import Texts
from sketchd.storage.codec import schema
from sketchd.storage.codec.arrays import load_array, store_array, type_name_of
from sketchd.storage.codec.frames import CorruptError, decode, encode
from sketchd.storage.codec.summaries import load_summary, store_summary
from tests.engines import OpenEngine
from tests.sketches.updates import chunk_of, pieces, random_updates, summary_of

K = 1024
NOW = 1_700_000_000_000_000
EDGES = [
    0,
    1,
    *(2**bits + more for bits in (7, 8, 15, 16, 31, 32, 52, 53, 62) for more in (-1, 0, 1)),
    2**63 - 1,
]
ODD_FLOATS = [0.5, -0.0, 1e-300, 2.0**53 + 2, 2.0**63, -(2.0**128), np.inf, np.nan]


def bits_of(value):
    """What a reader sees of it."""
    if isinstance(value, np.ndarray | Narrow):
        array = np.asarray(value)
        assert array.flags.c_contiguous, "a kernel would be compiled again"
        assert array.flags.writeable, "a kernel would be compiled again"
        return (array.dtype, array.shape, array.tobytes()) if array.size else None
    if isinstance(value, Texts):
        value = value.hashes, value.offsets, value.text
    elif isinstance(value, msgspec.Struct):
        value = msgspec.structs.astuple(value)
    return [bits_of(part) for part in value] if isinstance(value, tuple) else value


def through_bytes(record):
    return decode(encode(record), type(record))


def random_column(random, rows, dtype):
    """Its ends are where one type gives way to the next, and one row may break its pattern."""
    info = np.iinfo(np.int64 if dtype == np.float64 else dtype)
    low = int(random.choice([*EDGES, NOW])) * int(random.choice([1, -1])) - int(random.integers(2))
    step, steps = int(random.choice([1, 1, 3, 1000, 10**6, 2**40])), int(random.choice(EDGES))
    numbers = [
        low + step * offset for offset in [0, steps, *random.integers(0, steps, rows, endpoint=True).tolist()]
    ]
    column = np.array([min(max(number, info.min), info.max) for number in numbers[:rows]], dtype)
    if rows and random.random() < 0.3:
        column[random.integers(rows)] = random.choice(ODD_FLOATS) if dtype == np.float64 else column[0] ^ 1
    return column


@pytest.mark.parametrize("dtype", [np.float64, np.int64, np.uint32])
@pytest.mark.parametrize("seed", range(4))
def test_every_bit_of_an_array_comes_back(seed, dtype):
    random, narrow = np.random.default_rng(seed), 0
    for _ in range(400):
        rows, width = random.choice([0, 1, FEW_ROWS, 300, 300, 300]), random.integers(5)
        array = np.zeros((rows, width), dtype)
        for place in range(width):
            repeats = place and random.random() < 0.4
            before = array[:, place - 1]
            array[:, place] = (
                (before, -before)[random.integers(2)] if repeats else random_column(random, rows, dtype)
            )
        expected, some = bits_of(array), slice(*sorted(random.integers(0, 320, 2)))

        packed = narrowed(array, width)

        assert bits_of(packed) == bits_of(array) == expected
        assert bits_of(packed[some]) == bits_of(array[some])
        assert bytes_held(packed) <= array.nbytes
        name = type_name_of(array)
        assert bits_of(load_array(through_bytes(store_array(packed, name)), name, 2, array.size)) == expected
        narrow += isinstance(packed, Narrow)
    assert narrow > 50


COUNT = np.arange(1000)
TIMES = NOW + COUNT * COUNT


@pytest.mark.parametrize(
    ("columns", "bytes_a_row"),
    [
        ([np.ones(1000), np.zeros(1000)], 0),
        ([COUNT % 256 * 1.0], 1),
        ([COUNT - 500.0], 2),
        ([COUNT + 2.0**50], 2),
        ([COUNT / 3, np.zeros(1000)], 8),
        ([-TIMES, TIMES], 4),
        ([-TIMES, TIMES + COUNT], 8),
        ([NOW + COUNT % 60 * 10**6], 1),
    ],
)
def test_a_column_takes_only_the_bytes_that_it_needs(columns, bytes_a_row):
    assert bytes_held(narrowed(np.column_stack(columns), len(columns))) == 1000 * bytes_a_row


@pytest.mark.parametrize("stretch", [1, 10**7])
@pytest.mark.parametrize("weight", [1, 2**50])
@pytest.mark.parametrize("kind", [{}, {"deletions": True, "skew": 0.8}, {"uncertain": True}, {"groups": 400}])
def test_a_packed_summary_reads_grows_merges_and_is_stored_like_a_plain_one(kind, weight, stretch):
    random = np.random.default_rng(weight + stretch)
    updates = [
        update._replace(delta=update.delta * weight, time=update.time * stretch)
        for update in random_updates(random, 9000, 5000, **kind)
    ]
    parts = [summary_of(pieces(random, updates[start::6], 3), K, levels=False) for start in range(6)]
    parts += [summary_of([updates[:size]], K, levels=False) for size in (1, 600)]
    late, smaller = chunk_of(updates[::7]), replace(parts[0].plan, k=K // 2)

    packed = [part.packed() for part in parts]

    for plain, small in zip(parts, packed, strict=True):
        assert bits_of(small) == bits_of(small.packed()) == bits_of(plain)
        assert bits_of(small.plus(late).packed()) == bits_of(plain.plus(late))
        assert bits_of(small.resized(smaller)) == bits_of(plain.resized(smaller))
        for stored in map(store_summary, (small, plain)):  # Format 1 has only the plain form.
            loaded = load_summary(through_bytes(stored))
            assert bits_of(loaded) == bits_of(plain)
            assert loaded.bytes == small.bytes
    assert packed[0].bytes < parts[0].bytes
    assert bits_of(Summary.merge(packed)) == bits_of(Summary.merge(parts))
    for limit in (K, table.NO_LIMIT):
        small, plain = (table.merge_sums([one.sample for one in some], limit) for some in (packed, parts))
        assert bits_of(small) == bits_of(plain)


def test_an_empty_summary_packs():
    assert bits_of(summary_of([], K).packed()) == bits_of(summary_of([], K))


def busy_engine():
    engine, random = OpenEngine(seed=1, streams=[{"k": K}], clock="event"), np.random.default_rng(1)
    for second in range(100, 160):
        keys, late = random.zipf(1.2, 3000), 30 * (second % 20 == 0)
        deltas, t = random.choice([1, 1, 5, -1], 3000), second - late + np.sort(random.random(3000))
        engine.add("s", keys, deltas=deltas, groups=keys % 50, t=t)
        yield engine


def test_packing_changes_no_answer_and_shrinks_the_panes(monkeypatch):
    queries = [
        "distinct(s[45s])",
        "topk(5, s[37s])",
        "selfjoin(s[1m])",
        "spreaders(3, s[41s])",
        "sample(9, s[29s])",
    ]

    def outcome():
        *_, engine = busy_engine()
        panes = engine.series("s").folded.panes
        return [engine.query(query).results for query in queries], sum(pane.bytes for pane in panes)

    answers, size = outcome()
    monkeypatch.setattr(Summary, "packed", lambda summary: summary)
    plain_answers, plain_size = outcome()

    assert answers == plain_answers
    assert size < 0.6 * plain_size


def test_a_pane_that_did_not_change_stays_the_same_object():
    seen = {}
    for engine in busy_engine():
        for pane in engine.series("s").folded.panes:
            assert seen.setdefault((pane.first, pane.last, pane.totals.tobytes()), pane) is pane


@pytest.mark.parametrize(
    ("shape", "data", "columns"),
    [
        ((2**31, 2), b"", [(1, 0), (1, 0)]),
        ((0, 2), b"", [(1, 0), (1, 0)]),
        ((2, 1), b"a", [(0, 1, "u8")]),
        ((2, 1), b"abc", [(0, 1, "u8")]),
        ((3, 1), b"a", [(0, 1, "u8"), (0, 1)]),
        ((2, 2), b"ab", [(0, 1), (0, 1, "u8")]),
        ((2, 1), b"ab", [(0, 0, "u8")]),
        ((1, 1), b"8 bytes.", [(0, 1, "f64")]),
        ((2, 1), b"ab", [(2**63, 1, "u8")]),
        ((2, 1), b"", [(2**63, 0)]),
    ],
)
def test_a_stored_narrow_array_must_be_what_it_says(shape, data, columns):
    stored = schema.Array("i64", shape, memoryview(data), tuple(schema.Column(*column) for column in columns))
    with pytest.raises(CorruptError):
        load_array(through_bytes(stored), "i64", 2, 100)
