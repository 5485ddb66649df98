"""Listing, declaring and dropping streams, their labels, and their recent past."""

from aiohttp import web
from msgspec import UNSET, UnsetType

from sketchd.api.http.endpoints import named_body, ok, parameters_of
from sketchd.api.operation import JSON, Body, Endpoint, Port, bound
from sketchd.api.operations.requests import Named, Nothing, Since
from sketchd.api.services import Services
from sketchd.db.settings import Fraction, StreamSettings
from sketchd.model.limits import LIMIT_BY_CODE
from sketchd.model.messages import Dropped, SketchdError, StreamHistory, StreamInfo, StreamLabels, StreamList
from sketchd.query.execution.selection import matching
from sketchd.query.label_values import label_values
from sketchd.query.language.syntax import Matcher
from sketchd.query.stream_points import stream_history


class Declaration(StreamSettings, frozen=True, kw_only=True):
    """A stream's settings. `error`, in place of `k`, picks the k that is this close at 95% confidence."""

    error: Fraction | UnsetType = UNSET


class Selection(Named):
    label: tuple[str, ...] = ()
    """Each is NAME=VALUE. With any, only the series that match them all."""


def list_all(services: Services, _: Nothing) -> StreamList:
    return StreamList(services.database.describe())


def declare(services: Services, name: str, settings: Body) -> StreamInfo:
    try:
        return services.database.declare(name, settings)
    except SketchdError as error:
        if limit := LIMIT_BY_CODE.get(error.code):
            services.refused[limit] += 1
        raise


def labels(services: Services, stream: Named) -> StreamLabels:
    database = services.database
    return label_values(
        database.read([stream.name]).existing(stream.name), database.refused_labels(stream.name)
    )


async def _drop(port: Port, request: web.Request) -> web.Response:
    # An empty `label` must be refused, where any other empty parameter is left out.
    fields = parameters_of(request) | {"label": request.query.getall("label", [])}
    return web.Response(body=await bound(drop)(port.services, fields), content_type=JSON)


def drop(services: Services, asked: Selection) -> Dropped:
    database, name = services.database, asked.name
    if not asked.label:
        database.drop(name)
        return Dropped(name=name)
    version, matchers = database.read([name]), list(map(_matcher, asked.label))
    has_expired = name in version.missing and version.missing[name].has_expired
    stream = version.missing[name] if has_expired else version.existing(name)
    for label in (one.label for one in matchers if not one.text and one.label not in stream.label_names):
        message = f"no series of `{name}` has the label `{label}`, so an empty value would match them all"
        raise SketchdError("bad_request", message)
    series = matching(stream.series, matchers)
    database.drop_series(series)
    database.erase_history(name, tuple((one.label, one.text) for one in matchers))
    return Dropped(name=name, series=len(series))


def _matcher(label: str) -> Matcher:
    name, equals, value = label.partition("=")
    if not (name and equals):
        raise SketchdError("bad_request", f"a label is written NAME=VALUE, as in host=a, not {label!r}")
    return Matcher(name, negated=False, text=value)


def history(services: Services, since: Since) -> StreamHistory:
    rate = services.rates.latest.get(since.name, 0.0)
    return stream_history(services.database, services.queries, since.name, since.after, rate)


DECLARE = named_body(Declaration, declare)
DROP = Endpoint(_drop, ok(Dropped), parameters=Selection)
