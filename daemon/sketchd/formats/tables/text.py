"""From the bytes of a text file to blocks of whole lines."""

import codecs
import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

from sketchd.formats.encoding import UTF_8, encoding_of, is_utf8
from sketchd.model.messages import Reject

MAX_LINE_BYTES = 1 << 20

_LINE_END = re.compile(rb"\r*\n|\r+(?=[^\r])")
_HEAD_BYTES = 16


class Block(NamedTuple):
    first: int
    """The number of its first line, from 1."""
    data: bytes
    """Lines that each end in LF."""
    encoding: str = UTF_8
    """What the file was found to be in, up to this block. UTF-16 and UTF-32 are converted in `data`."""
    is_piece: bool = False
    """Whether `data` is instead a part of a line that is too long or cut off. Only JSON has use for one."""
    rejects: tuple[Reject, ...] = ()
    """The last piece has the reject of its line."""

    @property
    def lines(self) -> list[bytes]:
        """Without their ends. One that came in pieces is empty."""
        return [b""] * len(self.rejects) if self.is_piece else self.data.split(b"\n")[:-1]

    @property
    def text(self) -> str:
        if self.encoding == UTF_8:
            return self.data.decode()
        # Logs and joined files mix encodings, and one odd line must not change the keys of the others.
        return "\n".join(
            line.decode("utf-8" if is_utf8(line) else self.encoding, "backslashreplace")
            for line in self.data.split(b"\n")
        )

    def numbered(self) -> list[tuple[int, str]]:
        lines = [""] * len(self.rejects) if self.is_piece else self.text.split("\n")[:-1]
        return list(enumerate(lines, self.first))


def blocks(chunks: Iterable[bytes], encoding: str | None = None) -> Iterator[Block]:
    """A block for each chunk that completes a line. `chunks` raises EOFError if the input was cut off."""
    cutter = _LineCutter()
    try:
        chunks, cutter.encoding = _converted(iter(chunks), encoding)
        for chunk in chunks:
            for start in range(0, len(chunk), MAX_LINE_BYTES):
                yield from cutter.feed(chunk[start : start + MAX_LINE_BYTES])
    except EOFError:
        yield from cutter.cut_off()
    else:
        yield from cutter.finish()


class _LineCutter:
    def __init__(self) -> None:
        self.encoding = UTF_8
        self._number = 1
        self._newline = b""
        self._rest = b""
        self._is_in_pieces = False

    def feed(self, chunk: bytes) -> Iterator[Block]:
        """No chunk is longer than a line may be, so only the first line that it completes can be too long."""
        data = self._rest + chunk
        if not self._newline and (b"\n" in data or b"\r" in data) and (found := _LINE_END.search(data)):
            self._newline = b"\n" if found[0].endswith(b"\n") else b"\r"
        newline = self._newline or b"\n"
        end = data.find(newline)
        if end < 0 and len(data) > MAX_LINE_BYTES:
            cut = data.rfind(b",") + 1 or len(data)  # A comma is inside no character and no number.
            self._is_in_pieces = True
            yield self._piece(data[:cut])
            data = data[cut:]
        elif end > MAX_LINE_BYTES or (end >= 0 and self._is_in_pieces):
            reason = f"the line is longer than {MAX_LINE_BYTES} bytes"
            yield self._last_piece(data[:end] + b"\n", "line_too_long", reason)
            data = data[end + 1 :]
        whole = data.rfind(newline) + 1
        self._rest = data[whole:]
        if whole:
            yield self._lines(data[:whole], newline)

    def finish(self) -> Iterator[Block]:
        self._rest = self._rest.removesuffix(b"\x1a")  # DOS tools end a file with Ctrl-Z.
        if self._rest or self._is_in_pieces:
            yield from self.feed(self._newline or b"\n")

    def cut_off(self) -> Iterator[Block]:
        if self._rest or self._is_in_pieces:
            whole_characters = self._rest.rstrip(bytes(range(0x80, 0x100)))
            yield self._last_piece(whole_characters, "truncated", "the file ends inside this line")

    def _lines(self, data: bytes, newline: bytes) -> Block:
        if newline == b"\n" and b"\r" in data:
            data = data.replace(b"\r\n", b"\n")
        if b"\r" in data:
            data = b"\n".join(line.strip(b"\r\n") for line in data.split(newline))
        block = self._block(data)
        self._number += data.count(b"\n")
        return block

    def _piece(self, data: bytes) -> Block:
        return self._block(data)._replace(is_piece=True)

    def _last_piece(self, data: bytes, code: str, reason: str) -> Block:
        block = self._piece(data)._replace(rejects=(Reject(line=self._number, code=code, reason=reason),))
        self._number += 1
        self._is_in_pieces = False
        return block

    def _block(self, data: bytes) -> Block:
        if not data.isascii():
            # Files that were joined have a mark in the middle.
            data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
            if self.encoding == UTF_8 and not is_utf8(data):
                self.encoding = encoding_of(data)
        return Block(self._number, data, self.encoding)


def peek(chunks: Iterator[bytes]) -> tuple[bytes, Iterator[bytes]]:
    """Enough of the start to tell its format and encoding by, and all the chunks again."""
    head = b""
    for chunk in chunks:
        head += chunk
        holds_a_line = b"\n" in head.lstrip() and b"\0" not in head  # A short line must not wait.
        if holds_a_line or len(head) >= _HEAD_BYTES:
            break
    return head, chain([head], chunks)


def _converted(chunks: Iterator[bytes], named: str | None) -> tuple[Iterator[bytes], str]:
    """The chunks with line ends of one byte, and the encoding that was found."""
    head, chunks = peek(chunks)
    # Only UTF-16 and UTF-32 have zeros in their text, and chardet wants their units whole.
    found = encoding_of(head[: max(_HEAD_BYTES, len(head) // 4 * 4)]) if b"\0" in head else UTF_8
    wide = found if found.startswith(("utf-16", "utf-32")) else None
    if named and (family := codecs.lookup(named).name) in ("utf-16", "utf-32"):
        named = wide or f"{family}-le"  # The name leaves the byte order open.
    if encoding := named or wide:
        chunks = (text.encode(errors="replace") for text in codecs.iterdecode(chunks, encoding, "replace"))
    return chunks, found if wide and not named else UTF_8
