"""Ties a daemon to its data directory."""

import contextlib
import logging
import time
from collections.abc import AsyncIterator, Iterator

from sketchd.app.config import Config
from sketchd.app.daemon import Daemon
from sketchd.model.display import printable
from sketchd.model.durations import to_seconds
from sketchd.storage.directory import Directory
from sketchd.storage.store import Store

_CLOCK_SLACK_SECONDS = 60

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
    async with store.running():
        if store.had_state and daemon.config.general.clock == "wall":
            for rule in daemon.services.rules.running.values():
                rule.hold_from(daemon.now())
        daemon.notifier.wake()
        store.warnings += _oddities(daemon)
        for warning in store.warnings:
            logger.warning("%s", printable(warning))
        yield
        await daemon.notifier.close()  # Before the last commit, so that what it sends is not sent again.
    logger.info("saved")


def _oddities(daemon: Daemon) -> Iterator[str]:
    database, receivers = daemon.services.database, {receiver.name for receiver in daemon.config.receivers}
    for name, running in daemon.services.rules.running.items():
        for receiver in sorted(set(running.rule.given.notify) - receivers):
            yield f"the rule `{name}` notifies `{receiver}`, which the config file no longer has"
    ahead = to_seconds(database.now) - time.time()
    if database.clock == "wall" and ahead > _CLOCK_SLACK_SECONDS:
        yield f"the stored time is {ahead:.0f} s ahead of the system's, so windows stand still until then"
