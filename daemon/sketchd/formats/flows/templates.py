"""NetFlow v9 and IPFIX templates, read from their sets."""

import struct
from collections.abc import Iterator
from typing import Annotated, NamedTuple

from msgspec import Meta

from sketchd.formats.flows.scan import IPFIX, NETFLOW_9

FIRST_DATA_SET = 256
VARIABLE = 0xFFFF  # In place of a length: each record gives its own.
VENDOR_FIELD = 0  # Reserved by IANA, so it can stand for any field that we have no name for.
REVERSE = 1 << 16  # Added to an element that describes the reverse direction, as in RFC 5103.
TEMPLATE_SETS = {(NETFLOW_9, 0): False, (NETFLOW_9, 1): True, (IPFIX, 2): False, (IPFIX, 3): True}
"""By version and set id, whether it describes options. The other low ids are reserved."""

_ENTERPRISE_BIT = 0x8000
_REVERSE_ENTERPRISE = (0, 29305)
# The scopes of v9 have numbers of their own. These are the elements for an interface and a template.
_V9_SCOPES = {2: 10, 5: 145}

Field = tuple[Annotated[int, Meta(ge=0, lt=2 * REVERSE)], Annotated[int, Meta(ge=0, le=VARIABLE)]]
"""An information element, and its length in a record."""


class Template(NamedTuple):
    fields: tuple[Field, ...]
    options: bool
    """Its records describe the exporter, and are not flows."""

    def least_bytes(self) -> int:
        """The size of the shortest record."""
        return sum(1 if length == VARIABLE else length for _, length in self.fields)


class TemplateError(Exception):
    """A template is cut off, has a reserved id or describes no bytes."""


def parse_templates(version: int, set_id: int, body: bytes) -> Iterator[tuple[int, Template]]:
    """The ids and templates in a set below FIRST_DATA_SET. Raises TemplateError at a malformed one."""
    options = TEMPLATE_SETS.get((version, set_id))
    if options is None:
        return
    words = struct.unpack_from(f">{len(body) // 2}H", body)
    at = 0
    # A template that describes anything takes four words or more. So the rest is padding.
    while at + 4 <= len(words):
        template_id, count = words[at : at + 2]
        if count == 0 and (template_id == 0 or not options or version == IPFIX):
            at += 2  # Padding, or a withdrawal, which over UDP could overtake its template.
            continue
        scopes = 0
        if options and version == NETFLOW_9:
            scopes, count = count // 4, (count + words[at + 2]) // 4
        fields, at = _parse_fields(words, at + (3 if options else 2), count, version)
        fields[:scopes] = [(_V9_SCOPES.get(scope, VENDOR_FIELD), length) for scope, length in fields[:scopes]]
        template = Template(tuple(fields), options)
        if template_id < FIRST_DATA_SET or not template.least_bytes():
            raise TemplateError
        yield template_id, template


def _parse_fields(words: tuple[int, ...], at: int, count: int, version: int) -> tuple[list[Field], int]:
    fields = []
    for _ in range(count):
        is_vendors = version == IPFIX and at < len(words) and words[at] & _ENTERPRISE_BIT
        following = at + (4 if is_vendors else 2)
        if following > len(words):
            raise TemplateError
        element = words[at]
        if is_vendors:
            is_reverse = words[at + 2 : following] == _REVERSE_ENTERPRISE
            element = element - _ENTERPRISE_BIT + REVERSE if is_reverse else VENDOR_FIELD
        fields.append((element, words[at + 1]))
        at = following
    return fields, at


# NetFlow v5 is one fixed template.
V5_TEMPLATE = Template(
    (
        *((8, 4), (12, 4), (15, 4), (10, 2), (14, 2), (2, 4), (1, 4), (22, 4), (21, 4), (7, 2), (11, 2)),
        *((210, 1), (6, 1), (4, 1), (5, 1), (16, 2), (17, 2), (9, 1), (13, 1), (210, 2)),
    ),
    options=False,
)
