"""What the server remembers between inputs, as values that storage can keep.

These shapes are part of the stored format.
"""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import msgspec

from sketchd.engine import Internals
from sketchd.formats.flows.exporters import Exporters
from sketchd.formats.statsd import StatsdDecoder
from sketchd.ingest.uploads import Progress, Uploads
from sketchd.model.batch import Labels, SeriesName
from sketchd.model.durations import DAY
from sketchd.model.messages import Receipt


class _StoredUpload(msgspec.Struct):
    receipt: Receipt
    resume_at: Annotated[int, msgspec.Meta(ge=0)] | None


class UploadCheckpoint:
    """By idempotency key."""

    def __init__(self, uploads: Uploads) -> None:
        self._uploads = uploads
        self._changed: dict[str, Progress | None] = {}
        uploads.on_change = self._changed.__setitem__

    def changes(self) -> list[tuple[str, _StoredUpload | None]]:
        changes = [
            (key, progress and _StoredUpload(progress.receipt, progress.resume_at))
            for key, progress in self._changed.items()
        ]
        self._changed.clear()
        return changes

    def restore(self, values: Mapping[str, bytes]) -> None:
        for key, value in values.items():
            stored = msgspec.json.decode(value, type=_StoredUpload)
            self._uploads.remember(key, Progress(stored.receipt, stored.resume_at))


class TemplateCheckpoint:
    """All of them under one key, since they rarely change."""

    def __init__(self, exporters: Exporters) -> None:
        self._exporters = exporters
        self._revision = 0

    def changes(self) -> Iterator[tuple[str, dict[str, Any]]]:
        if self._revision != self._exporters.revision:
            self._revision = self._exporters.revision
            yield "all", self._exporters.export()

    def restore(self, values: Mapping[str, bytes]) -> None:
        if "all" in values:
            self._exporters.restore(msgspec.json.decode(values["all"]))


class MeterCheckpoint:
    """StatsD's gauge readings and counter remainders, by stream, labels and type."""

    def __init__(self, statsd: StatsdDecoder, engine: Internals) -> None:
        self._statsd = statsd
        self._streams = engine.registry.streams
        self._stale: list[str] = []

    def changes(self) -> Iterator[tuple[str, float | None]]:
        while self._stale:
            yield self._stale.pop(), None
        for name, value in self._statsd.changed_meters().items():
            yield msgspec.json.encode((name.stream, name.labels, name.kind)).decode(), value or None

    def restore(self, values: Mapping[str, bytes]) -> None:
        meters = {}
        for key, value in values.items():
            name = SeriesName(*msgspec.json.decode(key, type=tuple[str, Labels, str]))
            stream = self._streams.get(name.stream)
            if stream and stream.kept_labels(name.labels) in stream.series:
                meters[name] = msgspec.json.decode(value, type=float)
            else:
                self._stale.append(key)
        self._statsd.restore_meters(meters)


class CautionCheckpoint:
    """The warnings that last, such as that of sampled flows: by stream and text, the day that each ends."""

    def __init__(self, engine: Internals) -> None:
        self._engine = engine
        self._keys: set[str] = set()

    def changes(self) -> list[tuple[str, int | None]]:
        days = {
            msgspec.json.encode((stream, text)).decode(): until // DAY
            for stream, text, until in self._engine.cautions.lasting_past(self._engine.now + DAY)
        }
        gone, self._keys = self._keys - days.keys(), set(days)
        return [*days.items(), *((key, None) for key in gone)]

    def restore(self, values: Mapping[str, bytes]) -> None:
        self._keys = set(values)
        for key, value in values.items():
            stream, text = msgspec.json.decode(key, type=tuple[str | None, str])
            self._engine.cautions.add(stream, text, msgspec.json.decode(value, type=int) * DAY)
