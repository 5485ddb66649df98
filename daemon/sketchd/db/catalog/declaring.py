"""Settings that a user or a source gives one stream. A user gets a warning for each setting that stayed."""

from collections.abc import Mapping, Sequence
from typing import Any

from msgspec import to_builtins

from sketchd.db.catalog.catalog import NEW_STREAM_BYTES, Catalog
from sketchd.db.catalog.streams import Stream
from sketchd.db.head.series import LOCAL
from sketchd.db.reader.version import unknown_stream
from sketchd.db.settings import OVER_RULE, StreamSettings, overlaid
from sketchd.model.batch import SeriesName
from sketchd.model.fields import check_field_names
from sketchd.model.messages import SketchdError


def declare(catalog: Catalog, name: str, given: Mapping[str, Any]) -> tuple[Stream, list[str]]:
    """In place of its rule's, and of those that it was declared with."""
    _check_names(name)
    kind = catalog.streams[name].kind if name in catalog.streams else ""
    settings, kept = catalog.settings_from(name, given, kind)
    return _configure(catalog, name, settings, kind, dict(given)), kept


def change(catalog: Catalog, name: str, changes: Mapping[str, Any]) -> tuple[Stream, list[str]]:
    """Its other settings stay, and go on following its rule if they did."""
    if not (old := catalog.known(name)):
        raise unknown_stream(name, tuple(catalog.streams))
    settings, kept = catalog.settings_from(name, changes, old.kind, over=to_builtins(old.settings))
    declared = overlaid({OVER_RULE: True} if old.declared is None else old.declared, changes)
    return _configure(catalog, name, settings, old.kind, declared), kept


def empty(catalog: Catalog, name: str, defaults: Mapping[str, Any], fields: Sequence[str]) -> Stream:
    """Removes its own series and keeps their history. It then exists, and nothing in it expires."""
    _check_names(name, fields)
    old = catalog.streams.get(name)
    declared = {OVER_RULE: True} if old is None or old.declared is None else old.declared
    lacking = defaults.keys() - catalog.rules.given_for(name, declared).keys()
    declared = declared | {key: defaults[key] for key in lacking} | {"expire_after": None}
    settings, _ = catalog.settings_from(name, catalog.rules.given_for(name, declared), "")
    settings = settings.with_fields(fields)
    if old and len(own := (slots := old.series.slots())[catalog.head.facts["provenance"][slots] == LOCAL]):
        catalog.remove_series(own, by_its_source=True)
        old.emptied_at = catalog.now
    return _configure(catalog, name, settings, "", declared)


def _check_names(stream: str, fields: Sequence[str] = ()) -> None:
    try:
        SeriesName.checked(stream, {})
        check_field_names(list(fields))
    except ValueError as error:
        raise SketchdError("bad_argument", str(error)) from None


def _configure(
    catalog: Catalog, name: str, settings: StreamSettings, kind: str, declared: dict[str, Any]
) -> Stream:
    is_new = name not in catalog.streams
    if is_new and len(catalog.streams) >= catalog.max_series:
        raise SketchdError("series_limit", f"there are {catalog.max_series} streams, the limit `max_series`")
    size = catalog.wiring.new_bytes(name, settings) + NEW_STREAM_BYTES * is_new
    if size and not catalog.take_room(size):
        raise SketchdError(
            "memory_limit", f"`{name}` needs {size:,} bytes at once, and `max_memory` leaves no room"
        )
    return catalog.configure(name, settings, kind, declared)
