"""Who may use the listeners that carry no token, and how many at once."""

import functools
import ipaddress
import math
from collections import Counter
from collections.abc import Sequence

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_REMEMBERED_HOSTS = 4096


class Allowlist:
    """By default it is open to all. It counts whom it turns away in `denied` and `refused`."""

    def __init__(
        self,
        networks: Sequence[Network] | None = None,
        max_connections: float = math.inf,
        denied: Counter[str] | None = None,
        refused: Counter[str] | None = None,
    ) -> None:
        self.checks_senders = networks is not None
        self.open_connections = 0
        """Over all sources."""
        self._networks = networks or ()
        self._max_connections = max_connections
        self._denied = Counter[str]() if denied is None else denied
        self._refused = Counter[str]() if refused is None else refused
        self._is_listed = functools.lru_cache(_REMEMBERED_HOSTS)(self._look_up)

    def admits(self, sender: object) -> bool:
        """`sender` is what a socket reports. Who may use a Unix socket is up to its file's permissions."""
        if not self.checks_senders or not isinstance(sender, tuple) or self._is_listed(sender[0]):
            return True
        self._denied["network"] += 1
        return False

    def objection(self, sender: object) -> str | None:
        """Why a new connection is turned away."""
        if not self.admits(sender):
            return "this address is not in `allow_networks`"
        if self.open_connections >= self._max_connections:
            self._refused["max_connections"] += 1
            return f"there are {self.open_connections} connections, the limit `max_connections`"
        return None

    def _look_up(self, host: str) -> bool:
        address = ipaddress.ip_address(host)
        address = getattr(address, "ipv4_mapped", None) or address
        return any(address in network for network in self._networks)
