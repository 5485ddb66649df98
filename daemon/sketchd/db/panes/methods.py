"""The published methods' sketches, which a series keeps where its stream lists them in `also`."""

import copy
import functools
from collections.abc import Iterable

import numpy as np
import xxhash

from sketchd.db.settings import StreamSettings
from sketchd.model.batch import RECORD, Labels, Rows
from sketchd.sketches.arrays import bytes_held
from sketchd.sketches.methods import sketch_named
from sketchd.sketches.methods.base import Sketch, Updates
from sketchd.work.pacing import paced, take_bytes

_ROWS_AT_ONCE = 512  # Each update visits hundreds of copies.


def empty_sketches(settings: StreamSettings, stream: str, labels: Labels) -> dict[str, Sketch]:
    """A Bloom filter is not among them, since it belongs to the whole stream."""
    return {name: empty_sketch(name, settings, stream, labels) for name in settings.also if name != "bloom"}


def empty_sketch(name: str, settings: StreamSettings, stream: str = "", labels: Labels = ()) -> Sketch:
    kind, salt = sketch_named(name), xxhash.xxh64_intdigest(ascii((stream, labels)).encode()) >> 1
    return kind.empty([getattr(settings, size) for size in kind.SIZES], salt)


@functools.lru_cache(maxsize=256)
def bytes_of_sketches(settings: StreamSettings) -> int:
    """What `empty_sketches` gives a series, once all of it has been written to."""
    return bytes_held(empty_sketches(settings, "", ()))


def fed(sketch: Sketch, rows: Rows, first_position: int, *, in_place: bool) -> Sketch:
    """The sketch after these updates."""
    if not in_place:
        take_bytes(bytes_held(sketch))
        sketch = copy.deepcopy(sketch)
    for start in paced(range(0, len(rows.records) or 1, _ROWS_AT_ONCE)):
        block = Rows(rows.records[start : start + _ROWS_AT_ONCE], rows.text)
        sketch.add(Updates.of(block, first_position + start))
    return sketch


def warm_up(settings: Iterable[StreamSettings]) -> None:
    """Compiles or loads the kernels of the sketches that these settings list."""
    names = tuple({name for each in settings for name in each.also})
    for sketch in empty_sketches(StreamSettings(also=names), "", ()).values():
        fed(sketch, Rows(np.zeros(0, RECORD), np.zeros(0, np.uint8)), 0, in_place=True)
