"""Export files: every series that a daemon holds, each under the name of its site."""

import asyncio
import gzip
import zlib
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, field
from typing import IO, Any, NamedTuple

import msgspec

from sketchd.cluster.replicas import Replicas
from sketchd.cluster.settings import is_name
from sketchd.cluster.wire import End, Export, Site, check_seed, seed_mark
from sketchd.db.catalog.streams import Stream
from sketchd.db.head.series import Series
from sketchd.db.layout import Layout
from sketchd.db.sites import SITE, with_site, without_site
from sketchd.model.messages import ImportedSite, SketchdError
from sketchd.storage.codec import frames, schema
from sketchd.storage.codec.frames import CorruptError, require
from sketchd.storage.codec.series import CheckedSeries, load_settings, store_series, store_stream

_GZIP = 16 + zlib.MAX_WBITS
_BLOCK_BYTES = 1 << 20
_NO_EXPORT = "it is not a file that `sketchd export` wrote"


async def export(replicas: Replicas, own: Site) -> AsyncIterator[bytes]:
    """Each series is of one instant. Ingest goes on between them."""
    packer, block = zlib.compressobj(1, wbits=_GZIP), bytearray()
    for record in _records(replicas, own):
        block += frames.encode(record)
        if len(block) >= _BLOCK_BYTES:
            yield await asyncio.to_thread(packer.compress, block)
            block = bytearray()
        await asyncio.sleep(0)
    yield packer.compress(block) + packer.flush()


def _records(replicas: Replicas, own: Site) -> Iterator[schema.Record]:
    engine = replicas.engine
    local = [pair for pair in replicas.all_series() if pair[1].source == "local"]
    others = [(replicas.site_named(name), pairs) for name, pairs in replicas.by_site().items()]
    yield Export(seed=seed_mark(engine.seed), now=engine.now)
    count = 0
    for site, pairs in [(own, local), *others]:
        yield site
        described = None
        for stream, series in pairs:
            if not replicas.holds(stream.name, series):
                continue
            if stream is not described:
                described = stream
                yield store_stream(stream, engine.registry.filters)
            count += 1
            yield _as_copy(stream, series, own.name)
    yield End(count)


def _as_copy(stream: Stream, series: Series, own_name: str) -> schema.Series:
    stored = store_series(stream.name, series)
    labels = stored.labels if stored.remote else with_site(stored.labels, own_name)
    return msgspec.structs.replace(stored, labels=labels, remote=True)


class ImportLimits(NamedTuple):
    """In bytes, after inflating."""

    file: int
    series: int


@dataclass
class _Section:
    site: Site
    streams: dict[str, schema.Stream] = field(default_factory=dict)
    names: set[tuple[str, schema.Labels]] = field(default_factory=set)


class Import:
    """Reads the file twice, so that a bad one changes nothing and only one series is inflated at a time."""

    def __init__(
        self, replicas: Replicas, own: Site, file: IO[bytes], limits: ImportLimits, *, restore: bool
    ) -> None:
        """With `restore`, the series of the daemon that wrote the file become this daemon's own."""
        self._replicas, self._own, self._restore = replicas, own, restore
        self._file, self._limits = file, limits
        self._sections: list[_Section] = []
        self._size = 0
        self.now = 0

    @property
    def writer(self) -> Site:
        return self._sections[0].site

    async def check(self) -> None:
        registry, seed = self._replicas.engine.registry, self._replicas.engine.seed
        records = self._read()
        header = await anext(records, None)
        if not isinstance(header, Export):
            raise CorruptError(_NO_EXPORT)
        check_seed(header.seed, seed)
        self.now, ended = header.now, False
        async for record in records:
            require(not ended and (self._sections or isinstance(record, Site)), "it is out of order")
            match record:
                case Site():
                    fresh = all(
                        record.name != one.site.name and record.identity != one.site.identity
                        for one in self._sections
                    )
                    require(is_name(record.name) and fresh, "it names a site wrongly, or twice")
                    self._sections.append(_Section(record))
                case schema.Stream():
                    self._sections[-1].streams[record.name] = record
                case schema.Series():
                    section = self._sections[-1]
                    placed = record.remote and dict(record.labels).get(SITE) == section.site.name
                    require(placed and record.stream in section.streams, "a series has no site or no stream")
                    settings = load_settings(section.streams[record.stream])
                    stream = Stream(record.stream, settings, Layout.of(settings, registry.zone))
                    CheckedSeries(record, stream, seed)
                    section.names.add((record.stream, record.labels))
                case End(count):
                    ended = count == sum(len(one.names) for one in self._sections)
        require(ended, "it ends early")
        self._check_fit()

    async def apply(self) -> list[ImportedSite]:
        replicas, sections = self._replicas, iter(self._sections)
        outcomes = {one.site.name: self._outcome(one) for one in self._sections}
        installed: dict[str, list[Series]] = {}
        async for record in self._read():
            if isinstance(record, Site):
                section = next(sections)
                outcome = outcomes[record.name]
                if outcome == "imported":
                    replicas.sites[record.name], installed[record.name] = ("import", record), []
            elif isinstance(record, schema.Series) and outcome == "imported":
                series = replicas.install(section.streams[record.stream], record, "import")
                installed[section.site.name].append(series)
            elif isinstance(record, schema.Series) and outcome == "restored":
                own = msgspec.structs.replace(record, labels=without_site(record.labels), remote=False)
                replicas.install(section.streams[record.stream], own, "local")
        for name, kept in installed.items():
            replicas.keep_only(name, kept)
        return [
            ImportedSite(name=one.site.name, series=len(one.names), outcome=outcomes[one.site.name])
            for one in self._sections
            if one.names
        ]

    def _outcome(self, section: _Section) -> str:
        site = section.site
        source, held = self._replicas.sites.get(site.name, (None, site))
        is_own = site.identity == self._own.identity
        if self._restore and site is self.writer and not (is_own and self._has_local_series()):
            return "restored"
        if is_own:
            return "own"
        if source == "broker" and held.identity == site.identity:
            return "followed"
        if held.identity == site.identity and held.as_of > site.as_of:
            return "older"
        return "imported" if section.names or (source and held.identity == site.identity) else "empty"

    def _check_fit(self) -> None:
        replicas, registry = self._replicas, self._replicas.engine.registry
        added = 0
        for section in self._sections:
            outcome, names = self._outcome(section), section.names
            if outcome not in ("imported", "restored"):
                continue
            if outcome == "restored":
                self._check_blank(section.site)
                names = {(stream, without_site(labels)) for stream, labels in names}
            elif cause := self._rival(section.site):
                raise SketchdError("conflict", cause)
            for stream in section.streams.values():
                replicas.settings_for(stream)
            for name, labels in names:
                old = registry.streams[name].series.get(labels) if name in registry.streams else None
                if old and old.source == "local":
                    raise SketchdError("conflict", f"a local series of `{name}` has the same labels")
                added += not old
                self._size -= old.bytes if old else 0
        if registry.series_count + added > registry.max_series:
            message = f"its {added} new series do not fit: `max_series` is {registry.max_series}"
            raise SketchdError("series_limit", message)
        if self._size > 0 and not registry.take_room(self._size):
            raise SketchdError(
                "memory_limit", f"it needs {self._size:,} bytes, and `max_memory` leaves no room"
            )

    def _has_local_series(self) -> bool:
        return any(series.source == "local" for _, series in self._replicas.all_series())

    def _check_blank(self, site: Site) -> None:
        if self._has_local_series():
            raise SketchdError("conflict", "--restore needs a daemon with no updates of its own yet")
        held = self._replicas.by_site()
        if any(
            one.identity == site.identity and name in held for name, (_, one) in self._replicas.sites.items()
        ):
            raise SketchdError("conflict", "this daemon holds a copy of that site, which would count twice")

    def _rival(self, site: Site) -> str | None:
        if site.name == self._own.name:
            return f"this daemon is itself named `{site.name}`; if the file is its backup, give --restore"
        for source, held in self._replicas.sites.values():
            if source == "broker" and (held.name == site.name or held.identity == site.identity):
                return f"`{site.name}` clashes with the site `{held.name}`, which this hub follows"
        return self._replicas.imported_rival(site)

    async def _read(self) -> AsyncIterator[Any]:
        self._file.seek(0)
        with gzip.GzipFile(fileobj=self._file, mode="rb") as stream:
            while body := await asyncio.to_thread(self._next_body, stream):
                yield frames.parse(body, Export | Site | schema.Stream | schema.Series | End)

    def _next_body(self, stream: gzip.GzipFile) -> memoryview | None:
        try:
            if not (header := stream.read(frames.HEADER_BYTES)):
                return None
            require(stream.tell() > len(header) or header.startswith(frames.MAGIC), _NO_EXPORT)
            size = frames.frame_size(header)
            self._size = stream.tell() + size
            if size > self._limits.series:
                raise SketchdError("too_large", f"a series of {size} bytes is too large for `max_memory`")
            if self._size > self._limits.file:
                message = f"it inflates to over {self._limits.file} bytes, the limit `max_import_bytes`"
                raise SketchdError("too_large", message)
            return frames.body_of(header + stream.read(size - len(header)))
        except (OSError, EOFError, zlib.error) as error:
            require("Not a gzipped" not in str(error), _NO_EXPORT)
            raise CorruptError(f"it is cut off or damaged ({error})") from None
