"""Listing, declaring and dropping streams, and their recent past."""

from msgspec import UNSET, UnsetType

from sketchd.api.http.endpoints import named_body
from sketchd.api.operation import Body
from sketchd.api.operations.requests import Named, Nothing, Since
from sketchd.api.services import Services
from sketchd.db.settings import Fraction, StreamSettings
from sketchd.model.limits import LIMIT_BY_CODE
from sketchd.model.messages import SketchdError, StreamHistory, StreamInfo, StreamList


class Declaration(StreamSettings, frozen=True, kw_only=True):
    """A stream's settings. `error`, in place of `k`, picks the k that is this close at 95% confidence."""

    error: Fraction | UnsetType = UNSET


def list_all(services: Services, _: Nothing) -> StreamList:
    return StreamList(services.database.describe())


def declare(services: Services, name: str, settings: Body) -> StreamInfo:
    try:
        return services.database.declare(name, settings).describe()
    except SketchdError as error:
        if limit := LIMIT_BY_CODE.get(error.code):
            services.refused[limit] += 1
        raise


def drop(services: Services, stream: Named) -> Named:
    services.database.drop(stream.name)
    services.recorder.forget(stream.name)
    return stream


def history(services: Services, since: Since) -> StreamHistory:
    recorded = services.recorder.history(since.name, since.after)
    if not recorded.queries and services.database.read([since.name]).missing:
        raise SketchdError("unknown_stream", f"there is no stream `{since.name}`")
    return recorded


DECLARE = named_body(Declaration, declare)
