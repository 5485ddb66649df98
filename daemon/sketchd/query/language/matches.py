"""Prometheus's series selectors. Unlike those of a query, they may match any number of streams."""

from typing import NamedTuple

from lark import Tree

from sketchd.query.language.grammar import parse_tree
from sketchd.query.language.literals import read_matcher, read_text
from sketchd.query.language.syntax import Matcher

STREAM_LABEL = "__name__"


class Match(NamedTuple):
    of_stream: tuple[Matcher, ...]
    of_labels: tuple[Matcher, ...]


def parse_match(text: str) -> Match:
    """`a{dc="ams"}`, `{"a", dc="ams"}` and `{__name__="a", dc="ams"}` are the same."""
    tree = parse_tree(text, "match")
    assert isinstance(tree, Tree)
    matchers = [
        read_matcher(part) if isinstance(part, Tree) else Matcher(STREAM_LABEL, False, read_text(part))
        for part in tree.children
    ]
    return Match(
        tuple(one for one in matchers if one.label == STREAM_LABEL),
        tuple(one for one in matchers if one.label != STREAM_LABEL),
    )
