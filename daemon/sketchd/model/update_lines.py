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
    """Lines for one stream, with the same names of labels and fields on each."""

    def __init__(self, stream: str, label_names: Sequence[str] = (), field_names: Sequence[str] = ()) -> None:
        self._stream = stream
        self._label_names, self._field_names = label_names, field_names
        # Only values can be quoted on a text line, and some first characters have other meanings.
        self.needs_json = (
            stream.startswith(("{", "[", "#", "\ufeff"))
            or not all(map(_is_bare, (stream, *label_names, *field_names)))
            or not {"p", "t", "g"}.isdisjoint(field_names)
        )

    def line(
        self,
        key: str,
        delta: float | None = None,
        p: float | None = None,
        t: float | None = None,
        group: str | None = None,
        label_values: Sequence[str] = (),
        field_values: Sequence[str] = (),
    ) -> str:
        if self.needs_json:
            labels = dict(zip(self._label_names, label_values, strict=True))
            members: dict[str, object] = {"stream": self._stream, "key": key}
            for name, number in (("delta", delta), ("p", p), ("t", t)):
                # JSON has no NaN. No member takes -0.5, so the line gets that member's own reject.
                members[name] = number if number is None or isfinite(number) else -0.5
            members["group"] = group or None
            members["fields"] = dict(zip(self._field_names, field_values, strict=True)) or None
            given = {name: value for name, value in members.items() if value is not None}
            return _quote({**given, "labels": labels})
        line = self._stream
        if label_values:
            for name, value in zip(self._label_names, label_values, strict=True):
                if value:
                    line += f",{name}={word(value)}"
        line += f" {word(key)}"
        if delta is not None:
            line += f" {delta}"
        if p is not None:
            line += f" p={p}"
        if t is not None:
            line += f" t={t}"
        if field_values:
            for name, value in zip(self._field_names, field_values, strict=True):
                line += f" {name}={value and word(value)}"
        return f"{line} g={word(group)}" if group else line


def encode_lines(lines: Iterable[str]) -> bytes:
    return "\n".join(lines).encode("utf-8", "surrogateescape")


def word(text: str) -> str:
    return text if _is_bare(text) else _quote(text)
