"""What a database does about a clock that has jumped, and about the time for which it was not running."""

import logging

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


def note_downtime(database: Database, since: int) -> None:
    """It refused whatever was sent meanwhile, so its answers are true to what it took."""
    database.blind_spots.add(BlindSpot("the daemon restarted", since, database.moment(), warns=False))


def follow(database: Database, wall: WallClock) -> None:
    """Call it about once a second."""
    before = database.moment()
    if not (jump := wall.review()) or database.clock == "event":
        return
    if jump < 0:
        database.advance(before, expire=False)
        database.rewind(-(jump // SECOND) * SECOND)
    after = database.moment()
    outcome = "windows lack what came before" if jump > 0 else "earlier updates were moved back with it"
    text = f"{describe(jump)}, so {outcome}"
    logger.warning("%s", text)
    database.warn(None, text, after + HOUR)
    database.blind_spots.add(BlindSpot(text, min(before, after - SECOND), after))
    if database.history:
        database.history.note_jump(before, after)


class Skips:
    """Of the event clock. They are a pause in a recording, or one wrong `t=` that leaves all else late."""

    def __init__(self, database: Database) -> None:
        self._database, self._longest = database, 0

    def note(self, before: int, after: int) -> None:
        if not before or after - before <= MINUTE:
            return
        text = f"{describe(after - before, 'event')} to {format_time(after)}, which emptied shorter windows"
        spots = self._database.blind_spots
        spots.forget(None, keeping=lambda spot: spot.lacks_updates)
        spots.add(BlindSpot(text, before, after, lacks_updates=False))
        # Or a sparse recording would fill the log.
        if after - before > min(self._longest, HOUR):
            self._longest = after - before
            logger.warning("%s", text)
