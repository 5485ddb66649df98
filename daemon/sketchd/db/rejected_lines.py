"""An update that the database turned down, written as a line for its sender to recognise."""

from sketchd.model.batch import MAX_TEXT_BYTES, NO_TIME, Batch
from sketchd.model.durations import SECOND, to_seconds
from sketchd.model.fields import fields_in
from sketchd.model.messages import spell
from sketchd.model.update_lines import LineWriter

_MOST_LABELS = 20


def line_of(batch: Batch, row: int) -> str:
    record = batch.records[row]
    stream, labels, *_ = batch.table.names[record["series"]]
    # Each part is cut, and not the whole, since the fault may be in the last.
    shown = {name[:MAX_TEXT_BYTES]: value[:MAX_TEXT_BYTES] for name, value in labels[:_MOST_LABELS]}
    key, group = (
        spell(batch.text[record[f"{part}_start"] :][: record[f"{part}_length"]].tobytes())
        for part in ("key", "group")
    )
    fields = list(fields_in(batch.text[record["fields_start"] :][: record["fields_length"]].tobytes()))
    delta, p, time = int(record["delta"]), float(record["p"]), int(record["time"])
    seconds = to_seconds(time) if time % SECOND else time // SECOND
    return LineWriter(stream, list(shown), [spell(name) for name, _ in fields]).line(
        key,
        delta=None if delta == 1 else delta,
        p=None if p == 1 else p,
        t=None if time == NO_TIME else seconds,
        group=group,
        label_values=list(shown.values()),
        field_values=[spell(value) for _, value in fields],
    )
