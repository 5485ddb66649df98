"""What the experiments share: engines, weights, errors and verdicts."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sketchd import Engine
from sketchd.db.panes.methods import empty_sketch
from sketchd.db.settings import parse_settings
from sketchd.sketches.arrays import Floats, bytes_held
from studies.keys import Keys
from studies.pages import DOCS, percent

NO_WINDOWS = {"horizon": "0s", "last": 0}
ENTRY_BYTES = 16
"""Of an AKMV table: a hash and its counter."""

# Below this rate a series buffers the fewest raw updates, which count in its bytes.
_UPDATES_A_SECOND = 1000


def new_engine(seed: int, **settings: Any) -> Engine:
    return Engine(seed=seed, clock="event", streams=[NO_WINDOWS | settings])


def add(engine: Engine, stream: str, keys: Keys, **columns: Any) -> None:
    engine.add(stream, keys, t=engine.now + np.arange(len(keys)) / _UPDATES_A_SECOND, **columns)


def add_set(engine: Engine, stream: str, keys: Keys, **columns: Any) -> None:
    """Each key counts twice. Otherwise the default would cap its estimate at the true total."""
    add(engine, stream, keys, deltas=2, **columns)


def value(engine: Engine, query: str, now: float | None = None) -> float:
    return engine.query(query, now=now).results[0].value or 0.0


def stream_bytes(engine: Engine) -> int:
    """All that its largest stream holds: every sketch, the keys' texts and the buffered updates."""
    return max(stream.bytes for stream in engine.streams())


def sketch_bytes(name: str, settings: Mapping[str, Any]) -> int:
    return bytes_held(empty_sketch(name, parse_settings(settings)))


def rms(errors: ArrayLike, axis: int | tuple[int, ...] = 0) -> Floats:
    return np.sqrt(np.mean(np.square(errors), axis=axis))


def size(count: float) -> str:
    return f"{count / 1e6:.1f} MB" if count >= 1e6 else f"{count / 1e3:.0f} kB"


def error_text(error: float) -> str:
    if error >= 10:
        return f"{float(f'{error:.2g}'):,.0f} times"
    return percent(error, 2 if error < 0.01 else 1 if error < 0.1 else 0)


def verdict(holds: object) -> str:
    return "**Reproduced**" if holds else "**Not reproduced**"


def image(name: str) -> Path:
    return DOCS / "images" / f"methods-{name}.svg"


def shown(path: Path, description: str) -> str:
    return f"![{description}]({path.relative_to(DOCS).as_posix()})"


def error_axis(axes: Any) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(lambda error, _: f"{100 * error:g}%" if error < 10 else f"{error:,.0f}x")
    axes.yaxis.set_minor_formatter("")
    axes.set_ylabel("RMS relative error")
