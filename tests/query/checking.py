"""Feeds sketchd and the exact engine the same updates, and compares their answers."""

import math
from collections import defaultdict
from typing import NamedTuple

from msgspec import UNSET

from sketchd.formats.lines import LineDecoder
from sketchd.model.messages import SketchdError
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


def compare(query, answer, truths, fields=()):
    """Asserts what must hold of every answer, and returns how each row did.

    Under a `by` on one of the `fields`, the rows themselves are an estimate. They count as one more.
    """
    found, are_sure = [_labels(row) for row in answer.results], truths.names.isdisjoint(fields)
    if isinstance(query, Call) and query.name in ("topk", "sample", "spreaders", "changes"):
        assert set(found) <= truths.keys() or not are_sure
        return [
            comparison
            for labels in sorted({*truths, *found})
            for comparison in _compare_list(
                query, [row for row in answer.results if _labels(row) == labels], truths[labels]
            )
        ]
    assert found == sorted(truths if are_sure else set(found))
    comparisons = [_compare_row(row, truths[_labels(row)]) for row in answer.results]
    if found == sorted(truths):
        return comparisons
    # A row that is only possibly there may take the place of one with fewer labels.
    lacking = [row for row in truths if not any(set(row) <= set(one) for one in found)]
    is_owned_up = any("has no row for" in one or "only bounds are known" in one for one in answer.warnings)
    return [*comparisons, Comparison(exact=False, covered=is_owned_up or not lacking)]


def is_rightly_refused(error, scenario, exact, query):
    if not (isinstance(error, SketchdError) and error.code == "unsupported"):
        return False
    # Summaries of updates without any field keep the texts of only some keys.
    return exact.is_uncertain(query) or (
        "a matcher on `key`" in error.message and scenario.share_before_fields > 0
    )


def assert_mostly_covered(comparisons):
    """Of the rows of each function that are not exact."""
    covered = defaultdict(list)
    for query, rows, _ in comparisons:
        name = query.name if isinstance(query, Call) else "operators"
        covered[name] += [row.covered for row in rows if not row.exact]
    assert sum(map(len, covered.values())) > 200
    for name, rows in covered.items():
        assert sum(rows) >= 0.93 * len(rows) - 1, name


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
