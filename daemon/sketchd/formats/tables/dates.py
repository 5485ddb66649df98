"""Times as people and programs write them. Nothing that a cell leaves open is guessed in silence."""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Literal, NamedTuple

from sketchd.formats.tables.rows import AmbiguousError, CellError

DateOrder = Literal["dmy", "mdy", "ymd"]

_MAX_SECONDS = 10**11
_LIKELY_DAYS = range(36526, 73051)  # The years 2000 to 2099.
_MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_MONTHS = {name: number for number, name in enumerate(_MONTH_NAMES, 1)}

_UNIX = re.compile(r"[0-9]{1,19}(?:[.,][0-9]*)?(?:[eE]\+?[0-9]{1,2})?")
_COMPACT = re.compile(r"((?:19|20)[0-9]{2}[01][0-9][0-3][0-9])([0-2][0-9][0-5][0-9](?:[0-5][0-9])?)?")
_LOGGED = re.compile(rf"([0-9]{{2}})/({'|'.join(_MONTHS)})/([0-9]{{4}}):(.*)")
_IN_DIGITS = re.compile(r"([0-9]{1,4})([-/.]) ?([0-9]{1,2})\2 ?([0-9]{1,4})(?![0-9:])[.,]?[ T_]*(.*)")
_CLOCK_WITH_DOTS = re.compile(r"^[0-9]{1,2}(?:\.[0-9]{2}(?![0-9])){1,2}")
_DIGITS_LATER = re.compile(r"(.+?),? ([0-9]{1,4}([-/.])[0-9]{1,2}\3[0-9]{1,4}(?![0-9]))(.*)")


class TimeSpelling(NamedTuple):
    """What the user says about a column of times."""

    zone: tzinfo | None = None
    order: DateOrder | None = None
    numbers: Literal["unix", "spreadsheet"] | None = None


class TimeReader:
    """Reads one column. `survey` gives all of its cells that can be seen, to tell day from month."""

    def __init__(self, spelling: TimeSpelling, survey: Callable[[], Iterable[str]]) -> None:
        self._zone, self._order, self._numbers = spelling
        self._survey: Callable[[], Iterable[str]] | None = survey
        self._doubt: AmbiguousError | None = None
        self.assumed_utc = False
        # Neighbouring rows tend to share their time.
        self.seconds = lru_cache(maxsize=4096)(self._seconds)

    def _seconds(self, cell: str) -> float:
        """Unix seconds. Raises CellError."""
        try:
            seconds = self._parse(" ".join(cell.strip("[]").split())) if len(cell) < 100 else None
        except CellError:
            raise
        except (ValueError, ArithmeticError):
            seconds = None
        if seconds is None:
            raise CellError("bad_time", f"{cell[:60]!r} is not a date with a day, a month and a year")
        if not 0 <= seconds < _MAX_SECONDS:
            raise CellError("bad_time", f"the time {cell!r} is before 1970 or thousands of years ahead")
        return seconds

    def _parse(self, text: str) -> float:
        if compact := _COMPACT.fullmatch(text):
            text = "T".join(filter(None, compact.groups()))
        elif _UNIX.fullmatch(text):
            return self._from_number(float(text.replace(",", ".")))
        elif logged := _LOGGED.fullmatch(text):
            day, month, year, rest = logged.groups()
            text = f"{year}-{_MONTHS[month]:02}-{day}T{rest.replace(' ', '')}"
        elif digits := _date_in_digits(text):
            clock = _CLOCK_WITH_DOTS.sub(lambda dotted: dotted[0].replace(".", ":"), digits[5])
            text = f"{self._date(digits)} {clock}".rstrip()
        try:
            moment = datetime.fromisoformat(text)
        except ValueError:
            moment = self._from_words(text)
        return self._in_zone(moment)

    def _in_zone(self, moment: datetime) -> float:
        if moment.tzinfo is None:
            self.assumed_utc = self._zone is None
            moment = moment.replace(tzinfo=self._zone or UTC)
        return moment.timestamp()

    def _from_number(self, number: float) -> float:
        if self._numbers is None:
            if int(number) in _LIKELY_DAYS:
                raise AmbiguousError(
                    "bad_time",
                    f"{number:g} is Unix seconds, or a spreadsheet's {_from_days(number):%d %B %Y}; "
                    "settle it with --numeric-time unix or --numeric-time spreadsheet",
                )
            self._numbers = "unix"
        if self._numbers == "spreadsheet":
            return self._in_zone(_from_days(number))
        while number >= _MAX_SECONDS:  # Milliseconds, microseconds or nanoseconds.
            number /= 1000
        return number

    def _date(self, digits: re.Match[str]) -> date:
        readings = _readings(digits, self._order)
        if len(readings) > 1 and self._survey is not None:
            survey, self._survey = self._survey, None
            self._settle(survey())
            readings = _readings(digits, self._order)
        if not readings:
            order = f" in the order {self._order}" if self._order else ""
            raise CellError("bad_time", f"{digits.string!r} is not a date{order}")
        if len(readings) > 1 and (doubt := _doubt(digits, readings) or self._doubt):
            raise AmbiguousError(doubt.code, str(doubt))
        return next(iter(readings.values()))

    def _settle(self, cells: Iterable[str]) -> None:
        possible: set[DateOrder] = {"dmy", "mdy", "ymd"}
        for cell in cells:
            digits = _date_in_digits(cell[:100])
            if digits is None or len(digits[1]) > 2:
                continue
            readings = _readings(digits, None)
            possible = (possible & readings.keys()) or possible
            self._doubt = self._doubt or _doubt(digits, readings)
            if len(possible) == 1:
                (self._order,) = possible
                return

    def _from_words(self, text: str) -> datetime:
        from dateutil.parser import parse

        # dateutil reads GMT+2 as POSIX does, west of Greenwich. People and JavaScript mean east.
        text = re.sub(r" \(.*\)$|(?:GMT|UTC)(?=[-+][0-9])", "", text)
        if not re.search(r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[A-Za-z]{3}", text):
            raise ValueError("dateutil would guess the order of the numbers")
        # It also fills in what is missing, which two different defaults bring to light.
        first, second = (
            parse(text, default=default, tzinfos=self._named_zone)
            for default in (datetime(2000, 1, 1), datetime(2004, 3, 3))
        )
        if first != second:
            raise ValueError("a part of the date is missing")
        return first

    def _named_zone(self, name: str | None, offset: int | None) -> tzinfo | None:
        if offset is not None:
            return timezone(timedelta(seconds=offset))
        if name is None:
            return None
        for month in (1, 7):
            season = datetime(date.today().year, month, 1, tzinfo=self._zone)
            if season.tzname() == name:
                return timezone(season.utcoffset() or timedelta())
        raise AmbiguousError(
            "bad_time", f"{name} can mean several zones; name one, as in --timezone Asia/Dubai"
        )


def _from_days(days: float) -> datetime:
    # Spreadsheets save too few digits for fractions of a second to mean anything.
    return datetime(1899, 12, 30) + timedelta(seconds=round(days * 86400))


def _date_in_digits(text: str) -> re.Match[str] | None:
    """Matches the three numbers and the time of day, which may also stand first, as may a weekday."""
    if (digits := _IN_DIGITS.fullmatch(text)) or not (later := _DIGITS_LATER.fullmatch(text)):
        return digits
    return _IN_DIGITS.fullmatch(f"{later[2]} {later[1]}{later[4]}")


def _readings(digits: re.Match[str], known: DateOrder | None) -> dict[DateOrder, date]:
    """The date in each order that makes it one."""
    first, separator, second, third, _ = digits.groups()
    orders: list[DateOrder]
    if len(first) > 2:
        orders = ["ymd"]
    elif known:
        orders = [known]
    elif separator == ".":
        orders = ["dmy"]  # No country writes the month first with dots.
    else:
        orders = ["dmy", "mdy", "ymd"] if separator == "-" else ["dmy", "mdy"]
    readings = {}
    for order in orders:
        part = dict(zip(order, (first, second, third), strict=True))
        year = int(part["y"])
        if len(part["y"]) == 2:
            year += 1900 if year >= 70 else 2000
        with suppress(ValueError):
            if len(part["y"]) in (2, 4):
                readings[order] = date(year, int(part["m"]), int(part["d"]))
    return readings


def _doubt(digits: re.Match[str], readings: dict[DateOrder, date]) -> AmbiguousError | None:
    if len(set(readings.values())) < 2:
        return None
    days = " or ".join(f"{day.day} {day:%B %Y}" for day in readings.values())
    flags = " or ".join(f"--date-order {order}" for order in readings)
    return AmbiguousError("bad_time", f"{digits.string!r} is {days}; settle day against month with {flags}")
