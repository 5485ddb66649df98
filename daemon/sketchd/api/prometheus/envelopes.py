"""What surrounds every reply and refusal of these routes."""

from collections.abc import Iterable
from http import HTTPStatus
from itertools import islice
from typing import Generic, TypeVar

import msgspec
from aiohttp import web

from sketchd.api.replies import json_response
from sketchd.model.messages import Problem

T = TypeVar("T")

_TRUNCATED = "results truncated due to limit"  # Grafana looks for these very words.
_BAD_PARAMETERS = ("syntax", "bad_argument", "bad_request", "bad_body")
_TYPE_BY_STATUS: dict[int, str] = {
    HTTPStatus.UNAUTHORIZED: "unauthorized",
    HTTPStatus.FORBIDDEN: "forbidden",
    HTTPStatus.NOT_FOUND: "not_found",
    HTTPStatus.UNPROCESSABLE_ENTITY: "execution",
    HTTPStatus.INTERNAL_SERVER_ERROR: "internal",
    HTTPStatus.SERVICE_UNAVAILABLE: "unavailable",
}


class Success(msgspec.Struct, Generic[T], tag_field="status", tag="success", omit_defaults=True):
    data: T
    warnings: list[str] = []


class Unsuccessful(msgspec.Struct, tag_field="status", tag="error", rename="camel"):
    error_type: str
    error: str


def is_prometheus(path: str) -> bool:
    return path.startswith("/api/v1/")


def limited(items: Iterable[T], limit: int) -> tuple[list[T], list[str]]:
    """The first ones, and a warning if there were more. A limit of 0 is none."""
    first = list(islice(items, limit + 1 if limit else None))
    return (first[:limit], [_TRUNCATED]) if 0 < limit < len(first) else (first, [])


def refusal(problem: Problem, status: int) -> web.Response:
    """`status` is the one that sketchd's own routes would give."""
    if status == HTTPStatus.BAD_REQUEST and problem.code not in _BAD_PARAMETERS:
        status = HTTPStatus.UNPROCESSABLE_ENTITY
    place = "" if problem.position is None else f" (at character {problem.position + 1})"
    failure = Unsuccessful(_TYPE_BY_STATUS.get(status, "bad_data"), problem.message + place)
    return json_response(failure, status)
