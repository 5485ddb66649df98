"""The copies that a daemon holds of other sites' series, whether they came from a broker or a file."""

from collections.abc import Collection, Iterable, Mapping

import msgspec
import numpy as np
import xxhash

from sketchd.cluster.wire import Site
from sketchd.db.database import Database
from sketchd.db.reader.series import SeriesSet
from sketchd.db.sites import SITE, Provenance
from sketchd.model.batch import Labels

SeriesId = tuple[str, Labels]


class Replicas:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.sites: dict[str, tuple[Provenance, Site]] = {}

    def by_site(self) -> dict[str | None, list[SeriesSet]]:
        """A set for each stream. This daemon's own series are under None."""
        found: dict[str | None, list[SeriesSet]] = {}
        for stream in self.database.each_stream():
            codes = stream.series.codes(SITE) * ~stream.series.are("local")
            for code in np.unique(codes).tolist():
                site = stream.series.index.labels[SITE].values[code] if code else None
                found.setdefault(site, []).append(stream.series[codes == code])
        return found

    def site_named(self, name: str) -> Site:
        """A crash while the broker takes over from an import can leave copies whose site is not on record."""
        unknown = Site(name=name, identity=xxhash.xxh3_64_hexdigest(name.encode()), as_of=0)
        return self.sites[name][1] if name in self.sites else unknown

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

    def keep_only(self, site: str, kept: Collection[SeriesId]) -> None:
        """Removes the site's other series, and the streams that only they were in."""
        for series in self.by_site().get(site, ()):
            self.database.drop_series(
                series[np.array([(one.stream, one.labels) not in kept for one in series])]
            )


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
