"""Figures, markup and CSV: what the dashboard writes."""

import csv
import io

import pytest

from sketchd.model.messages import UNBOUNDED, Answer, Row
from sketchd_dashboard import markup
from sketchd_dashboard.export import as_csv
from sketchd_dashboard.figures import figure, roughly, row_name, span
from sketchd_dashboard.rule_views import state_of
from tests.alerting.replays import Replay


def row(value, low, high, **more):
    return Row(**{"labels": {}, **more}, value=value, low=low, high=high, stderr=0, exact=low == high)


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((1753, 1753, 1753), "1,753"),
        ((123_456_789, 123_456_789, 123_456_789), "123,456,789"),
        ((2 / 3, 2 / 3, 2 / 3), "0.666667"),
        ((1 / 60, 1 / 60, 1 / 60), "0.0167"),
        ((152_345.6, 147_700, 157_100), "152,300 ± 3.2%"),
        ((-152_345.6, -157_100, -147_700), "-152,300 ± 3.2%"),
        ((0.33312, 0.29, 0.38), "0.333 ± 15%"),
        ((1320.087, 1320.066, 1320.136), "1,320 ± 0.1%"),
        ((70, 70, 70.5), "70 ± 0.8%"),
        ((0, 0, 730.2), "0 (0 to 740)"),
        ((40, 11, 230), "40 (10 to 230)"),
        ((500, 100, UNBOUNDED), "500 (at least 100)"),
        ((500, -UNBOUNDED, 900), "500 (at most 900)"),
        ((500, -UNBOUNDED, UNBOUNDED), "500 (unbounded)"),
        ((None, None, None), "n/a"),
    ],
)
def test_a_figure_has_the_digits_that_its_interval_supports(numbers, text):
    assert str(figure(row(*numbers))) == text


def test_rates_and_spans_are_short():
    assert [roughly(rate) for rate in (0, 0.04567, 7, 12_345)] == ["0", "0.0457", "7", "12,300"]
    assert [span(seconds) for seconds in (-1, 59, 60, 3725, 86_460)] == [
        "0 s",
        "59 s",
        "1 min",
        "1 h 2 min",
        "1 d",
    ]


def test_a_row_is_named_by_its_key_and_labels():
    assert row_name(row(1, 1, 1)) == ""
    assert row_name(row(1, 1, 1, key="a\nb", labels={"dc": "ams"})) == r"a\nb dc=ams"
    assert row_name(row(1, 1, 1, key=None)) == "(key not kept)"


def test_text_and_attributes_are_escaped_once():
    nested = markup.tag("p.note", markup.tag("b", "<i>&\x1b"), title='" onclick="x')
    assert nested == '<p title="&quot; onclick=&quot;x" class="sk-note"><b>&lt;i&gt;&amp;\\x1b</b></p>'


def test_markup_that_was_treated_as_a_string_is_no_longer_trusted():
    assert markup.join([markup.tag("b") + "<i>"]) == "&lt;b&gt;&lt;/b&gt;&lt;i&gt;"


@pytest.mark.parametrize(
    ("position", "marked"), [(2, "a <mark>&lt;</mark> b"), (5, "a &lt; b<mark> </mark>")]
)
def test_a_fault_is_marked_in_its_place(position, marked):
    assert marked in markup.pointing_at("a <\nb", position)


def read_back(*rows):
    text = as_csv([Answer(query="q", time=1.5, confidence=0.95, warnings=[], results=list(rows))])
    return list(csv.DictReader(io.StringIO(text, newline="")))


@pytest.mark.parametrize("text", ["=1+1", "+1", "-1+1", "@SUM(A1)", "\t=1+1", "\r=1+1", " =1+1"])
def test_csv_keeps_formulas_as_text(text):
    (line,) = read_back(row(1, 1, 1, key=text, labels={text: text}))
    assert line["key"] == line[f"label.{text}"] == f"'{text}"


def test_csv_keeps_numbers_and_other_text_as_they_are():
    first, second = read_back(row(-2.5, -3.0, -2.0, labels={"value": 'a,"b"\n'}), row(None, None, None))
    assert first == {
        "time": "1970-01-01T00:00:01.500+00:00",
        "label.value": 'a,"b"\n',
        "value": "-2.5",
        "low": "-3.0",
        "high": "-2.0",
        "exact": "False",
    }
    assert second["label.value"] == second["value"] == ""


def test_a_rule_that_cannot_tell_is_not_shown_as_ok():
    replay = Replay()
    replay.at(0, ["a k"])
    rules = {"count(a) > 1": "ok", "count(a) / count(b) > 1": "cannot tell"}
    assert {q: state_of(replay.register(q, q)) for q in rules} == rules
