"""What a query is made of, for programs that edit or compare queries and should need no parser."""

from typing import Any

from lark import Tree

from sketchd.model.durations import format_duration
from sketchd.model.messages import Outline, Subject
from sketchd.query.language.grammar import parse_tree
from sketchd.query.language.parser import parse
from sketchd.query.language.spelling import matcher_text
from sketchd.query.language.syntax import Call, Selector, Sliding, first_selector


def outline_of(text: str) -> Outline:
    query = parse(text)
    value, comparator, surprise_of = None if query.is_condition else text.strip(), None, None
    if query.threshold is not None and (parts := _parts(text, "comparison")):
        value, comparator = text[: parts[1].start_pos].strip(), str(parts[1])
    if value and _parts(value, "call")[:-1] == ["surprise"]:
        surprise_of = value[value.index("(") + 1 : -1].strip()
    first = first_selector(query.root)
    return Outline(
        query=text,
        digest=query.digest,
        condition=query.is_condition,
        value=value,
        comparator=comparator,
        threshold=query.threshold,
        surprise_of=surprise_of,
        subject=_subject(*first) if first else None,
    )


def _subject(call: Call, selector: Selector) -> Subject:
    return Subject(
        function=call.name,
        stream=selector.stream,
        matchers=list(map(matcher_text, selector.matchers)),
        window=format_duration(selector.window.length) if isinstance(selector.window, Sliding) else None,
        by=list(call.by),
    )


def _parts(text: str, kind: str) -> list[Any]:
    """None, unless all of the text is of that kind."""
    tree = parse_tree(text)
    return tree.children if isinstance(tree, Tree) and tree.data == kind else []
