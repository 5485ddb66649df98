"""The arrays that a format's kernel works on, and the steps that every such kernel takes.

    text:  | whole lines, each ending in LF | spare, for fields and for keys not spelled out | PADDING |

The last LF stops every search and the padding covers every wide load, so neither tests for the end.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchd.formats.text import faults
from sketchd.formats.text.names import Spelling
from sketchd.model.batch import MAX_SECONDS, MAX_TEXT_BYTES, NO_TIME, Bytes, Records
from sketchd.model.durations import SECOND
from sketchd.native.decimals import parse_scaled
from sketchd.native.hashing import hash_span
from sketchd.native.intrinsics import BLOCK, first_equal, load_byte, load_word
from sketchd.native.jit import inline_kernel, kernel

PADDING = 2 * BLOCK
TAB, LF, CR, SPACE = b"\t\n\r "
BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_MARK_WORD = np.uint64(int.from_bytes(BYTE_ORDER_MARK, "little"))

CURSOR = np.dtype(
    [
        ("seed", np.uint64),
        ("max_line_bytes", np.int64),
        ("end", np.int64),  # Of the last whole line.
        ("at", np.int64),  # The start of the next line.
        ("line", np.int64),  # Its number within its input.
        ("records", np.int64),
        ("spare", np.int64),  # The first free byte of the text.
        ("examples", np.int64),
    ]
)
EXAMPLE = np.dtype([(name, np.int64) for name in ("line", "fault", "start", "end", "series")])

NO_NAME = Spelling(-1, 0, 0, 0, 0)


class Scan(NamedTuple):
    text: Bytes
    cursor: NDArray[np.void]
    """One CURSOR."""
    records: Records
    """Room for as many as the text could hold."""
    fault_counts: NDArray[np.int64]
    examples: NDArray[np.void]


@inline_kernel
def skip_mark(text: Bytes, at: int) -> int:
    """Any line may start with a byte-order mark, since files get concatenated."""
    return at + 3 if load_word(text, at) & np.uint64(0xFFFFFF) == _MARK_WORD else at


@inline_kernel
def skip_blanks(text: Bytes, at: int) -> int:
    while load_byte(text, at) == SPACE or load_byte(text, at) == TAB:
        at += 1
    return at


@inline_kernel
def ends_line(text: Bytes, at: int) -> bool:
    byte = load_byte(text, at)
    return byte == LF or (byte == CR and load_byte(text, at + 1) == LF)


@inline_kernel
def next_newline(text: Bytes, at: int) -> int:
    while first_equal(text, at, LF) == BLOCK:
        at += BLOCK
    return at + first_equal(text, at, LF)


@inline_kernel
def without_return(text: Bytes, start: int, newline: int) -> int:
    """Where the line's content ends."""
    return newline - 1 if newline > start and load_byte(text, newline - 1) == CR else newline


@inline_kernel
def too_long(text: Bytes, start: int, newline: int, cursor: np.void) -> bool:
    limit: int = cursor["max_line_bytes"]
    return newline - start > limit and without_return(text, start, newline) - start > limit


@inline_kernel
def start_record(record: np.void, line: int) -> None:
    record["delta"], record["time"], record["p"], record["line"] = 1, NO_TIME, 1.0, line
    record["group_hash"], record["group_start"], record["group_length"] = 0, 0, 0
    record["fields_start"], record["fields_length"] = 0, 0


@inline_kernel
def set_key(record: np.void, text: Bytes, start: int, end: int, seed: np.uint64) -> None:
    record["hash"] = hash_span(text, start, end, seed)
    record["key_start"], record["key_length"] = start, min(end - start, MAX_TEXT_BYTES)


@inline_kernel
def set_time(record: np.void, text: Bytes, start: int, end: int) -> int:
    micros = parse_scaled(text, start, end, 6)
    if micros < 0:
        return faults.BAD_TIME
    record["time"] = micros
    return faults.MILLISECONDS if micros >= MAX_SECONDS * SECOND else faults.NONE


@kernel
def reject(scan: Scan, fault: int, line: int, start: int, end: int, series: int) -> None:
    scan.fault_counts[fault] += 1
    cursor = scan.cursor[0]
    if cursor["examples"] < len(scan.examples):
        example = scan.examples[cursor["examples"]]
        example["line"], example["fault"], example["series"] = line, fault, series
        example["start"], example["end"] = start, end
        cursor["examples"] += 1
