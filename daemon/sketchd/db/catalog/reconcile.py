"""Brings stored streams in line with today's config file, as far as their sketches allow."""

from collections.abc import Iterator

import msgspec

from sketchd.db.catalog.catalog import Catalog
from sketchd.db.catalog.streams import Stream
from sketchd.db.settings import CHANGEABLE_SETTINGS, parse_settings
from sketchd.model.messages import SketchdError

_NAMES_SHOWN = 5


def reconcile(catalog: Catalog) -> list[str]:
    """Returns a warning for each thing that the file asks for and cannot have."""
    streams_by_cause: dict[str, list[str]] = {}
    for stream in list(catalog.streams.values()):
        for cause in _reconcile(catalog, stream):
            streams_by_cause.setdefault(cause, []).append(f"`{stream.name}`")
    return [f"{_listed(names)}: {cause}" for cause, names in streams_by_cause.items()]


def _reconcile(catalog: Catalog, stream: Stream) -> Iterator[str]:
    if stream.series and stream.name in catalog.rules.filter_sources() - set(catalog.filters.streams):
        yield (
            "the config file filters by this stream, but its stored updates are in no Bloom filter, "
            "so it counts as empty there; drop it and send it again"
        )
    try:
        wanted = stream.settings
        if stream.declared is None:
            wanted = parse_settings(catalog.rules.given_for(stream.name), stream.kind)
        if stream.series:
            changes = {name: getattr(wanted, name) for name in CHANGEABLE_SETTINGS}
            asked, wanted = wanted, msgspec.structs.replace(stream.settings, **changes)
            for name in asked.__struct_fields__:
                if getattr(asked, name) != getattr(wanted, name):
                    stored = msgspec.json.encode(getattr(wanted, name)).decode()
                    yield (
                        f"`{name}` stays {stored}, whatever the config file says, because the stored "
                        "sketches depend on it; drop the stream to change it"
                    )
        # One without series may now need a Bloom filter.
        if catalog.layout_of(wanted) != stream.layout or wanted != stream.settings or not stream.series:
            catalog.configure(stream.name, wanted, stream.kind, stream.declared)
    except SketchdError as error:
        yield f"the stored settings stay, because {error}"


def _listed(names: list[str]) -> str:
    more = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {more} more streams" if more > 0 else "")
