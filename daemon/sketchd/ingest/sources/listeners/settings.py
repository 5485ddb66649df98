"""The `[listen]` table of the config file."""

import msgspec

from sketchd.model.addresses import parse_address
from sketchd.model.messages import SketchdError
from sketchd.model.validation import keys_of

OFF = "off"


class Listen(msgspec.Struct, frozen=True, kw_only=True):
    http: str = "127.0.0.1:7071"
    udp: str = "127.0.0.1:7070"
    tcp: str = "127.0.0.1:7070"
    unix: str = OFF
    statsd: str | tuple[str, ...] = OFF
    flows: str = OFF

    def __post_init__(self) -> None:
        for name in keys_of(Listen):
            for address in self.addresses(name):
                is_path = name == "unix" or (name == "statsd" and address.startswith(("unix:", "unixgram:")))
                try:
                    if not is_path:
                        parse_address(address)
                    elif address in ("", "unix:", "unixgram:"):
                        raise ValueError("the socket's path is empty")
                except (ValueError, SketchdError) as error:
                    raise ValueError(f"`{name}`: {error}") from None

    def addresses(self, name: str) -> list[str]:
        """Where one listener is to bind; none if it is off."""
        given = getattr(self, name)
        return [address for address in ([given] if isinstance(given, str) else given) if address != OFF]
