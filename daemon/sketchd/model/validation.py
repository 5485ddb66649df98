"""Turning what a user wrote into a typed struct, with errors that say what to change."""

import difflib
import heapq
import re
from collections.abc import Collection, Iterable, Mapping
from os.path import commonprefix
from typing import TypeVar

import msgspec

from sketchd.model.messages import SketchdError
from sketchd.work.pacing import paced

Shape = TypeVar("Shape", bound=msgspec.Struct)

_FEW_NAMES = 500
_COMPLAINT = re.compile(r"(?P<cause>.*?)(?: - at (?:`key` in )?`\$\.?(?P<path>.*)`)?", re.DOTALL)


def near_names(name: str, known: Collection[str], count: int) -> list[str]:
    if len(known) > _FEW_NAMES:  # difflib takes seconds. A slip leaves the start and the end as they were.
        known = heapq.nlargest(_FEW_NAMES, paced(known), lambda one: _alike(name, one))
    return difflib.get_close_matches(name, paced(known), count)


def _alike(one: str, other: str) -> int:
    return sum(len(commonprefix(pair)) for pair in ([one, other], [one[::-1], other[::-1]]))  # noqa: RUF071


def nearest(name: str, known: Collection[str]) -> str | None:
    """A hint at the name that was probably meant."""
    spellings = {each.lower(): each for each in sorted(known)}
    near = near_names(name.lower(), spellings, 1)
    return f"did you mean `{spellings[near[0]]}`?" if near else None


def require_known(names: Iterable[str], known: Collection[str], what: str, code: str) -> None:
    """msgspec can refuse an unknown field too, but names neither the nearest nor the known ones."""
    for name in names:
        if name not in known:
            listed = f"the {what}s are {', '.join(known)}" if known else "none is expected"
            raise SketchdError(code, f"unknown {what} `{name}`; {nearest(name, known) or listed}")


def keys_of(shape: type[msgspec.Struct]) -> tuple[str, ...]:
    return shape.__struct_encode_fields__


def convert(given: object, shape: type[Shape], code: str, *, from_text: bool = False) -> Shape:
    """`from_text` reads numbers and booleans out of strings, as in a URL or an environment variable."""
    if not isinstance(given, Mapping):
        raise SketchdError(code, "expected keys with their values")
    require_known(given, keys_of(shape), "key", code)
    try:
        return msgspec.convert(given, shape, strict=not from_text)
    except msgspec.ValidationError as error:
        raise SketchdError(code, _reword(str(error), given, shape)) from None


def _reword(complaint: str, given: Mapping[str, object], shape: type[msgspec.Struct]) -> str:
    parts = _COMPLAINT.fullmatch(complaint)
    assert parts is not None
    cause = re.sub(r"^Object missing required field (.*)", r"\1 is missing", parts["cause"])
    cause = (cause[0].lower() + cause[1:]).replace("expected `bool`", "expected true or false")
    for field in msgspec.inspect.type_info(shape).fields:  # type: ignore[attr-defined]
        if field.encode_name == parts["path"] and isinstance(field.type, msgspec.inspect.LiteralType):
            cause = f"must be {' or '.join(map(str, field.type.values))}, not {given[field.encode_name]!a}"
    return f"`{parts['path']}`: {cause}" if parts["path"] else cause
