"""A backup is a tar file, written and read in one pass and a piece at a time.

    backup.json     what it is a backup of
    ...             the files of a data directory
    SHA256SUMS      of all before it, as `sha256sum` writes them

It is read header by header, since `tarfile.open` takes a file that is cut between two members for a whole
one, and reads extended headers of any size into memory.
"""

import contextlib
import hashlib
import re
import tarfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Annotated, Literal, NamedTuple

import msgspec

from sketchd.model.messages import SketchdError

PIECE_BYTES = 1 << 20

_LABEL, _SUMS = "backup.json", "SHA256SUMS"
_MOST_LABEL_BYTES = 1 << 16
_DATA_FILE = re.compile(r"(journal|snapshot)-[0-9]{16}|synced|history/[0-9T-]+\.(updates|steps)\.parquet")
_END = bytes(2 * tarfile.BLOCKSIZE)
_GZIP_MAGIC, _FRAME_MAGIC = b"\x1f\x8b", b"SKCH"


class Label(msgspec.Struct, frozen=True, kw_only=True):
    format: int
    """That of the data directory."""
    made: Annotated[int, msgspec.Meta(ge=0, lt=1 << 36)]
    """In Unix seconds."""
    clock: Literal["wall", "event"]
    has_seed: bool


class Member(NamedTuple):
    name: str
    size: int
    pieces: Iterable[bytes]


def packed(label: Label, files: Sequence[Member]) -> tuple[int, Iterator[bytes]]:
    """The size of the backup, and its pieces."""
    text = msgspec.json.encode(label)
    members = [Member(_LABEL, len(text), [text]), *files]
    sums_size = sum(len(_line(hashlib.sha256().hexdigest(), member.name)) for member in members)

    def pieces() -> Iterator[bytes]:
        sums = bytearray()
        for member in members:
            digest = hashlib.sha256()
            yield _header(member.name, member.size, label.made)
            for piece in member.pieces:
                digest.update(piece)
                yield piece
            yield bytes(_padding(member.size))
            sums += _line(digest.hexdigest(), member.name)
        yield _header(_SUMS, sums_size, label.made) + sums + bytes(_padding(sums_size)) + _END

    sizes = [*(member.size for member in members), sums_size]
    return sum(tarfile.BLOCKSIZE + size + _padding(size) for size in sizes) + len(_END), pieces()


class Reader:
    """Raises SketchdError with the cause. Nothing is known to be sound until `files` has ended."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        """`read` gives fewer bytes than it is asked for only at the end."""
        self._read, self._sums = read, bytearray()
        start = read(tarfile.BLOCKSIZE)
        if not start.startswith(_LABEL.encode() + b"\0"):
            raise _refusal(_what_else(start))
        size = _parsed(start + self._exactly(tarfile.BLOCKSIZE - len(start))).size
        if size > _MOST_LABEL_BYTES:
            raise _damage(f"{_LABEL} is too long")
        try:
            self.label = msgspec.json.decode(b"".join(self._pieces(_LABEL, size)), type=Label)
        except (msgspec.DecodeError, UnicodeError, RecursionError):
            raise _damage(f"{_LABEL} is malformed") from None

    def files(self) -> Iterator[Member]:
        """The pieces of each must be taken before the next, or not at all."""
        names = set[str]()
        while (header := _parsed(self._exactly(tarfile.BLOCKSIZE))).name != _SUMS:
            if header.type != tarfile.REGTYPE or not _DATA_FILE.fullmatch(header.name):
                raise _refusal(f"it holds {header.name!a}, which is no file of a data directory")
            if header.name in names:
                raise _damage(f"it holds {header.name} twice")
            names.add(header.name)
            yield Member(header.name, header.size, pieces := self._pieces(header.name, header.size))
            for _ in pieces:
                pass
        if header.size != len(self._sums):
            raise _damage(f"it does not hold the files that {_SUMS} lists")
        listed = self._exactly(header.size + _padding(header.size) + len(_END))
        for line, other in zip(self._sums.splitlines(), listed.split(b"\n"), strict=False):
            if line != other:
                raise _damage(f"{line.split()[1].decode()} fails its checksum")
        if not any(name.startswith("journal") for name in names):
            raise _damage("it holds no journal")

    def _pieces(self, name: str, size: int) -> Iterator[bytes]:
        digest = hashlib.sha256()
        for start in range(0, size, PIECE_BYTES):
            digest.update(piece := self._exactly(min(size - start, PIECE_BYTES)))
            yield piece
        self._exactly(_padding(size))
        self._sums += _line(digest.hexdigest(), name)

    def _exactly(self, size: int) -> bytes:
        if len(data := self._read(size)) < size:
            raise _refusal("it is cut off")
        return data


def _header(name: str, size: int, time: int) -> bytes:
    header = tarfile.TarInfo(name)
    header.size, header.mtime, header.mode = size, time, 0o600
    return header.tobuf(tarfile.GNU_FORMAT)  # It has room for a size of over 8 GiB.


def _parsed(block: bytes) -> tarfile.TarInfo:
    with contextlib.suppress(tarfile.HeaderError):
        if (header := tarfile.TarInfo.frombuf(block, "ascii", "replace")).size >= 0:
            return header
    raise _damage("the header of a file is malformed")


def _line(digest: str, name: str) -> bytes:
    return f"{digest}  {name}\n".encode()


def _padding(size: int) -> int:
    return -size % tarfile.BLOCKSIZE


def _what_else(start: bytes) -> str:
    if start.startswith(_GZIP_MAGIC):
        with contextlib.suppress(zlib.error):
            if zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(start, len(_FRAME_MAGIC)) == _FRAME_MAGIC:
                return "it is an export, not a backup; `sketchd import` takes those"
        return "it is compressed with gzip; unpack it first"
    return "it is not a file that `sketchd backup` wrote" if start else "it is empty"


def _damage(cause: str) -> SketchdError:
    return _refusal(f"it is damaged ({cause})")


def _refusal(cause: str) -> SketchdError:
    return SketchdError("bad_file", cause)
