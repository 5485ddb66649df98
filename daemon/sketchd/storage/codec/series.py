"""Series, streams and Bloom filters, to and from their stored form."""

from collections.abc import Sequence

import msgspec
import numpy as np

from sketchd.db.catalog.bloom_filters import BloomFilters
from sketchd.db.catalog.streams import Catalog, Stream
from sketchd.db.head.series import Series
from sketchd.db.panes import recent
from sketchd.db.panes.folded import Folded
from sketchd.db.panes.methods import empty_sketches
from sketchd.db.settings import StreamSettings
from sketchd.db.sites import SITE, Provenance, without_site
from sketchd.model.batch import Batch, SeriesName, SeriesTable
from sketchd.model.messages import SketchdError
from sketchd.sketches import bloom
from sketchd.sketches.summary import Plan, Summary
from sketchd.storage.codec import schema
from sketchd.storage.codec.arrays import load_array, store_array
from sketchd.storage.codec.frames import CorruptError, require
from sketchd.storage.codec.methods import load_extras, store_extra
from sketchd.storage.codec.rows import load_rows, store_rows
from sketchd.storage.codec.summaries import load_span, load_summary, store_span, store_summary

_COUNTS = ("updates", "deletions", "uncertain", "grouped")


def store_stream(stream: Stream, filters: BloomFilters) -> schema.Stream:
    return schema.Stream(
        name=stream.name,
        settings=msgspec.to_builtins(stream.settings),
        kind=stream.kind,  # type: ignore[arg-type]
        declared=stream.declared,
        has_bloom=stream.name in filters.streams,
    )


def load_settings(stored: schema.Stream) -> StreamSettings:
    try:
        SeriesName.checked(stored.name, {})
        return msgspec.convert(stored.settings, StreamSettings)
    except (ValueError, msgspec.ValidationError) as error:
        raise CorruptError(f"a stream is malformed: {error}") from None


def load_stream(stored: schema.Stream, registry: Catalog) -> Stream:
    """Adds it to the registry, or changes the one that is there."""
    settings = load_settings(stored)
    try:
        return registry.restore(stored.name, settings, stored.kind, stored.declared, stored.has_bloom)
    except SketchdError as error:
        raise CorruptError(error.message) from None


def store_series(stream: str, series: Series, state: np.void | None = None) -> schema.Series:
    """Refers to the series' arrays, so encode it before the series folds again.

    With a copy of `series.state` from some time since its last fold, it is the series of that time.
    """
    state = series.state if state is None else state
    folded = series.folded
    return msgspec.structs.replace(
        store_outline(stream, series, state),
        whole=store_summary(folded.whole),
        panes=tuple(map(store_summary, folded.panes)),
        recent=tuple(map(store_rows, folded.recent)),
        tail=store_rows(series.tails.copy(series.picks()[: state["rows"]])),
        also={name: store_extra(sketch) for name, sketch in series.also.items()},
    )


def store_outline(stream: str, series: Series, state: np.void) -> schema.Series:
    """Its name and its counters, with no sketch and no row."""
    folded = series.folded
    return schema.Series(
        stream=stream,
        labels=series.labels,
        counters=schema.Counters(
            **{name: int(state[name]) for name in _COUNTS},
            span=store_span(int(state["first_time"]), int(state["last_time"])),
        ),
        whole=store_summary(Summary(plan=folded.whole.plan)),
        panes=(),
        forgotten_until=None if folded.forgotten_until < 0 else int(folded.forgotten_until),
        recent=(),
        tail=schema.Rows(0, memoryview(b"")),
        fold_at=int(state["most_rows"]),
        seen=None if series.last_seen[0] < 0 else series.last_seen,
        k_limit=series.k_limit,
        also_fed=series.also_fed,
        remote=series.source != "local",
    )


def load_series(stored: schema.Series, registry: Catalog, seed: int) -> Series:
    """Adds it to its stream in the registry. If it is refused, nothing has changed."""
    stream = stream_named(stored.stream, registry)
    require(stored.labels not in stream.series, "a series is stored twice")
    return CheckedSeries(stored, stream, seed).install(registry)


class CheckedSeries:
    """A stored series that was read and found sound, and is in no registry yet."""

    def __init__(
        self, stored: schema.Series, stream: Stream, seed: int, summaries: Sequence[Summary] = ()
    ) -> None:
        """`summaries`, if they are loaded already, stand for its whole and then its panes."""
        check_labels(stored.labels)
        require(not stored.remote or SITE in dict(stored.labels), "a copy of a series names no site")
        require(stored.tail.count < stored.fold_at, "a tail is longer than its limit")
        self._stored = stored
        self._whole, *self._panes = summaries or map(load_summary, (stored.whole, *stored.panes))
        _check_plan(self._whole, stream.layout.whole)
        for pane in self._panes:
            _check_plan(pane, stream.layout.pane)
        ends = [pane.last for pane in self._panes]
        require(ends == sorted(ends) and max(ends, default=-1) <= self._whole.last, "panes are out of order")
        numeric = np.array([stream.settings.numeric])
        self._latest = [recent.compact(load_rows(piece, seed, numeric)) for piece in stored.recent]
        self._tail = load_rows(stored.tail, seed, numeric)
        own_labels = without_site(stored.labels) if stored.remote else stored.labels
        self._also = load_extras(stored.also, empty_sketches(stream.settings, stream.name, own_labels))
        in_step = 0 <= stored.counters.updates - stored.also_fed <= stored.tail.count
        require(not self._also or in_step, "the further sketches are out of step with the tail")
        self._span = load_span(stored.counters.span)

    def install(self, registry: Catalog, remote_source: Provenance = "import") -> Series:
        """Adds it, or replaces all that the series of that name holds."""
        stored, stream = self._stored, registry.streams[self._stored.stream]
        source = remote_source if stored.remote else "local"
        series = stream.series.get(stored.labels) or registry.add_series(stream, stored.labels, source)
        series.before_rewrite(series)
        series.source, series.revision = source, series.revision + 1
        series.k_limit, series.layout = stored.k_limit, stream.layout.limited_to(stored.k_limit)
        forgotten_until = -1 if stored.forgotten_until is None else stored.forgotten_until
        series.folded = Folded(self._whole, self._panes, self._latest, forgotten_until)
        series.also, series.also_fed = self._also, stored.also_fed
        series.last_seen = stored.seen or series.last_seen
        registry.tails.clear(series.slot, stored.fold_at)
        slots = np.full(len(self._tail.records), series.slot, np.int32)
        registry.tails.append(Batch(SeriesTable(), *self._tail), slots, registry.fold)
        state = series.state
        state["first_time"], state["last_time"] = self._span
        for name in _COUNTS:
            state[name] = getattr(stored.counters, name)
        return series


def store_bloom(stream: str, filters: BloomFilters) -> schema.Bloom:
    """Refers to the filter's bits until it is encoded."""
    first, words, probes, keys = filters.shapes[filters.number_of(stream)].tolist()
    bits = store_array(filters.bits[first : first + words], "u64")
    return schema.Bloom(stream=stream, probes=probes, keys=keys, bits=bits)


def load_bloom(stored: schema.Bloom, filters: BloomFilters) -> None:
    """Fills the filter that its stream already has."""
    require(stored.stream in filters.streams, "a Bloom filter has no stream")
    bits, shape = load_array(stored.bits, "u64", 1), filters.shapes[filters.number_of(stored.stream)]
    require(
        (len(bits), stored.probes) == (shape[bloom.WORDS], shape[bloom.PROBES]), "a Bloom filter is misshapen"
    )
    filters.bits[shape[bloom.FIRST_WORD] :][: len(bits)] = bits
    shape[bloom.KEYS] = stored.keys


def stream_named(name: str, registry: Catalog) -> Stream:
    require(name in registry.streams, "a record names a stream that does not exist")
    return registry.streams[name]


def check_labels(labels: schema.Labels) -> None:
    canonical = tuple(sorted((name, value) for name, value in dict(labels).items() if name and value))
    require(labels == canonical, "a series' labels are empty, repeated or out of order")


def _check_plan(summary: Summary, plan: Plan) -> None:
    fits = summary.plan == msgspec.structs.replace(plan, k=summary.plan.k)
    require(fits, "a summary does not fit the settings of its stream")
