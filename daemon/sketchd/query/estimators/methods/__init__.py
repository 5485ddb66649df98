"""`F using NAME`: answers from a published method in place of the default sketches."""

from typing import get_args

from sketchd.db.settings import MethodName
from sketchd.model.messages import SketchdError
from sketchd.model.validation import nearest
from sketchd.query.estimators.methods import akmv, bloom, per_series
from sketchd.query.estimators.methods.method import Method
from sketchd.query.language.syntax import Call

_NAMES = sorted(["akmv", *get_args(MethodName)])
_OVER_SHARED_STATE = {"akmv": akmv.METHOD, "bloom": bloom.METHOD}


def method_of(call: Call) -> Method | None:
    """None for a call without `using`. Refuses a call that its method cannot answer on any data."""
    name = call.using
    if name is None:
        return None
    if name not in _NAMES:
        hint = f"{near} " if (near := nearest(name, _NAMES)) else ""
        message = f"there is no sketch `{name}`; {hint}`using` takes {', '.join(_NAMES)}"
        raise SketchdError("bad_argument", message, call.position)
    method = _OVER_SHARED_STATE.get(name) or per_series.method_named(name)
    method.check(call)
    return method
