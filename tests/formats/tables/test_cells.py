from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest

from sketchd.formats.tables.dates import TimeReader, TimeSpelling
from sketchd.formats.tables.numbers import parse_delta, parse_probability
from sketchd.formats.tables.rows import AmbiguousError, CellError

MOMENT = datetime(2024, 3, 14, 18, 30, tzinfo=UTC).timestamp()


def seconds(cell, *column, **spelling):
    return TimeReader(TimeSpelling(**spelling), lambda: [cell, *column]).seconds(cell)


@pytest.mark.parametrize(
    "cell",
    [
        "1710441000",
        "1710441000,0",
        "1.710441e9",
        "1710441000000",
        "1710441000000000000",
        "2024-03-14T18:30:00Z",
        "2024-03-14 18:30",
        "2024-03-14 19:30:00,000+01:00",
        "2024-03-14 18:30:00 UTC",
        "2024/3/14 18:30",
        "20240314183000",
        "14/Mar/2024:22:00:00 +0330",
        "14.03.2024 18:30",
        "14/03/24 18:30",
        "3/14/2024 6:30 PM",
        "3/14/2024, 6:30:00\u202fPM",
        "18:30 14/03/2024",
        "14-Mar-2024 18:30",
        "March 14th, 2024 at 6:30 pm",
        "Thu, 14 Mar 2024 18:30:00 GMT",
        "Thu Mar 14 2024 20:30:00 GMT+0200 (Eastern European Time)",
    ],
)
def test_spellings_of_one_moment(cell):
    assert seconds(cell) == MOMENT


@pytest.mark.parametrize(
    "cell",
    ["", "soon", "18:30", "Mar 14 18:30", "March 2024", "31/02/2024", "1 2 2024", "1969-01-01", "-5", "nan"],
)
def test_what_is_not_a_whole_date_is_not_completed(cell):
    with pytest.raises(CellError):
        seconds(cell)


def test_day_against_month_is_settled_by_another_row_or_by_the_flag():
    march, january = datetime(2024, 3, 1, tzinfo=UTC), datetime(2024, 1, 3, tzinfo=UTC)
    assert seconds("01/03/2024", "02/03/2024", "13/03/2024") == march.timestamp()
    assert seconds("01/03/2024", "01/13/2024") == january.timestamp()
    assert seconds("01/03/2024", order="dmy") == march.timestamp()
    with pytest.raises(AmbiguousError, match=r"1 March 2024 or 3 January 2024.*--date-order dmy"):
        seconds("01/03/2024", "02/03/2024")


def test_a_later_doubt_stops_the_first_row():
    assert seconds("01/01/2024") == datetime(2024, 1, 1, tzinfo=UTC).timestamp()
    with pytest.raises(AmbiguousError, match="01/02/2024"):
        seconds("01/01/2024", "01/02/2024")


def test_a_short_year_may_stand_first():
    with pytest.raises(AmbiguousError, match="--date-order ymd"):
        seconds("24-03-14 18:30")
    assert seconds("24-03-14 18:30", order="ymd") == MOMENT


def test_zones():
    assert seconds("2024-03-14 19:30", zone=ZoneInfo("Europe/Paris")) == MOMENT
    assert seconds("2024-03-14 13:30 CDT", zone=ZoneInfo("America/Chicago")) == MOMENT
    with pytest.raises(AmbiguousError, match="--timezone"):
        seconds("2024-03-14 13:30 CST")


def test_a_spreadsheets_day_number_is_not_taken_for_1970():
    with pytest.raises(AmbiguousError, match=r"14 March 2024.*--numeric-time"):
        seconds("45365.7708333")
    assert seconds("45365.7708333", numbers="spreadsheet") == MOMENT
    assert seconds("45365", numbers="unix") == 45365


@pytest.mark.parametrize(
    ("cell", "mark", "delta"),
    [
        ("+3", None, 3),
        ("\u22123", None, -3),
        ("(3)", None, -3),
        ("3,00", None, 3),
        ("3.0", ",", 3),
        ("1e3", None, 1000),
        ("1,500", ".", 1500),
        ("1.500", ",", 1500),
        ("1.000", ".", 1),
        ("1\xa0500", None, 1500),
        ("12,34,567", None, 1234567),
    ],
)
def test_deltas(cell, mark, delta):
    assert parse_delta(cell, mark) == delta


@pytest.mark.parametrize("cell", ["", "2.5", "1,5", "nan", "1_0", "1 2", "3 kg", "1e999", "9" * 5000, "²"])
def test_bad_deltas(cell):
    with pytest.raises(CellError, match="the delta"):
        parse_delta(cell, ".")


def test_an_empty_delta_is_called_missing():
    with pytest.raises(CellError, match="has no value"):
        parse_delta("", ".")


def test_a_delta_with_two_readings_names_the_flag():
    with pytest.raises(AmbiguousError, match=r"1 or 1000.*--decimal"):
        parse_delta("1.000", None)


def test_probabilities():
    assert [parse_probability(cell) for cell in ("0,125", "12.5 %", ".125", "1,000")] == [0.125] * 3 + [1]
    for cell in ("0", "1.01", "-0.5", "", "nan", "1e-999"):
        with pytest.raises(CellError, match="the probability"):
            parse_probability(cell)
