"""The warnings that last, such as that of sampled flows: by stream and text, the day that each ends."""

from collections.abc import Mapping

import msgspec

from sketchd.db.database import Database
from sketchd.model.durations import DAY


class WarningCheckpoint:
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
