"""Export files: every series that a daemon holds, each under the name of its site."""

import asyncio
import gzip
import zlib
from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import IO, Any, NamedTuple

from msgspec.structs import asdict, replace

from sketchd.cluster.replicas import Replicas
from sketchd.cluster.settings import is_name
from sketchd.cluster.wire import End, Export, Site, check_seed, seed_mark
from sketchd.db.settings import CHANGEABLE_SETTINGS
from sketchd.db.sites import SITE, with_site, without_site
from sketchd.db.values import StreamDefinition
from sketchd.model.messages import ImportedSite, SketchdError
from sketchd.storage.codec import frames, schema
from sketchd.storage.codec.frames import CorruptError, require
from sketchd.storage.codec.series import load_series, load_stream, store_series, store_stream
from sketchd.work.pacing import paced
from sketchd.work.queue import Priority, WorkQueue

_GZIP = 16 + zlib.MAX_WBITS
_NO_EXPORT = "it is not a file that `sketchd export` wrote"


async def export(replicas: Replicas, own: Site, work: WorkQueue) -> AsyncIterator[bytes]:
    """Each series is of one instant. One version of all would stay in memory while a client stalls."""
    packer, records = zlib.compressobj(1, wbits=_GZIP), map(frames.encode, _records(replicas, own))
    while block := await work.run(partial(frames.next_block, records), Priority.BACKGROUND):
        yield await asyncio.to_thread(packer.compress, block)
    yield packer.flush()


def _records(replicas: Replicas, own: Site) -> Iterator[schema.Record]:
    database, count = replicas.database, 0
    names = {
        site: [(one.stream, one.labels) for series in held for one in paced(series)]
        for site, held in replicas.by_site().items()
    }
    yield Export(seed=seed_mark(database.seed), now=database.now)
    for site in [None, *filter(None, names)]:
        yield replicas.site_named(site) if site else own
        described = None
        for name, labels in names.get(site, ()):
            if (stream := database.read_series(name, labels)) is None:
                continue
            if (name, stream.settings) != described:
                described = name, stream.settings
                yield store_stream(stream)
            count += 1
            stored = store_series(*stream.series)
            yield replace(stored, labels=labels if site else with_site(labels, own.name), remote=True)
    yield End(count)


class ImportLimits(NamedTuple):
    """In bytes, after inflating."""

    file: int
    series: int


@dataclass
class _Section:
    site: Site
    streams: dict[str, StreamDefinition] = field(default_factory=dict)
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
        seed, records = self._replicas.database.seed, self._read()
        header = await anext(records, None)
        if not isinstance(header, Export):
            raise CorruptError(_NO_EXPORT)
        check_seed(header.seed, seed)
        self.now, ended = header.now, False
        fixed_settings: dict[str, dict[str, Any]] = {}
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
                    stream = self._sections[-1].streams[record.name] = load_stream(record)
                    fixed = asdict(stream.settings) | dict.fromkeys(CHANGEABLE_SETTINGS)
                    agrees = fixed_settings.setdefault(stream.name, fixed) == fixed
                    require(agrees, f"it has two streams named `{stream.name}`, whose settings differ")
                case schema.Series():
                    section = self._sections[-1]
                    placed = record.remote and dict(record.labels).get(SITE) == section.site.name
                    require(placed and record.stream in section.streams, "a series has no site or no stream")
                    require((record.stream, record.labels) not in section.names, "it has a series twice")
                    load_series(record, section.streams[record.stream].settings, seed)
                    section.names.add((record.stream, record.labels))
                case End(count):
                    ended = count == sum(len(one.names) for one in self._sections)
        require(ended, "it ends early")
        self._check_fit()

    async def apply(self) -> list[ImportedSite]:
        replicas, sections = self._replicas, iter(self._sections)
        outcomes = {one.site.name: self._outcome(one) for one in self._sections}
        async for record in self._read():
            if isinstance(record, Site):
                section = next(sections)
                outcome = outcomes[record.name]
                if outcome == "imported":
                    replicas.sites[record.name] = "import", record
            elif isinstance(record, schema.Series) and outcome in ("imported", "restored"):
                if outcome == "restored":
                    record = replace(record, labels=without_site(record.labels), remote=False)
                stream = section.streams[record.stream]
                contents = load_series(record, stream.settings, replicas.database.seed)
                replicas.database.install(stream, contents, "import" if record.remote else "local")
        for section in self._sections:
            if outcomes[section.site.name] == "imported":
                replicas.keep_only(section.site.name, section.names)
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
        database, added = self._replicas.database, 0
        restored: set[tuple[str, schema.Labels]] = set()
        for section in self._sections:
            outcome, names = self._outcome(section), section.names
            if outcome not in ("imported", "restored"):
                continue
            if outcome == "restored":
                self._check_blank(section.site)
                names = restored = {(stream, without_site(labels)) for stream, labels in names}
            elif cause := self._rival(section.site):
                raise SketchdError("conflict", cause)
            for stream in section.streams.values():
                database.check_installable(stream)
            for name, labels in names:
                home = database.read_series(name, labels)
                old = next(iter(home.series)) if home else None
                is_restored = outcome == "imported" and (name, labels) in restored
                if is_restored or (old and old.provenance == "local"):
                    raise SketchdError("conflict", f"a local series of `{name}` has the same labels")
                added += not old
                self._size -= old.bytes if old else 0
        if database.series_count + added > database.max_series:
            message = f"its {added} new series do not fit: `max_series` is {database.max_series}"
            raise SketchdError("series_limit", message)
        if self._size > 0 and not database.budget.take_room(self._size):
            raise SketchdError(
                "memory_limit", f"it needs {self._size:,} bytes, and `max_memory` leaves no room"
            )

    def _has_local_series(self) -> bool:
        return None in self._replicas.by_site()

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
