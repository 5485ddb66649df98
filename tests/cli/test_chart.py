import pytest
from rich.cells import cell_len

from sketchd import Range, RangeRow
from sketchd.cli.chart import chart
from sketchd.model.messages import UNBOUNDED

START = 1_772_323_200


def row(values, spread=0, **more):
    low, high = ([None if one is None else one + side * spread for one in values] for side in (-1, 1))
    exact = [None if one is None else not spread for one in values]
    return RangeRow(**{"labels": {}, "value": values, "low": low, "high": high, "exact": exact} | more)


def drawn(*rows, step=60, columns=80):
    times = [START + step * place for place in range(len(rows[0].value))]
    found = Range(query="q", confidence=0.95, times=times, warnings=[], results=list(rows))
    lines = chart(found, columns).splitlines()
    assert max(map(cell_len, lines)) < columns
    return lines


def plot(lines):
    return [line[10:].ljust(69) for line in lines if line[9:10] in ("│", "┤")]


def test_a_null_is_a_gap_and_a_zero_is_not():
    columns = zip(*plot(drawn(row([5] * 23 + [None] * 23 + [0] * 23))), strict=True)
    assert [bool("".join(column).strip()) for column in columns] == [True] * 23 + [False] * 23 + [True] * 23


@pytest.mark.parametrize("place", [0, 1, 5000, 10_998, 10_999])
def test_one_spike_among_many_times_reaches_the_top(place):
    values = [1] * 11_000
    values[place] = 900
    top = plot(drawn(row(values)))[0]
    assert abs(top.index(top.strip()) - place * 68 / 11_000) <= 1


def test_an_estimate_has_its_interval_as_a_shade_and_as_figures():
    lines = drawn(row([100, 100], spread=40))
    assert lines[1].endswith("last 100 (60 to 140)")
    assert [line[0] == "░" for line in plot(lines)] == [True] * 3 + [False] + [True] * 3 + [False] * 5
    assert "95% interval" in lines[-1]


def test_rows_that_hold_and_then_the_largest_are_drawn_and_the_rest_counted():
    rows = [row([size, 0], labels={"n": str(size)}, holds=[size == 1, False]) for size in range(9)]
    lines = drawn(*rows)
    assert [line.split()[0] for line in lines if "peak" in line] == ["n=1", "n=8", "n=7", "n=6", "n=5"]
    assert sum("▀" in line for line in lines) == 1
    assert lines[-1].startswith("4 more rows left out")


@pytest.mark.parametrize("step", [0.001, 1, 3600, 86400 * 4000])
@pytest.mark.parametrize("columns", [60, 80, 200])
@pytest.mark.parametrize(
    "odd",
    [
        row([0, 0]),
        row([-3e-9, -1e-320]),
        row([-123456789.5, 1e15]),
        row([-UNBOUNDED, UNBOUNDED]),
        row([1, 2], spread=1, high=[UNBOUNDED, 1e30]),
        row([1, None], labels={"l": "\x1b[2J" + "漢" * 200}, key=None),
    ],
)
def test_odd_rows_still_fit(odd, step, columns):
    lines = drawn(odd, step=step, columns=columns)
    assert "".join(lines).isprintable()
    assert "".join(plot(lines)).strip(" ░")
