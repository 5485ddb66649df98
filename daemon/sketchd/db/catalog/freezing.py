"""Versions of what the catalog holds, which later updates leave as they are."""

import numpy as np
from msgspec.structs import asdict

from sketchd.db.catalog.catalog import EVERY_STREAM, Catalog
from sketchd.db.catalog.streams import Stream
from sketchd.db.head.series import Series
from sketchd.db.reader.image import Image
from sketchd.db.reader.series import FrozenColumns, SeriesSet, SeriesVersion
from sketchd.db.reader.version import StreamVersion
from sketchd.model.batch import Slots


def freeze(catalog: Catalog, stream: Stream, slots: Slots | None = None) -> StreamVersion:
    """With these of its series, or all."""
    chosen = stream.series.slots() if slots is None else slots
    columns = FrozenColumns(catalog.head, chosen, stream.name, stream.layout, stream.series.index)
    catalog.pin(columns.tails, stream.name)
    history = catalog.history.version() if catalog.history and stream.layout.history else None
    definition, names = asdict(catalog.definition(stream)), frozenset(stream.series.label_names)
    return StreamVersion(
        **definition, layout=stream.layout, series=SeriesSet(columns), label_names=names, history=history
    )


def freeze_series(catalog: Catalog, series: Series) -> SeriesVersion:
    (version,) = freeze(catalog, catalog.streams[series.stream], np.array([series.slot], np.int32)).series
    return version


def freeze_all(catalog: Catalog) -> Image:
    streams = {one.number: (catalog.definition(one), one.series.index) for one in catalog.streams.values()}
    blooms = {name: catalog.filters.freeze(name) for name in catalog.filters.streams}
    image = Image(catalog.head, catalog.now, streams, blooms)
    catalog.pin(image.tails, EVERY_STREAM)
    return image
