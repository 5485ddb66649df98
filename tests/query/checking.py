"""Feeds sketchd and the exact engine the same updates, and compares their answers."""

import math
from typing import NamedTuple

from msgspec import UNSET

from sketchd.formats.lines import LineDecoder
from tests.exact.language import Call


def load(engine, lines, now=None):
    """Sends protocol lines. Returns the codes of their rejects."""
    decoder, text, codes = LineDecoder(engine.seed), "".join(f"{line}\n" for line in lines).encode(), []
    for start in range(0, len(text), 1 << 16):
        batch, rejects = decoder.feed(text[start : start + (1 << 16)])
        rejects.extend(engine.ingest(batch, now=now))
        codes += rejects.counts.elements()
    return codes


def close(one, other):
    if one is None or other is None:
        return one is other
    return math.isclose(one, other, rel_tol=1e-7, abs_tol=1e-7)


def covers(row, truth):
    return row.low <= truth <= row.high or close(row.low, truth) or close(row.high, truth)


class Comparison(NamedTuple):
    exact: bool
    covered: bool


def compare(query, answer, truths):
    """Asserts what must hold of every answer, and returns how each row did."""
    if isinstance(query, Call) and query.name in ("topk", "sample", "spreaders", "changes"):
        assert {_labels(row) for row in answer.results} <= truths.keys()
        return [
            comparison
            for labels, figures in truths.items()
            for comparison in _compare_list(
                query, [row for row in answer.results if _labels(row) == labels], figures
            )
        ]
    assert [_labels(row) for row in answer.results] == sorted(truths)
    return [_compare_row(row, truths[_labels(row)]) for row in answer.results]


def _labels(row):
    return tuple(sorted(row.labels.items()))


def _compare_row(row, truth):
    if row.value is None:
        assert row.low is row.high is row.stderr is None
    else:
        assert row.low <= row.value <= row.high
        assert not row.exact or (row.low == row.high and row.stderr == 0)
    if row.holds is not UNSET:
        return Comparison(
            row.exact and row.holds_surely == row.holds == truth, row.holds_surely in (None, truth)
        )
    assert not row.exact or close(row.value, truth), f"{row} is not {truth}"
    return Comparison(row.exact, row.value is None or truth is None or covers(row, truth))


def _compare_list(query, rows, figures):
    limit, named = query.arguments[0], [row for row in rows if row.key is not None]
    assert len(rows) <= limit
    assert len({row.key for row in named}) == len(named)
    comparisons = [_compare_row(row, figures.get(row.key, 0)) for row in named]
    if query.name != "sample":
        assert [abs(row.value) for row in rows] == sorted((abs(row.value) for row in rows), reverse=True)
        cutoff = min(sorted(map(abs, figures.values()))[-limit:], default=0)
        for row in rows:
            assert not row.exact or abs(row.value) >= cutoff - 1e-7, (
                f"{row} is not among the top, down to {cutoff}"
            )
    complete = len(named) == min(limit, len(figures))
    return comparisons if complete else [*comparisons, Comparison(exact=False, covered=True)]
