"""Ties a daemon to its data directory."""

import contextlib
import logging
from collections.abc import AsyncIterator, Iterator

from sketchd.app.config import Config
from sketchd.app.daemon import Daemon
from sketchd.db import jumps
from sketchd.model.display import printable
from sketchd.storage.directory import Directory
from sketchd.storage.store import Store

logger = logging.getLogger(__name__)


def directory_of(config: Config) -> contextlib.AbstractContextManager[Directory | None]:
    """Holds the data directory, if the daemon has one."""
    general = config.general
    path = config.storage.directory(general.clock)
    return (
        contextlib.closing(Directory(path, general.seed, general.clock)) if path else contextlib.nullcontext()
    )


@contextlib.asynccontextmanager
async def storing(daemon: Daemon, store: Store) -> AsyncIterator[None]:
    """Enter after recovery, and before any input is read. Leaving saves everything."""
    database = daemon.services.database
    oddity = jumps.resume(database, daemon.wall)
    if store.had_state and database.clock == "wall":
        database.note_absence("the daemon restarted", database.now)
    async with store.running():
        daemon.notifier.wake()
        store.warnings += filter(None, [*_lost_receivers(daemon), oddity])
        for warning in store.warnings:
            logger.warning("%s", printable(warning))
        yield
        await daemon.notifier.close()  # Before the last commit, so that what it sends is not sent again.
    logger.info("saved")


def _lost_receivers(daemon: Daemon) -> Iterator[str]:
    receivers = {receiver.name for receiver in daemon.config.receivers}
    for name, running in daemon.services.rules.running.items():
        for receiver in sorted(set(running.rule.given.notify) - receivers):
            yield f"the rule `{name}` notifies `{receiver}`, which the config file no longer has"
