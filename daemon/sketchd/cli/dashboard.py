"""`sketchd dashboard`: the web dashboard, for a daemon that runs elsewhere."""

import os
import socket
from importlib.util import find_spec
from typing import Annotated

import typer

from sketchd.cli.options import Url
from sketchd.model.addresses import format_address, is_loopback
from sketchd.model.messages import SketchdError


def dashboard(
    port: Annotated[int, typer.Option(min=0, max=65535, metavar="N", help="0 picks a free one.")] = 8501,
    host: Annotated[
        str,
        typer.Option(
            "--host",
            metavar="HOST",
            help="Where to listen. Any but loopback needs SKETCHD_DASHBOARD_PASSWORD.",
        ),
    ] = "127.0.0.1",
    no_password: Annotated[
        bool,
        typer.Option("--no-password", help="Let anyone who can reach HOST read streams and change alerts."),
    ] = False,
    url: Url = None,
) -> None:
    """Serve the dashboard of a running daemon."""
    if find_spec("streamlit") is None:
        raise SketchdError("missing_extra", 'the dashboard needs an extra: pip install "sketchd[dashboard]"')
    from sketchd.client import Client
    from sketchd_dashboard.access import PASSWORD_VARIABLE, check_exposure

    password = os.environ.get(PASSWORD_VARIABLE) or None
    check_exposure(host, password, waived=no_password)
    with Client(url) as client, _listen(host, port) as listener:
        from sketchd_dashboard.server import serve

        address = format_address(host, listener.getsockname()[1])
        serve(
            client,
            listener,
            password=password,
            loopback_only=is_loopback(host) and not no_password,
            ready=lambda: print(f"Dashboard: http://{address}", flush=True),
        )


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise SketchdError(
            "cannot_listen", f"the dashboard cannot listen on {host}:{port}: {reason}"
        ) from None
