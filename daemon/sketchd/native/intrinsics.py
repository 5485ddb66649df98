"""Machine operations that numba has no spelling for.

Each is written twice: plainly, which says what it means, and in generic LLVM, which runs on any
processor. The plain one is used without the JIT and under bounds checks. The LLVM one checks
nothing, so callers must leave room for the whole load.
"""

import sys
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from sketchd.native.jit import BOUNDS_CHECKED, COMPILED, Function, inline_kernel

BLOCK = 32
"""How many bytes `first_below` and `first_equal` look at."""
BUCKET = 8
"""How many slots `first_free_or_alike` looks at."""

_NATIVE = COMPILED and not BOUNDS_CHECKED and sys.byteorder == "little"
_BYTE = ir.IntType(8)
_WORD = ir.IntType(64)
_VECTOR = ir.VectorType(_BYTE, BLOCK)


def _natively(result: Any, emit: Callable[..., Any]) -> Callable[[Function], Function]:
    """Replace a plain function with the code that `emit(builder, *arguments)` writes.

    An array arrives as the address of its data, and every integer as 64 bits.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        emitted = emit(builder, *arguments)
        return context.get_dummy_value() if emitted is None else emitted

    def typed(*kinds: Any) -> Any:
        return result(*(kind if isinstance(kind, types.Array) else types.int64 for kind in kinds)), generate

    typers = {
        1: lambda _, a: typed(a),
        2: lambda _, a, b: typed(a, b),
        3: lambda _, a, b, c: typed(a, b, c),
        4: lambda _, a, b, c, d: typed(a, b, c, d),
    }

    def choose(plain: Function) -> Function:
        if not _NATIVE:
            return inline_kernel(plain)
        return cast(Function, intrinsic(typers[plain.__code__.co_argcount]))

    return choose


def _load(builder: Any, data: Any, at: Any, kind: Any) -> Any:
    return builder.load(builder.bitcast(builder.gep(data, [at]), kind.as_pointer()), align=1)


def _in_every_lane(builder: Any, value: Any, vector: Any) -> Any:
    lane = builder.insert_element(vector(ir.Undefined), builder.trunc(value, vector.element), _WORD(0))
    return builder.shuffle_vector(lane, lane, ir.VectorType(ir.IntType(32), vector.count)(None))


def _first_hit(builder: Any, hits: Any) -> Any:
    bits = builder.bitcast(hits, ir.IntType(hits.type.count))
    return builder.zext(builder.cttz(bits, ir.IntType(1)(0)), _WORD)


def _first_lane(comparison: str) -> Callable[..., Any]:
    def emit(builder: Any, data: Any, at: Any, byte: Any) -> Any:
        block, lanes = _load(builder, data, at, _VECTOR), _in_every_lane(builder, byte, _VECTOR)
        return _first_hit(builder, builder.icmp_unsigned(comparison, block, lanes))

    return emit


@_natively(types.int64, lambda builder, data, at: builder.zext(_load(builder, data, at, _BYTE), _WORD))
def load_byte(text: NDArray[np.uint8], at: int) -> int:
    """`text[at]` as an ordinary integer, without numba's test for a negative index."""
    return np.int64(text[np.uint64(at)]).item()


@_natively(types.uint64, lambda builder, data, at: _load(builder, data, at, _WORD))
def load_word(text: NDArray[np.uint8], at: int) -> np.uint64:
    """8 bytes as a little-endian number."""
    word = np.uint64(0)
    for offset in range(8):
        word |= np.uint64(text[np.uint64(at + offset)]) << np.uint64(8 * offset)
    return word


@_natively(types.int64, _first_lane("<"))
def first_below(text: NDArray[np.uint8], at: int, byte: int) -> int:
    """The offset from `at` of the first byte below this one, or BLOCK if the block has none."""
    first = BLOCK
    for offset in range(BLOCK - 1, -1, -1):  # Reads the whole block, so that bounds checks see it.
        if text[at + offset] < byte:
            first = offset
    return first


@_natively(types.int64, _first_lane("=="))
def first_equal(text: NDArray[np.uint8], at: int, byte: int) -> int:
    """The offset from `at` of the first such byte, or BLOCK if the block has none."""
    first = BLOCK
    for offset in range(BLOCK - 1, -1, -1):
        if text[at + offset] == byte:
            first = offset
    return first


def _emit_bits_below(builder: Any, data: Any, at: Any, byte: Any) -> Any:
    vector = ir.VectorType(_BYTE, 64)
    hits = builder.icmp_unsigned("<", _load(builder, data, at, vector), _in_every_lane(builder, byte, vector))
    return builder.bitcast(hits, _WORD)


@_natively(types.uint64, _emit_bits_below)
def bits_below(text: NDArray[np.uint8], at: int, byte: int) -> np.uint64:
    """For each of the 64 bytes from `at`, a bit that says whether it is below this one."""
    bits = np.uint64(0)
    for offset in range(64):
        bits |= np.uint64(text[at + offset] < byte) << np.uint64(offset)
    return bits


def _emit_first_free_or_alike(builder: Any, data: Any, at: Any, mark: Any, ignored: Any) -> Any:
    vector = ir.VectorType(ir.IntType(32), BUCKET)
    slots = _load(builder, data, at, vector)
    difference = builder.xor(slots, _in_every_lane(builder, mark, vector))
    alike = builder.icmp_unsigned("<=", difference, _in_every_lane(builder, ignored, vector))
    return _first_hit(builder, builder.or_(alike, builder.icmp_unsigned("==", slots, vector(None))))


@_natively(types.int64, _emit_first_free_or_alike)
def first_free_or_alike(slots: NDArray[np.uint32], at: int, mark: int, ignored: int) -> int:
    """The offset of the first slot that is 0, or is `mark` but for the `ignored` low bits. Else BUCKET."""
    first = BUCKET
    for offset in range(BUCKET - 1, -1, -1):
        slot = np.int64(slots[at + offset]).item()
        if slot == 0 or slot ^ mark <= ignored:
            first = offset
    return first


@_natively(types.int64, lambda builder, word: builder.ctlz(word, ir.IntType(1)(0)))
def leading_zeros(word: np.uint64) -> int:
    zeros = 64
    while word:
        word, zeros = word >> np.uint64(1), zeros - 1
    return zeros


def _emit_pick(builder: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    picked = builder.select(builder.icmp_unsigned("!=", condition, _WORD(0)), chosen, otherwise)
    picked.set_metadata("unpredictable", builder.module.add_metadata([]))
    return picked


@_natively(types.uint64, _emit_pick)
def pick(condition: int, chosen: np.uint64, otherwise: np.uint64) -> np.uint64:
    """A choice without a branch, for a condition that the processor cannot predict."""
    return chosen if condition else otherwise


def _store(builder: Any, data: Any, at: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(builder.gep(data, [at]), value.type.as_pointer()), align=1)


@_natively(types.none, _store)
def store_word(text: NDArray[np.uint8], at: int, word: np.uint64) -> None:
    for offset in range(8):
        text[np.uint64(at + offset)] = (word >> np.uint64(8 * offset)) & np.uint64(0xFF)


def _emit_copy_pair(builder: Any, source: Any, start: Any, target: Any, at: Any) -> None:
    _store(builder, target, at, _load(builder, source, start, ir.VectorType(_WORD, 2)))


@_natively(types.none, _emit_copy_pair)
def copy_two_words(source: NDArray[np.uint8], start: int, target: NDArray[np.uint8], at: int) -> None:
    for offset in range(16):
        target[at + offset] = source[start + offset]


def _emit_add_four(builder: Any, sums: Any, at: Any, terms: Any, start: Any) -> None:
    four = ir.VectorType(_WORD, 4)
    total = builder.add(_load(builder, sums, at, four), _load(builder, terms, start, four))
    low, carry = builder.and_(total, four([(1 << 61) - 1] * 4)), builder.lshr(total, four([61] * 4))
    _store(builder, sums, at, builder.add(low, carry))


@_natively(types.none, _emit_add_four)
def add_four_residues(sums: NDArray[np.uint64], at: int, terms: NDArray[np.uint64], start: int) -> None:
    """Adds four words modulo 2^61 - 1. The sums may stay up to 7 above that prime."""
    for offset in range(4):
        total = sums[at + offset] + terms[start + offset]
        sums[at + offset] = (total & np.uint64((1 << 61) - 1)) + (total >> np.uint64(61))


def _emit_prefetch(builder: Any, data: Any, at: Any) -> None:
    address, option = builder.gep(data, [at]), ir.IntType(32)
    kind = ir.FunctionType(ir.VoidType(), [_BYTE.as_pointer(), option, option, option])
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, _BYTE.as_pointer()), option(0), option(3), option(1)])


@_natively(types.none, _emit_prefetch)
def prefetch(array: NDArray[Any], at: Any) -> None:
    """Asks for `array[at]` to be brought into the cache. Only a hint, so `at` may be out of range."""
