"""A frame is one record: a header of 32 bytes, then the record as MessagePack.

    | "SKCH" | version u32 | length u64 | checksum of the body u64 | checksum of the 24 bytes before u64 |

Numbers are little-endian and checksums are XXH3-64. Every later version keeps this header, so that
a newer format can be told from damage.
"""

import functools
import struct
from collections.abc import Iterator
from typing import Any

import msgspec
import xxhash

from sketchd.model.messages import SketchdError
from sketchd.work.pacing import paced

VERSION = 2
MAGIC = b"SKCH"

_FIELDS = struct.Struct("<4sIQQ")
_CHECKSUM = struct.Struct("<Q")
HEADER_BYTES = _FIELDS.size + _CHECKSUM.size
_BLOCK_BYTES = 1 << 21

Buffer = bytes | bytearray | memoryview

_ENCODER = msgspec.msgpack.Encoder()


class CorruptError(SketchdError):
    """Bytes that sketchd did not write this way."""

    def __init__(self, cause: str) -> None:
        super().__init__("corrupt", cause)


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise CorruptError(otherwise)


def encode(record: msgspec.Struct, version: int = VERSION) -> bytearray:
    """Copies every array that the record refers to."""
    frame = bytearray(HEADER_BYTES)
    _ENCODER.encode_into(record, frame, HEADER_BYTES)
    with memoryview(frame)[HEADER_BYTES:] as body:
        fields = _FIELDS.pack(MAGIC, version, len(body), xxhash.xxh3_64_intdigest(body))
    frame[:HEADER_BYTES] = fields + _CHECKSUM.pack(xxhash.xxh3_64_intdigest(fields))
    return frame


def next_block(frames: Iterator[bytearray]) -> bytearray:
    """As many as are worth a write. It is empty once there are no more."""
    block = bytearray()
    for frame in paced(frames):
        if block:
            block += frame
        else:
            block = frame  # A large one is a block by itself, and is not copied again.
        if len(block) >= _BLOCK_BYTES:
            break
    return block


def decode(frame: Buffer, shape: Any) -> Any:
    """The record of one whole frame. `shape` is its struct, or a union of those that it may be."""
    return parse(body_of(frame), shape)


def frame_size(start: Buffer) -> int:
    """The size of the frame that starts with these bytes, header included."""
    require(len(start) >= HEADER_BYTES, "a frame's header is cut off")
    magic, version, length, _ = _FIELDS.unpack_from(start)
    (checksum,) = _CHECKSUM.unpack_from(start, _FIELDS.size)
    require(magic == MAGIC, "a frame does not start with the mark of sketchd's format")
    require(
        checksum == xxhash.xxh3_64_intdigest(start[: _FIELDS.size]), "a frame's header fails its checksum"
    )
    check_version(version)
    require(version > 0, "a frame has format 0")
    return HEADER_BYTES + int(length)


def check_version(version: int) -> None:
    if version > VERSION:
        raise SketchdError(
            "newer_format",
            f"it has format {version}, and this sketchd reads up to format {VERSION}; use a newer sketchd",
        )


def body_of(frame: Buffer) -> memoryview:
    size, body = frame_size(frame), memoryview(frame)[HEADER_BYTES:]
    require(len(frame) >= size, "a frame is cut off")
    require(len(frame) == size, "a frame has bytes after its end")
    require(_FIELDS.unpack_from(frame)[3] == xxhash.xxh3_64_intdigest(body), "a frame fails its checksum")
    return body


def parse(body: Buffer, shape: Any) -> Any:
    try:
        return _decoder(shape).decode(body)
    except (msgspec.DecodeError, UnicodeError, RecursionError, OverflowError) as error:
        raise CorruptError(f"a record is malformed: {error}") from None


@functools.cache
def _decoder(shape: Any) -> msgspec.msgpack.Decoder[Any]:
    return msgspec.msgpack.Decoder(shape)
