"""A database that is set back holds what one would whose updates had all come that much earlier."""

import pytest

from sketchd.model.durations import DAY, to_seconds
from tests.storage import engines
from tests.storage.engines import QUERIES, feed, new_engine, state_of
from tests.storage.stores import crash, recovered_from, storing


def fed(steps, engine=None):
    engine = engine or new_engine()
    for step in steps:
        feed(engine, step)
    return engine


def results(engine):
    queries = [*QUERIES, "distinct(published[10s]) using two_level_window"]
    return [engine.query(query).results for query in queries]


@pytest.mark.parametrize("later_steps", [0, 1, 8])
def test_every_update_keeps_its_age(monkeypatch, later_steps):
    rewound = fed(range(10))
    before = rewound.database.read()
    tails = [series.tail().records["time"].tolist() for series in before.all_series()]
    rewound.database.rewind(DAY)
    assert [series.tail().records["time"].tolist() for series in before.all_series()] == tails

    monkeypatch.setattr(engines, "START", engines.START - to_seconds(DAY))
    earlier = fed(range(10 + later_steps))
    fed(range(10, 10 + later_steps), rewound)
    assert rewound.now == pytest.approx(earlier.now, abs=1e-5)
    assert results(rewound) == results(earlier)


@pytest.mark.parametrize("by", [3_601_000_000, 1_700_000_020_000_000])
@pytest.mark.parametrize("snapshot_after", [False, True])
async def test_a_rewind_is_stored(tmp_path, monkeypatch, by, snapshot_after):
    engine = new_engine()
    async with storing(tmp_path / "live", engine) as store:
        fed(range(6), engine)
        assert await store.snapshot()
        engine.database.rewind(by)
        monkeypatch.setattr(engines, "START", engines.START - to_seconds(by))
        fed(range(7, 12), engine)
        assert not snapshot_after or await store.snapshot()
        copy = await crash(store, tmp_path / "copy")
    assert state_of(recovered_from(copy)[0]) == state_of(engine)
