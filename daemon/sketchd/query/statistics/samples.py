"""Which sample of keys a figure rests on: the operands' own, more of their panes', or their difference's."""

from collections.abc import Sequence

import numpy as np

from sketchd.db.reader.edges import BoundedTable, Bounds
from sketchd.db.reader.view import View
from sketchd.query.execution.scope import Scope
from sketchd.query.language.syntax import Selector, SetChain, SetExpression, selectors_in, walk
from sketchd.query.statistics.frame import Frame, Term, views_needed
from sketchd.query.statistics.span import Span

PLENTY = 1000  # Gives an error of about 3%.


def frame_of(
    scope: Scope, sets: Sequence[SetExpression], *, presence: bool = False, subtracts: bool = False
) -> Frame:
    """With `presence`, counts may be left out. With `subtracts`, only the two sets' difference matters."""
    frame = Frame.of_samples(scope, _samples(scope, sets, presence))
    if frame.rate == 1 or not (sides := _subtracted(scope, sets, subtracts)):
        return frame
    left, right = sides
    difference = left.less(right)
    if difference.rate <= frame.rate:
        return frame
    deleting = [view for view in sides if view.has_deletions]
    if deleting and len(difference) and not subtracts:
        scope.warn(
            f"`except all` takes no count in {scope.names_of(deleting)} to be negative; "
            "a key that was deleted and never inserted would pass for one that the other side has"
        )
    surplus = {view: np.maximum(difference.sums.T * sign, 0) for view, sign in ((right, -1), (left, 1))}
    return Frame(scope, difference.hashes, lambda view: Bounds(*[surplus[view]] * 3), difference.threshold)


def sampled_terms(
    scope: Scope,
    sets: Sequence[SetExpression],
    term: Term,
    *,
    presence: bool = False,
    subtracts: bool = False,
) -> tuple[Frame, Span]:
    """As `frame_of`. Where few of its keys count, it takes all that the panes have, which is slower."""
    frame = frame_of(scope, sets, presence=presence, subtracts=subtracts)
    terms = term(frame)
    is_plain = len(sets) == 1 and isinstance(sets[0], Selector)
    if frame.rate == 1 or is_plain or np.count_nonzero(terms.mid) >= PLENTY:
        return frame, terms
    pooled = {
        view: max(sample, view.pooled_sample, key=lambda one: one.table.threshold)
        for view, sample in _samples(scope, sets, presence).items()
    }
    if min(sample.table.rate for sample in pooled.values()) <= frame.rate:
        return frame, terms
    frame = Frame.of_samples(scope, pooled)
    return frame, term(frame)


def _samples(scope: Scope, sets: Sequence[SetExpression], presence: bool) -> dict[View, BoundedTable]:
    return {view: view.presence_sample if presence else view.sample for view in views_needed(scope, *sets)}


def _subtracted(scope: Scope, sets: Sequence[SetExpression], subtracts: bool) -> list[View]:
    """The two views whose levels can be subtracted, if nothing but their difference decides the sets."""
    views = scope.views_in(*sets)
    if len(views) != 2 or any(view.uncertain or not view.has_levels for view in views):
        return []
    if subtracts:
        return views if all(isinstance(one, Selector) for one in sets) else []
    remainders = [node for node in walk(tuple(sets)) if isinstance(node, SetChain) and _is_remainder(node)]
    if 2 * len(remainders) < len(selectors_in(tuple(sets))):
        return []
    # `except all` floors each side first, which a difference cannot undo.
    return [] if any(view.has_negative_counts for view in views) else views


def _is_remainder(chain: SetChain) -> bool:
    operator, operand = chain.steps[0]
    return operator == "except all" and isinstance(chain.first, Selector) and isinstance(operand, Selector)
