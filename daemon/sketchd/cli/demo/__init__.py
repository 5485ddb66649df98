"""`sketchd demo`."""

from typing import Annotated

import typer


def demo(
    port: Annotated[
        int, typer.Option(min=0, max=65535, metavar="N", help="The dashboard's port. 0 picks a free one.")
    ] = 8501,
    http: Annotated[str, typer.Option(metavar="HOST:PORT", help="The daemon's HTTP.")] = "127.0.0.1:7071",
    udp: Annotated[str, typer.Option(metavar="HOST:PORT", help="Its lines over UDP.")] = "127.0.0.1:7070",
    tcp: Annotated[str, typer.Option(metavar="HOST:PORT", help="Its lines over TCP.")] = "127.0.0.1:7070",
    data_dir: Annotated[
        str | None, typer.Option(metavar="DIR", help="Where to store. Without it, nothing outlasts the demo.")
    ] = None,
    cluster: Annotated[
        bool, typer.Option("--cluster", help="Share the traffic among three sites, and show their hub.")
    ] = False,
) -> None:
    """Run a daemon and the dashboard on made-up traffic."""
    from sketchd.cli.demo.show import run_demo

    run_demo(port, {"http": http, "udp": udp, "tcp": tcp}, data_dir, cluster)
