"""The copies that a daemon holds of other sites' series, whether they came from a broker or a file."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import msgspec
import xxhash

from sketchd.cluster.wire import Site
from sketchd.db.catalog.streams import CHANGEABLE_SETTINGS, Stream
from sketchd.db.head.series import Series
from sketchd.db.settings import StreamSettings, parse_settings
from sketchd.db.sites import SITE, Provenance
from sketchd.engine import Internals
from sketchd.model.durations import parse_duration
from sketchd.model.messages import SketchdError
from sketchd.sketches.summary import Summary
from sketchd.storage.codec import schema
from sketchd.storage.codec.series import CheckedSeries, load_settings

# These act on updates as they arrive, so each daemon has its own.
_ON_ARRIVAL = ("keep_labels", "only_in", "not_in", "bloom_capacity", "bloom_false_positives", "expire_after")


class Replicas:
    def __init__(self, engine: Internals) -> None:
        self.engine = engine
        self._registry = engine.registry
        self.sites: dict[str, tuple[Provenance, Site]] = {}

    def all_series(self) -> Iterator[tuple[Stream, Series]]:
        for stream in self._registry.streams.values():
            yield from ((stream, series) for series in stream.series.values())

    def by_site(self) -> dict[str, list[tuple[Stream, Series]]]:
        found: dict[str, list[tuple[Stream, Series]]] = {}
        for stream, series in self.all_series():
            if series.source != "local":
                found.setdefault(dict(series.labels)[SITE], []).append((stream, series))
        return found

    def site_named(self, name: str) -> Site:
        """A crash while the broker takes over from an import can leave copies whose site is not on record."""
        unknown = Site(name=name, identity=xxhash.xxh3_64_hexdigest(name.encode()), as_of=0)
        return self.sites[name][1] if name in self.sites else unknown

    def holds(self, stream: str, series: Series) -> bool:
        home = self._registry.streams.get(stream)
        return home is not None and home.series.get(series.labels) is series

    def imported_rival(self, site: Site) -> str | None:
        """Why an earlier import keeps this site out."""
        rivals = [
            held
            for source, held in self.sites.values()
            if source == "import" and (held.name == site.name) != (held.identity == site.identity)
        ]
        for held in rivals:
            if held.name not in self.by_site():
                del self.sites[held.name]  # Its streams were dropped.
            elif held.name == site.name:
                return f"another site was imported under the name `{site.name}`"
            else:
                return f"the same data was imported as `{held.name}`, and would count twice"
        return None

    def settings_for(self, theirs: schema.Stream) -> dict[str, Any] | None:
        """What the stream here must be changed to, if anything. Refuses one that cannot be combined."""
        wanted = load_settings(theirs)
        ours = self._registry.streams.get(theirs.name)
        ruled = self._registry.rules.given_for(theirs.name)
        given: dict[str, Any] | None = None
        if ours is None or (not ours.series and ours.declared is None):
            given = _portable(wanted) | ruled
            if "error" in ruled:
                del given["k"]
        elif ours.declared is None and all(series.source == "broker" for series in ours.series.values()):
            wider = {name: value for name, value in _wider(ours.settings, wanted) if name not in ruled}
            given = msgspec.to_builtins(ours.settings) | wider if wider else None
        here = _portable(ours.settings if ours and given is None else parse_settings(given or {}))
        for name, value in _portable(wanted).items():
            if name not in CHANGEABLE_SETTINGS and value != here[name]:
                there, mine = (msgspec.json.encode(one).decode() for one in (value, here[name]))
                raise SketchdError(
                    "conflict", f"`{theirs.name}` has {name} = {there} there and {mine} here; they must agree"
                )
        return given

    def _prepare(self, theirs: schema.Stream, source: Provenance) -> Stream:
        """The stream that takes this one's series."""
        given = self.settings_for(theirs)
        if given is None:
            return self._registry.streams[theirs.name]
        # Stored series must keep their settings after a restart, whatever the config file's rules are.
        declared = None if source == "broker" else given
        return self._registry.configure(theirs.name, parse_settings(given), theirs.kind, declared)

    def install(
        self,
        theirs: schema.Stream,
        stored: schema.Series,
        source: Provenance,
        summaries: Sequence[Summary] = (),
    ) -> Series:
        """Swaps in one series between two queries. If it is refused, its earlier copy stays."""
        registry = self._registry
        home = registry.streams.get(theirs.name)
        old = home.series.get(stored.labels) if home else None
        if old and old.source == "local":
            raise SketchdError("conflict", f"a local series of `{theirs.name}` has the same labels")
        if not old and registry.series_count >= registry.max_series:
            message = (
                f"there is no room for a series of `{theirs.name}`: `max_series` is {registry.max_series}"
            )
            raise SketchdError("series_limit", message)
        stream = self._prepare(theirs, source)
        if not old and not registry.has_room_for(stream, stored.labels):
            raise SketchdError(
                "memory_limit", f"there is no room for a series of `{theirs.name}` in `max_memory`"
            )
        checked = CheckedSeries(stored, stream, self.engine.seed, summaries)
        if old and old.source != source:
            registry.remove_series(stream, old)
        series = checked.install(registry, source)
        if source != "broker":
            registry.observer.series_replaced(stream, series)
        return series

    def keep_only(self, site: str, kept: Iterable[Series]) -> None:
        """Removes the site's other series, and the streams that only they were in."""
        staying = set(kept)
        for stream, series in self.by_site().get(site, ()):
            if series not in staying:
                self._registry.remove_series(stream, series)
                if not stream.series and stream.declared is None:
                    self._registry.drop(stream.name)


class ImportCheckpoint:
    """Which sites the imported series belong to."""

    def __init__(self, replicas: Replicas) -> None:
        self._replicas = replicas
        self._stored: set[str] = set()

    def changes(self) -> Iterable[tuple[str, object | None]]:
        imported = {name: site for name, (source, site) in self._replicas.sites.items() if source == "import"}
        gone, self._stored = self._stored - imported.keys(), set(imported)
        return [*imported.items(), *((name, None) for name in gone)]

    def restore(self, values: Mapping[str, bytes]) -> None:
        self._stored = set(values)
        for name, value in values.items():
            self._replicas.sites[name] = "import", msgspec.json.decode(value, type=Site)


def _portable(settings: StreamSettings) -> dict[str, Any]:
    fields = {name: value for name, value in msgspec.to_builtins(settings).items() if name not in _ON_ARRIVAL}
    return fields | {"also": sorted(set(settings.also) - {"bloom"})}


def _wider(ours: StreamSettings, theirs: StreamSettings) -> Iterator[tuple[str, object]]:
    if parse_duration(theirs.horizon) > parse_duration(ours.horizon):
        yield "horizon", theirs.horizon
    if theirs.last > ours.last:
        yield "last", theirs.last
