import random

import pytest

from sketchd.formats.tables.access_log import COLUMNS, AccessLogReader
from sketchd.formats.tables.delimited import DelimitedReader
from sketchd.formats.tables.json_rows import JsonReader
from sketchd.model.messages import SketchdError
from tests.formats.tables.reading import read

COMMON = '192.0.2.7 - ann [17/May/2015:10:05:03 +0200] "GET /a b?x=1 HTTP/1.1" 200 -'
COMBINED = COMMON + r' "http://example.org/" "An \"odd\" agent"'


def test_every_column_of_an_access_log():
    start = ["192.0.2.7", "17/May/2015:10:05:03 +0200", "GET", "/a b?x=1", "200", "0"]
    rows, rejects = read(f'{COMMON}\n{COMBINED} "extra" 0.003\n', COLUMNS, AccessLogReader)
    assert rows == [[*start, "", ""], [*start, "http://example.org/", r"An \"odd\" agent"]]
    assert rejects == []


@pytest.mark.parametrize("prefix", ["shop.example:443 ", "May 17 10:05:03 web nginx[7]: ", "web-1  | "])
def test_the_client_is_found_after_a_prefix(prefix):
    assert read(prefix + COMBINED, ["client"], AccessLogReader) == ([["192.0.2.7"]], [])


def test_a_cut_line_gives_only_the_fields_that_it_completes():
    assert read(COMBINED[:-3], ["client"], AccessLogReader) == ([["192.0.2.7"]], [])
    assert read(COMBINED[:-3], ["agent"], AccessLogReader) == ([], [(1, "truncated")])
    assert read(COMBINED[:50], ["client"], AccessLogReader) == ([], [(1, "bad_row")])


def test_a_client_that_spoke_no_http_still_counts():
    line = COMMON.replace("GET /a b?x=1 HTTP/1.1", r"\x16\x03 \x01")
    assert read(line, ["client", "path"], AccessLogReader) == ([["192.0.2.7", ""]], [])


def test_json_fields_by_dotted_name():
    line = '{"User": {"id": 1.50}, "zones": {"a.org": {"up": true}}, "tags": ["x", "y"], "gone": null}'
    wanted = ["user.ID", "zones.a.org.up", "tags.1", "gone"]
    assert read(line, wanted, JsonReader) == ([["1.50", "true", "y", ""]], [])


def test_bad_json_lines_are_rejected_alone():
    lines = [
        '{"k": "a"}',
        '{"k": "cu',
        '"text"',
        '{"k": {}}',
        r'{"k": "\ud800"}',
        "[" * 100_000,
        '{"k": "b"}',
    ]
    rows, rejects = read("\n".join(lines), ["k"], JsonReader)
    assert rows == [["a"], ["b"]]
    assert [line for line, _ in rejects] == [2, 3, 4, 5, 6]


@pytest.mark.parametrize(
    ("kind", "text", "wanted"),
    [
        (AccessLogReader, f"{COMBINED}\n" * 4, ["client", "agent"]),
        (JsonReader, '{"a": {"b": [1, "x"]}, "c": 2}\n' * 4, ["a.b.1", "2"]),
        (DelimitedReader, 'Title\na;b;c\n1;"x\ny";2,5\n2;"z""";3\n3;é;4\n', ["b", "3"]),
        (DelimitedReader, "1\tx\n2\ty\n3\tz\n", ["2"]),
    ],
)
def test_damage_never_crashes_a_reader_and_chunks_never_change_its_rows(kind, text, wanted):
    chance = random.Random(7)
    for _ in range(400):
        data = bytearray(text.encode())
        for _ in range(chance.randint(1, 5)):
            data[chance.randrange(4, len(data))] = chance.choice(b'"\\\n\r;,\t{}[] \xff\x1f9')
        data = bytes(data[: chance.randint(len(data) // 2, len(data))])
        try:
            whole = read(data, wanted, kind)
        except SketchdError:
            continue
        assert read(data, wanted, kind, chunk=chance.randint(1, 9)) == whole, data
