import random

import numpy as np

from sketchd.native.hashing import hash_key, hash_span
from sketchd.native.intrinsics import (
    BLOCK,
    BUCKET,
    bits_below,
    first_below,
    first_equal,
    first_free_or_alike,
    leading_zeros,
    load_byte,
    load_word,
    pick,
)
from sketchd.native.jit import kernel


def test_the_kernels_hash_equals_the_xxhash_package():
    rng = random.Random(1)
    for length in range(150):
        for following in (0, 1, 7, 8, 15, 16):  # The room after a key picks the path.
            data, seed = rng.randbytes(3 + length + following), rng.getrandbits(64)
            text = np.frombuffer(bytearray(data), np.uint8)
            assert hash_span(text, 3, 3 + length, np.uint64(seed)) == hash_key(data[3 : 3 + length], seed)


@kernel
def every_intrinsic(text, at, byte):
    return (
        load_byte(text, at),
        load_word(text, at),
        first_below(text, at, byte),
        first_equal(text, at, byte),
        pick(byte & 4, np.uint64(1 << 63), np.uint64(2)),
    )


def test_intrinsics_do_what_they_say():
    rng = random.Random(2)
    for _ in range(2000):
        at, block, byte = rng.randrange(9), rng.randbytes(BLOCK), rng.randrange(256)
        assert every_intrinsic(np.frombuffer(bytearray(at) + block, np.uint8), at, byte) == (
            block[0],
            int.from_bytes(block[:8], "little"),
            next((offset for offset in range(BLOCK) if block[offset] < byte), BLOCK),
            block.index(byte) if byte in block else BLOCK,
            1 << 63 if byte & 4 else 2,
        )


@kernel
def bits_of(text, at, byte):
    return bits_below(text, at, byte)


def test_each_bit_says_whether_its_byte_is_below():
    rng = random.Random(4)
    for _ in range(200):
        at, block, byte = rng.randrange(9), rng.randbytes(64), rng.randrange(256)
        expected = sum(1 << offset for offset in range(64) if block[offset] < byte)
        assert bits_of(np.frombuffer(bytearray(at) + block, np.uint8), at, byte) == expected


@kernel
def bucket_intrinsics(slots, at, mark, ignored, word):
    return first_free_or_alike(slots, at, mark, ignored), leading_zeros(word)


def test_the_tallys_intrinsics_do_what_they_say():
    rng = random.Random(3)
    for _ in range(2000):
        at, word = rng.randrange(5), rng.getrandbits(rng.randrange(65))
        slots = [
            rng.choice([0, *[rng.randrange(16) << 28 | rng.randrange(1, 256)] * 9])
            for _ in range(at + BUCKET)
        ]
        mark = rng.randrange(16) << 28
        hits = [offset for offset, slot in enumerate(slots[at:]) if slot == 0 or slot & ~255 == mark]
        assert bucket_intrinsics(np.array(slots, np.uint32), at, mark, 255, np.uint64(word)) == (
            min(hits, default=BUCKET),
            64 - word.bit_length(),
        )
