"""Where the charts put things, in percent of their width and height."""

from datetime import UTC
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

import pytest

from sketchd.model.messages import UNBOUNDED, Row
from sketchd_dashboard.charts.axes import AmountAxis, TimeAxis
from sketchd_dashboard.charts.heat_map import heat_map
from sketchd_dashboard.charts.lines import Line, time_chart
from sketchd_dashboard.timeline import Period


def row(value, low, high):
    return Row(labels={}, value=value, low=low, high=high, stderr=0, exact=low == high)


def texts(html):
    return list(ElementTree.fromstring(f"<div>{html}</div>").itertext())


def drawn(points, **more):
    """The path or style of each kind of mark, on a chart from second 100 to second 200."""
    chart = time_chart([Line("a", "#000", "", points)], TimeAxis(100, 200, UTC), **more)
    return {
        each.get("class"): each.get("d") or each.get("style") for each in ElementTree.fromstring(chart).iter()
    }


@pytest.mark.parametrize(
    ("amounts", "labels"),
    [
        ([], ["0", "1"]),
        ([0], ["0", "1"]),
        ([31_000], ["0", "10k", "20k", "30k", "40k"]),
        ([1_300_000], ["0", "500k", "1M", "1.5M"]),
        ([0.35], ["0", "0.1", "0.2", "0.3", "0.4"]),
        ([-1500, 400], ["-1.5k", "-1k", "-500", "0", "500"]),
        ([3e40], ["0", "1e+40", "2e+40", "3e+40"]),
    ],
)
def test_an_axis_runs_through_zero_between_round_numbers(amounts, labels):
    assert texts("".join(AmountAxis.covering(amounts).gridlines())) == labels


def test_times_are_labelled_in_the_readers_zone():
    assert texts(TimeAxis(30, 930, ZoneInfo("Asia/Kolkata")).labels()) == ["05:35", "05:40"]
    assert texts(TimeAxis(-50_000, 30_000, UTC).labels()) == ["12:00", "18:00", "Jan 1", "06:00"]
    over_a_change = TimeAxis(1774600000, 1775000000, ZoneInfo("Europe/Berlin"))
    assert texts(over_a_change.labels()) == ["Mar 28", "Mar 29", "Mar 30", "Mar 31"]


def test_a_line_lies_in_its_band_under_its_threshold():
    points = [(100, row(10, 8, 12)), (150, row(20, 16, 24))]
    marks = drawn(points, thresholds=[40], firing=[Period("r", "firing", 0, 125)], chosen=(140, 150))
    assert marks["sk-line"] == "M0.00,75.0 50.00,50.0h0"
    assert marks["sk-band"] == "M0.00,70.0 50.00,40.0 50.00,60.0 0.00,80.0z"
    assert marks["sk-threshold"] == "top:0.00%"
    assert marks["sk-fired"] == "left:0.00%;right:75.00%"
    assert marks["sk-chosen"] == "left:40.00%;right:50.00%"


def test_a_line_breaks_where_nothing_is_known():
    known = row(4, 4, 4)
    marks = drawn([(100, known), (110, None), (120, known), (130, row(None, None, None)), (200, known)])
    assert (marks["sk-line"], marks["sk-band"]) == ("M0.00,0.0h0M20.00,0.0h0M100.00,0.0h0", None)


@pytest.mark.parametrize(("value", "line"), [(3, "M0.00,0.0h0"), (0, "M0.00,100.0h0")])
def test_an_unbounded_interval_fills_the_chart_without_stretching_it(value, line):
    marks = drawn([(100, row(value, 0, UNBOUNDED))])
    assert (marks["sk-line"], marks["sk-band"]) == (line, "M0.00,0.0 0.00,100.0z")


def test_a_threshold_at_the_end_of_the_number_line_is_drawn():
    assert drawn([(100, row(1, 1, 1))], thresholds=[UNBOUNDED])["sk-threshold"]


def test_a_heat_map_shows_noise_as_noise():
    cells = {("a", "b"): row(12_345, 12_000, 12_700), ("a", "c"): row(900, 0, 2000), ("b", "c"): row(0, 0, 0)}
    shown = texts(heat_map("abc", cells, "".join, as_share=False))
    assert shown == [*"abc", "a", "12k", "~0", "b", "12k", "0", "c", "~0", "0"]
