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
    lines: list[bytes]
    """Without their ends. One that could not be read is empty here, and listed in `rejects`."""
    rejects: list[Reject]
    encoding: str = UTF_8
    """What the file was found to be in, up to this block. UTF-16 and UTF-32 are converted in `lines`."""

    def numbered(self) -> list[tuple[int, str]]:
        decode = bytes.decode if self.encoding == UTF_8 else self._decode
        return list(enumerate(map(decode, self.lines), self.first))

    def _decode(self, line: bytes) -> str:
        # Logs and joined files mix encodings, and one odd line must not change the keys of the others.
        return line.decode("utf-8" if is_utf8(line) else self.encoding, "backslashreplace")


def blocks(chunks: Iterable[bytes], encoding: str | None = None) -> Iterator[Block]:
    """A block for each chunk that completes a line. `chunks` raises EOFError if the input was cut off."""
    number, rest, newline = 1, b"", None
    try:
        chunks, encoding = _converted(iter(chunks), encoding)
        for chunk in chunks:
            data = rest + chunk
            if newline is None and (end := _LINE_END.search(data)):
                newline = b"\n" if end[0].endswith(b"\n") else b"\r"
            *lines, rest = data.split(newline or b"\n")
            rest = rest[: MAX_LINE_BYTES + 1]  # Enough to know that it is too long.
            if lines:
                yield (block := _block(number, lines, data, encoding))
                number, encoding = number + len(lines), block.encoding
    except EOFError:
        if rest:
            cut = Reject(line=number, code="truncated", reason="the file ends inside this line")
            yield Block(number, [b""], [cut])
    else:
        if rest := rest.removesuffix(b"\x1a"):  # DOS tools end a file with Ctrl-Z.
            yield _block(number, [rest], rest, encoding)


def _block(first: int, lines: list[bytes], data: bytes, encoding: str) -> Block:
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
    # `data` may end inside a character, so only the lines can prove that it is not UTF-8.
    if encoding == UTF_8 and not is_utf8(data) and not is_utf8(text := b"\n".join(lines)):
        encoding = encoding_of(text)
    return Block(first, lines, rejects, encoding)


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
