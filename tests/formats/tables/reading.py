"""Files through a reader, without a daemon."""

from sketchd.formats.tables.delimited import DelimitedReader
from sketchd.formats.tables.rows import Dialect, TableRow, one_by_one
from sketchd.formats.tables.text import blocks


def open_reader(data, wanted, kind=DelimitedReader, encoding=None, **dialect):
    head = [line for block in blocks([data], encoding) for _, line in block.numbered()]
    return kind(head, wanted, Dialect(**dialect))


def read(data, wanted, kind=DelimitedReader, *, chunk=None, encoding=None, **dialect):
    """The wanted cells of each row, and the line and code of each reject."""
    data = data.encode() if isinstance(data, str) else data
    reader = open_reader(data, wanted, kind, encoding, **dialect)
    chunks = [data[at : at + chunk] for at in range(0, len(data), chunk)] if chunk else [data]
    items = [item for batch in reader.read(blocks(chunks, encoding)) for item in one_by_one(batch)]
    rows = [list(map(reader.respell or str, item.cells)) for item in items if isinstance(item, TableRow)]
    return rows, [(item.line, item.code) for item in items if not isinstance(item, TableRow)]
