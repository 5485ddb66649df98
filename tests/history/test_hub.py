"""A hub's history, made from the copies that it holds."""

import numpy as np
import pytest

from sketchd.cluster.following import Following
from sketchd.cluster.replicas import Replicas
from sketchd.db.sites import with_site
from sketchd.db.values import SeriesContents
from tests.engines import OpenEngine
from tests.history.archives import HOUR, MINUTE, START, Archive
from tests.history.test_past import later, spread

COUNTERS = ("updates", "deletions", "uncertain", "grouped", "first_time", "last_time")
SIZES = {"busy": 3000, "quiet": 7}


class Cluster:
    def __init__(self, folder):
        self.site, self.hub = OpenEngine(clock="event"), Archive(folder)
        self.restart_hub()

    def restart_hub(self):
        self.following = Following(Replicas(self.hub.database), self.hub.history)

    def run(self, minutes, *, followed=True):
        for minute in minutes:
            for stream, size in SIZES.items():
                self.site.add(
                    stream, np.arange(size) + minute * size, t=spread(START + minute * MINUTE, 60, size)
                )
            if followed:
                self.copy()

    def fall_silent(self):
        later(self.hub, 15 * MINUTE)
        self.following.catch_up({"ams": self.site.database.now})
        later(self.hub, 5 * HOUR)

    def copy(self):
        for stream in self.site.database.read().streams.values():
            (one,) = stream.series
            counters = {name: getattr(one.state, name) for name in COUNTERS}
            held = one.folded, one.tail(), one.state.most_rows, counters, None, None
            self.hub.database.install(
                stream, SeriesContents(with_site(one.labels, "ams"), True, *held), "broker"
            )
        self.hub.advance(self.site.now)
        self.following.catch_up({"ams": self.site.database.now})
        self.hub.seal()


@pytest.mark.parametrize("stream", SIZES)
def test_it_makes_steps_of_a_sites_panes_and_counts_each_update_once(tmp_path, stream):
    cluster = Cluster(tmp_path)
    cluster.run(range(80))
    assert cluster.hub.exactly(f"count({stream}[1d])") == 80 * SIZES[stream]
    cluster.fall_silent()
    found = cluster.hub.over(f"count({stream}[1m]) by (site)", START + MINUTE, START + 80 * MINUTE, MINUTE)
    (row,) = found.results
    assert (row.labels, row.value, all(row.exact)) == ({"site": "ams"}, [SIZES[stream]] * 80, True)


def test_over_a_span_when_it_was_away_answers_warn(tmp_path):
    cluster = Cluster(tmp_path)
    cluster.run(range(10))
    cluster.run(range(10, 100), followed=False)
    cluster.restart_hub()
    cluster.run(range(100, 110))
    cluster.fall_silent()
    answer = cluster.hub.query("count(busy[10m])", at=START + 30 * MINUTE)
    assert not answer.results[0].exact
    assert any("this hub was not following `ams`" in warning for warning in answer.warnings)
    for minute in (5, 108):
        assert cluster.hub.exactly("count(busy[5m])", START + minute * MINUTE) == 15_000


def test_what_reaches_a_site_too_late_for_the_hub_leaves_a_hole(tmp_path):
    cluster = Cluster(tmp_path)
    cluster.run(range(20))
    cluster.site.add("quiet", ["late"], t=START + 5 * MINUTE)
    cluster.run(range(20, 30))
    cluster.fall_silent()
    assert (
        "some reached `ams` late"
        in cluster.hub.query("count(quiet[10m])", at=START + 10 * MINUTE).warnings[0]
    )
    assert cluster.hub.exactly("count(busy[10m])", START + 10 * MINUTE) == 30_000
    assert cluster.hub.exactly("count(quiet[5m])", START + 27 * MINUTE) == 35


def test_a_copy_that_was_dropped_and_comes_again_has_a_hole_for_its_past(tmp_path):
    cluster = Cluster(tmp_path)
    cluster.run(range(20))
    cluster.hub.drop("quiet")
    cluster.copy()
    cluster.fall_silent()
    assert not cluster.hub.row("count(quiet[10m])", START + 10 * MINUTE).exact
