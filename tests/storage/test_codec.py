"""The stored form of sketches: everything comes back, and nothing malformed gets in."""

import functools

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from sketchd.model.batch import RECORD, Rows
from sketchd.model.messages import SketchdError
from sketchd.storage.codec import frames, schema
from sketchd.storage.codec.arrays import load_array, store_array
from sketchd.storage.codec.files import Numbered
from sketchd.storage.codec.frames import CorruptError, decode, encode
from sketchd.storage.codec.rows import load_rows, store_rows
from sketchd.storage.codec.series import (
    load_series,
    store_bloom,
    store_series,
    store_stream,
)
from sketchd.storage.replay import Replayer
from tests.bounds import bounds_checked
from tests.storage.engines import SEED, answers, feed, new_engine, state_of


@functools.cache
def full_engine():
    engine = new_engine()
    for step in range(8):
        feed(engine, step)
    return engine


@functools.cache
def engine_with_long_keys():
    engine = new_engine([{"k": 32, "key_bytes": 63}])
    engine.add("long", [f"{number:040}" for number in range(3000)], t=5)
    engine.fold_all()
    return engine


def through_bytes(record):
    return decode(encode(record), type(record))


def copy_of(engine):
    copy = new_engine(streams=[])
    version, replayer = engine.database.read(with_blooms=True), Replayer(copy.database)
    for record in (
        *map(store_stream, version.streams.values()),
        *(Numbered(number=one.number, stream=one.stream, labels=one.labels) for one in version.all_series()),
        *(store_bloom(*named) for named in version.blooms.items()),
        *map(store_series, version.all_series()),
    ):
        replayer.apply(through_bytes(record))
    copy.database.advance(version.now, expire=False)
    return copy


def stored_series(name):
    return through_bytes(store_series(full_engine().series(name)))


def load_alone(stored):
    load_series(stored, full_engine().database.read().streams[stored.stream].settings, SEED)


def test_every_field_comes_back_and_the_copy_goes_on_like_the_original():
    engine = copy_of(full_engine())
    assert state_of(engine) == state_of(full_engine())
    assert answers(engine) == answers(full_engine())
    uninterrupted = new_engine()
    for step in range(12):
        feed(uninterrupted, step)
    for step in range(8, 12):
        feed(engine, step)
    assert state_of(engine) == state_of(uninterrupted)


def test_a_plain_row_takes_its_key_and_two_bytes():
    engine = new_engine()
    engine.add("s", ["192.0.2.1"] * 100, t=5)
    assert store_series(engine.series("s")).tail.data.nbytes == 28 + 100 * (9 + 2)


def test_a_change_to_any_bit_of_a_frame_is_noticed():
    frame = encode(schema.Rows(1, memoryview(b"abc")))
    for bit in range(8 * len(frame)):
        damaged = bytearray(frame)
        damaged[bit // 8] ^= 1 << bit % 8
        with pytest.raises(CorruptError):
            decode(damaged, schema.Rows)
    for cut in [*(frame[:size] for size in range(len(frame))), frame + b"\0"]:
        with pytest.raises(CorruptError):
            decode(cut, schema.Rows)


def test_a_newer_format_is_told_from_damage():
    frame = encode(schema.Rows(0, memoryview(b"")), version=frames.VERSION + 1)
    with pytest.raises(SketchdError, match="use a newer sketchd") as refusal:
        decode(frame, schema.Rows)
    assert refusal.value.code == "newer_format"


def changed(record, path, change):
    """`record`, with `change` applied to the array or the value at a dotted path."""
    if not path:
        if isinstance(record, schema.Array):
            return store_array(change(load_array(record, record.type, len(record.shape))), record.type)
        return change(record)
    step, _, rest = path.partition(".")
    if isinstance(record, tuple):
        return tuple(changed(one, rest, change) if at == int(step) else one for at, one in enumerate(record))
    return replace(record, **{step: changed(getattr(record, step), rest, change)})


@pytest.mark.parametrize(
    ("stream", "path", "change", "cause"),
    [
        ("proof", "whole.sample.hashes", lambda a: a[::-1], "out of order"),
        ("proof", "whole.sample.hashes", lambda a: a[1:], "misshapen"),
        ("proof", "whole.sample.threshold", lambda _: 1, "out of order"),
        ("proof", "whole.sample.sums", lambda a: a * np.nan, "out of range"),
        ("proof", "whole.sample.sums", lambda a: np.zeros((len(a), 3)), "misshapen"),
        ("proof", "panes.0.sample.maxima", lambda a: a[:, :1], "misshapen"),
        ("proof", "panes.0.timeline.maxima", lambda a: -a, "out of range"),
        ("proof", "panes.0.span", lambda span: span[::-1], "ends before it starts"),
        ("proof", "panes", lambda panes: panes[::-1], "out of order"),
        ("proof", "whole.k", lambda _: 16, "more than k"),
        ("proof", "whole.numeric", lambda _: True, "does not fit"),
        ("proof", "whole.heavy", lambda _: None, "belong with a full sample"),
        ("proof", "whole.heavy.spared", lambda a: np.r_[a, 0], "misshapen"),
        ("proof", "whole.ams", lambda a: a[:, :100], "misshapen"),
        ("proof", "whole.levels.0.cells", lambda a: a[:, :700], "misshapen"),
        ("proof", "whole.levels.0.cells", lambda a: ~a, "out of range"),
        ("proof", "whole.levels.0.sparse.maxima", lambda a: a[:, :1], "misshapen"),
        ("proof", "whole.texts.0.offsets", lambda a: a + 1, "offsets"),
        ("proof", "whole.texts.0.text", lambda a: a[:-1], "offsets"),
        ("grouped", "whole.pairs.maxima", lambda a: a[:, :2], "misshapen"),
        ("numbers", "whole.buckets.sums", lambda a: a[:, :3], "misshapen"),
        ("numbers", "tail", lambda _: stored_series("quiet").tail, "row is malformed"),
        ("plain", "labels", lambda labels: labels * 2, "repeated"),
        ("plain", "tail.count", lambda count: count - 1, "row is malformed"),
        ("plain", "tail.data", lambda data: data[:-1], "row is malformed"),
        ("plain", "fold_at", lambda _: 1, "longer than its limit"),
    ],
)
def test_what_a_kernel_would_trust_is_checked(stream, path, change, cause):
    stored = stored_series(stream)
    load_alone(stored)
    with pytest.raises(CorruptError, match=cause):
        load_alone(through_bytes(changed(stored, path, change)))


@pytest.mark.parametrize(
    ("path", "change", "cause"),
    [
        ("levels.0", lambda one: replace(one, text_cells=None), "text cells of the levels are misshapen"),
        ("levels.0.text_cells", lambda a: a[1:], "text cells of the levels are misshapen"),
        ("levels.0.text_cells", lambda a: a[:, :, 1:], "text cells of the levels are misshapen"),
        ("levels.0.text_cells", lambda a: ~a, "out of range"),
        ("levels.0.sparse.maxima", lambda a: a[:, :2], "listed keys is misshapen"),
        ("key_bytes", lambda _: 15, "text cells of the levels are misshapen"),
        ("key_bytes", lambda _: 62, "does not fit"),
    ],
)
def test_text_cells_must_fit_their_stream(path, change, cause):
    engine = engine_with_long_keys()
    stored, settings = store_series(engine.series("long")), engine.database.read().streams["long"].settings
    load_series(through_bytes(stored), settings, SEED)
    with pytest.raises(CorruptError, match=cause):
        load_series(through_bytes(changed(stored, f"whole.{path}", change)), settings, SEED)


def test_the_default_key_bytes_stores_nothing():
    stream = store_stream(full_engine().database.read().streams["proof"])
    stored = bytes(encode(stream) + encode(stored_series("proof")))
    assert b"cells" in stored
    assert b"key_bytes" not in stored
    assert b"text_cells" not in stored


@pytest.mark.parametrize(
    "array", [["f64", [1], b"8 bytes."], ["u64", [2], b"8 bytes."], ["u64", [1, 1], b"8 bytes."]]
)
def test_an_array_must_be_what_it_says(array):
    with pytest.raises(CorruptError):
        load_array(frames.parse(msgspec.msgpack.encode(array), schema.Array), "u64", 1)


@bounds_checked
def test_damaged_rows_are_refused_or_stay_inside_their_text():
    records = np.zeros(3, RECORD)
    records["key_length"], records["group_length"] = [1, 256, 20], [256, 0, 256]
    records["delta"], records["p"] = [1, -2, 3], 0.5
    good = store_rows(Rows(records, np.ones(256, np.uint8)))
    rng, refused = np.random.default_rng(0), 0
    for _ in range(3000):
        data = np.array(good.data)[: rng.choice([good.data.nbytes, rng.integers(1, good.data.nbytes)])]
        data[rng.integers(0, len(data), 3)] = rng.integers(0, 256, 3)
        try:
            records, text = load_rows(schema.Rows(good.count, data.data), SEED, np.zeros(1, bool))
        except CorruptError:
            refused += 1
            continue
        assert (records["key_start"] + records["key_length"] <= len(text)).all()
        assert (records["group_start"] + records["group_length"] <= len(text)).all()
    assert 1000 < refused < 3000
