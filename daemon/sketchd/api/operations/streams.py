"""Listing, declaring and dropping streams, their labels, and their recent past."""

import logging
from collections.abc import Callable

from aiohttp import web
from msgspec import UNSET, Struct, UnsetType, field

from sketchd.api.http.endpoints import named_body, ok, parameters_of
from sketchd.api.operation import JSON, Body, Endpoint, Port, bound
from sketchd.api.operations.requests import Named, Nothing, Since
from sketchd.api.services import Services
from sketchd.db.database import Database
from sketchd.db.settings import Fraction, StreamSettings
from sketchd.model.batch import Labels
from sketchd.model.display import printable
from sketchd.model.limits import LIMIT_BY_CODE
from sketchd.model.messages import Dropped, SketchdError, StreamHistory, StreamInfo, StreamLabels, StreamList
from sketchd.model.validation import convert
from sketchd.query.execution.selection import matching
from sketchd.query.label_values import label_values
from sketchd.query.language.syntax import Matcher
from sketchd.query.stream_points import stream_history

logger = logging.getLogger(__name__)


class Declaration(StreamSettings, frozen=True, kw_only=True):
    """A stream's settings. `error`, in place of `k`, picks the k that is this close at 95% confidence."""

    error: Fraction | UnsetType = UNSET


class Selection(Named):
    label: tuple[str, ...] = ()
    """Each is NAME=VALUE. With any, only the series that match them all."""


class Change(Named):
    settings: Body


class Emptying(Struct):
    fields: tuple[str, ...] = ()
    defaults: Body = field(default_factory=dict)
    """Settings that it gets unless it or its rule has them."""
    only_if_new: bool = False


def list_all(services: Services, _: Nothing) -> StreamList:
    return StreamList(services.database.describe())


def declare(services: Services, name: str, settings: Body) -> StreamInfo:
    return _configure(services, services.database.declare, name, settings)


def change(services: Services, asked: Change) -> StreamInfo:
    return _change(services, asked.name, asked.settings)


def _change(services: Services, name: str, settings: Body) -> StreamInfo:
    return _configure(services, services.database.change, name, settings)


def _configure(
    services: Services, configure: Callable[[str, Body], StreamInfo], name: str, settings: Body
) -> StreamInfo:
    try:
        stream = configure(name, settings)
    except SketchdError as error:
        if limit := LIMIT_BY_CODE.get(error.code):
            services.refused[limit] += 1
        raise
    for warning in stream.warnings:
        logger.warning("`%s`: %s", printable(name), warning)
    return stream


def _empty(services: Services, name: str, options: Body) -> Named:
    """For a stream that follows a table. It exists afterwards, and keeps its history."""
    asked = convert(options, Emptying, "bad_request")
    for mirror in (one for one in services.mirrors.values() if name in one.streams):
        raise SketchdError("conflict", f"`{name}` follows a source; run `sketchd recopy {mirror.name}`")
    if not (asked.only_if_new and services.database.settings_of(name)):
        services.database.empty(name, asked.defaults, asked.fields)
    return Named(name)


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
    name, matchers = asked.name, list(map(_matcher, asked.label))
    chosen = tuple((one.label, one.text) for one in matchers)
    try:
        dropped = _drop_stored(services.database, name, matchers, chosen)
    except SketchdError as error:
        # Alerts can be all that is left of a stream that has expired.
        if error.code == "unknown_stream" and services.rules.end_dropped(name, chosen):
            return Dropped(name=name, series=0 if chosen else UNSET)
        raise
    services.rules.end_dropped(name, chosen)
    return dropped


def _drop_stored(database: Database, name: str, matchers: list[Matcher], chosen: Labels) -> Dropped:
    if not matchers:
        database.drop(name)
        return Dropped(name=name)
    version = database.read([name])
    has_expired = name in version.missing and version.missing[name].has_expired
    stream = version.missing[name] if has_expired else version.existing(name)
    for label in (one.label for one in matchers if not one.text and one.label not in stream.label_names):
        message = f"no series of `{name}` has the label `{label}`, so an empty value would match them all"
        raise SketchdError("bad_request", message)
    series = matching(stream.series, matchers)
    database.drop_series(series)
    database.erase_history(name, chosen)
    return Dropped(name=name, series=len(series))


def _matcher(label: str) -> Matcher:
    name, equals, value = label.partition("=")
    if not (name and equals):
        raise SketchdError("bad_request", f"a label is written NAME=VALUE, as in host=a, not {label!r}")
    return Matcher(name, negated=False, text=value)


def history(services: Services, since: Since) -> StreamHistory:
    rate = services.rates.latest.get(since.name, 0.0)
    return stream_history(services.database, services.queries, since.name, since.after, rate)


EMPTY = named_body(Emptying, _empty)
DECLARE = named_body(Declaration, declare)
CHANGE = named_body(Declaration, _change)
DROP = Endpoint(_drop, ok(Dropped), parameters=Selection)
