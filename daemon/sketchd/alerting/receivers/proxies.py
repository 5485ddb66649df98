"""Which proxy a post goes through. aiohttp's `trust_env` would also send passwords from ~/.netrc."""

import contextlib
from ipaddress import ip_address, ip_network
from urllib.parse import urlsplit
from urllib.request import getproxies_environment, proxy_bypass_environment  # type: ignore[attr-defined]

from sketchd.model.addresses import is_loopback, is_url
from sketchd.model.messages import SketchdError


def proxy_for(url: str) -> str | None:
    parts, proxies = urlsplit(url), getproxies_environment()
    host, proxy = (parts.hostname or "").removesuffix("."), proxies.get(parts.scheme)
    if not proxy or _is_this_machine(host) or _is_exempt(host, parts.port, proxies.get("no", "")):
        return None
    proxy = proxy if "://" in proxy else f"http://{proxy}"
    if not is_url(proxy, ("http", "https")):
        # It may hold a password, so the message does not repeat it.
        raise SketchdError("bad_config", f"{parts.scheme.upper()}_PROXY must look like http://HOST:PORT")
    return proxy


def _is_this_machine(host: str) -> bool:
    return is_loopback(host) or host.endswith(".localhost") or host in ("0.0.0.0", "::")


def _is_exempt(host: str, port: int | None, no_proxy: str) -> bool:
    for entry in no_proxy.split(","):  # urllib knows names, and no networks.
        with contextlib.suppress(ValueError):
            if ip_address(host) in ip_network(entry.strip(), strict=False):
                return True
    return bool(proxy_bypass_environment(f"{host}:{port}" if port else host, {"no": no_proxy}))
