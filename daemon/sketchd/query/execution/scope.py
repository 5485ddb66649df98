"""What an estimator is given: the views of one row of one function call, and a place for warnings."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

from sketchd.db.catalog.streams import Catalog, Stream
from sketchd.db.head.series import Series
from sketchd.db.reader.interiors import Interiors
from sketchd.db.reader.view import ALL_TIME, Extent, LastUpdates, View, tail_of
from sketchd.db.settings import MAX_K
from sketchd.model.messages import SketchdError
from sketchd.query.execution.limits import QueryLimits
from sketchd.query.language.syntax import Call, Selector, SetExpression, selectors_in
from sketchd.sketches.arrays import power_of_two_from
from sketchd.sketches.chunk import Chunk

_FEW_SAMPLES = 100
_ENOUGH_SAMPLES = 400  # Gives about 10% at 95% confidence.
_MOST_CACHED_VIEWS = 256


class ViewCache:
    """Lets queries share merged windows. Its owner decides for how long they may miss new updates."""

    def __init__(self, seed: int, interiors: Interiors) -> None:
        self.seed = seed
        self._interiors = interiors
        self._views: OrderedDict[tuple[tuple[Series, ...], Extent], tuple[int, View]] = OrderedDict()
        self._tails: dict[tuple[tuple[Series, ...], int, int], Chunk] = {}

    def get(self, series: Sequence[Series], extent: Extent) -> View:
        key, revision = (tuple(series), extent), sum(one.revision for one in series)
        cached = self._views.pop(key, None)
        if not cached or cached[0] != revision:
            if cached:
                cached[1].release()
            tail = self._tail(key[0], extent, revision)
            cached = revision, View.of(series, extent, self.seed, tail, self._interiors)
        self._views[key] = cached
        return cached[1]

    def trim(self, most: int = _MOST_CACHED_VIEWS) -> None:
        """Between queries only: within one, equal selectors must get the same view."""
        while len(self._views) > most:
            _, (_, view) = self._views.popitem(last=False)
            view.release()
            self._tails.clear()

    def _tail(self, series: tuple[Series, ...], extent: Extent, revision: int) -> Chunk | None:
        if not series or isinstance(extent, LastUpdates):
            return None
        if (series, extent.end, revision) not in self._tails:
            self._tails[series, extent.end, revision] = tail_of(series, extent.end)
        return self._tails[series, extent.end, revision]


@dataclass
class Context:
    """What all parts of one answer share."""

    registry: Catalog
    cache: ViewCache
    now: int
    confidence: float
    missing_ok: bool
    limits: QueryLimits
    warnings: dict[str, None] = field(default_factory=dict)
    """An ordered set."""

    def quiet(self) -> "Context":
        """The same, but its warnings go nowhere."""
        return replace(self, warnings={})


@dataclass
class Scope:
    context: Context
    call: Call
    streams: dict[Selector, Stream]
    views: dict[Selector, View]

    @property
    def confidence(self) -> float:
        return self.context.confidence

    def views_in(self, *sets: SetExpression) -> list[View]:
        """Each distinct view once."""
        return list(dict.fromkeys(self.views[selector] for selector in selectors_in(sets)))

    def in_time(self, views: Iterable[View]) -> Iterator[View]:
        """For a loop that merges each view, which is where a query's time goes."""
        for view in views:
            self.context.limits.check()
            yield view

    def view_of(self, series: Sequence[Series], extent: Extent) -> View:
        return self.context.cache.get(series, extent)

    def with_views(self, changed: Callable[[View], View]) -> "Scope":
        return replace(self, views={selector: changed(view) for selector, view in self.views.items()})

    def is_uncertain(self, *sets: SetExpression) -> bool:
        return any(view.uncertain for view in self.views_in(*sets))

    def warn(self, text: str) -> None:
        self.context.warnings[text] = None

    def warn_if_few(self, samples: int, views: Sequence[View], of_pairs: bool = False) -> None:
        """Pairs of a group and a key have a sample of their own, and no levels."""
        if samples >= _FEW_SAMPLES:
            return
        tables = [(view.pairs if of_pairs else view.akmv_sample).table for view in views]
        every_key = 1.1 * max(len(table) / table.rate for table in tables)
        smallest_k = min(view.k for view in views)
        wanted = min(smallest_k * _ENOUGH_SAMPLES / max(samples, 1), every_key)
        k = power_of_two_from(max(wanted, smallest_k + 1))
        if k > MAX_K:
            remedy = f"it would take more than the largest k, {MAX_K}, to be within 10%"
        else:
            remedy = f"k = {k}{'' if samples else ' or more'} would bring it within about 10%"
        crowded = [view for view in views if view.has_deletions and _lacks_levels(view)]
        if crowded and not of_pairs:
            setting = "stream" if all(view.extent == ALL_TIME for view in crowded) else "windows"
            remedy += f'; deleted keys fill the sample, which deletion_proof = "{setting}" prevents'
        self.warn(f"`{self.call.name}` rests on few samples ({samples}); {remedy}")

    def refusal(self, reason: str) -> SketchdError:
        return SketchdError("unsupported", reason, self.call.position)

    def refuse_lean(self) -> None:
        for stream in self.streams.values():
            if stream.settings.lean:
                raise self.refusal(
                    f"this `{self.call.name}` needs more than `{stream.name}` keeps; set `lean = false`"
                )


def _lacks_levels(view: View) -> bool:
    return any(not part.plan.levels for part in view.summaries)


def prorated(views: Sequence[View], without_edges: float, with_whole_edges: float) -> float:
    """A figure for these views, at least one of them ragged, from its values at the two extremes."""
    shares = [view.edge_share for view in views if view.edges]
    return without_edges + sum(shares) / len(shares) * (with_whole_edges - without_edges)
