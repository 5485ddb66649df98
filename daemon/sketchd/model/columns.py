"""The columns that `Engine.add` and a client's `send` take, in the one form that both work from.

A missing key, group or field becomes empty text, and a missing number NaN, so each row keeps its position
and is judged as on a line. pandas and Arrow are known by their methods; numpy is loaded only for an array.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import lru_cache
from itertools import islice, repeat
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

from sketchd.model.fields import declarable
from sketchd.model.messages import SketchdError

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, NDArray

Key = str | bytes | int | float
Keys: TypeAlias = Key | Iterable[Key | None]
Fields: TypeAlias = Mapping[str, Keys | None]
Numbers: TypeAlias = "ArrayLike | Iterable[float | None]"
Times: TypeAlias = "Numbers | datetime | Iterable[datetime | None]"

Texts: TypeAlias = "list[str | bytes] | NDArray[Any]"
"""An array holds integers or strings of a fixed width."""
Figures: TypeAlias = "list[float | None] | NDArray[Any]"
"""An array holds float64. None leaves that update with the default."""


class Columns(NamedTuple):
    """Of equal length. A single number, or a field's single text, is for every key."""

    keys: Texts
    deltas: "Figures | float | None" = None
    p: "Figures | float | None" = None
    t: "Figures | float | None" = None
    groups: "Texts | None" = None
    fields: "tuple[Texts | str | bytes, ...]" = ()
    """In the order of their names."""


def in_slices(
    size: int,
    keys: object,
    deltas: object,
    p: object,
    t: object,
    groups: object,
    fields: Fields | None = None,
) -> Iterator[Columns]:
    """Whatever has a length is checked before the first slice. An iterator is read a slice at a time."""
    keys = [_item(keys)] if _is_single("keys", keys) else keys
    count = len(keys) if isinstance(keys, Sized) else None
    given = {"deltas": deltas, "p": p, "t": t, "groups": groups}
    given = {name: column for name, column in given.items() if column is not None}
    sources = {name: _source(name, column, count, size) for name, column in given.items()}
    of_fields = {f"fields[{name!r}]": column for name, column in (fields or {}).items()}
    field_sources = {name: _field_source(name, column, count, size) for name, column in of_fields.items()}
    for part in map(_texts, _slices(keys, size)):
        others = {name: _beside(part, name, next(source, [])) for name, source in sources.items()}
        values = tuple(_beside(part, name, next(source, [])) for name, source in field_sources.items())
        yield Columns(part, **others, fields=values)


def field_names(fields: Fields | None) -> tuple[str, ...]:
    """Refuses those that no stream could declare."""
    if fields is None:
        return ()
    if not _has(fields, "items") or not all(isinstance(name, str) for name in fields):
        example = '{"path": paths}'
        raise SketchdError("bad_argument", f"`fields` must map names to values or columns, as in {example}")
    return declarable(list(map(str.__str__, fields)), "bad_argument")


def text_of(value: Any) -> str | bytes:
    """A key, a group, or the value of a label or a field."""
    if isinstance(value, str):
        return str.__str__(value)  # The `str` of an enum's member is its name.
    if isinstance(value, bytes):
        return value
    if _has(value, "as_py"):
        return text_of(value.as_py())
    return "" if _is_missing(value) else str(value)


def unicode_of(text: str | bytes | int) -> str:
    return text.decode("utf-8", "surrogateescape") if isinstance(text, bytes) else str(text)


def _source(name: str, column: Any, keys: int | None, size: int) -> Iterator[Any]:
    if _is_single(name, column):
        if name == "groups":
            return repeat([text_of(_item(column))] * min(size, keys or size))
        return repeat(_figure(name, _item(column)))
    _check_length(name, column, keys)
    if name == "groups":
        return map(_texts, _slices(column, size))
    if isinstance(column, Sized) or _has(column, "__array__"):
        return _slices(_figures(name, column), size)
    return (_figures(name, part) for part in _slices(column, size))


def _field_source(name: str, column: Any, keys: int | None, size: int) -> Iterator[Any]:
    if _is_single(name, column):
        return repeat(text_of(_item(column)))
    _check_length(name, column, keys)
    return map(_texts, _slices(column, size))


def _check_length(name: str, column: Any, keys: int | None) -> None:
    if keys is not None and isinstance(column, Sized) and len(column) != keys:
        raise SketchdError("bad_argument", f"`{name}` has {len(column)} values for {keys} keys")


def _beside(keys: Texts, name: str, part: Any) -> Any:
    if isinstance(part, float | str | bytes):
        return part
    if len(part) < len(keys):
        raise SketchdError("bad_argument", f"`{name}` has fewer values than there are keys")
    return part[: len(keys)]


def _is_single(name: str, given: Any) -> bool:
    """Refuses what is neither one value nor one column."""
    shape = given.shape if _has(given, "shape") else None
    if _has(given, "columns") or _has(given, "schema"):
        remedy = 'pass one of its columns, as in table["user"]'
    elif shape and len(shape) > 1:
        remedy = "pass one of its columns, as in array[:, 0], or its `.ravel()`"
    else:
        is_column = isinstance(given, Iterable) or (shape and _has(given, "__array__"))
        return isinstance(given, str | bytes) or shape == () or not is_column
    kind = f"{len(shape)}-dimensional {type(given).__name__}" if shape else type(given).__name__
    raise SketchdError("bad_argument", f"`{name}` must have one dimension, and is a {kind}; {remedy}")


def _item(single: Any) -> Any:
    """It may be an array of no dimensions."""
    return single[()] if _has(single, "ctypes") else single


def _slices(column: Any, size: int) -> Iterator[Any]:
    if isinstance(column, list) or _has(column, "flat") or _has(column, "isna") or _has(column, "to_pylist"):
        by_position = getattr(column, "iloc", column)
        return (by_position[start : start + size] for start in range(0, len(column), size))
    values = iter(column)
    return iter(lambda: list(islice(values, size)), [])


def _texts(part: Any) -> Texts:
    # A column with gaps never goes through numpy, which would turn its integers into floats.
    if _has(part, "to_pylist"):
        is_whole = str(part.type).startswith(("int", "uint")) and not part.null_count
        part = part.to_numpy() if is_whole else part.to_pylist()
    elif _has(part, "isna"):
        part = part.to_numpy() if part.dtype.kind in "iu" and not part.isna().any() else part.tolist()
    if not isinstance(part, list):
        if part.dtype.kind in "iuSU" and not _has(part, "mask"):
            return cast(Texts, part)
        part = part.tolist()
    kinds = set(map(type, part))
    return cast(Texts, part) if kinds <= {str, bytes} else list(map(str if kinds == {int} else text_of, part))


def _figures(name: str, column: Any) -> Figures:
    none: float | None = None  # In a list it gives the default, and in an array it marks a gap.
    if _has(column, "__array__"):
        import numpy as np

        if _has(column, "to_pylist") and _has(column.type, "index_type"):
            column = column.cast(column.type.value_type)  # As numpy, chunks of a dictionary lose their nulls.
        array, none = np.asanyarray(column), math.nan
        if array.dtype.kind in "mM":
            _check_takes_times(name)
            array = (array - np.zeros((), array.dtype)) / np.timedelta64(1, "s")
        if array.dtype.kind in "biuf":
            floats: Any = array.astype(np.float64, copy=False)
            return cast(Figures, floats.filled(np.nan) if _has(floats, "mask") else floats)
        column = array.tolist()
    values = list(column)
    if set(map(type, values)) <= {int, float}:
        with suppress(OverflowError):
            return list(map(float, values))
    return [none if value is None else _figure(name, value) for value in values]


def _figure(name: str, value: Any) -> float:
    if _has(value, "as_py"):
        value = value.as_py()
        if isinstance(value, datetime) and not value.tzinfo:
            value = value.replace(tzinfo=UTC)  # As in an Arrow column.
    if _is_missing(value):
        return math.nan
    if isinstance(value, datetime | timedelta):
        _check_takes_times(name)
        return value.timestamp() if isinstance(value, datetime) else value.total_seconds()
    if _has(value, "dtype") and value.dtype.kind in "mM":
        value = _figures(name, value.reshape(1))[0]
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        raise SketchdError("bad_argument", f"`{name}` must be numbers, not {value!r}") from None


def _check_takes_times(name: str) -> None:
    if name != "t":
        raise SketchdError("bad_argument", f"`{name}` must be numbers, not times")


def _is_missing(value: object) -> bool:
    """NaN, NaT and numpy's `masked` do not equal themselves, and pandas' NA refuses to say."""
    try:
        return value is None or not value == value  # noqa: SIM201
    except TypeError:
        return True
    except ValueError:
        kind = type(value).__name__
        raise SketchdError(
            "bad_argument", f"a column must have one dimension, and this holds a {kind}; pass each in turn"
        ) from None


def _has(value: Any, name: str) -> bool:
    """Asks the type, since a pandas Series also has an attribute for each label of its index."""
    return _type_has(type(value), name)


# A look-up that fails costs more than converting a value.
_type_has: Callable[[type, str], bool] = lru_cache(maxsize=1024)(hasattr)
