"""`sketchd serve` and `sketchd check`."""

import os
from pathlib import Path
from typing import Annotated, Any

import typer

from sketchd.app.variables import unknown_variables
from sketchd.cli.options import warn_of_variables
from sketchd.model.messages import SketchdError


def _address(what: str, default: str) -> Any:
    return typer.Option(metavar="HOST:PORT|off", help=f"{what} Default: {default}.")


def serve(
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", envvar="SKETCHD_CONFIG", help="A TOML config file.")
    ] = None,
    data_dir: Annotated[
        str | None,
        typer.Option(
            metavar="DIR", help="Where to store. Default on the wall clock: the user's data folder."
        ),
    ] = None,
    http: Annotated[str | None, _address("HTTP and the WebSocket.", "127.0.0.1:7071")] = None,
    udp: Annotated[str | None, _address("Update lines over UDP.", "127.0.0.1:7070")] = None,
    tcp: Annotated[str | None, _address("Update lines over TCP.", "127.0.0.1:7070")] = None,
    unix: Annotated[str | None, typer.Option(metavar="PATH", help="Update lines on a Unix socket.")] = None,
    statsd: Annotated[
        list[str] | None,
        _address("StatsD; repeats, and also takes unixstream:PATH and unixgram:PATH.", "off"),
    ] = None,
    flows: Annotated[str | None, _address("NetFlow, IPFIX and sFlow.", "off")] = None,
    socket_mode: Annotated[
        str | None, typer.Option(metavar="MODE", help="Of Unix sockets, such as 0660. Default: by the umask.")
    ] = None,
    seed: Annotated[
        int | None,
        typer.Option(metavar="N", help="The hash seed. Keep it private if senders may be hostile."),
    ] = None,
    clock: Annotated[
        str | None, typer.Option(metavar="wall|event", help="With event, now is the latest t= seen.")
    ] = None,
    notify: Annotated[
        bool, typer.Option("--notify", help="Notify receivers on the event clock too.")
    ] = False,
    no_persist: Annotated[
        bool, typer.Option("--no-persist", envvar="SKETCHD_NO_PERSIST", help="Store nothing on disk.")
    ] = False,
    nats: Annotated[
        str | None, typer.Option(metavar="URL[,URL]", help="The NATS servers that join the sites.")
    ] = None,
    site: Annotated[str | None, typer.Option(metavar="NAME", help="Publish under this name.")] = None,
    hub: Annotated[
        bool, typer.Option("--hub", help="Hold every site's series, with a `site` label.")
    ] = False,
    no_auth: Annotated[
        bool, typer.Option("--no-auth", help="Allow HTTP beyond loopback without a token.")
    ] = False,
    log_format: Annotated[str | None, typer.Option(metavar="plain|json", help="Default: plain.")] = None,
) -> None:
    """Run the daemon. SIGHUP reloads its rules and receivers."""
    from sketchd.app.config import load_config

    flags = {"http": http, "udp": udp, "tcp": tcp, "unix": unix, "statsd": statsd or None, "flows": flows}
    settings = flags | {"seed": seed, "clock": clock, "notify": notify or None}
    settings |= {"data_dir": data_dir, "persist": False if no_persist else None}
    settings |= {"no_auth": no_auth or None, "log_format": log_format, "socket_mode": socket_mode}
    settings |= {"nats": nats, "site": site, "hub": hub or None}
    try:
        loaded = load_config(config, settings, os.environ)
    except SketchdError:
        warn_of_variables()  # One of them may be the cause.
        raise

    import logging

    from sketchd.app.lifecycle import run_daemon
    from sketchd.app.logs import start_logging

    start_logging(loaded.general.log_format)
    for warning in unknown_variables(os.environ):
        logging.getLogger(__name__).warning("%s", warning)
    run_daemon(loaded, lambda: load_config(config, settings, os.environ))


def check(file: Annotated[Path, typer.Argument(help="A TOML config file.")]) -> None:
    """Check a config file, with its rules, as `serve` would at its start."""
    # The rules are tried on empty streams, which takes far less time than compiling the kernels.
    os.environ["NUMBA_DISABLE_JIT"] = "1"
    warn_of_variables()  # Only now, since it may load numba.

    from sketchd.app.config import load_config
    from sketchd.formats.mappings import DEFAULT_MAPPINGS
    from sketchd.model.display import printable

    config = load_config(
        file, {}, {name: text for name, text in os.environ.items() if name.endswith("_TOKEN")}
    )

    from sketchd.app.daemon import Daemon

    Daemon(config)
    counts = {table: len(getattr(config, table)) for table in ("standing", "streams", "receivers")}
    counts["mappings"] = 0 if config.mappings is DEFAULT_MAPPINGS else len(config.mappings)
    if config.followed:
        counts["mappings"] += sum(len(one.mappings) for one in config.followed)
        counts["sources"] = len(config.followed)
    listed = ", ".join(f"{count} [[{table}]]" for table, count in counts.items())
    print(f"{printable(str(file))} is valid: {listed}")
