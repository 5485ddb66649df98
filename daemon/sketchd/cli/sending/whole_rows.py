"""What `--key '*'` needs: the digests of rows, and a stream that keeps the text of such long keys."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from urllib.parse import quote

import pyarrow as pa

from sketchd.client.transport import Transport
from sketchd.formats.row_keys import WHOLE_ROW_KEY_BYTES, whole_rows
from sketchd.formats.tables.rows import Item, TableRow, rows_in
from sketchd.model.messages import Receipt, SketchdError, StreamInfo
from sketchd.model.update_lines import LineWriter, encode_lines

_DEFAULT_KEY_BYTES = 15
_SETUP_LABEL = "sketchd_setup"


def add_digests(items: Iterable[Item]) -> None:
    """Gives each row one more cell: `#` and its digest."""
    alike: defaultdict[tuple[str, ...], list[TableRow]] = defaultdict(list)
    for item in items:
        for row in rows_in(item):
            alike[tuple(row.whole or ())].append(row)
    for names, rows in alike.items():
        # A row of nothing but NULL still needs a column.
        columns = {
            name: pa.array([(row.whole or {}).get(name) for row in rows], pa.string())
            for name in names or [""]
        }
        for row, digest in zip(rows, whole_rows(columns, []).to_pylist(), strict=True):
            row.cells.append(digest)


def create_stream(transport: Transport, name: str, fields: list[str], note: Callable[[str], None]) -> None:
    """Unless it exists. Only an update creates a stream by the config file's rules, so one comes and goes."""
    path = f"/v1/streams/{quote(name, safe='', errors='backslashreplace')}"
    try:
        try:
            transport.call("PATCH", path, StreamInfo, json={})
            return
        except SketchdError as error:
            if error.code != "unknown_stream":
                raise
        update = encode_lines([LineWriter(name, [_SETUP_LABEL]).line("0", 0, label_values=["1"])])
        transport.deliver("/v1/updates", update, Receipt, "text/plain", fields=fields or None)
        transport.call("DELETE", path, dict, label=f"{_SETUP_LABEL}=1")
        if (
            transport.call("PATCH", path, StreamInfo, json={}).settings.get("key_bytes", _DEFAULT_KEY_BYTES)
            == _DEFAULT_KEY_BYTES
        ):
            transport.call("PATCH", path, StreamInfo, json={"key_bytes": WHOLE_ROW_KEY_BYTES})
    except SketchdError as error:
        remedy = f"to have its rows named, give it `key_bytes = {WHOLE_ROW_KEY_BYTES}` in [[streams]]"
        note(f"`key_bytes` of {name} was left as it is ({error.message}); {remedy}")
