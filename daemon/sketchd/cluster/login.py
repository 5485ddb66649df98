"""How a daemon and its broker prove to each other who they are: passwords, files of credentials and TLS."""

import re
import ssl
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from sketchd.cluster.settings import ClusterSettings, split_login
from sketchd.model.messages import SketchdError

_OLDEST_CLIENT = [2, 17]


class Login:
    def __init__(self, settings: ClusterSettings) -> None:
        _check_client()
        self._decodes = True
        self.options = self._servers(settings) | _files(settings)
        """For the client's `connect`."""

    def refused(self) -> None:
        """A `%41` may be an escape or part of the password, so attempts take turns."""
        self._decodes = not self._decodes

    def _servers(self, settings: ClusterSettings) -> dict[str, Any]:
        """The client decodes no escape in a URL, and takes just one login apart from the URLs."""
        urls, (login, *others) = zip(*map(split_login, settings.servers), strict=True)
        if not login or any(other != login for other in others):
            return {"servers": settings.servers}
        user, colon, password = login.partition(":")
        secrets = {"user": user, "password": password} if colon else {"token": login}
        return {"servers": list(urls)} | {name: partial(self._spell, text) for name, text in secrets.items()}

    def _spell(self, text: str) -> str:
        return unquote(text) if self._decodes else text


def _check_client() -> None:
    """pip holds to an extra's lower bound only when an upgrade names the extra."""
    installed = version("nats-py")
    if [*map(int, re.findall(r"\d+", installed))] < _OLDEST_CLIENT:
        raise SketchdError(
            "missing_extra",
            f"nats-py {installed} may send a password in clear even to tls://; "
            'run pip install --upgrade "sketchd[cluster]"',
        )


def _files(settings: ClusterSettings) -> dict[str, Any]:
    options: dict[str, Any] = {}
    key = "nats_credentials"
    try:
        if settings.nats_credentials:
            if b"NKEY SEED" not in Path(settings.nats_credentials).read_bytes():
                raise ValueError("it is not a NATS .creds file")
            options["user_credentials"] = settings.nats_credentials
        if settings.nats_ca or settings.nats_cert:
            key = "nats_ca"
            options["tls"] = context = ssl.create_default_context(cafile=settings.nats_ca)
            if settings.nats_cert:
                key = "nats_cert"
                context.load_cert_chain(settings.nats_cert, settings.nats_key, password="")
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise SketchdError("bad_config", f"`{key}`: cannot use {getattr(settings, key)}: {cause}") from None
    return options
