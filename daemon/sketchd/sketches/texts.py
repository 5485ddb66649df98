"""The bytes of some keys, found by hash, so that answers can name them."""

from collections.abc import Sequence

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchd.model.batch import Bytes
from sketchd.native.copying import WORD_PAIR, copy_text
from sketchd.native.decimals import parse_decimal
from sketchd.native.jit import kernel
from sketchd.sketches.arrays import NO_HASHES, Floats, Hashes, Integers, order_of
from sketchd.sketches.narrow import FEW_ROWS, Narrow, narrowed
from sketchd.sketches.table import locate

Offsets = NDArray[np.uint32]


class Texts(msgspec.Struct, frozen=True, eq=False):
    own_hashes: Hashes
    held_offsets: Offsets | Narrow
    text: Bytes
    borrowed_hashes: Hashes = NO_HASHES
    """Those before its own, as a view of a sample's."""

    def __len__(self) -> int:
        return self.held_offsets.shape[0] - 1

    @property
    def hashes(self) -> Hashes:
        """Sorted."""
        borrowed = self.borrowed_hashes
        return np.concatenate([borrowed, self.own_hashes]) if len(borrowed) else self.own_hashes

    @property
    def offsets(self) -> Offsets:
        """One more than there are hashes."""
        return np.asarray(self.held_offsets)

    def packed(self, sample: Hashes) -> "Texts":
        """Most texts are those of the first keys of their summary's sample, which has their hashes."""
        if len(self) < FEW_ROWS:
            return self
        hashes, most = self.hashes, min(len(self), len(sample))
        shared = int(np.append(hashes[:most] != sample[:most], True).argmax())
        return Texts(hashes[shared:].copy(), narrowed(self.held_offsets), self.text, sample[:shared])

    @classmethod
    def cut_from(cls, text: Bytes, hashes: Hashes, starts: Integers, lengths: Integers) -> "Texts":
        order = order_of(hashes)
        return cls(hashes[order], *packed_texts(text, starts[order], lengths[order]))

    @classmethod
    def gather(cls, sources: Sequence["Texts"], wanted: Hashes) -> "Texts":
        """The texts that any source has for these sorted hashes."""
        starts, lengths = np.zeros(len(wanted), np.int64), np.zeros(len(wanted), np.int64)
        base = 0
        for source in sources:
            _note_spans(source.hashes, source.offsets, base, wanted, starts, lengths)
            base += len(source.text)
        found = lengths.nonzero()[0]
        text = np.concatenate([NO_TEXTS.text, *(source.text for source in sources)])
        return cls(wanted[found], *packed_texts(text, starts[found], lengths[found]))

    def by_hash(self) -> dict[int, bytes]:
        text, offsets = self.text.tobytes(), self.offsets.tolist()
        return {key: text[offsets[row] : offsets[row + 1]] for row, key in enumerate(self.hashes.tolist())}

    def numbers(self) -> Floats:
        return _parse_all(self.text, self.offsets)


NO_TEXTS = Texts(NO_HASHES, np.zeros(1, np.uint32), np.empty(0, np.uint8))


@kernel
def packed_texts(text: Bytes, starts: Integers, lengths: Integers) -> tuple[Offsets, Bytes]:
    offsets = np.zeros(len(starts) + 1, np.uint32)
    packed = np.empty(lengths.sum() + WORD_PAIR, np.uint8)
    size = 0
    for row in range(len(starts)):
        copy_text(text, starts[row], lengths[row], packed, size)
        size += lengths[row]
        offsets[row + 1] = size
    return offsets, packed[:size]


@kernel
def _note_spans(
    hashes: Hashes, offsets: Offsets, base: int, wanted: Hashes, starts: Integers, lengths: Integers
) -> None:
    for row, place in enumerate(locate(wanted, hashes)):
        if place >= 0:
            starts[place] = base + offsets[row]
            lengths[place] = offsets[row + 1] - offsets[row]


@kernel
def _parse_all(text: Bytes, offsets: Offsets) -> Floats:
    numbers = np.empty(len(offsets) - 1)
    for row in range(len(numbers)):
        numbers[row] = parse_decimal(text, np.int64(offsets[row]).item(), np.int64(offsets[row + 1]).item())
    return numbers
