"""Taking in series that were made elsewhere, whose stream must agree with the one here."""

from collections.abc import Iterator
from typing import Any

import msgspec
import numpy as np

from sketchd.db.catalog.catalog import Catalog
from sketchd.db.catalog.freezing import freeze_series
from sketchd.db.catalog.streams import Stream
from sketchd.db.head.series import BROKER
from sketchd.db.settings import CHANGEABLE_SETTINGS, StreamSettings, parse_settings
from sketchd.db.sites import Provenance
from sketchd.db.values import SeriesContents, StreamDefinition
from sketchd.model.durations import parse_duration
from sketchd.model.messages import SketchdError

# These act on updates as they arrive, so each daemon has its own.
_ON_ARRIVAL = (
    "keep_labels",
    "only_in",
    "not_in",
    "bloom_capacity",
    "bloom_false_positives",
    "expire_after",
    "max_series",
    "history",
    "history_k",
)


def install(
    catalog: Catalog, theirs: StreamDefinition, contents: SeriesContents, provenance: Provenance
) -> None:
    """If it is refused, its earlier copy stays."""
    old = catalog.find(theirs.name, contents.labels)
    no_room = f"there is no room for a series of `{theirs.name}`"
    if old and old.provenance == "local":
        raise SketchdError("conflict", f"a local series of `{theirs.name}` has the same labels")
    if not old and catalog.series_count >= catalog.max_series:
        raise SketchdError("series_limit", f"{no_room}: `max_series` is {catalog.max_series}")
    stream = _with_their_fields(catalog, _stream_for(catalog, theirs, provenance), theirs)
    if not old and not catalog.room_for(stream, [contents.labels]):
        raise SketchdError("memory_limit", f"{no_room} in `max_memory`")
    if old and old.provenance != provenance:
        catalog.remove_series(np.array([old.slot], np.int32))
    series = catalog.fill_series(stream, contents, provenance)
    if provenance != "broker":
        catalog.journal.series_replaced(freeze_series(catalog, series))


def settings_for(catalog: Catalog, theirs: StreamDefinition) -> dict[str, Any] | None:
    """What the stream here must be changed to, if anything. Refuses one that cannot be combined."""
    wanted, ours, ruled = (
        theirs.settings,
        catalog.streams.get(theirs.name),
        catalog.rules.given_for(theirs.name),
    )
    given: dict[str, Any] | None = None
    if ours is None or (not ours.series and ours.declared is None):
        given = _portable(wanted) | ruled
        if "error" in ruled:
            del given["k"]
    elif ours.declared is None:
        wider = {name: value for name, value in _wider(ours.settings, wanted) if name not in ruled}
        if wider and (catalog.head.facts["provenance"][ours.series.slots()] == BROKER).all():
            given = msgspec.to_builtins(ours.settings) | wider
    here = _portable(ours.settings if ours and given is None else parse_settings(given or {}))
    for name, value in _portable(wanted).items():
        if name not in CHANGEABLE_SETTINGS and value != here[name]:
            there, mine = (msgspec.json.encode(one).decode() for one in (value, here[name]))
            raise SketchdError(
                "conflict", f"`{theirs.name}` has {name} = {there} there and {mine} here; they must agree"
            )
    if ours and ours.series:
        ours.settings.with_fields(wanted.fields)  # Refuses more than a stream may have.
    return given


def _with_their_fields(catalog: Catalog, stream: Stream, theirs: StreamDefinition) -> Stream:
    """A field that only some sites have is not one that the stream gained at some time."""
    latest = tuple(dict(sorted([*stream.fields_since, *theirs.fields_since])).items())
    stream = catalog.with_fields(stream, theirs.settings.fields)
    if dict(latest) != dict(stream.fields_since):
        stream.fields_since = latest
        catalog.report_stream(stream)
    return stream


def _stream_for(catalog: Catalog, theirs: StreamDefinition, provenance: Provenance) -> Stream:
    given = settings_for(catalog, theirs)
    if given is None:
        return catalog.streams[theirs.name]
    # Stored series must keep their settings after a restart, whatever the config file's rules are.
    declared = None if provenance == "broker" else given
    settings, _ = catalog.settings_from(theirs.name, given, "")
    return catalog.configure(theirs.name, settings, theirs.kind, declared)


def _portable(settings: StreamSettings) -> dict[str, Any]:
    fields = {name: value for name, value in msgspec.to_builtins(settings).items() if name not in _ON_ARRIVAL}
    return fields | {"also": sorted(set(settings.also) - {"bloom"})}


def _wider(ours: StreamSettings, theirs: StreamSettings) -> Iterator[tuple[str, object]]:
    if parse_duration(theirs.horizon) > parse_duration(ours.horizon):
        yield "horizon", theirs.horizon
    if theirs.last > ours.last:
        yield "last", theirs.last
