"""From the bytes of a text file to blocks of whole lines."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from sketchd.model.messages import Reject

MAX_LINE_BYTES = 1 << 20

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark it begins with.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LINE_END = re.compile(rb"\r*\n|\r+(?=[^\r])")
# Latin-1 and Windows-1252 differ only here. Five of these bytes have no meaning in the latter.
_WINDOWS_1252 = {byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0xA0)}


class Block(NamedTuple):
    first: int
    """The number of its first line, from 1."""
    lines: list[bytes]
    """Without their ends. One that could not be read is empty here, and listed in `rejects`."""
    rejects: list[Reject]

    def numbered(self) -> list[tuple[int, str]]:
        return list(enumerate(map(_decode, self.lines), self.first))


def blocks(chunks: Iterable[bytes], encoding: str | None = None) -> Iterator[Block]:
    """A block for each chunk that completes a line. `chunks` raises EOFError if the input was cut off."""
    number, rest, newline = 1, b"", None
    try:
        for chunk in _in_utf8(iter(chunks), encoding):
            data = rest + chunk
            if newline is None and (end := _LINE_END.search(data)):
                newline = b"\n" if end[0].endswith(b"\n") else b"\r"
            *lines, rest = data.split(newline or b"\n")
            rest = rest[: MAX_LINE_BYTES + 1]  # Enough to know that it is too long.
            if lines:
                yield _block(number, lines, data)
                number += len(lines)
    except EOFError:
        if rest:
            cut = Reject(line=number, code="truncated", reason="the file ends inside this line")
            yield Block(number, [b""], [cut])
    else:
        if rest := rest.removesuffix(b"\x1a"):  # DOS tools end a file with Ctrl-Z.
            yield _block(number, [rest], rest)


def _block(first: int, lines: list[bytes], data: bytes) -> Block:
    """`data` holds the lines, and shows at a glance what needs looking for."""
    rejects = []
    if len(data) > MAX_LINE_BYTES:
        for index, line in enumerate(lines):
            if len(line) > MAX_LINE_BYTES:
                reason = f"the line is longer than {MAX_LINE_BYTES} bytes"
                rejects.append(Reject(line=first + index, code="line_too_long", reason=reason))
                lines[index] = b""
    if b"\r" in data:
        lines = [line.strip(b"\r\n") for line in lines]
    if codecs.BOM_UTF8 in data:  # Files that were joined have one in the middle.
        lines = [line.removeprefix(codecs.BOM_UTF8) for line in lines]
    return Block(first, lines, rejects)


def _decode(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("latin-1").translate(_WINDOWS_1252)


def peek(chunks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Enough of the start to hold a magic number, and all the chunks again."""
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= 4 or (head[:1].isalnum() and head.endswith(b"\n")):  # A short line must not wait.
            break
    return head, chain([head], chunks)


def _in_utf8(chunks: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
    head, chunks = peek(chunks)
    if encoding is None or codecs.lookup(encoding).name in ("utf-16", "utf-32"):
        encoding = _wide_encoding(head) or (encoding and f"{codecs.lookup(encoding).name}-le")
    if encoding is None:
        return chunks
    return (text.encode(errors="replace") for text in codecs.iterdecode(chunks, encoding, "replace"))


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = head[0:200:2], head[1:200:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) <= len(low) / 10:
            return encoding
    return None
