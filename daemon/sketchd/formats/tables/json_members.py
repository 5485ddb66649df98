"""The cells of a JSON object. A nested member is named with dots, and an array's item by its index from 0."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from sketchd.formats.tables.rows import CellError, folded, is_position

MISSING = object()
_LISTED_DEPTH = 4


def find(node: Any, path: str) -> Any:
    """A member's own name may hold dots too, so each way to split the path is tried."""
    if isinstance(node, dict) and path in node:
        return node[path]
    if not isinstance(node, dict | list):
        return MISSING
    parts = path.split(".")
    for taken in range(1, len(parts) + 1):
        found = _child(node, ".".join(parts[:taken]))
        if found is not MISSING and taken < len(parts):
            found = find(found, ".".join(parts[taken:]))
        if found is not MISSING:
            return found
    return MISSING


def _child(node: dict[str, Any] | list[Any], name: str) -> Any:
    if isinstance(node, list):
        return node[int(name)] if is_position(name) and int(name) < len(node) else MISSING
    if name in node:
        return node[name]
    name = folded(name)
    return next((value for key, value in node.items() if folded(key) == name), MISSING)


def cell_of(path: str, value: Any) -> str:
    if isinstance(value, str):
        try:
            value.encode()
        except UnicodeEncodeError:
            raise CellError("bad_json", f"{path} holds half of a surrogate pair") from None
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if value is None or value is MISSING:
        return ""
    raise CellError("bad_row", f"{path} holds an object or an array; name a member inside it, with a dot")


def whole_of(members: dict[str, Any]) -> dict[str, str]:
    return {
        cell_of("a name", name): json.dumps(value, sort_keys=True)
        if isinstance(value, dict | list)
        else cell_of(name, value)
        for name, value in members.items()
        if value is not None
    }


def names_in(objects: Iterable[dict[str, Any]]) -> list[str]:
    names = dict.fromkeys(name for members in objects for name in _names(members, _LISTED_DEPTH))
    return sorted(names, key=lambda name: name.count("."))


def _names(document: dict[str, Any], depth: int) -> Iterator[str]:
    for name, value in document.items():
        if isinstance(value, dict) and value and depth > 1:
            yield from (f"{name}.{inner}" for inner in _names(value, depth - 1))
        else:
            yield name
