"""Writing updates in the line protocol, so that any key arrives as the same bytes.

Bytes that are not UTF-8 travel inside `str` as surrogate escapes, until `encode_lines`.
"""

import json
import re
from collections.abc import Iterable, Sequence
from math import isfinite

_is_bare = re.compile(r'[^\x00-\x20",=\\\x7f]+').fullmatch
_quote = json.JSONEncoder(ensure_ascii=False).encode


class LineWriter:
    """Lines for one stream, with the same label names on each."""

    def __init__(self, stream: str, label_names: Sequence[str] = ()) -> None:
        self._stream = stream
        self._label_names = label_names
        # Only values can be quoted on a text line, and some first characters have other meanings.
        self._needs_json = stream.startswith(("{", "[", "#", "\ufeff")) or not all(
            map(_is_bare, (stream, *label_names))
        )

    def line(
        self,
        key: str,
        delta: float | None = None,
        p: float | None = None,
        t: float | None = None,
        group: str | None = None,
        label_values: Sequence[str] = (),
    ) -> str:
        if self._needs_json:
            labels = dict(zip(self._label_names, label_values, strict=True))
            fields: dict[str, object] = {"stream": self._stream, "key": key}
            for name, number in (("delta", delta), ("p", p), ("t", t)):
                # JSON has no NaN. No field takes -0.5, so the line gets that field's own reject.
                fields[name] = number if number is None or isfinite(number) else -0.5
            fields["group"] = group or None
            given = {name: value for name, value in fields.items() if value is not None}
            return _quote({**given, "labels": labels})
        line = self._stream
        if label_values:
            for name, value in zip(self._label_names, label_values, strict=True):
                if value:
                    line += f",{name}={_field(value)}"
        line += f" {_field(key)}"
        if delta is not None:
            line += f" {delta}"
        if p is not None:
            line += f" p={p}"
        if t is not None:
            line += f" t={t}"
        return f"{line} g={_field(group)}" if group else line


def encode_lines(lines: Iterable[str]) -> bytes:
    return "\n".join(lines).encode("utf-8", "surrogateescape")


def _field(text: str) -> str:
    return text if _is_bare(text) else _quote(text)
