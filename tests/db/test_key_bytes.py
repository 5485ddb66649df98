"""Long keys come back from the levels, as far as the stream's `key_bytes` says."""

import functools
import ipaddress
import random
import uuid

import numpy as np
import pytest

from sketchd.db.reader.edges import ALL_TIME
from sketchd.model.messages import SketchdError
from sketchd.sketches import cells
from tests.cluster.members import Member
from tests.engines import OpenEngine
from tests.storage.engines import START, new_engine, state_of
from tests.storage.stores import crash, recovered_from, storing


@functools.cache
def uuids(count):
    bits = random.Random(count).getrandbits
    return [str(uuid.UUID(int=bits(128))) for _ in range(count)]


def addresses(count):
    bits = random.Random(count).getrandbits
    return [str(ipaddress.IPv6Address(bits(128))) for _ in range(count)]


def leave_a_thousandth(engine, keys, **options):
    engine.add("s", keys, t=START, **options)
    engine.add("s", [key for place, key in enumerate(keys) if place % 1000], deltas=-1, t=START, **options)
    return set(keys[::1000])


def named(engine, query="sample(1000, s)"):
    return {row.key for row in engine.query(query).results}


def engine_with(**settings):
    return OpenEngine(clock="event", streams=[settings])


@pytest.mark.parametrize("make", [uuids, addresses])
def test_keys_that_outlast_heavy_deletion_are_named_only_if_key_bytes_allows(make):
    keys, usual, wide = make(100_000), engine_with(), engine_with(key_bytes=63)
    for engine in (usual, wide):
        left = leave_a_thousandth(engine, keys)
        assert [(row.value, row.exact) for row in engine.query("distinct(s)").results] == [(100, True)]
    assert named(wide) == named(wide, "topk(100, s)") == left
    # The few that are in the sample have their text there.
    assert len(named(usual) & left) < 50


def test_a_window_names_them_too():
    engine = engine_with(k=1024, key_bytes=63, deletion_proof="windows")
    left = leave_a_thousandth(engine, uuids(50_000))
    assert named(engine, "sample(1000, s[1m])") == left


def test_uncertain_keys_are_named():
    engine = engine_with(k=1024, key_bytes=63)
    left = leave_a_thousandth(engine, uuids(50_000), p=0.5)
    engine.fold_all()
    view = view_of(engine.database.read(), "s")
    assert texts(view.texts(view.presence_sample.table.hashes)) == left


def test_a_smaller_k_keeps_them():
    engine, keys = engine_with(key_bytes=63), uuids(50_000)
    engine.add("s", keys, t=START)
    before = engine.series("s").folded.whole.levels[0]
    engine.declare("s", {"key_bytes": 63, "k": 1024})
    engine.add("s", keys[100:], deltas=-1, t=START)
    assert engine.series("s").folded.whole.levels[0].cells.shape[1] < before.cells.shape[1]
    assert named(engine) == set(keys[:100])


def view_of(version, stream):
    return version.views.get(version.streams[stream].series, ALL_TIME)


def texts(found):
    return {text.decode() for text in found.by_hash().values()}


@pytest.mark.parametrize(
    ("count", "first", "second", "are_named"),
    [
        (200_000, 63, 63, True),
        (200_000, 255, 36, True),
        (200_000, 63, 15, False),
        (50_000, 15, 63, False),
        (50_000, 63, 35, False),
        (500, 63, 63, True),
        (500, 63, 15, False),
    ],
)
def test_a_difference_names_its_keys_up_to_the_smaller_key_bytes(count, first, second, are_named):
    rules = [{"match": "a", "key_bytes": first}, {"match": "b", "key_bytes": second}]
    engine, keys = OpenEngine(clock="event", streams=rules), uuids(count)
    engine.add("a", [*keys[:-100], "short"], t=START)
    engine.add("b", keys[150:], t=START)
    version = engine.database.read()

    difference = view_of(version, "a").less(view_of(version, "b"))

    assert difference.complete
    assert sorted(difference.sums[:, 0]) == [-1] * 100 + [1] * 151
    expected = {"short", *(keys[:150] + keys[-100:] if are_named else ())}
    assert texts(cells.texts_in(difference.hashes, difference.maxima)) == expected


def test_many_series_add_up():
    engine, keys = engine_with(k=1024, key_bytes=63), uuids(200_000)
    for number in range(40):
        engine.add("s", keys[number::40], t=START, labels={"id": str(number)})
    engine.add("s", keys[100:], deltas=-1, t=START)
    assert named(engine) == set(keys[:100])


async def test_they_outlast_a_snapshot_and_a_replay(tmp_path):
    engine, keys = new_engine([{"k": 1024, "key_bytes": 63, "deletion_proof": "windows"}]), uuids(50_000)
    async with storing(tmp_path / "live", engine) as store:
        engine.add("s", keys, t=START)
        assert await store.snapshot()
        engine.add("s", keys[20_000:], deltas=-1, t=START)
        restarted, warnings = recovered_from(await crash(store, tmp_path / "copy"))
    assert not warnings
    assert state_of(restarted) == state_of(engine)
    restarted.add("s", keys[100:20_000], deltas=-1, t=START)
    assert named(restarted) == set(keys[:100])


async def test_an_import_brings_the_setting_or_must_agree_with_it():
    site, hub, other = Member(site="ams", streams=[{"k": 1024, "key_bytes": 63}]), Member(), Member()
    keys = uuids(50_000)
    site.add("s", keys)
    await hub.import_(await site.export())
    hub.add("s", keys[100:], deltas=-1)
    assert named(hub.engine) == set(keys[:100])
    other.add("s", ["own"])
    with pytest.raises(SketchdError, match="key_bytes = 63 there and 15 here"):
        await other.import_(await site.export())


def test_memory_counts_nine_words_for_each_cell_and_listed_key():
    usual, wide = engine_with(), engine_with(key_bytes=63)
    for engine in (usual, wide):
        engine.add("s", uuids(50_000), t=START)
    (levels,) = usual.series("s").folded.whole.levels
    places = np.prod(levels.cells.shape[:2]) + len(levels.sparse)
    assert wide.series("s").bytes - usual.series("s").bytes == 9 * 8 * places


@pytest.mark.parametrize("settings", [{"deletion_proof": "off"}, {"lean": True}])
def test_it_has_no_effect_without_levels(settings):
    usual, wide = engine_with(**settings), engine_with(key_bytes=63, **settings)
    for engine in (usual, wide):
        engine.add("s", uuids(50_000), t=START)
    assert wide.series("s").bytes == usual.series("s").bytes


@pytest.mark.parametrize("value", [14, 256, 0, -1, 63.5, "63", True, None])
def test_a_bad_value_is_refused_by_name(value):
    with pytest.raises(SketchdError, match="`key_bytes`") as refusal:
        OpenEngine().declare("s", {"key_bytes": value})
    assert refusal.value.code == "bad_settings"


def test_it_changes_only_while_the_stream_is_empty():
    engine = OpenEngine()
    engine.declare("s", {"key_bytes": 255})
    assert engine.declare("s", {"key_bytes": 63}).settings["key_bytes"] == 63
    engine.add("s", ["one"])
    with pytest.raises(SketchdError, match="`key_bytes` of `s` cannot change while it holds updates"):
        engine.declare("s", {"key_bytes": 15})
