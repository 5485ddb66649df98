"""A daemon's parts with their data directory, in this process and without sockets."""

import contextlib

from sketchd.app.config import load_config
from sketchd.app.daemon import Daemon, Overrides
from sketchd.app.persistence import directory_of, storing
from tests.engines import OpenEngine
from tests.storage.stores import NO_TIMED_SNAPSHOTS


class Served:
    """Has the attributes of a daemon's services."""

    def __init__(self, daemon):
        vars(self).update(daemon.services._asdict())
        self.daemon, self.pipeline, self.engine = (
            daemon,
            daemon.pipeline,
            OpenEngine(self.database, self.queries),
        )

    def decoder_of(self, kind):
        return next(source.decoder for source in self.daemon.sources if isinstance(source, kind))


@contextlib.asynccontextmanager
async def serving(path, *, config=None, overrides=None, **flags):
    loaded = load_config(config, {"data_dir": str(path), "clock": "event"} | flags, {})
    with directory_of(loaded) as directory:
        daemon = Daemon(loaded, directory, Overrides(storing=NO_TIMED_SNAPSHOTS, **overrides or {}))
        daemon.start_receivers()
        await daemon.services.store.recover()
        async with storing(daemon, daemon.services.store):
            yield Served(daemon)
    await daemon.notifier.close()


async def post(service, lines, key=None):
    return await service.uploads.apply(lines.encode(), service.lines.fork(), "test", key)
