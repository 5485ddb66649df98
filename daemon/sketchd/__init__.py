"""Sketches of live streams, and answers with error bars.

The names in `__all__` are the public Python interface. Everything else may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sketchd.client import Client
    from sketchd.client.asynchronous import AsyncClient
    from sketchd.engine import Engine
    from sketchd.model.messages import (
        Alert,
        Answer,
        Backtest,
        Cause,
        Event,
        Events,
        Explanation,
        Imported,
        Range,
        RangeRow,
        Receipt,
        Reject,
        Row,
        Silence,
        SketchdError,
        Standing,
        StreamHistory,
        StreamInfo,
        StreamLabels,
    )
    from sketchd.model.status import Status

__version__ = "0.1.0"
__all__ = [
    "Alert",
    "Answer",
    "AsyncClient",
    "Backtest",
    "Cause",
    "Client",
    "Engine",
    "Event",
    "Events",
    "Explanation",
    "Imported",
    "Range",
    "RangeRow",
    "Receipt",
    "Reject",
    "Row",
    "Silence",
    "SketchdError",
    "Standing",
    "Status",
    "StreamHistory",
    "StreamInfo",
    "StreamLabels",
]

# Names load on first use, so that a client never pays for numba.
_HOMES = {
    "AsyncClient": "sketchd.client.asynchronous",
    "Client": "sketchd.client",
    "Engine": "sketchd.engine",
    "Status": "sketchd.model.status",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'sketchd' has no attribute {name!r}")
    return getattr(import_module(_HOMES.get(name, "sketchd.model.messages")), name)
