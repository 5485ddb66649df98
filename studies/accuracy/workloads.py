"""The streams of the study. They are built once, and only the hash seed varies."""

import contextlib
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchd.engine import Engine
from studies.keys import Keys, probabilities, zipf_keys
from tests.history.archives import Archive

NOW = 1_800_000_000.0
SECONDS = 4
"""So short that panes overflow even for small streams, and that ragged edges are wide."""
GROUPS = 10_000
DEFAULT_K = 4096
_GROUP_SKEW = 1.1
_MORE_THAN_A_TAIL = 6000
_MEAN_LIFETIME = 0.15


class Window(NamedTuple):
    name: str
    seconds: float = np.inf
    offset: float = 0.0
    ragged: bool = False

    @property
    def text(self) -> str:
        offset = f" offset {self.offset}s" if self.offset else ""
        return "" if self.seconds == np.inf else f"[{self.seconds}s]{offset}"

    def stretched(self, factor: int) -> "Window":
        return self._replace(seconds=round(self.seconds * factor, 3), offset=round(self.offset * factor, 3))

    def holds(self, times: NDArray[np.float64]) -> NDArray[np.bool_]:
        return (times >= NOW - self.offset - self.seconds) & (times < NOW - self.offset)


WHOLE = Window("whole stream")
ALIGNED = Window("aligned window", 2)
RAGGED = Window("ragged window", 2.77, ragged=True)
RAGGED_PAST = Window("ragged window with offset", 1.63, 1.21, ragged=True)
BRIEF = Window("brief ragged window", 1.05, ragged=True)


@dataclass(frozen=True)
class Updates:
    keys: Keys
    t: NDArray[np.float64]
    deltas: Keys | None = None
    p: NDArray[np.float64] | None = None
    groups: Keys | None = None
    fields: dict[str, NDArray[Any]] = field(default_factory=dict)

    def take(self, rows: NDArray[Any]) -> "Updates":
        columns = self.deltas, self.p, self.groups
        deltas, p, groups = (None if column is None else column[rows] for column in columns)
        fields = {name: column[rows] for name, column in self.fields.items()}
        return Updates(self.keys[rows], self.t[rows], deltas, p, groups, fields)

    def with_deletions(
        self, random: np.random.Generator, doomed: NDArray[np.bool_], life: float
    ) -> "Updates":
        """Each doomed update is taken back a little later, so some windows see only the deletion."""
        both = self.take(np.r_[np.arange(len(doomed)), doomed.nonzero()[0]])
        deleting = np.arange(len(both.keys)) >= len(doomed)
        times = np.minimum(both.t + deleting * random.exponential(life, len(deleting)).round(3), both.t.max())
        deltas = (1 - 2 * deleting) * (1 if both.deltas is None else both.deltas)
        return replace(both, t=times, deltas=deltas).take(times.argsort(kind="stable"))


@dataclass(frozen=True)
class Workload:
    name: str
    streams: dict[str, Updates]
    windows: tuple[Window, ...]
    settings: dict[str, Any] = field(default_factory=dict)
    skew: float = 0.0
    share_of_seeds: int = 1
    """It runs for one seed in this many."""
    age: float = 0
    """How long afterwards it is asked about, from its history."""

    @contextlib.contextmanager
    def engine(self, seed: int) -> Iterator[Engine]:
        options: dict[str, Any] = {"seed": seed, "streams": [self.settings], "clock": "event"}
        with tempfile.TemporaryDirectory() as folder:
            engine = Archive(Path(folder), **options) if self.age else Engine(**options)
            for name, updates in self.streams.items():
                engine.add(name, **vars(updates))
            if self.age:
                for name in self.streams:  # So that the live series no longer knows how it stood.
                    engine.add(name, np.arange(_MORE_THAN_A_TAIL), t=NOW + self.age)
                engine.settle()
            engine.advance(NOW)
            yield engine

    def in_steps_of(self, step: Literal["a minute", "an hour"]) -> "Workload":
        """Slowed so that each second becomes a step, and asked about when the steps have that width."""
        factor, age = {"a minute": (60, 2 * 3600), "an hour": (3600, 20 * 86_400)}[step]
        streams = {name: replace(one, t=NOW - (NOW - one.t) * factor) for name, one in self.streams.items()}
        windows = tuple(window.stretched(factor) for window in self.windows)
        return replace(
            self, name=f"{self.name}, in steps of {step}", streams=streams, windows=windows, age=age
        )


def steady(keys: Keys, seconds: int = SECONDS) -> Updates:
    """Times have an offset that keeps them off the edges of windows."""
    return Updates(keys, NOW - seconds + np.arange(len(keys)) * (1000 * seconds) // len(keys) / 1000 + 1e-4)


def mixed(
    updates: int,
    skew: float,
    ragged: Window,
    change: Literal["", "half deleted", "every other key deleted", "uncertain", "uncertain, retracted"] = "",
    *,
    numeric: bool = False,
    grouped: bool = False,
    stretch: int = 1,
    k: int = DEFAULT_K,
) -> Workload:
    """Two streams with the same ranking. Even the aligned window has an update for each possible key.

    `stretch` slows time, so that panes grow old enough to merge.
    """
    random, streams = np.random.default_rng([updates, round(10 * skew), len(change)]), {}
    for name in "ab":
        stream = steady(zipf_keys(random, updates, updates // 2, skew), SECONDS * stretch)
        if grouped and name == "a":
            stream = replace(stream, groups=zipf_keys(random, updates, GROUPS, _GROUP_SKEW))
        if change.startswith("uncertain"):
            stream = replace(stream, p=probabilities(random, updates))
        if change.endswith("deleted"):
            doomed = random.random(updates) < 0.5 if change == "half deleted" else stream.keys % 2 == 1
            stream = stream.with_deletions(random, doomed, _MEAN_LIFETIME)
        elif change.endswith("retracted"):
            stream = stream.with_deletions(random, random.random(updates) < 0.3, life=0)
        streams[name] = stream
    title = f"{updates:,} {f'Zipf {skew}' if skew else 'uniform'}{', ' * bool(change)}{change}"
    title += f", k = {k}" * (k != DEFAULT_K)
    windows = (WHOLE, ALIGNED.stretched(stretch), ragged.stretched(stretch))
    return Workload(title, streams, windows, {"numeric": numeric, "k": k}, skew)


def sized(keys: int, *windows: Window) -> Workload:
    """Every tenth key comes twice. Otherwise the number of updates would cap the estimate at the truth."""
    stream = steady(np.arange(keys * 11 // 10) * 10 // 11)
    settings = {} if windows else {"horizon": "0s"}
    return Workload(f"{keys:,} keys", {"a": stream}, (WHOLE, *windows), settings)


def cancelling(keys: int, kept: float, share_of_seeds: int = 1) -> Workload:
    random = np.random.default_rng(keys)
    stream = steady(np.arange(keys)).with_deletions(random, random.random(keys) >= kept, life=0.01)
    return Workload(
        f"{keys:,} unique, {100 * (1 - kept):g}% deleted",
        {"a": stream},
        (WHOLE, Window(ALIGNED.name, SECONDS), RAGGED),
        {"deletion_proof": "windows"},
        share_of_seeds=share_of_seeds,
    )


def overlapping(union: int) -> Workload:
    """The intersection is an eighth of the union."""
    each = union * 9 // 16
    streams = {"a": steady(np.arange(each)), "b": steady(np.arange(union - each, union))}
    return Workload(f"{union:,} unique in two streams", streams, (WHOLE,), {"horizon": "0s"})
