"""A selector as text again."""

import json
import re

from sketchd.model.durations import format_duration
from sketchd.query.language.syntax import Matcher, Selector, Sliding

_is_bare = re.compile(r"[A-Za-z_][A-Za-z0-9_.-]*").fullmatch


def text_of(selector: Selector) -> str:
    """Of one with a sliding window, or none."""
    text, window = _name(selector.stream), selector.window
    if selector.matchers:
        text += f"{{{', '.join(map(matcher_text, selector.matchers))}}}"
    if isinstance(window, Sliding):
        text += f"[{format_duration(window.length)}]"
        text += f" offset {format_duration(window.offset)}" if window.offset else ""
    return text


def matcher_text(matcher: Matcher) -> str:
    operator = [["=", "!="], ["=~", "!~"]][matcher.is_pattern][matcher.negated]
    return _name(matcher.label) + operator + json.dumps(matcher.text, ensure_ascii=False)


def _name(name: str) -> str:
    return name if _is_bare(name) else json.dumps(name, ensure_ascii=False)
