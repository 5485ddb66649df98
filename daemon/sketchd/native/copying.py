"""Copying short texts inside kernels."""

import numpy as np
from numpy.typing import NDArray

from sketchd.native.intrinsics import copy_two_words
from sketchd.native.jit import inline_kernel

WORD_PAIR = 16
"""How many bytes `copy_text` may write past the end of the text."""


@inline_kernel
def copy_text(source: NDArray[np.uint8], start: int, length: int, target: NDArray[np.uint8], at: int) -> None:
    """Most keys are short. Whole words cost less than a loop of unpredictable length."""
    if length <= WORD_PAIR and start + WORD_PAIR <= len(source):
        copy_two_words(source, start, target, at)
    elif start + length + WORD_PAIR <= len(source):
        for offset in range(0, length, WORD_PAIR):
            copy_two_words(source, start + offset, target, at + offset)
    else:
        for offset in range(length):
            target[np.uint64(at + offset)] = source[np.uint64(start + offset)]
