"""Only a value that the user wrote may discard data. A setting that is left out never keeps less."""

import math
from collections.abc import Callable, Collection

import msgspec

from sketchd.db.settings import StreamSettings
from sketchd.model.durations import parse_duration

_OF_SERIES: dict[str, Callable[[StreamSettings], float]] = {
    "k": lambda one: one.k,
    "horizon": lambda one: parse_duration(one.horizon),
    "last": lambda one: one.last,
    "resolution": lambda one: -_micros(one.resolution),
    "expire_after": lambda one: _micros(one.expire_after),
}
_OF_HISTORY: dict[str, Callable[[StreamSettings], float]] = {
    "history": lambda one: parse_duration(one.history_length),
    "history_k": lambda one: one.step_k,
}
"""For each setting, how much a stream keeps under it."""


def keeping_as_much(
    old: StreamSettings, new: StreamSettings, written: Collection[str], has_series: bool
) -> tuple[StreamSettings, list[str]]:
    """`new`, with the old value of each setting that would keep less unasked, and a warning for each.

    Fields only grow. Senders and mappings declare them too, so leaving one out is no cause for a warning.
    """
    kept, new = {}, msgspec.structs.replace(new, fields=old.with_fields(new.fields).fields)
    for name, amount in (_OF_SERIES | _OF_HISTORY if has_series else _OF_HISTORY).items():
        is_written = name in written or (name == "k" and "error" in written)
        value = old.history_length if name == "history" else getattr(old, name)
        if not is_written and amount(new) < amount(old) and value != getattr(new, name):
            kept[name], new = value, msgspec.structs.replace(new, **{name: value})
    # Steps of one kind cannot be read as the other. A stream with series refuses such a change anyway.
    if not (has_series or new.numeric or new.lean or new.deletion_proof == "windows"):
        kinds = {name: True for name in ("numeric", "lean") if getattr(old, name) and name not in written}
        kept, new = kept | kinds, msgspec.structs.replace(new, **kinds)
    return new, [
        f"`{name}` stays {msgspec.json.encode(value).decode()}, since leaving it out would discard data; "
        "write another value to change it"
        for name, value in kept.items()
    ]


def _micros(duration: str | None) -> float:
    return parse_duration(duration) if duration else math.inf
