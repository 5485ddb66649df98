"""`status/buildinfo`, by which Grafana tells what kind of server it has."""

import msgspec

from sketchd import __version__
from sketchd.api.operations.requests import Nothing
from sketchd.api.prometheus.envelopes import Success
from sketchd.api.services import Services


class BuildInfo(msgspec.Struct, rename="camel"):
    """With `features`, Grafana would take the daemon for Mimir, and try to edit its rules."""

    version: str
    revision: str = ""
    branch: str = ""
    build_user: str = ""
    build_date: str = ""
    go_version: str = ""


def info(_services: Services, _: Nothing) -> Success[BuildInfo]:
    return Success(BuildInfo(__version__))
