"""The further sketches of a series, which its stream lists in `also`."""

import functools
from collections.abc import Iterable

import numpy as np
import xxhash

from sketchd.db.settings import StreamSettings
from sketchd.model.batch import RECORD, Labels, Records
from sketchd.sketches.arrays import bytes_held
from sketchd.sketches.methods import sketch_named
from sketchd.sketches.methods.base import Sketch, Updates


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


def feed(sketches: dict[str, Sketch], records: Records, first_position: int) -> None:
    hashes, deltas, p, times = (records[field].copy() for field in ("hash", "delta", "p", "time"))
    updates = Updates(hashes, deltas, p, times, first_position + np.arange(len(records)))
    for sketch in sketches.values():
        sketch.add(updates)


def warm_up(settings: Iterable[StreamSettings]) -> None:
    """Compiles or loads the kernels of the sketches that these settings list."""
    names = tuple({name for each in settings for name in each.also})
    feed(empty_sketches(StreamSettings(also=names), "", ()), np.zeros(0, RECORD), 0)
