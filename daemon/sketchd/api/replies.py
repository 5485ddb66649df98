"""JSON in and out, and what a failure looks like to a client."""

import logging
from typing import Any

import msgspec
from aiohttp import web

from sketchd.model.messages import Problem, Refusal, SketchdError

MAX_JSON_BYTES = 1 << 20

logger = logging.getLogger(__name__)


def decode_json(text: bytes | bytearray | str | msgspec.Raw, shape: Any = dict[str, Any]) -> Any:
    try:
        return msgspec.json.decode(text, type=shape)
    except msgspec.ValidationError as error:
        raise SketchdError("bad_request", f"the JSON has the wrong shape: {error}") from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise SketchdError("bad_request", f"not valid JSON: {error}") from None


def json_response(body: object, status: int = 200) -> web.Response:
    return web.Response(body=msgspec.json.encode(body), status=status, content_type="application/json")


def refusal(problem: Problem, status: int) -> web.Response:
    return json_response(Refusal(problem), status)


def problem_of(error: Exception) -> Problem:
    """Anything but a SketchdError is our own fault, and is logged."""
    if not isinstance(error, SketchdError):
        logger.error("a request failed", exc_info=error)
        return Problem(code="internal", message="the daemon failed on this request; its log says why")
    # A message may quote a header or a path whose bytes were not UTF-8.
    message = error.message.encode(errors="backslashreplace").decode()
    return Problem(code=error.code, message=message, position=error.position)
