"""Loads pyarrow and history's kernels, so that neither the first seal nor the first query waits for that."""

import importlib

from sketchd.db.history import columns
from sketchd.formats.columns import decode_columns
from sketchd.model.batch import Rows, SeriesName, SeriesTable
from sketchd.sketches.field_table import all_well_formed


def warm_up() -> None:
    importlib.import_module("sketchd.db.history.parquet")
    for batch, _ in decode_columns(SeriesTable([SeriesName("s")]), 0, ["key"], None, None, 0, None):
        columns.updates_of(written := columns.columns_of_updates(Rows(batch.records, batch.text)), 0)
        all_well_formed(*written["fields"])
