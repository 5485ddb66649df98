"""StatsD and DogStatsD, over UDP, TCP and Unix sockets."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import msgspec

from sketchd.db.database import Database
from sketchd.formats.statsd import StatsdDecoder
from sketchd.ingest.sources.listeners.framing import LinesOrFrames
from sketchd.ingest.sources.listeners.listening import ListeningSource
from sketchd.ingest.sources.listeners.settings import unix_address
from sketchd.ingest.sources.listeners.sockets import bind_both
from sketchd.ingest.sources.source import Setup
from sketchd.model.batch import Labels, SeriesName
from sketchd.storage.checkpoints import Checkpoint


class StatsdSettings(msgspec.Struct, frozen=True, kw_only=True):
    absolute_gauges: bool = False


class StatsdSource(ListeningSource):
    SETTINGS: ClassVar = {"statsd": StatsdSettings}

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        settings: StatsdSettings = setup.tables["statsd"]
        self.decoder = StatsdDecoder(
            setup.database.seed, setup.lines.max_line_bytes, settings.absolute_gauges
        )

    def checkpoints(self) -> Mapping[str, Checkpoint]:
        return {"meters": _Meters(self.decoder, self.setup.database)}

    def warm_up(self) -> None:
        if self.setup.listen.addresses("statsd"):
            self.decoder.warm_up()

    def bind(self) -> Iterator[tuple[str, str]]:
        for address in self.setup.listen.addresses("statsd"):
            if unix := unix_address(address):
                bound = self.bind_file(unix.path, unix.kind)
                path = self.serve(bound, f"statsd {unix.scheme}", self.decoder, LinesOrFrames)
                yield "statsd", f"{unix.scheme}:{path}"
            else:
                udp, tcp = bind_both(address)
                self.serve(tcp, "statsd tcp", self.decoder)
                yield "statsd", self.serve(udp, "statsd udp", self.decoder)


class _Meters:
    """Gauges' readings and the others' remainders, by stream, labels and type."""

    def __init__(self, decoder: StatsdDecoder, database: Database) -> None:
        self._decoder, self._database = decoder, database
        self._stale: list[str] = []

    def changes(self) -> Iterator[tuple[str, float | None]]:
        while self._stale:
            yield self._stale.pop(), None
        for name, value in self._decoder.changed_meters().items():
            yield msgspec.json.encode((name.stream, name.labels, name.kind)).decode(), value or None

    def restore(self, values: Mapping[str, bytes]) -> None:
        meters, database = {}, self._database
        for key, value in values.items():
            name = SeriesName(*msgspec.json.decode(key, type=tuple[str, Labels, str]))
            settings = database.settings_of(name.stream)
            if settings and database.provenance_of(name.stream, settings.kept_labels(name.labels)):
                meters[name] = msgspec.json.decode(value, type=float)
            else:
                self._stale.append(key)
        self._decoder.restore_meters(meters)
