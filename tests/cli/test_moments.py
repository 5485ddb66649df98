import time
from datetime import datetime

import pytest

from sketchd import SketchdError
from sketchd.cli.moments import moment, span


def stamp(text):
    return datetime.fromisoformat(text).timestamp()


NOW = stamp("2026-03-29T09:07:42.5+02:00")  # The clocks went forward that night.


@pytest.fixture(autouse=True)
def _in_amsterdam():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("1772334000.5", "2026-03-01T03:00:00.5Z"),
        ("2026-03-01t03:00:00z", "2026-03-01T03:00Z"),
        ("2026-03-01T03:00:07-05:00", "2026-03-01T08:00:07Z"),
        ("2026-03-01", "2026-03-01T00:00+01:00"),
        ("2026-03-01 3:00", "2026-03-01T03:00+01:00"),
        ("9:07:42", "2026-03-29T09:07:42+02:00"),
        ("09:08", "2026-03-28T09:08+01:00"),
        ("now", "2026-03-29T09:07:42+02:00"),
        ("30s", "2026-03-29T09:07:12+02:00"),
        ("1h30m", "2026-03-29T07:37+02:00"),
        ("10d", "2026-03-19T07:00Z"),
    ],
)
def test_each_form_of_a_time(text, meant):
    assert moment(text, NOW) == stamp(meant)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        *((text, "a duration ago") for text in ("", "yesterday", "-1h", "nan", "5 m", "3pm")),
        ("24:61", "must be in"),
        ("2026-02-30", "day"),
        ("1772334000000", "Unix seconds"),
        ("1969-01-01", "from 1970 on"),
    ],
)
def test_what_is_no_time_names_its_flag_and_cause(text, cause):
    with pytest.raises(SketchdError, match=f"--at.*{cause}"):
        moment(text, NOW)


@pytest.mark.parametrize(
    ("since", "until", "step"),
    [
        ("5m", None, 1),
        ("1h", None, 60),
        ("1d", None, 300),
        ("7d", None, 1800),
        ("10d", "9d", 3600),
        ("90d", None, 6 * 3600),
        ("100w", None, 2 * 86400),
    ],
)
def test_a_duration_ago_gives_round_times_that_history_can_answer(since, until, step):
    found = span(since, until, None, NOW, most_times=400)
    assert (found.start % step, found.end % step, found.step) == (0, 0, step)
    assert 0 <= moment(since, NOW) - found.start < step


def test_a_named_time_stays_and_a_range_ends_now():
    found = span("08:00:10", "2030-01-01", "5m", NOW, most_times=400)
    assert found == (stamp("2026-03-29T08:00:10+02:00"), stamp("2026-03-29T09:05:10+02:00"), 300)


def test_an_event_clock_near_zero_has_no_time_before_it():
    assert span("7d", None, "1m", 150, most_times=400) == (0, 120, 60)


def test_a_time_long_ago_goes_back_to_an_hour_of_the_daemons_zone():
    assert moment("10d", NOW, "Asia/Kathmandu") == stamp("2026-03-19T12:00+05:45")
