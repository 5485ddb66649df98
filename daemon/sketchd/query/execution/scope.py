"""What an estimator is given: the views of one row of one function call, and a place for warnings."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

from sketchd.db.blind_spots import BlindSpot
from sketchd.db.reader.edges import ALL_TIME, Extent
from sketchd.db.reader.past import PastStream
from sketchd.db.reader.series import SeriesSet
from sketchd.db.reader.version import StreamVersion, Version
from sketchd.db.reader.view import View
from sketchd.db.settings import MAX_K
from sketchd.model.messages import SketchdError
from sketchd.query.execution.limits import Cost
from sketchd.query.language.syntax import Call, Selector, SetExpression, selectors_in
from sketchd.sketches.arrays import power_of_two_from
from sketchd.sketches.table import KeyTable
from sketchd.work.pacing import pause_point

SEND_AGAIN = "but the data has to be sent again for that"

FEW_SAMPLES = 100
_ENOUGH_SAMPLES = 400  # Gives about 10% at 95% confidence.


@dataclass
class Doubt:
    blind_spots: list[BlindSpot]
    with_intervals: bool
    """Whether sampling error counts as well."""
    causes: dict[str, None] = field(default_factory=dict)
    """Of the blind spots that a window turned out to hold."""


@dataclass
class Context:
    """What all parts of one answer share."""

    version: Version
    now: int
    confidence: float
    missing_ok: bool
    cost: Cost
    present: int | None = None
    """Where `now` is a moment of the past, the time at which it is asked about."""
    sharp_only: bool = False
    """Whether to refuse a window that is narrower than its panes or steps."""
    kept_only: bool = False
    """Whether to refuse windows of which history has nothing but a hole."""
    covered_only: bool = False
    """Whether to refuse windows that history does not cover in full."""
    doubt: Doubt | None = None
    """If it is set, intervals say what the missing updates could make of each figure."""
    warnings: dict[str, None] = field(default_factory=dict)
    """An ordered set."""
    pasts: dict[Hashable, PastStream] = field(default_factory=dict)
    """The times of a range share them."""

    @property
    def is_past(self) -> bool:
        return self.present is not None

    def quiet(self) -> "Context":
        """The same, but its warnings go nowhere."""
        return replace(self, warnings={})


@dataclass
class Scope:
    context: Context
    call: Call
    streams: dict[Selector, StreamVersion]
    views: dict[Selector, View] = field(default_factory=dict)
    used: dict[tuple[SeriesSet, Extent], View] = field(default_factory=dict)
    """So that equal selectors get the same view, whatever leaves the cache meanwhile."""

    @property
    def confidence(self) -> float:
        return self.context.confidence

    def views_in(self, *sets: SetExpression) -> list[View]:
        """Each distinct view once."""
        return list(dict.fromkeys(self.views[selector] for selector in selectors_in(sets)))

    def view_of(self, series: SeriesSet, extent: Extent) -> View:
        if (key := (series, extent)) not in self.used:
            pause_point()
            self.used[key] = self.context.version.views.get(series, extent)
        return self.used[key]

    def quiet(self) -> "Scope":
        """The same, but its warnings are its own."""
        return replace(self, context=self.context.quiet())

    def with_views(self, changed: Callable[[View], View]) -> "Scope":
        return replace(self, views={selector: changed(view) for selector, view in self.views.items()})

    @property
    def is_lean(self) -> bool:
        return any(stream.settings.lean for stream in self.streams.values())

    def is_uncertain(self, *sets: SetExpression) -> bool:
        return any(view.uncertain for view in self.views_in(*sets))

    def warn(self, text: str) -> None:
        self.context.warnings[text] = None

    def warn_if_few(
        self, samples: int, views: Sequence[View], of_pairs: bool = False, skewed: bool = False
    ) -> None:
        """Pairs of a group and a key have a sample of their own, and no levels.

        Where terms are `skewed`, a few samples do not show how many would do.
        """
        if samples >= FEW_SAMPLES:
            return
        # The few may have been lucky, so the remedy counts on less.
        at_least = 0 if skewed else samples - 2 * math.sqrt(samples)
        remedy = self.remedy(views, _ENOUGH_SAMPLES / at_least if at_least > 0 else math.inf, of_pairs)
        crowded = [
            view
            for view in views
            if not view.fields and view.is_much_deleted and view.series.is_live and _lacks_levels(view)
        ]
        if crowded and not of_pairs:
            setting = "stream" if all(view.extent == ALL_TIME for view in crowded) else "windows"
            remedy += f'; deleted keys fill the sample, which deletion_proof = "{setting}" prevents'
        self.warn(f"`{self.call.name}` rests on few samples ({samples}); {remedy}")

    def remedy(self, views: Sequence[View], gain: float = math.inf, of_pairs: bool = False) -> str:
        """Names the k that would give these views `gain` times their samples, or else all their keys."""
        if fields := [name for view in views for name in view.fields]:
            return label_remedy(fields)
        samples = {view: (view.pairs if of_pairs else view.akmv_sample).table for view in views}
        views = [view for view in views if not samples[view].complete] or views
        every_key = max(_most_keys(samples[view]) for view in views)
        # Levels may give twice k keys or more, and at the next k no more than that k.
        held = max(max(view.k, len(view.sample.hashes) * (view.extent == ALL_TIME)) for view in views)
        k = power_of_two_from(max(min(held * gain, every_key), min(view.k for view in views) + 1))
        effect = "keep every key" if k >= every_key else "bring it within about 10%"
        if k > MAX_K:
            return f"a larger k helps, but even the largest, {MAX_K}, would not {effect}"
        name = "k" if all(view.series.is_live for view in views) else "history_k"
        return f"{name} = {k} for {self.names_of(views, 'and')} would {effect}, {SEND_AGAIN}"

    def names_of(self, views: Sequence[View], word: str = "or") -> str:
        names = (f"`{selector.stream}`" for selector, view in self.views.items() if view in views)
        return f" {word} ".join(dict.fromkeys(names)) or "its streams"

    def refusal(self, reason: str) -> SketchdError:
        return SketchdError("unsupported", reason, self.call.position)

    def refuse_lean(self) -> None:
        for stream in self.streams.values():
            if stream.settings.lean:
                raise self.refusal(
                    f"this `{self.call.name}` needs more than `{stream.name}` keeps; set `lean = false`"
                )


def label_remedy(fields: Sequence[str]) -> str:
    names = " or ".join(f"`{name}`" for name in dict.fromkeys(fields))
    return f"a field is kept only with sampled updates, so for small shares send {names} as a label"


def _most_keys(sample: KeyTable) -> float:
    return (len(sample) + 3 * math.sqrt(len(sample) + 1) * (not sample.complete)) / sample.rate


def _lacks_levels(view: View) -> bool:
    return any(not part.plan.levels for part in view.summaries)


def prorated(views: Sequence[View], without_edges: float, with_whole_edges: float) -> float:
    """A figure for these views, at least one of them ragged, from its values at the two extremes."""
    shares = [view.edge_share for view in views if view.edges]
    return without_edges + sum(shares) / len(shares) * (with_whole_edges - without_edges)
