"""From the flags of `send`, in the order in which they were typed, to its mappings."""

from collections import defaultdict
from collections.abc import Sequence

from sketchd.cli.options import named_values
from sketchd.cli.sending.request import WHOLE_ROW, Mapping, listed
from sketchd.model.fields import check_field_names
from sketchd.model.messages import SketchdError

Flags = defaultdict[str, list[str]]


def mappings_of(order: Sequence[str], values: dict[str, list[str] | None]) -> list[Mapping]:
    """Each `--stream` starts one. The flags before the first belong to all."""
    remaining = {flag: iter(given or ()) for flag, given in values.items()}
    scopes: list[Flags] = [defaultdict(list)]
    for flag in order:
        if flag == "stream":
            scopes.append(defaultdict(list))
        if flag in remaining:
            scopes[-1][flag].append(next(remaining[flag]))
    shared, *own = scopes
    return [_mapping(shared, flags) for flags in own or [defaultdict(list)]]


def _mapping(shared: Flags, own: Flags) -> Mapping:
    def last(flag: str) -> str | None:
        return next(reversed(shared[flag] + own[flag]), None)

    key, time = listed(last("key")), last("time")
    return Mapping(
        stream=last("stream"),
        key=[column for column in key if column != WHOLE_ROW],
        is_whole_row=WHOLE_ROW in key,
        delta=last("delta"),
        p=last("p"),
        time=[] if time is None else [time],
        group=listed(last("group")),
        labels=named_values("--label", "NAME=COLUMN", shared["label"] + own["label"]),
        fields=_fields(shared["field"] + own["field"]),
        table=last("table"),
    )


def _fields(given: list[str]) -> dict[str, str]:
    for column in filter(str.isdigit, given):
        raise SketchdError("bad_argument", f"a column's number is no name; write --field NAME={column}")
    pairs = [one if "=" in one else f"{one}={one}" for one in given]
    fields = named_values("--field", "COLUMN or NAME=COLUMN", pairs)
    try:
        check_field_names(list(fields))
    except ValueError as error:
        raise SketchdError("bad_argument", f"{error}; each --field takes one COLUMN or NAME=COLUMN") from None
    return fields
