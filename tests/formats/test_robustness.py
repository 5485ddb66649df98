"""The text decoders under bounds checks, and without the JIT."""

import os
import random
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from sketchd.formats.lines import BodyDecoder, LineDecoder
from sketchd.formats.statsd import StatsdDecoder
from sketchd.native.intrinsics import load_word
from tests.bounds import bounds_checked
from tests.formats import samples, twins
from tests.formats.decoding import SEED, assert_agrees, collect, corrupted, decode, random_cuts

# The most records, and the most text, that each format can make from a given number of bytes.
DENSEST = [
    b"s k\n" * 300,
    b's "' + b"k" * 900 + b'"\n',
    b's "k"' + b" a=" * 400 + b"\n",
    b's "k"' + (b" " + b"n" * 16 + b"=") * 16 + b"\n",
    b's "k" a= g="' + b"g" * 900 + b'" b=\n',
    b"a" + b":1" * 500 + b"|c\n",
    b"a:-1.23456789012345e-300" + b":+0" * 500 + b"|g\n",
]


def decode_in_the_least_room(decoder, data):
    """A new decoder's buffers are only as large as this input needs."""
    return collect(decoder.decode_whole(np.frombuffer(data, np.uint8)))


@pytest.mark.long
@bounds_checked
def test_cut_and_corrupt_input_causes_no_stray_access():
    with pytest.raises(IndexError):
        load_word(np.zeros(7, np.uint8), 0)

    rng = random.Random(1)
    for kind, random_line, alphabet, twin in (
        (LineDecoder, samples.random_line, samples.LINE_ALPHABET, lambda: twins.read_line),
        (
            StatsdDecoder,
            samples.random_statsd_line,
            samples.STATSD_ALPHABET,
            lambda: twins.Statsd().read_line,
        ),
    ):
        for data in DENSEST:
            decode_in_the_least_room(kind(SEED), data)
        for _ in range(40):
            line = random_line(rng)
            for end in range(min(len(line), 120)):
                data = line[:end] + b"\n"
                assert_agrees(decode_in_the_least_room(kind(SEED), data), data, twin())
        for _ in range(200):
            data = b"\n".join(corrupted(rng, random_line(rng), alphabet) for _ in range(20)) + rng.randbytes(
                200
            )
            assert_agrees(decode(kind(SEED), data, random_cuts(rng, data)), data, twin())

    lines = LineDecoder(SEED, max_line_bytes=400)
    for _ in range(500):
        body = corrupted(
            rng, b"[%b]" % b",".join(samples.random_object(rng) for _ in range(3)), samples.LINE_ALPHABET
        )
        assert decode(BodyDecoder(lines), body, random_cuts(rng, body)) == decode(BodyDecoder(lines), body)


def test_the_kernels_also_run_as_plain_python():
    here = Path(__file__).parent
    chosen = "not (random or memory or grows or junk or fifteen or too_long)"
    finished = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", chosen]
        + [here / name for name in ("../native/test_hashing.py", "test_lines.py", "test_statsd.py")],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stdout
