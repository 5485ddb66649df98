"""The dashboard's process: Streamlit behind the gate, and the feed's thread."""

import signal
import socket
import threading
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial

import streamlit as st
import uvicorn
from starlette.routing import Route
from streamlit.web.bootstrap import load_config_options

from sketchd import Client
from sketchd_dashboard import app
from sketchd_dashboard.access import Gate
from sketchd_dashboard.export import download
from sketchd_dashboard.feed import Feed

_OPTIONS = {
    "browser.gatherUsageStats": False,
    "server.headless": True,
    "server.fileWatcherType": "none",
    "server.enableAgentApi": False,
    "global.developmentMode": False,
    "logger.level": "warning",
    "client.toolbarMode": "viewer",
    "client.showErrorDetails": "none",
    "client.showErrorLinks": False,
    # A full collection after each refresh of each tab would cost more than the refresh.
    "runner.postScriptGC": False,
    # A refresh is never the same twice, so the browser need not keep it.
    "global.minCachedMessageSize": 1e12,
    "theme.baseFontSize": 15,
    "theme.paddingTop": "0.5rem",
    "theme.light.primaryColor": "#1663b3",
    "theme.dark.primaryColor": "#2b7fd4",
}
_SHUTDOWN_SECONDS = 2


def serve(
    client: Client,
    listener: socket.socket,
    *,
    password: str | None,
    loopback_only: bool,
    ready: Callable[[], None],
) -> None:
    """Serve on a socket that is already listening, until SIGINT or SIGTERM."""
    host, port = listener.getsockname()[:2]
    load_config_options(_OPTIONS | {"server.address": host, "server.port": port})
    feed = Feed(client)

    @asynccontextmanager
    async def lifespan(_: object) -> AsyncIterator[None]:
        stop = threading.Event()
        threading.Thread(target=feed.run, args=(stop,), name="feed", daemon=True).start()
        ready()
        yield
        stop.set()

    routes = [Route(f"/{name}.csv", partial(download, feed)) for name in ("rows", "chart")]
    pages = st.App(partial(app.draw, feed), lifespan=lifespan, routes=routes)
    gate = Gate(pages, password=password, loopback_only=loopback_only)
    config = uvicorn.Config(
        gate,
        log_level="warning",
        ws_per_message_deflate=not loopback_only,
        timeout_graceful_shutdown=_SHUTDOWN_SECONDS,
    )
    # Once it has shut down, uvicorn raises the signal again. Both then mean a clean exit.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        uvicorn.Server(config).run([listener])
