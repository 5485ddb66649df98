"""The OpenAPI description, made from the routes and the types that they take and return."""

import math
import re
from collections.abc import Sequence
from typing import Any

import msgspec

from sketchd import __version__
from sketchd.api.http.endpoints import endpoint_of
from sketchd.api.operation import BINARY, JSON, Content, Endpoint, Operation
from sketchd.api.prometheus.envelopes import Unsuccessful, is_prometheus
from sketchd.model.messages import Refusal
from sketchd.work.pacing import paced

Json = dict[str, Any]

_REFERENCE = "#/components/schemas/{name}"
_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "A repeat under one key is not applied, and gets the first reply.",
    "schema": {"type": "string"},
}


def describe(operations: Sequence[Operation]) -> Json:
    schemas: Json = {}
    paths: dict[str, Json] = {}
    for route in paced(operation for operation in operations if operation.route):
        method, path = route.route.split()
        paths.setdefault(path, {})[method.lower()] = _operation(route, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "sketchd", "version": __version__},
        "paths": paths,
        "components": {
            "schemas": dict(sorted(schemas.items())),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(route: Operation, schemas: Json) -> Json:
    endpoint = endpoint_of(route)
    responses = {
        str(status.value): {"description": status.phrase, "content": _content(content, schemas)}
        for status, content in endpoint.replies.items()
    }
    refusal = Unsuccessful if is_prometheus(route.route.split()[1]) else Refusal
    responses["default"] = {"description": "Refused", "content": _content({JSON: refusal}, schemas)}
    operation: Json = {
        "operationId": route.name,
        "parameters": _parameters(route.route, endpoint),
        "responses": responses,
        # The empty choice is for a daemon that has no tokens.
        "security": [] if route.probe else [{"token": [route.role] if route.role else []}, {}],
    }
    if endpoint.body:
        operation["requestBody"] = {"required": True, "content": _content(endpoint.body, schemas)}
    return operation


def _parameters(route: str, endpoint: Endpoint) -> list[Json]:
    in_path = re.findall(r"{(\w+)}", route)
    parameters = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}} for name in in_path
    ]
    shape = endpoint.parameters
    for field in msgspec.structs.fields(shape) if shape else ():
        if field.encode_name not in in_path:
            schema = msgspec.json.schema(field.type)
            if field.default not in (msgspec.NODEFAULT, None, (), -math.inf):
                schema["default"] = field.default
            parameters.append(
                {"name": field.encode_name, "in": "query", "required": field.required, "schema": schema}
            )
    return [*parameters, _IDEMPOTENCY_KEY] if endpoint.idempotent else parameters


def _content(content: Content, schemas: Json) -> Json:
    """Adds the named types that it refers to to `schemas`."""
    described: Json = {}
    for media_type, shape in content.items():
        (schema,), named = msgspec.json.schema_components([shape], ref_template=_REFERENCE)
        for name, component in named.items():
            if schemas.setdefault(name, component) != component:
                raise TypeError(f"two types on the wire are both named {name}")
        # msgspec would call bytes base64, as they are inside JSON.
        described[media_type] = {} if media_type == BINARY else {"schema": schema}
    return described
