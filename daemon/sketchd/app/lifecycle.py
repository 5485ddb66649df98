"""Starting the daemon, reloading it and stopping it."""

import asyncio
import contextlib
import dataclasses
import gc
import logging
import signal
import socket
from collections.abc import AsyncIterator, Callable

import uvloop
from aiohttp import web
from aiohttp.http import HttpProcessingError

from sketchd.api.http.endpoints import READY
from sketchd.api.http.routes import build_app
from sketchd.api.limits import reserve_descriptors
from sketchd.api.service import Service
from sketchd.app.config import Config
from sketchd.app.persistence import Persistence, persistence_of
from sketchd.app.timers import run_ticks, run_upkeep
from sketchd.app.warm_up import warmed_up
from sketchd.db.panes import methods
from sketchd.engine import Internals
from sketchd.formats.lines import BodyDecoder
from sketchd.ingest.sources.listeners import Listeners
from sketchd.ingest.sources.listeners.allowlist import Allowlist
from sketchd.ingest.sources.listeners.sockets import check_free, explaining_failure
from sketchd.model.addresses import format_address, parse_address
from sketchd.model.display import printable
from sketchd.model.durations import to_micros
from sketchd.model.messages import SketchdError
from sketchd.native.memory import keep_freed_blocks
from sketchd.storage.codec import rows, summaries

SHUTDOWN_SECONDS = 3.0
HANDSHAKE_SECONDS = 10.0
# The longest query, with every byte percent-encoded, must fit in a URL.
MAX_REQUEST_LINE = 1 << 16

logger = logging.getLogger(__name__)


def run_daemon(config: Config, reread: Callable[[], Config]) -> None:
    """Run until SIGINT or SIGTERM. SIGHUP reloads the certificate, and the rules from `reread`."""
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    # Until the daemon is ready there is nothing to save, and a compiler cannot be interrupted.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    keep_freed_blocks()
    service = Service(config)
    reserve_descriptors(config.limits.max_connections)
    with persistence_of(service) as persistence:
        uvloop.run(_run(service, persistence, reread))


async def _run(service: Service, persistence: Persistence | None, reread: Callable[[], Config]) -> None:
    loop = asyncio.get_running_loop()
    app = build_app(service)
    async with contextlib.AsyncExitStack() as stack:
        service.start_receivers()
        stack.push_async_callback(service.notifier.close)
        # Filled later, but left after every source of changes has closed.
        saving = await stack.enter_async_context(contextlib.AsyncExitStack())
        await stack.enter_async_context(_serving_http(service, app))
        _check_ports(service.config)
        async with warmed_up(_warm_up_steps(service, persistence)):
            if persistence:
                await persistence.recover()
                await asyncio.to_thread(_warm_up_stored_sketches, service)
        stack.callback(_listen(service).close)
        if persistence:
            await saving.enter_async_context(persistence.running())
        await saving.enter_async_context(service.cluster.running())
        # The compiler leaves many objects that live for good. Scanning them would pause the ticks.
        gc.collect()
        gc.freeze()
        service.budget.start()
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, stop.set)
        loop.add_signal_handler(signal.SIGHUP, _reload, service, reread)
        async with _running_timers(service):
            app[READY].set()
            _announce(service)
            await stop.wait()
        logger.info("stopping")


@contextlib.asynccontextmanager
async def _serving_http(service: Service, app: web.Application) -> AsyncIterator[None]:
    async def close_websockets(_: web.Application) -> None:
        await asyncio.gather(*(connection.close() for connection in service.connections))

    app.on_shutdown.append(close_websockets)
    runner = web.AppRunner(
        app,
        access_log=None,
        auto_decompress=False,
        max_line_size=MAX_REQUEST_LINE,
        shutdown_timeout=SHUTDOWN_SECONDS,
    )
    await runner.setup()
    assert runner.server is not None
    async with contextlib.AsyncExitStack() as stack:
        stack.push_async_callback(runner.cleanup)
        for address in service.config.listen.addresses("http"):
            server = await _bind_http(service, runner.server, address)
            stack.callback(server.close)
            service.listening["http"] = [format_address(*bound.getsockname()[:2]) for bound in server.sockets]
        yield


async def _bind_http(service: Service, handlers: web.Server, address: str) -> asyncio.Server:
    tls = service.access.tls
    with explaining_failure(f"HTTP {address}"):
        return await asyncio.get_running_loop().create_server(
            service.http_connections.guarding(handlers),
            *parse_address(address),
            backlog=1024,
            ssl=tls,
            ssl_handshake_timeout=HANDSHAKE_SECONDS if tls else None,
        )


@contextlib.asynccontextmanager
async def _running_timers(service: Service) -> AsyncIterator[None]:
    """A timer that fails stops the daemon: one that ran on without its alerts would look healthy."""
    async with asyncio.TaskGroup() as group:
        loops = [run_upkeep(service), service.recorder.run()]
        if service.engine.clock == "wall":
            loops.append(_tick(service))
        tasks = [group.create_task(loop) for loop in loops]
        yield
        for task in tasks:
            task.cancel()


async def _tick(service: Service) -> None:
    await service.cluster.caught_up()
    service.registry.schedule.restart(to_micros(service.now()))
    await run_ticks(service.registry.schedule)


def _check_ports(config: Config) -> None:
    """The listeners open after recovery and compiling, which is a long wait to hear that a port is taken."""
    kinds = {socket.SOCK_DGRAM: ("udp", "statsd", "flows"), socket.SOCK_STREAM: ("tcp", "statsd")}
    for kind, names in kinds.items():
        for name in names:
            for address in config.listen.addresses(name):
                if not address.startswith(("unix:", "unixgram:")):
                    check_free(address, kind)


def _listen(service: Service) -> Listeners:
    config = service.config
    allowlist = Allowlist(
        config.auth.networks(), config.limits.max_connections, service.denied, service.refused
    )
    listeners = Listeners(service.pipeline, service.lines, service.statsd, allowlist)
    binders: dict[str, Callable[[str], str]] = {
        "udp": listeners.udp,
        "tcp": listeners.tcp,
        "unix": listeners.unix,
        "statsd": listeners.statsd,
        "flows": lambda address: listeners.flows(address, service.packets.decode_flows),
    }
    try:
        for name, bind in binders.items():
            for address in config.listen.addresses(name):
                service.listening.setdefault(name, []).append(bind(address))
    except SketchdError:
        listeners.close()
        raise
    return listeners


def _warm_up_steps(service: Service, persistence: Persistence | None) -> list[Callable[[], None]]:
    steps = [service.engine.warm_up, lambda: BodyDecoder.warm_up(service.lines)]
    if service.config.listen.addresses("flows"):
        steps.append(service.packets.warm_up_flows)
    if service.config.listen.addresses("statsd"):
        steps.append(service.statsd.warm_up)
    if persistence or service.config.cluster.servers:
        steps += [rows.warm_up, summaries.warm_up]
    return steps


def _warm_up_stored_sketches(service: Service) -> None:
    """Recovered streams may list sketches that the config file does not."""
    registry = Internals(service.engine).registry
    methods.warm_up([*registry.rules.settings(), *(stream.settings for stream in registry.streams.values())])


def _announce(service: Service) -> None:
    places = [
        f"{name} {address}"
        for name, bound in service.listening.items()
        if name != "http"
        for address in bound
    ]
    scheme = "https" if service.access.tls else "http"
    if service.access.exposed and not service.access.tls:
        logger.warning("HTTP on %s is not encrypted; see `tls_cert`", service.access.exposed[0])
    http = "".join(f" at {scheme}://{address}" for address in service.listening.get("http", [])[:1])
    logger.info("sketchd is ready%s (%s)", http, ", ".join([*places, f"{service.engine.clock} clock"]))
    if service.config.receivers and not service.notifier.status():
        logger.info("no receiver is notified on the event clock without --notify")


def _reload(service: Service, reread: Callable[[], Config]) -> None:
    try:
        fresh = reread()
        service.access.reload_certificate()
        service.reload(fresh)
    except SketchdError as error:
        service.reload_error = error.message
        logger.error("the reload was refused, and the old rules go on: %s", printable(error.message))
        return
    service.reload_error = None
    logger.info(
        "reloaded: %d rules and %d receivers from the file", len(fresh.standing), len(fresh.receivers)
    )
    names = (field.name for field in dataclasses.fields(fresh))
    if changed := [name for name in names if getattr(fresh, name) != getattr(service.config, name)]:
        logger.warning("these changed settings wait for a restart: %s", ", ".join(changed))


def _is_our_fault(record: logging.LogRecord) -> bool:
    """A peer that does not speak HTTP has been told so; it is not worth a traceback in the log."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
