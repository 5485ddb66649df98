"""The bytes of a file or a pipe as they become available, inflated if they are gzip."""

import os
import select
import stat
import sys
import time
import zlib
from collections.abc import Iterator
from io import FileIO
from pathlib import Path

from sketchd.formats.inflating import GZIP_MAGIC, Inflater
from sketchd.formats.tables.text import peek
from sketchd.model.messages import SketchdError

CHUNK_BYTES = 1 << 18

# How long a pipe may take to fill a chunk. The first one waits longer, as the format is judged by it.
_FIRST_LINGER = 0.15
_LINGER = 0.02
_POLL = 0.05
_FINGERPRINT_BYTES = 256


class InputFile:
    def __init__(self, name: str, *, follow: bool = False) -> None:
        self._path = None if name == "-" else Path(name)
        self._follow = follow
        self.was_cut_off = False
        self.name = "stdin" if self._path is None else self._path.name
        self.read_bytes = CHUNK_BYTES
        self.position = 0
        self.size: int | None = None
        """Known for a regular file that is not followed."""

    def files(self) -> Iterator[Iterator[bytes]]:
        """The chunks of the file, then with `follow` those of each that takes its place.

        Chunks end in EOFError where compressed data is cut off.
        """
        while True:
            with self._open() as file:
                status = os.fstat(file.fileno())
                is_regular = stat.S_ISREG(status.st_mode)
                if is_regular and self._follow and self._path is not None:
                    yield self._inflated(self._followed(file, self._path))
                    continue
                self.size = status.st_size if is_regular else None
                yield self._inflated(self._read(file) if is_regular else self._piped(file))
                return

    def again(self) -> "InputFile | None":
        """A second reading of what the file holds now. A pipe has none."""
        return InputFile(str(self._path.absolute())) if self._path and self._path.is_file() else None

    def _open(self) -> FileIO:
        if self._path is None and sys.stdin is None:
            raise SketchdError("bad_argument", "standard input is closed")
        try:
            return FileIO(sys.stdin.fileno(), closefd=False) if self._path is None else FileIO(self._path)
        except OSError as error:
            raise SketchdError("bad_argument", f"cannot read {self._path}: {error.strerror}") from None

    def _read(self, file: FileIO) -> Iterator[bytes]:
        while chunk := file.read(self.read_bytes):
            self.position += len(chunk)
            yield chunk

    def _piped(self, file: FileIO) -> Iterator[bytes]:
        linger = _FIRST_LINGER
        while _is_ready(file, None) and (chunk := file.read(CHUNK_BYTES)):
            deadline = time.monotonic() + linger
            ended = False
            while not ended and len(chunk) < CHUNK_BYTES and _is_ready(file, deadline):
                more = file.read(CHUNK_BYTES - len(chunk))
                chunk += more
                ended = not more
            self.position += len(chunk)
            yield chunk
            if ended:  # A terminal reports its end only once.
                return
            linger = _LINGER

    def _followed(self, file: FileIO, path: Path) -> Iterator[bytes]:
        """Ends when the file was truncated, or replaced by one that is being written."""
        last_read = b""
        while True:
            replaced = _is_replaced(file, path)  # Asked before reading, so that its last lines are not lost.
            # Comparing content also finds a file that was truncated and has already grown again.
            if os.pread(file.fileno(), len(last_read), file.tell() - len(last_read)) != last_read:
                return
            if chunk := next(self._read(file), b""):
                last_read = (last_read + chunk)[-_FINGERPRINT_BYTES:]
                yield chunk
            elif replaced:
                return
            else:
                time.sleep(_POLL)

    def _inflated(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        head, chunks = peek(chunks)
        try:
            yield from _gunzip(chunks) if head.startswith(GZIP_MAGIC) else chunks
        except zlib.error as error:
            raise SketchdError("damaged_file", f"{self.name} is damaged gzip data ({error})") from None
        except EOFError:
            self.was_cut_off = True
            raise


def _is_ready(file: FileIO, deadline: float | None) -> bool:
    timeout = None if deadline is None else deadline - time.monotonic()
    return (timeout is None or timeout > 0) and bool(select.select([file], [], [], timeout)[0])


def _is_replaced(file: FileIO, path: Path) -> bool:
    try:
        now = path.stat()
    except FileNotFoundError:
        return False
    # A writer keeps to the old file until it is told to reopen, and the new one stays empty till then.
    return now.st_size > 0 and not os.path.samestat(now, os.fstat(file.fileno()))


def _gunzip(chunks: Iterator[bytes]) -> Iterator[bytes]:
    inflater = Inflater(CHUNK_BYTES)
    for data in chunks:
        yield from filter(None, inflater.feed(data))
    if not inflater.is_complete:
        raise EOFError
