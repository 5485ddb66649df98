"""The times that a command line names. "Now" is the daemon's, which need not be this machine's."""

import re
from datetime import datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from sketchd.cli.options import TIME_FORMS
from sketchd.cli.output import local_time
from sketchd.model.durations import (
    DAY,
    HOUR,
    MINUTE,
    SECOND,
    format_duration,
    parse_duration,
    to_micros,
    to_seconds,
)
from sketchd.model.messages import SketchdError
from sketchd.model.times import round_step, seconds_of, seconds_of_step


class Span(NamedTuple):
    """In seconds. `end` is itself one of the times."""

    start: float
    end: float
    step: float

    def __str__(self) -> str:
        every = format_duration(to_micros(self.step))
        return f"{local_time(self.start)} to {local_time(self.end)}, every {every}"


def moment(text: str, now: float, zone: str = "UTC") -> float:
    """For `--at`. A duration ago goes back to the edge of a step of history, where windows are sharp."""
    at, is_ago = _read("--at", text, now)
    return to_seconds(_rounded(at, _grain(to_micros(now) - at), zone) if is_ago else at)


def span(
    since: str,
    until: str | None,
    step: str | None,
    now: float,
    zone: str = "UTC",
    *,
    most_times: int,
    finest: int = SECOND,
) -> Span:
    """It ends now at the latest. The last two arguments bound the default step."""
    present = to_micros(now)
    start, is_ago = _read("--from", since, now)
    end = present if until is None else min(present, _read("--to", until, now)[0])
    if start > present:
        cause = f"--from {local_time(to_seconds(start))} is in the future"
        raise SketchdError("bad_argument", f"{cause}; on the daemon's clock it is {local_time(now)}")
    if end < start:
        raise SketchdError(
            "bad_argument",
            f"--to {local_time(to_seconds(end))} is before --from {local_time(to_seconds(start))}",
        )
    if step is None:
        least = max(finest, _grain(present - start), (end - start) // most_times)
        width = round_step(least)
    else:
        width = to_micros(seconds_of_step(step))
    if is_ago:
        start = _rounded(start, width, zone)
    return Span(*map(to_seconds, (start, end - (end - start) % width, width)))


def _rounded(time: int, width: int, zone: str) -> int:
    """Down, on the daemon's local clock, since its hours and days are history's."""
    offset = datetime.fromtimestamp(to_seconds(time), ZoneInfo(zone)).utcoffset() or timedelta()
    return max(0, time - (time + to_micros(offset.total_seconds())) % width)


def _grain(age: int) -> int:
    """How finely the daemon knows a time of this age: from its panes, its fine steps or its coarse ones."""
    return SECOND if age <= 10 * MINUTE else MINUTE if age < 8 * DAY else HOUR


def _read(flag: str, text: str, now: float) -> tuple[int, bool]:
    """Microseconds, and whether they were given as a duration ago."""
    try:
        if text == "now" or text.endswith(tuple("smhdw")):
            return max(0, to_micros(now) - (0 if text == "now" else parse_duration(text))), True
        seconds = _seconds(text, now)
    except (ValueError, OverflowError) as error:
        # A text of the right form has a cause of its own, such as a 30th of February.
        cause = str(error) if re.search("must be in|out of range", str(error)) else f"write {TIME_FORMS}"
        raise SketchdError("bad_argument", f"{flag}: {text!r} is not a time; {cause}") from None
    return to_micros(seconds_of(seconds, flag)), False


def _seconds(text: str, now: float) -> float:
    if re.fullmatch(r"[0-9]+(\.[0-9]*)?", text):
        return float(text)
    text = re.sub(r"(^| )(?=[0-9]:)", r"\g<1>0", text.upper())
    if not re.fullmatch(r"[0-9]{2}(:[0-9]{2}){1,2}", text):
        return datetime.fromisoformat(text).timestamp()
    today = datetime.combine(datetime.fromtimestamp(now), time.fromisoformat(text))
    return (today if today.timestamp() <= now else today - timedelta(days=1)).timestamp()
