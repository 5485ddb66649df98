"""One JSON object a line. A nested member is named with dots, and an array's item by its index from 0."""

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from sketchd.formats.tables.linewise import LinewiseReader
from sketchd.formats.tables.rows import CellError, Dialect, folded, is_position, no_such_column
from sketchd.model.messages import SketchdError

_MISSING = object()
_LISTED_DEPTH = 4

# Numbers stay text, so that a key keeps its spelling. NaN is how some writers spell a missing value.
_decode = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None, strict=False).decode


def parse_object(line: str) -> dict[str, Any]:
    try:
        # An array with one object on each line has brackets and commas around them.
        document = _decode(line.strip().removeprefix("[").removesuffix("]").removesuffix(","))
    except json.JSONDecodeError as error:
        raise CellError("bad_json", f"the line is not JSON: {error.msg.removesuffix(' at')}") from None
    except RecursionError:
        raise CellError("bad_json", "the JSON is nested too deeply") from None
    if not isinstance(document, dict):
        raise CellError("bad_json", "the line is not a JSON object")
    return document


def objects_in(lines: Sequence[str]) -> Iterator[dict[str, Any]]:
    for line in lines:
        with suppress(CellError):
            yield parse_object(line)


class JsonLinesReader(LinewiseReader):
    def __init__(self, head: Sequence[str], wanted: Sequence[str], dialect: Dialect) -> None:
        objects = list(objects_in(head))
        if not objects:
            message = "no line holds a whole JSON object; `jq -c .` or `jq -c '.[]'` writes one on each"
            raise SketchdError("unknown_column", message)
        names = dict.fromkeys(name for document in objects[:100] for name in _names(document, _LISTED_DEPTH))
        self.columns = sorted(names, key=lambda name: name.count("."))
        self._paths = [_path_of(column, objects, self.columns) for column in wanted]

    def cells(self, line: str) -> list[str]:
        document = parse_object(line)
        return [_cell(path, _find(document, path)) for path in self._paths]

    def is_filler(self, line: str) -> bool:
        return line in ("[", "]") or super().is_filler(line)


def _path_of(column: str, objects: list[dict[str, Any]], names: Sequence[str]) -> str:
    if any(_find(document, column) is not _MISSING for document in objects):
        return column
    if is_position(column) and 1 <= int(column) <= len(objects[0]):
        return list(objects[0])[int(column) - 1]
    raise no_such_column(column, names)


def _find(node: Any, path: str) -> Any:
    """A member's own name may hold dots too, so each way to split the path is tried."""
    if isinstance(node, dict) and path in node:
        return node[path]
    if not isinstance(node, dict | list):
        return _MISSING
    parts = path.split(".")
    for taken in range(1, len(parts) + 1):
        found = _child(node, ".".join(parts[:taken]))
        if found is not _MISSING and taken < len(parts):
            found = _find(found, ".".join(parts[taken:]))
        if found is not _MISSING:
            return found
    return _MISSING


def _child(node: dict[str, Any] | list[Any], name: str) -> Any:
    if isinstance(node, list):
        return node[int(name)] if is_position(name) and int(name) < len(node) else _MISSING
    if name in node:
        return node[name]
    name = folded(name)
    return next((value for key, value in node.items() if folded(key) == name), _MISSING)


def _cell(path: str, value: Any) -> str:
    if isinstance(value, str):
        try:
            value.encode()
        except UnicodeEncodeError:
            raise CellError("bad_json", f"{path} holds half of a surrogate pair") from None
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if value is None or value is _MISSING:
        return ""
    raise CellError("bad_row", f"{path} holds an object or an array; name a member inside it, with a dot")


def _names(document: dict[str, Any], depth: int) -> Iterator[str]:
    for name, value in document.items():
        if isinstance(value, dict) and value and depth > 1:
            yield from (f"{name}.{inner}" for inner in _names(value, depth - 1))
        else:
            yield name
