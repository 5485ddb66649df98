"""Puts a query to the sketches that series keep because of `also`."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from sketchd.db.panes.methods import empty_sketch
from sketchd.db.reader.edges import LastUpdates
from sketchd.query.estimators.methods.method import Method, operators_in
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import Selector, SetExpression, selectors_in
from sketchd.query.statistics.estimate import Estimate
from sketchd.query.statistics.multisets import combined_counts
from sketchd.query.statistics.span import Span
from sketchd.sketches.arrays import Floats, Mask
from sketchd.sketches.methods import sketch_named
from sketchd.sketches.methods.base import Interval, MethodQuery, Operand
from sketchd.work.pacing import long_steps_ahead, paced

_FEW_SKETCHES = 4  # Each is megabytes to add up.


@functools.cache
def method_named(name: str) -> Method:
    kind = sketch_named(name)
    return Method(
        name,
        {figure: functools.partial(_ask, name, answer) for figure, answer in kind.estimators().items()},
        kind.ABILITIES,
        is_kept=lambda stream: name in stream.settings.also,
        own_windows=kind.ABILITIES.windows,
    )


def _ask(
    name: str, answer: Callable[[MethodQuery[Any]], Interval], scope: Scope, *sets: SetExpression
) -> Estimate:
    selectors = selectors_in(sets)
    for setting in sketch_named(name).SIZES:
        sizes = {stream.name: getattr(stream.settings, setting) for stream in scope.streams.values()}
        if len(set(sizes.values())) > 1:
            listed = ", ".join(f"`{stream}` has {size}" for stream, size in sizes.items())
            raise scope.refusal(f"`{name}` combines only streams with the same `{setting}`, but {listed}")
    operands = [_operand(name, scope, selector) for selector in selectors]

    def holds(counts: Sequence[Floats]) -> Mask:
        rows = {scope.views[one]: Span.of(row).floored() for one, row in zip(selectors, counts, strict=True)}

        return _counts(sets[0], lambda selector: rows[scope.views[selector]]).mid > 0

    if sum(len(operand.sketches) for operand in operands) > _FEW_SKETCHES:
        long_steps_ahead()
    second_set = len(selectors_in(sets[0])) if len(sets) > 1 else 0
    question = MethodQuery(
        operands, operators_in(sets), scope.confidence, holds, scope.warn, scope.refusal, second_set
    )
    estimate = Estimate(*answer(question))
    if any(scope.views[one].series for one in selectors):
        return estimate
    return Estimate.exactly(0.0) if estimate.exists else Estimate.missing(exact=True)


def _counts(keys: SetExpression, of_selector: Callable[[Selector], Span]) -> Span:
    if isinstance(keys, Selector):
        return of_selector(keys)
    return combined_counts(keys, lambda operand: _counts(operand, of_selector))


def _operand(name: str, scope: Scope, selector: Selector) -> Operand[Any]:
    view = scope.views[selector]
    if view.span.end <= scope.context.now:
        raise scope.refusal(f"`{name}` takes only windows that end now, so no `offset` and no past period")
    sketches = [series.method_sketch(name) for series in paced(view.series)]
    return Operand(
        sketches or [empty_sketch(name, scope.streams[selector].settings)],
        view.span.start,
        view.extent.rows if isinstance(view.extent, LastUpdates) else None,
    )
