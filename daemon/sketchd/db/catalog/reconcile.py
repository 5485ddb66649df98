"""Brings streams in line with today's config file, as far as their sketches allow."""

from collections.abc import Iterable, Iterator

import msgspec

from sketchd.db.catalog.catalog import Catalog
from sketchd.db.catalog.streams import Stream
from sketchd.db.settings import CHANGEABLE_SETTINGS, StreamRules, follows_rule
from sketchd.model.messages import SketchdError

_NAMES_SHOWN = 5


def reconcile(catalog: Catalog, streams: Iterable[Stream]) -> list[str]:
    """Returns a warning for each thing that the file asks for and cannot have, or leaves out."""
    streams_by_cause: dict[str, list[str]] = {}
    for stream in list(streams):
        for cause in _reconcile(catalog, stream):
            streams_by_cause.setdefault(cause, []).append(f"`{stream.name}`")
    return [f"{_listed(names)}: {cause}" for cause, names in streams_by_cause.items()]


def change_rules(catalog: Catalog, rules: StreamRules) -> list[str]:
    """Like `reconcile`, for the streams on which the difference bears."""
    before, catalog.rules = catalog.rules, rules
    sources = rules.filter_sources() - before.filter_sources()
    catalog.wiring.sources |= sources
    catalog.generation += 1  # A name that was refused may be welcome now.
    changed = [
        stream
        for name, stream in catalog.streams.items()
        if name in sources or before.given_for(name) != rules.given_for(name)
    ]
    warnings = reconcile(catalog, changed)
    if declared := [f"`{stream.name}`" for stream in changed if not follows_rule(stream.declared)]:
        warnings.append(f"{_listed(declared)}: declared settings stand in place of the config file's")
    return warnings


def _reconcile(catalog: Catalog, stream: Stream) -> Iterator[str]:
    if stream.series and stream.name in catalog.rules.filter_sources() - set(catalog.filters.streams):
        yield (
            "the config file filters by this stream, but its stored updates are in no Bloom filter, "
            "so it counts as empty there; drop it and send it again"
        )
    try:
        wanted = stream.settings
        if follows_rule(stream.declared):
            given = catalog.rules.given_for(stream.name, stream.declared)
            wanted, kept = catalog.settings_from(stream.name, given, stream.kind)
            yield from kept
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
