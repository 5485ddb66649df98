"""Raw updates as tails keep them: one after another, each with only the parts that it needs.

    | hash 8 | time 8 | short key 15 | tag 1 | delta 8 | p 8 | long key | extras |
    extras:  | length of the fields 2 | length of the group 2 | fields | group hash 8, group |

Most updates end at the tag, and so take half of what a record does. The tag has the length of a short
key, a bit for a delta of -1, and a bit each for a delta, a `p` and extras that follow. A longer key
has 0 for its length there, and its true length in place of a short key.
"""

import numpy as np
from numpy.typing import NDArray

from sketchd.model.batch import RECORD, Bytes, Records, Rows
from sketchd.native.copying import WORD_PAIR, copy_text
from sketchd.native.hashing import load_bytes
from sketchd.native.intrinsics import load_byte, load_word, prefetch, store_word
from sketchd.native.jit import inline_kernel, kernel

Picks = NDArray[np.uint32]
"""Where some updates start on a tape, in order of arrival."""

PLAIN_BYTES = 32
LONGEST_SHORT_KEY = 15

_TIME, _KEY, _TAG = 8, 16, 31
_MINUS_ONE, _DELTA, _CHANCE, _EXTRAS = 16, 32, 64, 128
_EXTRAS_HEADER = 4
_LOOK_AHEAD = 48
_KEY_MASKS = np.array([divmod((1 << 8 * length) - 1, 1 << 64)[::-1] for length in range(16)], np.uint64)


def tape_of(rows: Rows) -> tuple[Bytes, Picks]:
    return _write_all(*rows)


def rows_on(tape: Bytes, picks: Picks) -> Rows:
    """A copy of these updates."""
    return Rows(*_read_all(tape, picks))


@inline_kernel
def room_for(record: np.void) -> int:
    """The bytes that `write` may touch."""
    if _is_plain(record):
        return PLAIN_BYTES
    texts = (
        np.int64(record["key_length"]) + np.int64(record["group_length"]) + np.int64(record["fields_length"])
    )
    return PLAIN_BYTES + 16 + _EXTRAS_HEADER + 8 + np.int64(texts).item() + WORD_PAIR


@inline_kernel
def write(tape: Bytes, at: int, record: np.void, text: Bytes) -> int:
    """Returns where the update ends."""
    start, length = np.int64(record["key_start"]).item(), np.int64(record["key_length"]).item()
    tag, end = _MINUS_ONE * int(record["delta"] == -1), at + PLAIN_BYTES
    if length > LONGEST_SHORT_KEY:
        low, high = np.uint64(length), np.uint64(0)
    elif start + WORD_PAIR <= len(text):
        low = load_word(text, start) & _KEY_MASKS[np.uint64(length), 0]
        high = load_word(text, start + 8) & _KEY_MASKS[np.uint64(length), 1]
    else:
        low, high = load_bytes(text, start, min(length, 8)), load_bytes(text, start + 8, length - 8)
    if _is_plain(record):
        tag |= length
    else:
        more, end = _write_details(tape, end, record, text)
        tag |= more
    store_word(tape, at, record["hash"])
    store_word(tape, at + _TIME, np.uint64(record["time"]))
    store_word(tape, at + _KEY, low)
    store_word(tape, at + _KEY + 8, high | np.uint64(tag) << np.uint64(56))
    return end


@inline_kernel
def picked(tape: Bytes, picks: Picks, index: int) -> int:
    """For a pass in order. A tail outgrows the cache, and its pages defeat the processor's own look-ahead."""
    prefetch(tape, picks[np.uint64(min(index + _LOOK_AHEAD, len(picks) - 1))])
    return np.int64(picks[np.uint64(index)]).item()


@inline_kernel
def hash_at(tape: Bytes, at: int) -> np.uint64:
    return load_word(tape, at)


@inline_kernel
def time_at(tape: Bytes, at: int) -> int:
    return np.int64(load_word(tape, at + _TIME)).item()


@inline_kernel
def weight_at(tape: Bytes, at: int) -> tuple[int, float]:
    """The delta and the probability."""
    tag, at = load_byte(tape, at + _TAG), at + PLAIN_BYTES
    delta, p = 1 - (tag & _MINUS_ONE) // (_MINUS_ONE // 2), 1.0
    if tag & _DELTA:
        delta, at = np.uint64(load_word(tape, at)).view(np.int64).item(), at + 8
    if tag & _CHANCE:
        p = np.uint64(load_word(tape, at)).view(np.float64).item()
    return delta, p


@inline_kernel
def short_key_at(tape: Bytes, at: int) -> tuple[np.uint64, np.uint64]:
    """Its bytes as two words, padded with zeros."""
    return load_word(tape, at + _KEY), load_word(tape, at + _KEY + 8) & _KEY_MASKS[LONGEST_SHORT_KEY, 1]


@inline_kernel
def key_at(tape: Bytes, at: int) -> tuple[int, int]:
    """The start and the length of the key's text."""
    length = load_byte(tape, at + _TAG) & LONGEST_SHORT_KEY
    if length:
        return at + _KEY, length
    return _after_numbers(tape, at), np.int64(load_word(tape, at + _KEY)).item()


@inline_kernel
def extras_at(tape: Bytes, at: int) -> tuple[int, int, int]:
    """The start and the length of the fields, and the length of the group."""
    if not load_byte(tape, at + _TAG) & _EXTRAS:
        return 0, 0, 0
    at = _after_key(tape, at)
    lengths = np.uint64(load_word(tape, at)).view(np.int64).item()
    return at + _EXTRAS_HEADER, lengths & 0xFFFF, lengths >> 16 & 0xFFFF


@inline_kernel
def has_group(tape: Bytes, at: int) -> bool:
    return extras_at(tape, at)[2] > 0


@inline_kernel
def group_at(tape: Bytes, at: int) -> tuple[np.uint64, int, int]:
    """The hash of the group, and the start and the length of its text. Only if it `has_group`."""
    start, fields_length, length = extras_at(tape, at)
    return load_word(tape, start + fields_length), start + fields_length + 8, length


@inline_kernel
def following(tape: Bytes, at: int) -> int:
    """Where the next update starts."""
    start, fields_length, group_length = extras_at(tape, at)
    if not start:
        return _after_key(tape, at)
    return start + fields_length + (8 + group_length if group_length else 0)


@inline_kernel
def _after_numbers(tape: Bytes, at: int) -> int:
    tag = load_byte(tape, at + _TAG)
    return at + PLAIN_BYTES + (tag & _DELTA) // (_DELTA // 8) + (tag & _CHANCE) // (_CHANCE // 8)


@inline_kernel
def _after_key(tape: Bytes, at: int) -> int:
    is_short = load_byte(tape, at + _TAG) & LONGEST_SHORT_KEY
    return _after_numbers(tape, at) + (0 if is_short else np.int64(load_word(tape, at + _KEY)).item())


@inline_kernel
def _is_plain(record: np.void) -> bool:
    unit = (record["delta"] + 1) & ~2 == 0  # 1 or -1, with no branch between the two.
    short = record["key_length"] <= LONGEST_SHORT_KEY
    return bool(unit and short and record["p"] == 1 and record["group_length"] | record["fields_length"] == 0)


@inline_kernel
def _write_details(tape: Bytes, at: int, record: np.void, text: Bytes) -> tuple[int, int]:
    """Returns the bits for the tag, and where the update ends."""
    key_length, group_length = np.int64(record["key_length"]).item(), np.int64(record["group_length"]).item()
    tag = 0
    if abs(record["delta"]) != 1:
        store_word(tape, at, np.int64(record["delta"]).view(np.uint64))
        tag, at = tag | _DELTA, at + 8
    if record["p"] != 1:
        store_word(tape, at, np.float64(record["p"]).view(np.uint64))
        tag, at = tag | _CHANCE, at + 8
    if key_length <= LONGEST_SHORT_KEY:
        tag |= key_length
    else:
        copy_text(text, np.int64(record["key_start"]).item(), key_length, tape, at)
        at += key_length
    fields_length = np.int64(record["fields_length"]).item()
    if fields_length or group_length:
        store_word(tape, at, np.uint64(fields_length | group_length << 16))
        tag, at = tag | _EXTRAS, at + _EXTRAS_HEADER
    if fields_length:
        copy_text(text, np.int64(record["fields_start"]).item(), fields_length, tape, at)
        at += fields_length
    if group_length:
        store_word(tape, at, record["group_hash"])
        copy_text(text, np.int64(record["group_start"]).item(), group_length, tape, at + 8)
        at += 8 + group_length
    return tag, at


@kernel
def _write_all(records: Records, text: Bytes) -> tuple[Bytes, Picks]:
    room = 0
    for row in range(len(records)):
        room += room_for(records[row])
    tape, picks, at = np.empty(room, np.uint8), np.empty(len(records), np.uint32), 0
    for row in range(len(records)):
        picks[row], at = at, write(tape, at, records[row], text)
    return tape, picks


@kernel
def _read_all(tape: Bytes, picks: Picks) -> tuple[Records, Bytes]:
    size = 0
    for index in range(len(picks)):
        at = picked(tape, picks, index)
        _, fields_length, group_length = extras_at(tape, at)
        size += key_at(tape, at)[1] + fields_length + group_length
    records, text, size = np.zeros(len(picks), RECORD), np.empty(size + WORD_PAIR, np.uint8), 0
    for index in range(len(picks)):
        record, at = records[index], picked(tape, picks, index)
        record["hash"], record["time"] = hash_at(tape, at), time_at(tape, at)
        record["delta"], record["p"] = weight_at(tape, at)
        start, length = key_at(tape, at)
        copy_text(tape, start, length, text, size)
        record["key_start"], record["key_length"] = size, length
        size += length
        if has_group(tape, at):
            record["group_hash"], start, length = group_at(tape, at)
            copy_text(tape, start, length, text, size)
            record["group_start"], record["group_length"] = size, length
            size += length
        start, length, _ = extras_at(tape, at)
        if length:
            copy_text(tape, start, length, text, size)
            record["fields_start"], record["fields_length"] = size, length
            size += length
    return records, text[:size]
