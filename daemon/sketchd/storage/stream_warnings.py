"""What answers must still own up to after a restart."""

from collections.abc import Iterable, Mapping

import msgspec

from sketchd.db.blind_spots import BlindSpot, BlindSpots
from sketchd.db.database import Database
from sketchd.model.durations import DAY


class WarningCheckpoint:
    """The warnings that last, such as that of sampled flows: by stream and text, the day that each ends."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._keys: set[str] = set()

    def changes(self) -> list[tuple[str, int | None]]:
        days = {
            msgspec.json.encode((stream, text)).decode(): until // DAY
            for stream, text, until in self._database.warnings_past(self._database.now + DAY)
        }
        gone, self._keys = self._keys - days.keys(), set(days)
        return [*days.items(), *((key, None) for key in gone)]

    def restore(self, values: Mapping[str, bytes]) -> None:
        self._keys = set(values)
        for key, value in values.items():
            stream, text = msgspec.json.decode(key, type=tuple[str | None, str])
            self._database.warn(stream, text, msgspec.json.decode(value, type=int) * DAY)


class BlindSpotCheckpoint:
    def __init__(self, spots: BlindSpots) -> None:
        self._spots = spots
        self._changed: dict[str, BlindSpot | None] = {}
        spots.watchers.append(self._changed.__setitem__)

    def changes(self) -> Iterable[tuple[str, BlindSpot | None]]:
        changes = list(self._changed.items())
        self._changed.clear()
        return changes

    def restore(self, values: Mapping[str, bytes]) -> None:
        self._changed.update(dict.fromkeys(values))  # Some may join others, and lose their key.
        for value in values.values():
            self._spots.add(msgspec.json.decode(value, type=BlindSpot))
