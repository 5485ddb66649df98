"""Series, streams and Bloom filters, to and from their stored form."""

from collections.abc import Sequence

import msgspec
import numpy as np

from sketchd.db.layout import plans_of
from sketchd.db.panes import recent
from sketchd.db.panes.folded import Folded
from sketchd.db.panes.methods import empty_sketches
from sketchd.db.reader.series import SeriesVersion
from sketchd.db.settings import MIN_KEY_BYTES, StreamSettings
from sketchd.db.sites import SITE, without_site
from sketchd.db.values import BloomFilter, SeriesContents, StreamDefinition
from sketchd.model.batch import Labels, Rows, SeriesName
from sketchd.sketches import weights
from sketchd.sketches.summary import Plan, Summary
from sketchd.storage.codec import schema
from sketchd.storage.codec.arrays import load_array, store_array
from sketchd.storage.codec.frames import CorruptError, require
from sketchd.storage.codec.methods import load_methods, store_methods
from sketchd.storage.codec.rows import load_rows, store_rows
from sketchd.storage.codec.summaries import load_span, load_summary, store_span, store_summary


def store_stream(stream: StreamDefinition) -> schema.Stream:
    settings = msgspec.to_builtins(stream.settings)
    if stream.settings.key_bytes == MIN_KEY_BYTES:
        del settings["key_bytes"]
    if not stream.settings.fields:
        del settings["fields"]
    return schema.Stream(
        name=stream.name,
        settings=settings,
        kind=stream.kind,  # type: ignore[arg-type]
        declared=stream.declared,
        has_bloom=stream.has_bloom,
        has_history=stream.has_history,
        had_series=stream.had_series,
        fields_since=stream.fields_since,
        emptied_at=stream.emptied_at,
    )


def load_stream(stored: schema.Stream) -> StreamDefinition:
    try:
        SeriesName.checked(stored.name, {})
        settings = msgspec.convert(stored.settings, StreamSettings)
    except (ValueError, msgspec.ValidationError) as error:
        raise CorruptError(f"a stream is malformed: {error}") from None
    return StreamDefinition(
        stored.name,
        settings,
        stored.kind,
        stored.declared,
        stored.has_bloom,
        stored.has_history,
        stored.had_series,
        stored.fields_since,
        stored.emptied_at,
    )


def store_series(series: SeriesVersion) -> schema.Series:
    """Refers to its arrays, so hold on to `series` until this is encoded."""
    folded = series.folded
    return msgspec.structs.replace(
        store_outline(series),
        whole=store_summary(folded.whole),
        panes=tuple(map(store_summary, folded.panes)),
        recent=tuple(map(store_rows, folded.recent)),
        tail=store_rows(series.tail()),
        also=store_methods(folded.methods),
    )


def store_outline(series: SeriesVersion) -> schema.Series:
    """Its name and its counters, with no sketch and no row."""
    state, folded = series.state, series.folded
    return schema.Series(
        stream=series.stream,
        labels=series.labels,
        counters=schema.Counters(
            updates=state.updates,
            deletions=state.deletions,
            uncertain=state.uncertain,
            grouped=state.grouped,
            span=store_span(state.first_time, state.last_time),
        ),
        whole=store_summary(Summary(plan=folded.whole.plan)),
        panes=(),
        forgotten_until=None if folded.forgotten_until < 0 else int(folded.forgotten_until),
        recent=(),
        tail=schema.Rows(0, memoryview(b"")),
        fold_at=state.most_rows,
        seen=series.last_seen,
        k_limit=series.k_limit,
        also_fed=folded.methods_fed,
        remote=series.provenance != "local",
        incomplete=folded.incomplete,
    )


def load_series(
    stored: schema.Series, settings: StreamSettings, seed: int, summaries: Sequence[Summary] = ()
) -> SeriesContents:
    """`summaries`, if they are loaded already, stand for its whole and then its panes."""
    check_labels(stored.labels)
    check_site(stored.labels, stored.remote)
    require(stored.tail.count < stored.fold_at, "a tail is longer than its limit")
    summaries = summaries or [load_summary(one) for one in (stored.whole, *stored.panes)]
    name, counters = (stored.stream, stored.labels, stored.remote), stored.counters
    first_time, last_time = load_span(counters.span)
    folded = load_folded(stored, summaries, settings, seed, name, counters.updates, stored.tail.count)
    tail = load_rows(stored.tail, seed, np.array([settings.numeric]))
    require(counters.uncertain or _is_certain(folded, tail), "a series has probabilities, and counts none")
    return SeriesContents(
        labels=stored.labels,
        remote=stored.remote,
        folded=folded,
        tail=tail,
        fold_at=stored.fold_at,
        counters={
            "updates": counters.updates,
            "deletions": counters.deletions,
            "uncertain": counters.uncertain,
            "grouped": counters.grouped,
            "first_time": first_time,
            "last_time": last_time,
        },
        k_limit=stored.k_limit,
        last_seen=stored.seen,
    )


def store_sketches(folded: Folded, offsets: Sequence[int]) -> schema.Sketches:
    return schema.Sketches(
        summaries=tuple(offsets),
        forgotten_until=None if folded.forgotten_until < 0 else int(folded.forgotten_until),
        recent=tuple(map(store_rows, folded.recent)),
        also=store_methods(folded.methods),
        also_fed=folded.methods_fed,
        incomplete=folded.incomplete,
    )


def load_folded(
    stored: schema.Series | schema.Sketches,
    summaries: Sequence[Summary],
    settings: StreamSettings,
    seed: int,
    name: tuple[str, Labels, bool],
    updates: int,
    tail_rows: int,
) -> Folded:
    """`name` is the series' stream, its labels, and whether it is a copy of another site's."""
    (whole, *panes), (stream, labels, remote) = summaries, name
    whole_plan, pane_plan = plans_of(settings)
    _check_plan(whole, whole_plan)
    for pane in panes:
        _check_plan(pane, pane_plan)
    ends = [pane.last for pane in panes]
    require(ends == sorted(ends) and max(ends, default=-1) <= whole.last, "panes are out of order")
    numeric = np.array([settings.numeric])
    latest = tuple(recent.compact(load_rows(piece, seed, numeric)) for piece in stored.recent)
    methods = load_methods(
        stored.also, empty_sketches(settings, stream, without_site(labels) if remote else labels)
    )
    in_step = 0 <= updates - stored.also_fed <= tail_rows
    require(not methods or in_step, "the further sketches are out of step with the tail")
    forgotten_until = -1 if stored.forgotten_until is None else stored.forgotten_until
    return Folded(whole, tuple(panes), latest, forgotten_until, methods, stored.also_fed, stored.incomplete)


def store_bloom(stream: str, bloom: BloomFilter) -> schema.Bloom:
    return schema.Bloom(
        stream=stream, probes=bloom.probes, keys=bloom.keys, bits=store_array(bloom.bits, "u64")
    )


def load_bloom(stored: schema.Bloom) -> BloomFilter:
    return BloomFilter(load_array(stored.bits, "u64", 1), stored.probes, stored.keys)


def check_labels(labels: schema.Labels) -> None:
    before = ""
    for name, value in labels:
        require(name > before and value, "a series' labels are empty, repeated or out of order")
        before = name


def check_site(labels: schema.Labels, remote: bool) -> None:
    require(not remote or SITE in dict(labels), "a copy of a series names no site")


def _is_certain(folded: Folded, tail: Rows) -> bool:
    """Readers go by the counter, to know how many columns to expect."""
    for part in (folded.whole, *folded.panes):
        tables = [part.sample, part.timeline, part.pairs, *([part.heavy.table] if part.heavy else [])]
        tables += [one.rows for piece in part.fields for one in (piece.by_key, piece.weighted)]
        if len(part.levels) > 1 or any(one.held_sums.shape[1] > weights.WITH_DELETIONS for one in tables):
            return False
    return all((rows.records["p"] == 1).all() for rows in (tail, *folded.recent))


def _check_plan(summary: Summary, plan: Plan) -> None:
    fits = summary.plan == msgspec.structs.replace(plan, k=summary.plan.k)
    require(fits, "a summary does not fit the settings of its stream")
