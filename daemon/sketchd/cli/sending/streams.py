"""The two changes that `send` makes to a stream itself."""

from urllib.parse import quote

from sketchd.client.transport import Transport
from sketchd.model.messages import Receipt, StreamInfo, StreamList
from sketchd.model.update_lines import LineWriter, encode_lines

_DEFAULT_KEY_BYTES = 15
_SETUP_LABEL = "sketchd_setup"


def create(transport: Transport, name: str, fields: list[str], key_bytes: int) -> None:
    """Unless it exists. Only an update creates a stream by the config file's rules, so one comes and goes."""
    if _find(transport, name) is None:
        update = encode_lines([LineWriter(name, [_SETUP_LABEL]).line("0", 0, label_values=["1"])])
        transport.deliver("/v1/updates", update, Receipt, "text/plain", fields=fields or None)
        # A change, even of nothing, makes the stream outlast its series.
        settings = transport.call("PATCH", _path(name), StreamInfo, json={}).settings
        transport.call("DELETE", _path(name), dict, label=f"{_SETUP_LABEL}=1")
        if settings.get("key_bytes", _DEFAULT_KEY_BYTES) == _DEFAULT_KEY_BYTES:
            transport.call("PATCH", _path(name), StreamInfo, json={"key_bytes": key_bytes})


def empty(transport: Transport, name: str) -> None:
    """It keeps its settings, and loses its history."""
    if stream := _find(transport, name):
        transport.call("DELETE", _path(name), dict)
        transport.call("PUT", _path(name), StreamInfo, json=stream.settings)


def _find(transport: Transport, name: str) -> StreamInfo | None:
    streams = transport.call("GET", "/v1/streams", StreamList).streams
    return next((stream for stream in streams if stream.name == name), None)


def _path(name: str) -> str:
    return f"/v1/streams/{quote(name, safe='', errors='backslashreplace')}"
