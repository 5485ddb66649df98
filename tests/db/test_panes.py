"""Where panes lie, and what a window holds of one that it cuts."""

from datetime import datetime
from itertools import pairwise
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from sketchd.db.panes.boundaries import pane_edges
from sketchd.db.reader.edges import BoundedTable, Edge, TimeSpan
from sketchd.model.durations import DAY, HOUR, MINUTE, SECOND
from sketchd.sketches import table
from sketchd.sketches.table import NO_LIMIT
from tests.sketches.test_tables import fields_of
from tests.sketches.updates import chunk_of, hash_of, random_updates

ZONES = [ZoneInfo(name) for name in ("UTC", "Europe/Amsterdam", "Asia/Kathmandu", "America/Havana")]
CLOCK_CHANGE = int(datetime.fromisoformat("2026-03-29T01:00Z").timestamp())


@pytest.mark.parametrize("zone", ZONES, ids=str)
@pytest.mark.parametrize("resolution", [None, 7 * MINUTE])
def test_panes_are_narrow_for_their_age_stay_within_a_day_and_only_ever_join(zone, resolution):
    random = np.random.default_rng(0)
    earlier = None
    for second in (
        CLOCK_CHANGE - 86_400 + np.cumsum(random.geometric(10.0 ** -random.integers(0, 5, 60)))
    ).tolist():
        edges = pane_edges(second, 2 * DAY, resolution, zone).tolist()

        assert edges[0] <= second * SECOND - 2 * DAY < edges[1]
        for start, end in pairwise(edges):
            assert 0 < end - start <= min(resolution or DAY, max(SECOND, (second * SECOND - end) / 8))
            days = {datetime.fromtimestamp(time // SECOND, zone).date() for time in (start, end - 1)}
            assert len(days) == 1
        if earlier:
            assert {edge for edge in edges if earlier[0] <= edge <= earlier[-1]} <= set(earlier)
        earlier = edges


def test_an_hour_takes_under_a_hundred_panes():
    counts = [
        len(pane_edges(CLOCK_CHANGE + second, HOUR, None, ZoneInfo("UTC"))) for second in range(0, 4000, 37)
    ]

    assert 70 < min(counts) <= max(counts) < 100


@pytest.mark.parametrize("uncertain", [False, True])
@pytest.mark.parametrize("deletions", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_the_bounds_of_a_cut_pane_hold_what_is_really_inside(seed, deletions, uncertain):
    random = np.random.default_rng(seed)
    updates = random_updates(random, 400, 150, deletions=deletions, uncertain=uncertain)
    span = TimeSpan(*sorted(update.time for update in updates[:2]))
    pane = chunk_of(updates).keys.smallest()
    edge, truth = Edge(pane, chunk_of(updates).timeline), np.zeros((8, len(pane)))
    for update in updates:
        if update.delta and span.start <= update.time < span.end:
            truth[:, pane.hashes.tolist().index(hash_of(update.key))] += fields_of(update)

    low, mid, high = BoundedTable.of(table.merge_sums([], NO_LIMIT), [edge], span, piece_rows=1000).at(
        pane.hashes
    )

    truth = truth[: len(mid)]
    assert (low <= truth + 1e-9).all()
    assert (truth <= high + 1e-9).all()
    assert (low <= mid + 1e-9).all()
    assert (mid <= high + 1e-9).all()
    alone = pane.maxima.sum(axis=1) == 0
    assert (low == high)[:, alone].all()
