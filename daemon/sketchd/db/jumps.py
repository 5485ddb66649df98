"""What a database does about a clock that has jumped."""

import logging
from itertools import product

from sketchd.db.blind_spots import BlindSpot
from sketchd.db.clock import WallClock, describe
from sketchd.db.database import Database
from sketchd.model.durations import HOUR, MINUTE, SECOND, format_duration
from sketchd.model.times import format_time

logger = logging.getLogger(__name__)


def resume(database: Database, wall: WallClock) -> str | None:
    """Right after recovery. Returns what is wrong with the stored time, if anything."""
    stored = database.now
    if database.clock == "event":
        if stored <= database.latest_time:
            return None
        text = (
            f"the event clock stands at {format_time(stored)}; restore a backup, or use a new data directory"
        )
    elif ahead := wall.go_on_from(stored):
        text = f"the stored time was {format_duration(round(ahead, -6))} ahead of the system's"
    else:
        return None
    database.warn(None, text, stored + HOUR)
    return text


def follow(database: Database, wall: WallClock) -> int:
    """Call it about once a second. Returns how far the database's time has jumped, or 0."""
    before = database.moment()
    if not (jump := wall.review()) or database.clock == "event":
        return 0
    outcome = "windows lack what came before" if jump > 0 else "live updates were moved back with it"
    text = f"{describe(jump)}, so {outcome}"
    if jump > 0:
        database.note_absence(text, before, warns=True)
        if database.history:
            database.history.note_skip(before, database.moment())
    else:
        database.advance(before, expire=False)
        _go_back(database, round(-jump, -6), text)
    logger.warning("%s", text)
    database.warn(None, text, database.moment() + HOUR)
    return jump


def _go_back(database: Database, by: int, text: str) -> None:
    aged_to = database.aged_to
    database.rewind(by)
    now, spots = database.moment(), database.blind_spots
    spots.add(BlindSpot(text, now - SECOND, now, kind="moved"))
    spans = database.history.note_rewind(aged_to, now) if database.history else []
    cause = f"{describe(-by)}, so history has some updates at the wrong time"
    for shift, span in product((by, 0), spans):  # Where they belong, and where they are.
        spots.add(BlindSpot(cause, span.start - shift, span.end - shift, kind="misdated"))


class Skips:
    """Of the event clock. They are a pause in a recording, or one wrong `t=` that leaves all else late."""

    def __init__(self, database: Database) -> None:
        self._database, self._longest = database, 0

    def note(self, before: int, after: int) -> None:
        if not before or after - before <= MINUTE:
            return
        text = f"{describe(after - before, 'event')} to {format_time(after)}, which emptied shorter windows"
        spots = self._database.blind_spots
        spots.forget(None, keeping=lambda spot: spot.kind != "skipped")
        spots.add(BlindSpot(text, before, after, kind="skipped"))
        # Or a sparse recording would fill the log.
        if after - before > min(self._longest, HOUR):
            self._longest = after - before
            logger.warning("%s", text)
