"""Explaining the rows of a rule, in what time there is."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from sketchd.db.reader.version import KEY_NAME
from sketchd.model.messages import Cause, Measure, Row, SketchdError
from sketchd.query.execution.evaluate import result_of, rows_of
from sketchd.query.execution.rows import KEY, RowNames
from sketchd.query.execution.scope import Context
from sketchd.query.execution.usual import compared
from sketchd.query.explaining.explainer import Explainer, narrowed, window_of
from sketchd.query.language.syntax import Call, Node, Selector, Usual, first_selector, walk

_OF_KEYS = ("distinct", "jaccard", "differing", "spreaders")
_COUNTS = ("distinct", "spreaders", "count", "topk", "frequency")


class Brief(NamedTuple):
    """The part of an explanation that a notification has."""

    measure: Measure
    now: Row
    usual: Row
    causes: list[Cause]
    onset: float | None
    new_keys: Row | None
    warnings: list[str]


def subject_of(root: Node) -> tuple[Call, Selector]:
    """The first selector and its function. Refuses one that cannot be explained."""
    if not (found := first_selector(root)):
        raise SketchdError("unsupported", "there is no selector to explain")
    window_of(found[1])
    return found


def brief_of(context: Context, root: Node, row: Row) -> Brief:
    call, selector = subject_of(root)
    stream = (context.version.streams | context.version.missing)[selector.stream]
    known = {*stream.label_names, *stream.settings.fields}
    selector = narrowed(selector, {name: row.labels.get(name, "") for name in call.by if name in known})
    measure = _measure_of(call)
    explainer = Explainer(context, selector, None, measure)
    is_of_one_key = isinstance(row.key, str) and call.name != "spreaders"
    if isinstance(row.key, str):
        is_told = KEY_NAME in stream.field_names and KEY_NAME not in known
        name = (KEY_NAME if is_told else None) if is_of_one_key else explainer.field_with(row.key)
        if not name:
            raise SketchdError("unsupported", f"no field of `{stream.name}` tells that key's updates apart")
        explainer = Explainer(context, narrowed(selector, {name: row.key}), None, measure)
    (now, usual), causes, onset, new_keys = explainer.figures(measure), explainer.causes, None, None
    with _if_there_is_time(context):
        onset = explainer.onset
        new_keys = None if is_of_one_key else explainer.new_keys
    return Brief(measure, now, usual, causes, onset, new_keys, list(context.warnings))


def figures_of(context: Context, root: Node, rows: Sequence[Row]) -> list[Brief]:
    """What is behind a surprise, for all rows at once, from cached results. Other rules get nothing."""
    call = subject_of(root)[0]
    node = next((one for one in walk(root) if isinstance(one, Usual) and one.operand is call), None)
    if not node or call.name not in _COUNTS:
        return []
    now = result_of(context, call, False)
    usual = compared(context, replace(node, name="usual"), now, partial(result_of, all_returned=False))
    names = RowNames.of([one.labels | {KEY: one.key or ""} for one in rows], now.rows.ids)
    both = (
        rows_of(context, replace(one, rows=names, cells=one.cells_at(names), ranked=True), False)
        for one in (now, usual)
    )
    return [
        Brief(_measure_of(call), now, usual, [], None, None, []) for now, usual in zip(*both, strict=True)
    ]


def _measure_of(call: Call) -> Measure:
    return "distinct" if call.name in _OF_KEYS else "count"


@contextlib.contextmanager
def _if_there_is_time(context: Context) -> Iterator[None]:
    try:
        yield
    except SketchdError as error:
        if error.code != "query_too_large":
            raise
        context.warnings[f"the explanation was cut short: {error}"] = None
