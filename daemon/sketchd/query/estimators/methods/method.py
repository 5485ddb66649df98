"""What all named methods share: refusing what they cannot answer, and warning of what they miss."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from sketchd.db.reader.version import StreamVersion
from sketchd.model.messages import SketchdError
from sketchd.query.execution.scope import Scope
from sketchd.query.functions import FUNCTIONS
from sketchd.query.language.syntax import Call, Having, Selector, SetChain, SetExpression, selectors_in, walk
from sketchd.query.statistics.estimate import Estimate
from sketchd.sketches.methods.base import Abilities


@dataclass(frozen=True)
class Method:
    name: str
    estimators: Mapping[str, Callable[..., Estimate]]
    """By figure. Each gets a scope, and the sets and the key of the innermost function."""
    abilities: Abilities
    is_kept: Callable[[StreamVersion], bool]
    own_windows: bool = False
    """Its windows need no panes and no latest rows, so `horizon` and `last` do not limit them."""
    is_unbiased: bool = False
    """Its value is left as it is where an operand's size rules it out, since clipping would bias it."""

    def check(self, call: Call) -> None:
        figure, arguments = _figure_of(call)
        if figure not in self.estimators:
            answers = ", ".join(f"`{each}`" for each in self.estimators)
            raise self._refusal(f"cannot answer `{figure}`; it answers {answers}", call.position)
        for operator in sorted(operators_in(arguments) - self.abilities.operators):
            known = ", ".join(f"`{each}`" for each in sorted(self.abilities.operators)) or "plain selectors"
            raise self._refusal(f"cannot answer `{operator}`; it takes only {known}", call.position)
        for selector in selectors_in(call):
            if selector.window and not self.abilities.windows:
                reason = "covers the whole stream, and takes no window; `akmv` and `two_level_window` do"
                raise self._refusal(reason, selector.position)

    def estimator(self, scope: Scope, *call_arguments: Any) -> Estimate:
        for selector in scope.views:
            self._check_stream(scope, selector)
        call = scope.call
        if call.name in ("variance", "central") and not any(view.uncertain for view in scope.views.values()):
            nothing_varies = FUNCTIONS[call.name].estimator(scope, *call_arguments)
            assert isinstance(nothing_varies, Estimate)
            return nothing_varies
        figure, arguments = _figure_of(call)
        estimator = self.estimators[figure]
        estimate = estimator(scope, *arguments)
        if figure == "distinct" and operators_in(arguments) - {"|"}:
            most = _most_keys(arguments[0], lambda keys: estimator(scope, keys).high)
            held = estimate.within(most=most)
            if self.is_unbiased and estimate.value > most:
                return held._replace(value=estimate.value, high=estimate.value)
            return held
        return estimate

    def _check_stream(self, scope: Scope, selector: Selector) -> None:
        stream, view = scope.streams[selector], scope.views[selector]
        if not self.is_kept(stream):
            raise SketchdError(
                "unsupported",
                f'`{stream.name}` keeps no `{self.name}`; give it the setting also = ["{self.name}"] '
                "before its first update",
                selector.position,
            )
        if view.uncertain and not self.abilities.uncertain:
            reason = f"takes no probabilities, and `{stream.name}` has some; `pfm`, `pams` and `worlds` do"
            raise self._refusal(reason, selector.position)
        if scope.call.name in ("min", "max") and stream.series and not stream.settings.numeric:
            message = f"`{scope.call.name}` needs numbers; set `numeric = true` for `{stream.name}`"
            raise SketchdError("not_numeric", message, selector.position)
        if not self.abilities.deletions and view.series.state("deletions").any():
            scope.warn(
                f"`{self.name}` takes insertions only, so it misses the deletions from `{stream.name}`"
            )

    def _refusal(self, reason: str, position: int) -> SketchdError:
        return SketchdError("unsupported", f"`{self.name}` {reason}", position)


def operators_in(sets: Any) -> frozenset[str]:
    found: set[str] = set()
    for node in walk(sets):
        if isinstance(node, SetChain):
            found.update(operator for operator, _ in node.steps)
        elif isinstance(node, Having):
            found.add("having")
    return frozenset(found)


def _figure_of(call: Call) -> tuple[str, tuple[Any, ...]]:
    """A name for what the call asks, the same for all its spellings, and the innermost arguments."""
    match call.name, call.arguments:
        case ("variance", (inner,)) | ("central", (2, inner)):
            figure, arguments = _figure_of(inner)
            return f"variance({figure})", arguments
        case "central", (order, inner):
            figure, arguments = _figure_of(inner)
            return f"central({order}, {figure})", arguments
        case "moment", (power, keys):
            return "selfjoin" if power == 2 else f"moment({power})", (keys,)
    return call.name, call.arguments


def _most_keys(keys: SetExpression, most_in: Callable[[Selector], float]) -> float:
    """What the operands allow. A small one is known better than its share of a large union."""
    if isinstance(keys, Selector):
        return most_in(keys)
    if isinstance(keys, Having):
        return _most_keys(keys.keys, most_in)
    most = _most_keys(keys.first, most_in)
    for operator, operand in keys.steps:
        if operator == "|":
            most += _most_keys(operand, most_in)
        elif operator == "&":
            most = min(most, _most_keys(operand, most_in))
    return most
