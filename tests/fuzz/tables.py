"""Delimited tables, JSON lines and access logs, with their encodings, numbers and dates."""

import contextlib

from sketchd.cli.sending.detection import detect_format
from sketchd.cli.sending.table import READERS
from sketchd.formats.tables.dates import TimeReader, TimeSpelling
from sketchd.formats.tables.numbers import parse_delta, parse_probability
from sketchd.formats.tables.rows import CellError, Dialect, TableRow
from sketchd.formats.tables.text import blocks
from sketchd.model.messages import SketchdError

_TIMES = ["2026-03-01T10:00:00+01:00", "1700000000123", "31/12/2025 3:04 PM", "Mar 1 2026", "45000,5"]


def seeds(rng):
    for time in _TIMES:
        for delimiter in ",;\t|":
            rows = [["time", "bytes"], [f'"{time}"', '"1,234"'], [time, "(5)"], ['"a\n""b"""', "82%"]]
            text = "Title\r\n" + "\r\n".join(map(delimiter.join, rows))
            yield text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"]))
        yield f'{{"time": "{time}", "bytes": 1.5e3, "a": {{"b": [null]}}}}\n'.encode()
    yield b'[{"time": 1.7e9, "bytes": "0.5"}]'
    yield b'192.0.2.7 - ann [10/Oct/2025:13:55:36 -0700] "GET /a?b HTTP/1.1" 200 2326 "-" "curl \\"8\\""\n'


def check(data):
    head = [line for block in blocks([data]) for _, line in block.numbered()]
    with contextlib.suppress(SketchdError):
        detect_format(head, "input", True)
    for kind in READERS.values() if any(map(str.strip, head)) else ():
        with contextlib.suppress(SketchdError):
            _read(kind(head, ["time", "bytes"], Dialect()), data)


def _read(reader, data):
    halves = [data[: len(data) // 2], data[len(data) // 2 :]]
    rows = [row for some in reader.read(blocks(halves)) for row in some if isinstance(row, TableRow)]
    times = TimeReader(TimeSpelling(), lambda: (row.cells[0] for row in rows))
    for time, number in (row.cells for row in rows):
        reader.as_key(number)
        with contextlib.suppress(CellError):
            times.seconds(time)
        with contextlib.suppress(CellError):
            parse_delta(number, reader.decimal_mark)
        with contextlib.suppress(CellError):
            assert 0 < parse_probability(number) <= 1
