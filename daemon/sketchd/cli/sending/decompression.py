"""Unpacking gzip, zstd, xz and bzip2 data as it arrives, in steps of bounded size."""

import bz2
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from functools import partial

from sketchd.formats.inflating import GZIP_MAGIC, Inflater
from sketchd.formats.tables.text import peek
from sketchd.model.messages import SketchdError

Chunks = Iterator[bytes]

_MAGIC = re.compile(
    rb"(?P<gzip>%b)|(?P<zstd>\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18)|(?P<xz>\xfd7zXZ)"
    rb"|(?P<bzip2>BZh[1-9](?:1AY&SY|\x17rE8P))" % GZIP_MAGIC
)


def decompressed(chunks: Chunks, name: str, step: int) -> tuple[str | None, Chunks]:
    """The compression, if any, and chunks that end in EOFError where its data is cut off."""
    head, chunks = peek(chunks)
    kind = magic.lastgroup if (magic := _MAGIC.match(head)) else None

    def explained(unpacked: Chunks) -> Chunks:
        try:
            yield from filter(None, unpacked)
        except (zlib.error, lzma.LZMAError, OSError) as error:
            if getattr(error, "errno", None):  # Then it is the file that could not be read.
                raise
            raise SketchdError("damaged_file", f"{name} is damaged {kind} data ({error})") from None

    return kind, chunks if kind is None else explained(_UNPACKERS[kind](chunks, step))


def _gzip(chunks: Chunks, step: int) -> Chunks:
    inflater = Inflater(step)
    for data in chunks:
        yield from inflater.feed(data)
    if not inflater.is_complete:
        raise EOFError


def _streams(
    start: Callable[[], "bz2.BZ2Decompressor | lzma.LZMADecompressor | _ZstdFrame"], chunks: Chunks, step: int
) -> Chunks:
    """`lzma.open` and `bz2.open` would drop all that follows a damaged start of a stream, in silence."""
    stream = start()
    for data in chunks:
        while data or not (stream.eof or stream.needs_input):
            if not stream.eof:
                yield stream.decompress(data, step)
                data = stream.unused_data if stream.eof else b""
            elif data := data.lstrip(b"\0"):
                stream = start()
    if not stream.eof:
        raise EOFError


class _ZstdFrame:
    """zstandard's decompressor has no limit on a step's size, so it gets a little input at a time."""

    def __init__(self) -> None:
        import zstandard

        self._error = zstandard.ZstdError
        self._frame = zstandard.ZstdDecompressor(max_window_size=1 << 31).decompressobj()
        self._input = io.BytesIO()
        self.eof, self.needs_input, self.unused_data = False, True, b""

    def decompress(self, data: bytes, max_length: int) -> bytes:
        if data:
            self._input = io.BytesIO(data)
        output = bytearray()
        while len(output) < max_length and not self._frame.eof and (piece := self._input.read(256)):
            try:
                output += self._frame.decompress(piece)
            except self._error as error:
                raise OSError(error) from None
        self.eof, self.needs_input = self._frame.eof, len(output) < max_length
        if self.eof:
            self.unused_data = self._frame.unused_data + self._input.read()
        return bytes(output)


_UNPACKERS: dict[str, Callable[[Chunks, int], Chunks]] = {
    "gzip": _gzip,
    "zstd": partial(_streams, _ZstdFrame),
    "xz": partial(_streams, lzma.LZMADecompressor),
    "bzip2": partial(_streams, bz2.BZ2Decompressor),
}
