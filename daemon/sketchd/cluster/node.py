"""A daemon's place among others. Without a broker it has an identity, and can export and import."""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from functools import partial
from typing import IO, TYPE_CHECKING

import msgspec

from sketchd.cluster import archive
from sketchd.cluster.following import Following
from sketchd.cluster.replicas import Replicas
from sketchd.cluster.settings import ClusterSettings, check_name
from sketchd.cluster.wire import Identity, Site
from sketchd.db.blind_spots import BlindSpot
from sketchd.db.database import Database
from sketchd.model.durations import to_seconds
from sketchd.model.messages import Imported, SketchdError
from sketchd.model.status import BrokerStatus, ClusterStatus, SiteStatus
from sketchd.work.queue import Priority, WorkQueue

if TYPE_CHECKING:
    from sketchd.cluster.broker import Broker
    from sketchd.cluster.hub import Hub
    from sketchd.cluster.publisher import Publisher

_LAST_ROUND_SECONDS = 3.0


class Node:
    def __init__(
        self,
        settings: ClusterSettings,
        database: Database,
        work: WorkQueue,
        reach: Callable[[int], Awaitable[None]],
        grace_seconds: float = 10.0,
    ) -> None:
        """`reach` is told each time that another site's clock has got to.

        A hub has `grace_seconds` to fetch the parts of a root that it has read.
        """
        self.settings, self._work, self._reach = settings, work, reach
        self.replicas = Replicas(database)
        self._following = Following(self.replicas, database.history) if database.history else None
        self.identity = secrets.token_hex(8)
        self._importing = asyncio.Lock()
        self._broker: Broker | None = None
        self._publisher: Publisher | None = None
        self.hub: Hub | None = None
        if settings.servers:
            self._join(grace_seconds)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Leaving publishes once more, so close every source of updates first."""
        if not self._broker:
            yield
            return
        async with self._broker.running():
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(role.run()) for role in (self._publisher, self.hub) if role]
                yield
                for task in tasks:
                    task.cancel()
            if self._publisher:
                with contextlib.suppress(TimeoutError), self._publisher.trouble.watching():
                    await asyncio.wait_for(self._publisher.publish(all_levels=True), _LAST_ROUND_SECONDS)

    async def make_history(self) -> None:
        """Of the copies. Call it at least once a minute."""
        if self._following and not self._importing.locked():
            await self._work.run(
                partial(self._following.catch_up, self.hub.progress() if self.hub else {}),
                Priority.BACKGROUND,
            )

    def warnings(self) -> list[str]:
        """For every answer."""
        return self.hub.warnings() if self.hub else []

    def blind_spots(self) -> Iterable[BlindSpot]:
        """On the event clock, sites that are behind only hold the time back."""
        return self.hub.blind_spots() if self.hub and self.replicas.database.clock == "wall" else ()

    async def export(self, name: str | None) -> AsyncIterator[bytes]:
        own = self._own_site(name)
        try:
            check_name(own.name, "a site's name")
        except ValueError as error:
            raise SketchdError("bad_argument", str(error)) from None
        if own.name in await self._work.run(self.replicas.by_site):
            raise SketchdError("conflict", f"this daemon holds another site that is named `{own.name}`")
        return archive.export(self.replicas, own, self._work)

    async def import_file(self, file: IO[bytes], largest_series: int, *, restore: bool) -> Imported:
        async with self._importing:
            limits = archive.ImportLimits(self.settings.max_import_bytes, largest_series)
            job = archive.Import(self.replicas, self._own_site(), file, limits, restore=restore)
            try:
                await job.check()
            except SketchdError as error:
                code = "bad_file" if error.code == "corrupt" else error.code
                raise SketchdError(code, f"the file was refused, and nothing changed: {error}") from None
            sites = await job.apply()
            if restore:
                self.identity = job.writer.identity
            await self._reach(job.now)
            return Imported(sites=sites)

    def status(self) -> ClusterStatus | None:
        held = self.replicas.by_site() if self.replicas.sites or self.hub else {}
        now = self.replicas.database.wall.seconds()
        sites = {
            name: SiteStatus(name=name, source="import", lag=max(0.0, now - to_seconds(site.as_of)))
            for name, (source, site) in self.replicas.sites.items()
            if source == "import" and name in held
        }
        sites |= {site.name: site for site in (self.hub.sites() if self.hub else ())}
        if not (sites or self._broker):
            return None
        counted = [
            msgspec.structs.replace(
                site,
                series=sum(map(len, held.get(name, ()))),
                updates=sum(int(series.state("updates").sum()) for series in held.get(name, ())),
            )
            for name, site in sorted(sites.items())
        ]
        return ClusterStatus(
            site=self.settings.site, hub=self.settings.hub, broker=self._broker_status(), sites=counted
        )

    def _broker_status(self) -> BrokerStatus | None:
        if not self._broker:
            return None
        errors = [role.trouble.error for role in (self._publisher, self.hub) if role and role.trouble.error]
        return BrokerStatus(
            servers=self.settings.addresses,
            connected=self._broker.connected,
            error=errors[0] if errors else None,
            published=self._publisher.published if self._publisher else None,
            sent_bytes=self._broker.sent_bytes,
            received_bytes=self._broker.received_bytes,
        )

    def _own_site(self, name: str | None = None) -> Site:
        name = name or self.settings.site or f"site-{self.identity[:8]}"
        return Site(name=name, identity=self.identity, as_of=self.replicas.database.wall.now())

    def _join(self, grace_seconds: float) -> None:
        try:
            from sketchd.cluster.broker import Broker
            from sketchd.cluster.hub import Hub
            from sketchd.cluster.publisher import Publisher
        except ModuleNotFoundError as error:
            if (error.name or "").partition(".")[0] != "nats":
                raise
            raise SketchdError(
                "missing_extra", '--nats needs the `cluster` extra: pip install "sketchd[cluster]"'
            ) from None
        settings = self.settings
        self._broker = broker = Broker(settings)
        if settings.site:
            self._publisher = Publisher(
                settings, settings.site, lambda: self.identity, self.replicas.database, broker, grace_seconds
            )
        if settings.hub:
            self.hub = Hub(settings, self.replicas, broker, self._reach)


class IdentityCheckpoint:
    """The identity stays with the data, so that a restart can be told from a second site of one name."""

    def __init__(self, node: Node) -> None:
        self._node = node

    def changes(self) -> Iterable[tuple[str, object | None]]:
        hub = self._node.hub
        return [("identity", self._node.identity), ("followed", hub.known_sites() if hub else None)]

    def restore(self, values: Mapping[str, bytes]) -> None:
        if "identity" in values:
            self._node.identity = msgspec.json.decode(values["identity"], type=Identity)
        if self._node.hub and "followed" in values:
            self._node.hub.expected = msgspec.json.decode(values["followed"], type=list[str])
