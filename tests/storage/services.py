"""A daemon's parts with their data directory, in this process and without sockets."""

import contextlib

from sketchd.api.service import Service
from sketchd.app.config import load_config
from sketchd.app.persistence import persistence_of


@contextlib.asynccontextmanager
async def serving(path, *, config=None, **flags):
    service = Service(load_config(config, {"data_dir": str(path), "clock": "event"} | flags, {}))
    service.start_receivers()
    with persistence_of(service) as persistence:
        await persistence.recover()
        async with persistence.running():
            yield service
    await service.notifier.close()


async def post(service, lines, key=None):
    return await service.uploads.apply(lines.encode(), service.lines.fork(), "test", key)
