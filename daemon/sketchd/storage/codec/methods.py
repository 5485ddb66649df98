"""The published methods' sketches, to and from their stored form."""

from collections.abc import Mapping

import msgspec
import numpy as np

from sketchd.sketches.methods.base import Sketch
from sketchd.storage.codec import schema
from sketchd.storage.codec.arrays import load_array, store_array, type_name_of
from sketchd.storage.codec.frames import require

# By method: each stored name, which never changes, and the field of the live sketch that it holds.
_FIELDS = {
    "fm": {"bitmaps": "bitmaps"},
    "pams": {
        "tables": "tables",
        "totals": "totals",
        "sampled_keys": "sampled_keys",
        "samplers": "samplers",
        "salt": "salt",
    },
    "pfm": {"cells": "cells"},
    "two_level": {"totals": "totals", "ones": "ones"},
    "two_level_window": {
        "by_time": "by_time",
        "by_position": "by_position",
        "updates": "updates",
        "bits": "bits",
    },
    "worlds": {
        "bitmaps": "bitmaps",
        "cells": "cells",
        "totals": "totals",
        "extremes": "extremes",
        "salt": "salt",
    },
}
# A sketch that was stored without these gets -inf in them, and refuses what they would answer.
_LATER_ARRAYS = {"worlds": ("totals", "extremes")}


def store_methods(sketches: Mapping[str, Sketch]) -> dict[str, schema.MethodSketch]:
    return {method: _store(method, sketch) for method, sketch in sketches.items()}


def load_methods(stored: Mapping[str, schema.MethodSketch], empty: Mapping[str, Sketch]) -> dict[str, Sketch]:
    """`empty` is what a new series of that name has. All but the arrays' contents must match it."""
    require(stored.keys() == empty.keys(), "a series' further sketches are not those of its stream")
    return {method: _load(method, stored[method], sketch) for method, sketch in empty.items()}


def _store(method: str, sketch: Sketch) -> schema.MethodSketch:
    arrays, numbers = {}, {}
    for name, field in _FIELDS[method].items():
        if isinstance(value := getattr(sketch, field), np.ndarray):
            arrays[name] = store_array(value, type_name_of(value))
        else:
            numbers[name] = int(value)
    return schema.MethodSketch(arrays, numbers)


def _load(method: str, stored: schema.MethodSketch, empty: Sketch) -> Sketch:
    model, later = _store(method, empty), _LATER_ARRAYS.get(method, ())
    if stored.arrays.keys().isdisjoint(later):
        unknown = {name: store_array(np.full(model.arrays[name].shape, -np.inf), "f64") for name in later}
        stored = schema.MethodSketch(stored.arrays | unknown, stored.numbers)
    shapes = [{name: array.shape for name, array in one.arrays.items()} for one in (stored, model)]
    require(stored.numbers == model.numbers and shapes[0] == shapes[1], "a further sketch is misshapen")
    arrays = {
        _FIELDS[method][name]: load_array(stored.arrays[name], array.type, len(array.shape))
        for name, array in model.arrays.items()
    }
    require(not any(np.isnan(array).any() for array in arrays.values()), "a further sketch holds a NaN")
    return msgspec.structs.replace(empty, **arrays)
