"""Parameters as Prometheus reads them: from a form and from the URL, and the unknown ones are ignored."""

from urllib.parse import parse_qsl

from aiohttp import web

from sketchd.api.operation import Body, Port
from sketchd.api.replies import MAX_JSON_BYTES
from sketchd.model.messages import SketchdError

FORM = "application/x-www-form-urlencoded"

_MOST_FIELDS = 1000


async def fields_of(port: Port, request: web.Request, known: tuple[str, ...]) -> Body:
    """A name that ends in `[]` has all its values, and any other its first."""
    fields: Body = dict(request.match_info)
    for name, text in [*await _form_of(port, request), *request.query.items()]:
        if name in known and text:
            if name.endswith("[]"):
                fields.setdefault(name, []).append(text)
            else:
                fields.setdefault(name, text)
    return fields


async def _form_of(port: Port, request: web.Request) -> list[tuple[str, str]]:
    async with port.bodies.reading(request, MAX_JSON_BYTES) as body:
        if body and request.content_type != FORM:
            raise SketchdError("bad_request", f"the body must be {FORM}, not {request.content_type}")
        try:
            return parse_qsl(body.decode(), errors="strict", max_num_fields=_MOST_FIELDS)
        except UnicodeError:
            raise SketchdError("bad_request", "the form is not valid UTF-8") from None
        except ValueError:
            raise SketchdError("bad_request", f"the form has more than {_MOST_FIELDS} fields") from None
