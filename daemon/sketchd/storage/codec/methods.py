"""The sketches that a stream lists in `also`. They are stored under their fields' names."""

from collections.abc import Mapping

import msgspec
import numpy as np

from sketchd.sketches.methods.base import Sketch
from sketchd.storage.codec import schema
from sketchd.storage.codec.arrays import load_array, store_array, type_name_of
from sketchd.storage.codec.frames import require


def store_extra(sketch: Sketch) -> schema.MethodSketch:
    """Refers to the sketch's arrays until it is encoded."""
    arrays, numbers = {}, {}
    for name, value in msgspec.structs.asdict(sketch).items():
        if isinstance(value, np.ndarray):
            arrays[name] = store_array(value, type_name_of(value))
        else:
            numbers[name] = int(value)
    return schema.MethodSketch(arrays, numbers)


def load_extras(stored: Mapping[str, schema.MethodSketch], empty: Mapping[str, Sketch]) -> dict[str, Sketch]:
    """`empty` is what a new series of that name has. All but the arrays' contents must match it."""
    require(stored.keys() == empty.keys(), "a series' further sketches are not those of its stream")
    return {name: _load_extra(stored[name], sketch) for name, sketch in empty.items()}


def _load_extra(stored: schema.MethodSketch, empty: Sketch) -> Sketch:
    model = store_extra(empty)
    shapes = [{name: array.shape for name, array in one.arrays.items()} for one in (stored, model)]
    require(stored.numbers == model.numbers and shapes[0] == shapes[1], "a further sketch is misshapen")
    arrays = {
        name: load_array(stored.arrays[name], array.type, len(array.shape))
        for name, array in model.arrays.items()
    }
    require(not any(np.isnan(array).any() for array in arrays.values()), "a further sketch holds a NaN")
    return msgspec.structs.replace(empty, **arrays)
