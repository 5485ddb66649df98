"""Delimited tables, JSON, logs and change events, with their encodings, numbers and dates."""

import contextlib

from sketchd.cli.sending.detection import detect_format
from sketchd.cli.sending.flags import mappings_of
from sketchd.cli.sending.opening import text_reader
from sketchd.cli.sending.request import Request
from sketchd.formats.tables.dates import TimeReader, TimeSpelling
from sketchd.formats.tables.numbers import parse_delta, parse_probability
from sketchd.formats.tables.rows import CellError, Dialect, one_by_one, rows_in
from sketchd.formats.tables.text import blocks
from sketchd.model.messages import SketchdError

_TIMES = ["2026-03-01T10:00:00+01:00", "1700000000123", "31/12/2025 3:04 PM", "Mar 1 2026", "45000,5"]
_FORMATS = ["csv", "tsv", "json", "logfmt", "log", "debezium"]
_REQUEST = Request(
    format=None,
    pattern=None,
    mappings=mappings_of(["key"], {"key": ["time,bytes"]}),
    dialect=Dialect(),
    encoding=None,
    times=TimeSpelling(),
    exporter=None,
)


def seeds(rng):
    for time in _TIMES:
        for delimiter in ",;\t|":
            rows = [["time", "bytes"], [f'"{time}"', '"1,234"'], [time, "(5)"], ['"a\n""b"""', "82%"]]
            text = "Title\r\n" + "\r\n".join(map(delimiter.join, rows))
            yield text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16"]))
        yield f'{{"time": "{time}", "bytes": 1.5e3, "a": {{"b": [null]}}}}\n'.encode()
        yield f'level=info time="{time}" bytes=5 msg="a \\"b\\""\n'.encode()
        yield f"#separator \\x09\n#unset_field\t-\n#fields\ttime\tbytes\n{time}\t-\n#close\n".encode()
    yield b'[{"time": 1.7e9, "bytes": "0.5"}]'
    yield b'{"n": 2, "Records": [\n  {\n    "time": 1,\n    "bytes": 2\n  },\n  {"time": 3}\n]}'
    yield b"time bytes\n1 -\n2  3\nTotal 3\n(2 rows)\n"
    yield b'{"payload": {"op": "u", "before": {"time": 1, "bytes": 2}, "after": {"time": 1, "bytes": null}}}'
    yield b'{"op": "t", "source": {"schema": "a", "table": "b"}}\nnull\n'
    yield b'May  1 10:00:00 h p: 192.0.2.7:5 [01/May/2026:10:00:00.1] f b/s 0/0/1/2/3 200 5 - - ---- "GET /"'
    yield b'192.0.2.7 - ann [10/Oct/2025:13:55:36 -0700] "GET /a?b HTTP/1.1" 200 2326 "-" "curl \\"8\\""\n'


def check(data):
    head = [line for block in blocks([data]) for _, line in block.numbered()]
    with contextlib.suppress(SketchdError):
        detect_format(head, "input", _REQUEST)
    for name in _FORMATS if any(map(str.strip, head)) else ():
        with contextlib.suppress(SketchdError):
            _read(text_reader(name, head, _REQUEST), data)


def _read(reader, data):
    halves = [data[: len(data) // 2], data[len(data) // 2 :]]
    items = [item for some in reader.read(blocks(halves)) for item in one_by_one(some)]
    rows = [row for item in items for row in rows_in(item)]
    times = TimeReader(TimeSpelling(), lambda: (row.cells[0] for row in rows))
    for time, number in (row.cells for row in rows):
        (reader.respell or str)(number)
        with contextlib.suppress(CellError):
            times.seconds(time)
        with contextlib.suppress(CellError):
            parse_delta(number, reader.decimal_mark)
        with contextlib.suppress(CellError):
            assert 0 < parse_probability(number) <= 1
