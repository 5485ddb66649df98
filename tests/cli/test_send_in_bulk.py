"""pyarrow's path must post and reject just what the careful one does."""

from unittest import mock

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from sketchd.cli.sending import bulk
from sketchd.cli.sending.delivery import Delivery
from sketchd.cli.sending.flags import mappings_of
from sketchd.cli.sending.input_file import InputFile
from sketchd.cli.sending.job import Job
from sketchd.cli.sending.request import Request
from sketchd.formats.tables.dates import TimeReader, TimeSpelling
from sketchd.formats.tables.rows import Dialect
from sketchd.model.messages import Receipt, SketchdError

NAMES = ["k", "g", "n", "p", "t"]
TEXT = ["a", "b", "é", "a|b", "\\", "x=y", "1,5", "1.234,5", "-", "k", "Total", "#c"]
USUAL = [TEXT, TEXT, ["1", "-20", "3.0", "1.000"], ["1", "0.5", "82%"], ["1700000000", "2024-03-13T10:00"]]
ODD = ["", " ", " a ", "\xa0a", "a b", '"a"', '""', '"a,b;c"', '"a""b"', '"a\nb"', '"', 'a"b', ' "a"', '"a" ']
ODD += ["\r", "\0", "\ufeffa", "\x1f", "\t", "01/02/2024", "13/02/2024", "45000", "---", "\x1b[0ma"]
MAPPINGS = [
    "key=k",
    "key=g,k delta=n",
    "key=2 group=k,n label=a=k label=b=p field=f=g",
    "key=k p=p time=t",
    "key=k delta=n stream=other key=t",
]


@st.composite
def tables(draw):
    delimiter = draw(st.sampled_from(",;\t| "))
    header = delimiter.join(NAMES)
    rows = st.tuples(*map(st.sampled_from, USUAL)).map(list)
    lines = draw(st.lists(rows, min_size=8, max_size=30))
    for _ in range(draw(st.integers(0, 4))):
        draw(st.sampled_from(lines))[draw(st.integers(0, 4))] = draw(st.sampled_from(ODD))
    lines = list(map(delimiter.join, lines))
    whole = ["", delimiter * 4, header, delimiter.join(NAMES[::-1]), "Summary", "(3 rows)", "# note"]
    whole += ["Summary" + delimiter * 4, "\n" + delimiter.join("abc")]
    whole += [delimiter.join(["Total", "", "5", "", ""]), delimiter.join("abc"), delimiter.join("abcdef")]
    for line in draw(st.lists(st.sampled_from(whole), max_size=2)):
        lines.insert(draw(st.integers(0, len(lines))), line)
    top = draw(st.sampled_from(["", "", "Title\n", "#Fields: "]))
    text = (top + "\n".join([header, *lines, ""])).replace("\n", draw(st.sampled_from(["\n", "\r\n"])))
    return text.encode(draw(st.sampled_from(["utf-8", "cp1252"])), "replace")


class Recording(Delivery):
    def __init__(self, request):
        super().__init__(mock.Mock(), None, request.fields_by_stream())
        self.posted, self.refused = [], []

    def post(self, body, place_in_file, fields=()):
        lines = [(place_in_file(at), line) for at, line in enumerate(body.split(b"\n"), 1) if line]
        self.posted += lines
        self.accepted += len(lines)
        return Receipt(accepted=len(lines), rejected=0, errors=[])

    def reject(self, reject):
        self.refused.append(reject)


def outcome(path, flags, read_bytes, regular_bytes):
    pairs = [flag.split("=", 1) for flag in f"stream=s {flags}".split()]
    values = {name: [value for other, value in pairs if other == name] for name, _ in pairs}
    request = Request(
        format="csv",
        pattern=None,
        mappings=mappings_of([name for name, _ in pairs], values),
        dialect=Dialect(regular_bytes=regular_bytes),
        encoding=None,
        times=TimeSpelling(),
        exporter=None,
    )
    source, delivery = InputFile(str(path)), Recording(request)
    source.read_bytes = read_bytes
    try:
        Job(request, [source], delivery).run()
    except SketchdError as error:
        return error.message, delivery.posted
    return delivery.posted, delivery.refused, sorted(delivery.notes)


def test_both_paths_give_the_same_lines_rejects_and_warnings(tmp_path):
    path = tmp_path / "table"

    @settings(max_examples=400, deadline=None, derandomize=True, database=None, phases=[Phase.generate])
    @given(tables(), st.sampled_from(MAPPINGS), st.integers(40, 200))
    def check(data, flags, read_bytes):
        path.write_bytes(data)
        assert outcome(path, flags, read_bytes, 0) == outcome(path, flags, read_bytes, 1 << 30)

    with mock.patch.object(bulk, "body_of", wraps=bulk.body_of) as body_of:
        check()
    assert body_of.call_count > 200


@pytest.mark.parametrize("zone", ["", "Z", "+02:00", "-0530", "+01"])
@pytest.mark.parametrize(
    "odd", ["", "1969-12-31T23:59:59", "9999-01-01T00:00", "2024-02-30T00:00", "2024-03-13 10"]
)
def test_iso_times_are_read_as_a_column_and_alike(tmp_path, zone, odd):
    cells = [f"2024-03-13{'T '[row % 2]}10:{row % 60:02}:07.{row * 1250:06}" for row in range(800)]
    cells[400] = odd
    path = tmp_path / "table"
    path.write_text("k,t\n" + "".join(f"a,{cell and cell + zone}\n" for cell in cells))
    with mock.patch.object(TimeReader, "_parse", autospec=True, side_effect=TimeReader._parse) as parse:
        in_bulk = outcome(path, "key=k time=t", 2000, 0)
    assert parse.call_count < len(cells) / 2
    assert in_bulk == outcome(path, "key=k time=t", 2000, 1 << 30)
