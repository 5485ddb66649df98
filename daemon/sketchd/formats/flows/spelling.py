"""Writes columns of flows as text, so that an address is the same key here as on a protocol line.

IPv6 follows RFC 5952: lower case, no leading zeros, the first longest run of two or more zero
groups as `::`, and an IPv4-mapped address with dots.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchd.formats.column_text import put_digits
from sketchd.formats.flows.table import ABSENT, COLUMNS, DST, PROTOCOL, Numbers, is_ipv4
from sketchd.formats.mappings import PROTOCOLS, Parts
from sketchd.model.batch import Bytes
from sketchd.native.hashing import hash_span
from sketchd.native.intrinsics import store_word
from sketchd.native.jit import borrowing_kernel, inline_kernel

PART_BYTES = 48  # An IPv6 prefix and its separator, with room for a whole last write.

_COLON, _SLASH, _BAR, _ZERO = b":/|0"
_HEX = np.frombuffer(b"0123456789abcdef", np.uint8)


def _words(texts: list[str]) -> NDArray[np.uint64]:
    """Each text of at most 7 bytes as a word, with its length in the highest."""
    return np.array([int.from_bytes(text.encode(), "little") | len(text) << 56 for text in texts], np.uint64)


_NAMES = {number: name for name, number in PROTOCOLS.items()}
_OCTETS = _words([f"{octet}." for octet in range(256)])
_PROTOCOLS = _words([_NAMES.get(number, str(number)) for number in range(256)])


class SpelledParts(NamedTuple):
    """For each list of parts and each flow, where its text is. Without a part there is no text."""

    starts: Numbers
    lengths: Numbers
    hashes: NDArray[np.uint64]


def compile_parts(parts: Parts) -> Numbers:
    """Rows of column, IPv4 prefix length and IPv6 prefix length."""
    return np.array([(COLUMNS[name], *(prefix or (ABSENT, ABSENT))) for name, prefix in parts], np.int64)


def spell_all(
    flows: Numbers, spellings: list[Numbers], hashed: int, seed: int, spare: int
) -> tuple[SpelledParts, Bytes, int]:
    """Only the first `hashed` get hashes. Also returns where the text ends, and `spare` more bytes start."""
    shape = len(spellings), len(flows)
    spelled = SpelledParts(np.empty(shape, np.int64), np.empty(shape, np.int64), np.empty(shape, np.uint64))
    text = np.empty(PART_BYTES * (len(flows) * sum(map(len, spellings)) + 1) + spare, np.uint8)
    at = 0
    for number, parts in enumerate(spellings):
        at = _spell(flows, parts, np.uint64(seed), text, at, spelled, number, number < hashed)
    return spelled, text, at


@borrowing_kernel
def _spell(
    flows: Numbers,
    parts: Numbers,
    seed: np.uint64,
    text: Bytes,
    at: int,
    spelled: SpelledParts,
    number: int,
    is_hashed: bool,
) -> int:
    starts, lengths, hashes = spelled.starts[number], spelled.lengths[number], spelled.hashes[number]
    for row in range(len(flows)):
        start = at
        for part in range(len(parts)):
            column = parts[part, 0]
            value = flows[row, column]
            if value == ABSENT:
                at = start
                break
            if part:
                at = _put(text, at, _BAR)
            if column > DST:
                is_named = column == PROTOCOL and value < len(_PROTOCOLS)
                at = _put_word(text, at, _PROTOCOLS, value) if is_named else _put_number(text, at, value)
                continue
            if is_ipv4(flows, row, column):
                bits = parts[part, 1]
                at = _put_ipv4(text, at, masked(value, 0, bits))
            else:
                bits = parts[part, 2]
                at = _put_ipv6(text, at, flows, row, column, bits)
            if bits != ABSENT:
                at = _put_number(text, _put(text, at, _SLASH), bits)
        starts[row], lengths[row] = start, at - start
    # A second loop, because loading text that was only just stored in pieces stalls.
    for row in range(len(flows) if is_hashed else 0):
        hashes[row] = hash_span(text, starts[row], starts[row] + lengths[row], seed)
    return at


@inline_kernel
def masked(value: int, word: int, bits: int) -> int:
    """The part of an address's `word` that lies in its first `bits`. ABSENT keeps it all."""
    dropped = 0 if bits == ABSENT else min(32, max(0, 32 * (word + 1) - bits))
    return value >> dropped << dropped


@inline_kernel
def _put(text: Bytes, at: int, byte: int) -> int:
    text[np.uint64(at)] = byte
    return at + 1


@inline_kernel
def _put_word(text: Bytes, at: int, words: NDArray[np.uint64], number: int) -> int:
    """Always writes 8 bytes, which is faster than a loop of unknown length."""
    word = words[np.uint64(number)]
    store_word(text, at, word)
    return at + np.int64(word >> np.uint64(56)).item()


@inline_kernel
def _put_ipv4(text: Bytes, at: int, address: int) -> int:
    for shift in range(24, -1, -8):
        at = _put_word(text, at, _OCTETS, address >> shift & 0xFF)
    return at - 1


@inline_kernel
def _put_number(text: Bytes, at: int, number: int) -> int:
    if number < 10**8:
        return put_digits(text, at, number)
    end, rest = at + 1, number // 10
    while rest:
        end, rest = end + 1, rest // 10
    for place in range(end - 1, at - 1, -1):
        _put(text, place, _ZERO + number % 10)
        number //= 10
    return end


@inline_kernel
def _group(flows: Numbers, row: int, column: int, bits: int, number: int) -> int:
    word = masked(flows[row, column + number // 2], number // 2, bits)
    return word & 0xFFFF if number % 2 else word >> 16


@borrowing_kernel
def _put_ipv6(text: Bytes, at: int, flows: Numbers, row: int, column: int, bits: int) -> int:
    gap_start, gap_end, run_start = 0, 0, 0
    for number in range(8):
        if _group(flows, row, column, bits, number):
            run_start = number + 1
        elif number + 1 - run_start > max(1, gap_end - gap_start):
            gap_start, gap_end = run_start, number + 1
    is_mapped = gap_start == 0 and gap_end == 5 and _group(flows, row, column, bits, 5) == 0xFFFF
    for number in range(8):
        if gap_start <= number < gap_end:
            if number == gap_start:
                at = _put(text, _put(text, at, _COLON), _COLON)
            continue
        if number not in (0, gap_end):
            at = _put(text, at, _COLON)
        if is_mapped and number == 6:
            return _put_ipv4(text, at, masked(flows[row, column + 3], 3, bits))
        group = _group(flows, row, column, bits, number)
        for shift in range(12, -1, -4):
            if group >> shift or not shift:
                at = _put(text, at, _HEX[group >> shift & 0xF])
    return at
