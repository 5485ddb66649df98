"""Starting the daemon, reloading it and stopping it."""

import asyncio
import contextlib
import dataclasses
import gc
import logging
import signal
import socket
from collections.abc import AsyncIterator, Callable
from functools import partial

import uvloop
from aiohttp import web
from aiohttp.http import HttpProcessingError

from sketchd.alerting.ticker import run_ticks
from sketchd.api.http.routes import build_app
from sketchd.app import hangups, systemd
from sketchd.app.config import Config
from sketchd.app.daemon import Daemon
from sketchd.app.descriptors import reserve_descriptors
from sketchd.app.persistence import directory_of, storing
from sketchd.app.warm_up import warmed_up
from sketchd.db.panes import methods
from sketchd.db.settings import StreamRules
from sketchd.engine import Engine
from sketchd.ingest.sources.listeners.settings import unix_address
from sketchd.ingest.sources.listeners.sockets import check_free, explaining_failure
from sketchd.model.addresses import format_address, parse_address
from sketchd.model.display import printable
from sketchd.model.messages import SketchdError
from sketchd.native.memory import keep_freed_blocks
from sketchd.storage.codec import rows, summaries
from sketchd.storage.history import warm_up as history
from sketchd.work.queue import Priority

SHUTDOWN_SECONDS = 3.0
HANDSHAKE_SECONDS = 10.0
_FOLLOW_SECONDS, _RATE_SECONDS = 20.0, 5.0
# The longest query, with every byte percent-encoded, must fit in a URL.
MAX_REQUEST_LINE = 1 << 16

logger = logging.getLogger(__name__)


def run_daemon(config: Config, reread: Callable[[], Config]) -> None:
    """Run until SIGINT or SIGTERM. SIGHUP reloads the certificate, and what it can of `reread`."""
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    # Until the daemon is ready there is nothing to save, and a compiler cannot be interrupted.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    hangups.hold()
    keep_freed_blocks()
    reserve_descriptors(config.limits.max_connections)
    with directory_of(config) as directory:
        uvloop.run(_run(Daemon(config, directory), reread))
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # The loop's handler has gone with it.


async def _run(daemon: Daemon, reread: Callable[[], Config]) -> None:
    loop, services = asyncio.get_running_loop(), daemon.services
    async with contextlib.AsyncExitStack() as stack:
        daemon.start_receivers()
        stack.push_async_callback(daemon.notifier.close)
        # Filled later, but left after every source of changes has closed.
        saving = await stack.enter_async_context(contextlib.AsyncExitStack())
        await stack.enter_async_context(serving_http(daemon))
        _check_ports(daemon.config)
        async with warmed_up(_warm_up_steps(daemon)):
            if services.store:
                await services.store.recover()
            await asyncio.to_thread(services.database.warm_up)  # Stored streams may list methods too.
        for source in daemon.sources:
            daemon.listening |= stack.enter_context(source.opened())
        if services.store:
            await saving.enter_async_context(storing(daemon, services.store))
        await saving.enter_async_context(services.cluster.running())
        # The compiler leaves many objects that live for good. Scanning them would pause the ticks.
        gc.collect()
        gc.freeze()
        services.database.budget.start((await services.work.run(services.database.totals)).bytes)
        stop, reloads = asyncio.Event(), asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, stop.set)
        loop.add_signal_handler(signal.SIGHUP, reloads.set)
        hangups.release()
        loops = [*(source.run(daemon.pipeline) for source in daemon.sources), _keep_following(daemon)]
        loops += [
            _keep_up(daemon),
            _keep_rates(daemon),
            _tick(daemon),
            _keep_reloading(daemon, reread, reloads),
        ]
        # A loop that fails stops the daemon: one that ran on without its alerts would look healthy.
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(each) for each in loops]
            daemon.port.ready.set()
            _announce(daemon)
            systemd.notify("READY=1")
            await stop.wait()
            systemd.notify("STOPPING=1")
            logger.info("stopping")
            for task in tasks:
                task.cancel()


@contextlib.asynccontextmanager
async def serving_http(daemon: Daemon) -> AsyncIterator[None]:
    runner = web.AppRunner(
        build_app(daemon.port),
        access_log=None,
        auto_decompress=False,
        max_line_size=MAX_REQUEST_LINE,
        shutdown_timeout=SHUTDOWN_SECONDS,
    )
    await runner.setup()
    assert runner.server is not None
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(runner.cleanup)
        for address in daemon.config.listen.addresses("http"):
            server = await _bind_http(daemon, runner.server, address)
            stack.callback(server.close)
            daemon.listening["http"] = [format_address(*bound.getsockname()[:2]) for bound in server.sockets]
        yield


async def _bind_http(daemon: Daemon, handlers: web.Server, address: str) -> asyncio.Server:
    tls = daemon.port.access.tls
    with explaining_failure(f"HTTP {address}"):
        return await asyncio.get_running_loop().create_server(
            daemon.port.connections.guarding(handlers),
            *parse_address(address),
            backlog=1024,
            ssl=tls,
            ssl_handshake_timeout=HANDSHAKE_SECONDS if tls else None,
        )


async def _keep_up(daemon: Daemon) -> None:
    while True:
        daemon.keep_up()
        await asyncio.sleep(1)


async def _keep_following(daemon: Daemon) -> None:
    while True:
        await daemon.services.cluster.make_history()
        await asyncio.sleep(_FOLLOW_SECONDS)


async def _keep_rates(daemon: Daemon) -> None:
    while True:
        await daemon.services.work.run(daemon.services.rates.sample, Priority.BACKGROUND)
        await asyncio.sleep(_RATE_SECONDS)


async def _tick(daemon: Daemon) -> None:
    """On the event clock, the pipeline runs the ticks."""
    if daemon.config.general.clock == "wall":
        stalled = partial(daemon.services.database.note_absence, "the daemon stood still")
        await run_ticks(daemon.schedule, daemon.services.work, daemon.wall.now, stalled)


def _check_ports(config: Config) -> None:
    """The listeners open after recovery and compiling, which is a long wait to hear that a port is taken."""
    kinds = {socket.SOCK_DGRAM: ("udp", "statsd", "flows"), socket.SOCK_STREAM: ("tcp", "statsd")}
    for kind, names in kinds.items():
        for name in names:
            for address in config.listen.addresses(name):
                if not unix_address(address):
                    check_free(address, kind)


def _warm_up_steps(daemon: Daemon) -> list[Callable[[], None]]:
    steps = [
        Engine().warm_up,
        *(source.warm_up for source in daemon.sources),
        daemon.services.database.warm_up,
    ]
    if daemon.services.store or daemon.config.cluster.servers:
        steps += [rows.warm_up, summaries.warm_up]
    return [*steps, history.warm_up] if daemon.services.store else steps


def _announce(daemon: Daemon) -> None:
    places = [
        f"{name} {address}" for name, bound in daemon.listening.items() if name != "http" for address in bound
    ]
    scheme = "https" if daemon.port.access.tls else "http"
    if daemon.port.access.exposed and not daemon.port.access.tls:
        logger.warning("HTTP on %s is not encrypted; see `tls_cert`", daemon.port.access.exposed[0])
    http = "".join(f" at {scheme}://{address}" for address in daemon.listening.get("http", [])[:1])
    logger.info("sketchd is ready%s (%s)", http, ", ".join([*places, f"{daemon.config.general.clock} clock"]))
    if daemon.config.receivers and not daemon.notifier.status():
        logger.info("no receiver is notified on the event clock without --notify")


async def _keep_reloading(daemon: Daemon, reread: Callable[[], Config], wanted: asyncio.Event) -> None:
    while await wanted.wait():
        wanted.clear()
        with systemd.reloading():
            await _reload(daemon, reread)


async def _reload(daemon: Daemon, reread: Callable[[], Config]) -> None:
    try:
        fresh = reread()
        daemon.port.access.reload_certificate()
        await asyncio.to_thread(methods.warm_up, StreamRules(fresh.streams).settings())
        await daemon.services.work.run(lambda: _take_up(daemon, fresh))
    except SketchdError as error:
        daemon.reload_error = error.message
        logger.error("the reload was refused, and the old config goes on: %s", printable(error.message))
        return
    daemon.reload_error = None
    logger.info(
        "reloaded: %d rules and %d receivers from the file", len(fresh.standing), len(fresh.receivers)
    )
    names = (field.name for field in dataclasses.fields(fresh))
    if changed := [name for name in names if getattr(fresh, name) != getattr(daemon.config, name)]:
        logger.warning(
            "these changed settings wait for a restart: %s",
            ", ".join(changed).replace("followed", "[[sources]]"),
        )


def _take_up(daemon: Daemon, fresh: Config) -> None:
    for warning in daemon.load(fresh):
        logger.warning("%s", printable(warning))
    daemon.start_receivers()  # In the same turn, so that no event of a new rule misses its receiver.


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A peer that does not speak HTTP has been told so; it is not worth a traceback in the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
