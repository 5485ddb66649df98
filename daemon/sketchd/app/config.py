"""The daemon's settings: one TOML file, under `SKETCHD_*` variables, under flags.

Each package checks its own part. This module puts the parts together, and says where a fault is.
"""

import logging
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from sketchd.alerting.receivers.settings import ReceiverSettings
from sketchd.alerting.rules import CheckedRule, check_rule
from sketchd.api.access import Auth
from sketchd.cluster.settings import ClusterSettings
from sketchd.db.panes.calendar import zone_named
from sketchd.db.settings import StreamRules
from sketchd.formats.encoding import GUESSES, encoding_of
from sketchd.formats.mappings import DEFAULT_MAPPINGS, FlowMapping, FlowTime, Tunnels, parse_mappings
from sketchd.formats.table_mappings import TableMapping, is_of_a_table, parse_table_mapping
from sketchd.ingest.sources.listeners.settings import Listen
from sketchd.ingest.sources.postgres.settings import Followed, SourceSettings
from sketchd.ingest.sources.table import SOURCES
from sketchd.model.limits import Limits
from sketchd.model.messages import Rule, SketchdError
from sketchd.model.validation import convert, keys_of, require_known
from sketchd.storage.settings import StorageSettings

Table = dict[str, Any]

_BAD = "bad_config"

logger = logging.getLogger(__name__)


class General(msgspec.Struct, frozen=True, kw_only=True):
    """The keys at the top of the file."""

    seed: Annotated[int, Meta(ge=0)] = 0
    clock: Literal["wall", "event"] = "wall"
    notify: bool = False
    timezone: str = "UTC"
    log_format: Literal["plain", "json"] = "plain"
    flow_time: FlowTime = "arrival"
    tunnels: Tunnels = "outer"

    def __post_init__(self) -> None:
        if self.seed >> 64:
            raise ValueError("`seed` must be below 2^64")
        zone_named(self.timezone, _BAD)


@dataclass(frozen=True, kw_only=True)
class Config:
    path: Path | None
    general: General
    listen: Listen
    limits: Limits
    auth: Auth
    sources: dict[str, Any]
    """The sources' own tables, by name."""
    storage: StorageSettings
    cluster: ClusterSettings
    streams: list[Table]
    mappings: tuple[FlowMapping, ...]
    followed: list[Followed]
    """The `[[sources]]`, each with its mappings."""
    receivers: list[ReceiverSettings]
    standing: list[CheckedRule]


_SOURCE_TABLES = {name: shape for source in SOURCES for name, shape in source.SETTINGS.items()}
_TABLES: dict[str, type[msgspec.Struct]] = {
    "listen": Listen,
    "limits": Limits,
    "auth": Auth,
    **_SOURCE_TABLES,
    "storage": StorageSettings,
    "cluster": ClusterSettings,
}
KEYS_WITH_VARIABLES = set(keys_of(General)).union(*map(keys_of, _TABLES.values()))
_LISTS = ("streams", "sources", "mappings", "receivers", "standing")
_LISTS_IN_VARIABLES = ("statsd", "read_token", "write_token", "admin_token", "allow_hosts", "allow_networks")


def load_config(path: Path | None, flags: Mapping[str, Any], environ: Mapping[str, str]) -> Config:
    """`flags` holds values by key, with None for a flag that was not given."""
    with place(str(path)):
        file = {} if path is None else _read(path)
        _check_layout(file)
        top = {key: file[key] for key in keys_of(General) if key in file}
        tables: dict[type[msgspec.Struct], Table] = {General: top}
        convert(tables[General], General, _BAD)
        for name, shape in _TABLES.items():
            with place(f"[{name}]"):
                tables[shape] = file.get(name, {})
                convert(tables[shape], shape, _BAD)
        StreamRules(file.get("streams", []))
        mappings = parse_mappings(file.get("mappings", []))
        followed = _followed(file.get("sources", []), file.get("mappings", []), mappings)
        receivers = _receivers(file.get("receivers", []))
        standing = _rules(file.get("standing", []), [receiver.name for receiver in receivers])
    for shape, table in tables.items():
        table |= _overrides(shape, flags, environ)
    cluster = convert(tables[ClusterSettings], ClusterSettings, _BAD)
    if conflict := cluster.conflict():
        raise SketchdError(_BAD, conflict)
    return Config(
        path=path,
        general=convert(tables[General], General, _BAD),
        listen=convert(tables[Listen], Listen, _BAD),
        limits=convert(tables[Limits], Limits, _BAD),
        auth=convert(tables[Auth], Auth, _BAD),
        sources={name: convert(tables[shape], shape, _BAD) for name, shape in _SOURCE_TABLES.items()},
        storage=convert(tables[StorageSettings], StorageSettings, _BAD),
        cluster=cluster,
        streams=file.get("streams", []),
        mappings=mappings,
        followed=followed,
        receivers=receivers,
        standing=standing,
    )


@contextmanager
def place(where: str) -> Iterator[None]:
    """Put `where` before the message of any refusal inside."""
    try:
        yield
    except SketchdError as error:
        at = "" if error.position is None else f" (at character {error.position + 1} of the query)"
        raise SketchdError(_BAD, f"{where}: {error}{at}") from None


def _read(path: Path) -> Table:
    try:
        raw = path.read_bytes()
        text = raw.decode(encoding := encoding_of(raw))
    except OSError as error:
        raise SketchdError(_BAD, f"cannot read it: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise SketchdError(_BAD, f"line {line} is not UTF-8; save the file as UTF-8") from None
    if encoding in GUESSES:
        logger.warning("%s is not UTF-8, and was read as %s", path, GUESSES[encoding])
    text = re.sub(r"\r+\n?", "\n", text)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise SketchdError(_BAD, f"not valid TOML: {error}{_lookalike_hint(text, str(error))}") from None
    except RecursionError:
        raise SketchdError(_BAD, "not valid TOML: it nests too deeply") from None


def _lookalike_hint(text: str, complaint: str) -> str:
    """Curly quotes and no-break spaces come with text pasted from a page, and are hard to see."""
    at = re.search(r"line (\d+), column (\d+)", complaint)
    culprit = text.split("\n")[int(at[1]) - 1][int(at[2]) - 1 :][:1] if at else ""
    return (
        "" if culprit.isascii() else f"; {culprit!a} stands there, in place of a plain quote, space or sign"
    )


def _check_layout(file: Table) -> None:
    known = [*keys_of(General), *_TABLES, *_LISTS]
    homes = {key: table for table, shape in _TABLES.items() for key in keys_of(shape)}
    for key, value in file.items():
        if key in homes and not isinstance(value, dict):
            raise SketchdError(_BAD, f"`{key}` belongs under [{homes[key]}]")
        require_known([key], known, "key", _BAD)
        if key in _TABLES and not isinstance(value, dict):
            raise SketchdError(_BAD, f"`{key}` is one table: start it with [{key}], in single brackets")
        if key in _LISTS and not (
            isinstance(value, list) and all(isinstance(entry, dict) for entry in value)
        ):
            raise SketchdError(
                _BAD, f"`{key}` is a list: start each entry with [[{key}]], in double brackets"
            )
        for entry in value if key in _LISTS else [value] if key in _TABLES else []:
            if stray := entry.keys() & {"seed", "clock", "timezone", "log_format", "flow_time", "tunnels"}:
                raise SketchdError(
                    _BAD, f"`{min(stray)}` belongs at the top of the file, above every [table]"
                )


def _overrides(shape: type[msgspec.Struct], flags: Mapping[str, Any], environ: Mapping[str, str]) -> Table:
    chosen = {}
    for key in keys_of(shape):
        variable = f"SKETCHD_{key.upper()}"
        if flags.get(key) is not None:
            where, value = f"--{key.replace('_', '-')}", flags[key]
        elif text := environ.get(variable):
            where, value = (
                variable,
                re.split(r"\s*,\s*", text.strip()) if key in _LISTS_IN_VARIABLES else text,
            )
        else:
            continue
        with place(where):
            chosen[key] = getattr(convert({key: value}, shape, _BAD, from_text=True), key)
    return chosen


def _named_entries(table: str, entries: list[Table]) -> Iterator[tuple[str, str, Table]]:
    """Each entry with its place and its name."""
    names = set()
    for number, entry in enumerate(entries, 1):
        name = entry.get("name")
        if not isinstance(name, str):
            raise SketchdError(_BAD, f'[[{table}]] entry {number}: it needs a name, like name = "flood"')
        if name in names:
            raise SketchdError(_BAD, f"[[{table}]] entry {number}: an earlier entry is named `{name}` too")
        names.add(name)
        yield f"[[{table}]] `{name}`", name, entry


def _followed(sources: list[Table], entries: list[Table], of_flows: Sequence[FlowMapping]) -> list[Followed]:
    mappings: dict[str, list[TableMapping]] = {name: [] for _, name, _ in _named_entries("sources", sources)}
    feeders = {} if of_flows is DEFAULT_MAPPINGS else {one.stream: "flows" for one in of_flows}
    for number, entry in ((number, entry) for number, entry in enumerate(entries, 1) if is_of_a_table(entry)):
        with place(f"[[mappings]] entry {number}"):
            mapping = parse_table_mapping(entry)
            require_known([mapping.source], mappings, "source", _BAD)
            feeder = f"the source `{mapping.source}`"
            if (other := feeders.setdefault(mapping.stream, feeder)) != feeder:
                raise SketchdError(
                    _BAD, f"`{mapping.stream}` is fed by {other} too, and a copy would empty it"
                )
            mappings[mapping.source].append(mapping)
    followed = []
    for where, name, entry in _named_entries("sources", sources):
        with place(where):
            followed.append(Followed(convert(entry, SourceSettings, _BAD), tuple(mappings[name])))
            if not mappings[name]:
                raise SketchdError(_BAD, f'no [[mappings]] entry has source = "{name}"')
            if (slot := followed[-1].settings.slot_name) in (one.settings.slot_name for one in followed[:-1]):
                raise SketchdError(_BAD, f"another source has the slot {slot} too; give this one a `slot`")
    return followed


def _receivers(entries: list[Table]) -> list[ReceiverSettings]:
    receivers = []
    for where, _, entry in _named_entries("receivers", entries):
        with place(where):
            receivers.append(convert(entry, ReceiverSettings, _BAD))
    return receivers


def _rules(entries: list[Table], receivers: list[str]) -> list[CheckedRule]:
    rules = []
    for where, name, entry in _named_entries("standing", entries):
        with place(where):
            rule = convert({key: value for key, value in entry.items() if key != "name"}, Rule, _BAD)
            rules.append(check_rule(name, rule, receivers))
    return rules
