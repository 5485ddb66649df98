"""Ties a daemon to its data directory."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Iterator

from sketchd.alerting.checkpoints import EventCheckpoint, RuleCheckpoint
from sketchd.api.service import Service
from sketchd.cluster.node import IdentityCheckpoint
from sketchd.cluster.replicas import ImportCheckpoint
from sketchd.engine import Internals
from sketchd.ingest.checkpoints import (
    CautionCheckpoint,
    MeterCheckpoint,
    TemplateCheckpoint,
    UploadCheckpoint,
)
from sketchd.model.display import format_bytes, printable
from sketchd.model.messages import SketchdError
from sketchd.storage.checkpoints import Checkpoint
from sketchd.storage.directory import Directory
from sketchd.storage.recovery import Recovered, recover
from sketchd.storage.store import Store

_CLOCK_SLACK_SECONDS = 60

logger = logging.getLogger(__name__)


class Persistence:
    def __init__(self, service: Service, directory: Directory) -> None:
        self._service = service
        self._directory = directory
        self._engine = Internals(service.engine)
        self._recovered = Recovered()

    async def recover(self) -> None:
        """Runs on a thread, so that the probes answer meanwhile. Nothing else may use the engine yet."""
        began = time.monotonic()
        logger.info("the data directory is %s", printable(str(self._directory.path)))
        found = self._recovered = await asyncio.to_thread(recover, self._directory, self._engine)
        if not found.next_commit:
            return
        logger.info(
            "recovered %d series in %.1f s (%s of snapshot, %s of journal)",
            self._engine.registry.series_count,
            time.monotonic() - began,
            format_bytes(found.snapshot_bytes),
            format_bytes(found.journal_bytes),
        )

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Enter before any input is read. Leaving saves everything."""
        service = self._service
        try:
            store = Store(
                self._directory, service.config.storage, self._engine, self._recovered, self._checkpoints()
            )
        except SketchdError as error:
            raise self._directory.refusal(error.message) from None
        if self._recovered.next_commit and service.engine.clock == "wall":
            for watch in service.registry.watches.values():
                watch.hold_from(service.now())
        service.store = store
        service.notifier.wake()
        # An event that a client or a receiver has seen must not happen again after a crash.
        service.registry.log.followers.add(lambda _: store.hurry())
        store.warnings += self._oddities()
        for warning in store.warnings:
            logger.warning("%s", printable(warning))
        async with store.running():
            yield
        logger.info("saved")

    def _checkpoints(self) -> dict[str, Checkpoint]:
        """The names are stored. Events come first, since restoring the rules can add some."""
        service = self._service
        return {
            "events": EventCheckpoint(service.registry.log),
            "cautions": CautionCheckpoint(self._engine),
            "rules": RuleCheckpoint(service.registry),
            "uploads": UploadCheckpoint(service.uploads),
            "templates": TemplateCheckpoint(service.packets.exporters),
            "site": IdentityCheckpoint(service.cluster),
            "imports": ImportCheckpoint(service.cluster.replicas),
            "meters": MeterCheckpoint(service.statsd, self._engine),
        }

    def _oddities(self) -> Iterator[str]:
        service = self._service
        receivers = {receiver.name for receiver in service.config.receivers}
        for name, watch in service.registry.watches.items():
            for receiver in sorted(set(watch.rule.given.notify) - receivers):
                yield f"the rule `{name}` notifies `{receiver}`, which the config file no longer has"
        ahead = service.engine.now - time.time()
        if service.engine.clock == "wall" and ahead > _CLOCK_SLACK_SECONDS:
            yield f"the stored time is {ahead:.0f} s ahead of the system's, so windows stand still until then"


@contextlib.contextmanager
def persistence_of(service: Service) -> Iterator[Persistence | None]:
    """Holds the data directory, if the daemon has one."""
    engine = service.engine
    if (path := service.config.storage.directory(engine.clock)) is None:
        yield None
        return
    with contextlib.closing(Directory(path, engine.seed, engine.clock)) as directory:
        yield Persistence(service, directory)
