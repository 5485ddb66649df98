"""The bytes of a file or a pipe as they become available, unpacked if they are compressed."""

import os
import select
import stat
import sys
import tempfile
import time
from collections.abc import Iterator
from io import FileIO
from pathlib import Path
from typing import IO

from sketchd.cli.sending.decompression import decompressed
from sketchd.model.messages import SketchdError

CHUNK_BYTES = 1 << 18

# How long a pipe may take to fill a chunk. The first one waits longer, as the format is judged by it.
_FIRST_LINGER = 0.15
_LINGER = 0.02
_POLL = 0.05
_FINGERPRINT_BYTES = 256


class InputFile:
    def __init__(self, name: str, *, follow: bool = False, content: bytes | None = None) -> None:
        self._path = None if name == "-" else Path(name)
        self._content = content
        """All that a pipe held, if that was one chunk."""
        self.is_followed = follow
        self.compression: str | None = None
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
        if self._content is not None:
            yield self._inflated(iter([self._content]))
            return
        while True:
            with self._open() as file:
                status = os.fstat(file.fileno())
                is_regular = stat.S_ISREG(status.st_mode)
                if is_regular and self.is_followed and self._path is not None:
                    yield self._inflated(self._followed(file, self._path))
                    continue
                self.size = status.st_size if is_regular else None
                yield self._inflated(self._read(file) if is_regular and self._path else self._piped(file))
                return

    def again(self) -> "InputFile | None":
        """A second reading of what the file holds now. A pipe has none, unless it was short."""
        if self._content is not None:
            return InputFile(str(self._path or "-"), content=self._content)
        return None if self._path is None or self._is_a_pipe() else InputFile(str(self._path.absolute()))

    def seekable(self, chunks: Iterator[bytes]) -> IO[bytes]:
        """The file itself, or else a temporary one with its chunks."""
        if self.is_followed:
            raise SketchdError("bad_argument", f"{self.name} is a Parquet file, which cannot be followed")
        if self._path and not (self._is_a_pipe() or self.compression):
            return self._open()
        copy = tempfile.TemporaryFile()  # noqa: SIM115
        copy.writelines(chunks)
        return copy

    def _is_a_pipe(self) -> bool:
        path = self._path
        return path is None or (path.exists() and not (path.is_file() or path.is_dir()))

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
            if ended and not self.position:
                self._content = chunk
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
        self.compression, chunks = decompressed(chunks, self.name, CHUNK_BYTES)
        try:
            yield from chunks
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
