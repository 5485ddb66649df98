"""Whether an earlier window can stand for what is usual."""

from sketchd.db.reader.series import SeriesSet
from sketchd.model.messages import SketchdError
from sketchd.query.execution.blindness import Window
from sketchd.query.execution.scope import Context


def require_covered(context: Context, window: Window, series: SeriesSet, lacks_updates: bool) -> None:
    if lacks_updates:
        raise SketchdError("out_of_range", f"the history of `{window.stream.name}` lacks some updates there")
