"""The `[[mappings]]` of a config file: how a flow record or a packet becomes updates. Loads no numba."""

import ipaddress
import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import msgspec

from sketchd.formats.table_mappings import is_of_a_table
from sketchd.model.batch import SeriesName
from sketchd.model.fields import check_field_names
from sketchd.model.messages import SketchdError
from sketchd.model.validation import require_known

EXPORTER_LABEL = "exporter"
ADDRESS_COLUMNS = ("src", "dst")
LARGEST_VALUES = {
    "src_port": 0xFFFF,
    "dst_port": 0xFFFF,
    "protocol": 0xFF,
    "tcp_flags": 0xFF,
    "src_as": 0xFFFFFFFF,
    "dst_as": 0xFFFFFFFF,
    "in_if": 0xFFFFFFFF,
    "out_if": 0xFFFFFFFF,
}
COLUMN_NAMES = (*ADDRESS_COLUMNS, *LARGEST_VALUES)

# Keys and labels spell a protocol by these names, so a new entry would change stored keys.
PROTOCOLS = {
    "icmp": 1,
    "igmp": 2,
    "tcp": 6,
    "udp": 17,
    "gre": 47,
    "esp": 50,
    "ah": 51,
    "icmpv6": 58,
    "ospf": 89,
    "sctp": 132,
}
_TCP_FLAGS = {"fin": 1, "syn": 2, "rst": 4, "psh": 8, "ack": 16, "urg": 32, "ece": 64, "cwr": 128}
_BAD = "bad_settings"

Network = ipaddress.IPv4Network | ipaddress.IPv6Network
Weight = Literal["records", "packets", "bytes"]
FlowTime = Literal["arrival", "export"]
Tunnels = Literal["outer", "inner"]


class KeyPart(NamedTuple):
    """One column of a key, group, label or field."""

    column: str
    prefix: tuple[int, int] | None = None
    """The bits kept of an IPv4 and of an IPv6 address."""


Parts = tuple[KeyPart, ...]


class ValueRange(NamedTuple):
    """The numbers whose bits under `mask` lie from `low` to `high`."""

    low: int
    high: int
    mask: int = 0xFFFFFFFF


class Filter(NamedTuple):
    """Passes a flow whose column is in any one of `choices`."""

    column: str
    choices: tuple[Network | ValueRange, ...]


class FlowMapping(NamedTuple):
    stream: str
    key: Parts
    group: Parts = ()
    labels: tuple[tuple[str, Parts], ...] = ()
    where: tuple[Filter, ...] = ()
    weight: Weight = "records"
    fields: tuple[tuple[str, Parts], ...] = ()


class FlowSettings(NamedTuple):
    """Keys at the top of the config file."""

    flow_time: FlowTime = "arrival"
    tunnels: Tunnels = "outer"


TUNNEL_HINT = (
    "most packets are tunnels, such as GRE, ERSPAN or VXLAN, and count by their outer addresses; "
    'to count the packets inside, set tunnels = "inner" at the top of the daemon\'s config file'
)

DEFAULT_MAPPINGS = tuple(
    FlowMapping(
        address,
        key=(KeyPart(address),),
        group=(KeyPart(other),),
        fields=tuple((name, (KeyPart(name),)) for name in (other, "protocol", "src_port", "dst_port")),
    )
    for address, other in (("src", "dst"), ("dst", "src"))
)


class _Entry(msgspec.Struct):
    stream: str
    key: str | list[str]
    group: str | list[str] = []
    labels: dict[str, str | list[str]] = {}
    where: dict[str, int | str | list[int | str]] = {}
    weight: int | str = 1
    fields: list[str] | dict[str, str | list[str]] = []


def parse_mappings(entries: Sequence[Mapping[str, Any]]) -> tuple[FlowMapping, ...]:
    """Mappings from what a user wrote. Any but a table's replaces the default two."""
    mappings = []
    for number, entry in enumerate(entries, 1):
        if is_of_a_table(entry):
            continue
        try:
            mappings.append(_parse_entry(entry))
            alike = [one for one in mappings if one.stream == mappings[-1].stream]
            check_field_names(list({name: None for one in alike for name, _ in one.fields}))
        except (ValueError, SketchdError, msgspec.ValidationError) as error:
            cause = str(error).replace("`$.", "`")
            raise SketchdError(_BAD, f"[[mappings]] entry {number}: {cause}") from None
    return tuple(mappings) or DEFAULT_MAPPINGS


def _parse_entry(given: Mapping[str, Any]) -> FlowMapping:
    require_known(given, _Entry.__struct_fields__, "setting", _BAD)
    entry = msgspec.convert(given, _Entry)
    SeriesName.checked(entry.stream, dict.fromkeys(entry.labels, ""))
    if EXPORTER_LABEL in entry.labels:
        raise ValueError(f"every mapping has the label `{EXPORTER_LABEL}` already; pick another name")
    if not entry.key or not all(entry.labels.values()):
        raise ValueError("a key or label needs at least one column")
    return FlowMapping(
        entry.stream,
        _parse_parts(entry.key),
        _parse_parts(entry.group),
        tuple((name, _parse_parts(columns)) for name, columns in entry.labels.items()),
        tuple(_parse_filter(column, choices) for column, choices in entry.where.items()),
        _parse_weight(entry.weight),
        _parse_fields(entry.fields),
    )


def _parse_fields(given: list[str] | dict[str, str | list[str]]) -> tuple[tuple[str, Parts], ...]:
    check_field_names(list(given))
    if isinstance(given, list):
        if prefixes := [text for text in given if _parse_part(text).prefix]:
            raise ValueError(f'a prefix needs a name, as in fields = {{ net = "{prefixes[0]}" }}')
        given = {name: name for name in given}
    if not all(given.values()):
        raise ValueError("a field needs at least one column")
    return tuple((name, _parse_parts(columns)) for name, columns in given.items())


def _parse_weight(given: int | str) -> Weight:
    weights: dict[int | str, Weight] = {1: "records", "packets": "packets", "bytes": "bytes"}
    if given not in weights:
        raise ValueError(f'`weight` must be "packets", "bytes" or 1, not {given!r}')
    return weights[given]


def _parse_parts(given: str | list[str]) -> Parts:
    return tuple(map(_parse_part, [given] if isinstance(given, str) else given))


def _parse_part(text: str) -> KeyPart:
    column, slash, lengths = text.partition("/")
    require_known([column], COLUMN_NAMES, "column", _BAD)
    if not slash:
        return KeyPart(column)
    if column not in ADDRESS_COLUMNS:
        raise ValueError(f"`{text}`: only src and dst take a prefix length")
    if match := re.fullmatch(r"([0-9]{1,3})(?:/([0-9]{1,3}))?", lengths):
        first = int(match[1])
        ipv4, ipv6 = (first, int(match[2])) if match[2] else (min(first, 32), first)
        if ipv4 <= 32 and ipv6 <= 128:
            return KeyPart(column, (ipv4, ipv6))
    raise ValueError(f"`{text}` is not a prefix; write {column}/24, or {column}/24/48 for IPv4 and IPv6")


def _parse_filter(column: str, given: int | str | list[int | str]) -> Filter:
    require_known([column], COLUMN_NAMES, "column", _BAD)
    texts = [str(choice).strip().lower() for choice in (given if isinstance(given, list) else [given])]
    if not texts:
        raise ValueError(f"`where.{column}` is an empty list, which nothing would pass")
    parse = _parse_network if column in ADDRESS_COLUMNS else _parse_span
    return Filter(column, tuple(parse(column, text) for text in texts))


def _parse_network(column: str, text: str) -> Network:
    try:
        return ipaddress.ip_network(text, strict=False)
    except ValueError:
        raise ValueError(
            f"`where.{column}`: {text!r} is not an address or a network like 10.0.0.0/8"
        ) from None


def _parse_span(column: str, text: str) -> ValueRange:
    largest = LARGEST_VALUES[column]
    if match := re.fullmatch(r"([0-9]{1,10})(?: *- *([0-9]{1,10}))?", text):
        low, high = int(match[1]), int(match[2] or match[1])
        if low <= high <= largest:
            return ValueRange(low, high)
    elif column == "protocol":
        require_known([text], PROTOCOLS, "protocol", _BAD)
        return ValueRange(PROTOCOLS[text], PROTOCOLS[text])
    elif column == "tcp_flags" and text:
        return _parse_flags(text)
    raise ValueError(f"`where.{column}`: {text!r} is not a number from 0 to {largest}, or a range like 1-99")


def _parse_flags(text: str) -> ValueRange:
    """`syn,!ack` has SYN set and ACK clear, whatever the other flags are."""
    mask = wanted = 0
    for word in re.split(r"[, ]+", text):
        name = word.removeprefix("!")
        require_known([name], _TCP_FLAGS, "TCP flag", _BAD)
        mask |= _TCP_FLAGS[name]
        wanted |= _TCP_FLAGS[name] if name == word else 0
    return ValueRange(wanted, wanted, mask)
