"""The sketches that a stream keeps only if it lists them in `also`: the published methods.

A sketch is the module of its name here, which defines `SKETCH`, and that name in `settings.MethodName`.
"""

import importlib

from sketchd.sketches.methods.base import Sketch


def sketch_named(name: str) -> type[Sketch]:
    """Imported when first needed, so that a sketch which no stream lists costs nothing."""
    sketch: type[Sketch] = importlib.import_module(f"{__name__}.{name}").SKETCH
    return sketch
