"""Access logs: those of Apache and nginx, and of the load balancers. Each is a pattern with named groups."""

import re
from collections.abc import Mapping, Sequence

from sketchd.formats.tables.clients import client_of, first_address
from sketchd.formats.tables.linewise import LinewiseReader
from sketchd.formats.tables.rows import CellError, Dialect, find_column

COLUMNS = ("client", "time", "method", "path", "status", "bytes", "referrer", "agent")
"""What every one of them has, if only empty. A pattern's other groups come after these."""


def _quoted(name: str) -> str:
    return rf'"(?P<{name}>[^"\\]*+(?:\\.[^"\\]*+)*+)"'


# Their IPv6 addresses have no brackets, so the port is what follows the last colon.
_PEER = r"(?P<client>\S+):(?P<client_port>[0-9]+)"
_ISO_TIME = r"(?P<time>[0-9]{4}-[0-9-]{5}T\S++)"
_COMBINED = (
    rf"(?P<sender>.{{1,512}}?)(?<=\S)\s++\[(?P<time>[^\]]{{10,40}})\]\s++{_quoted('request')}"
    r"\s++(?P<status>[0-9]{3}|-)\s++(?P<bytes>[0-9]++|-)(?!\S)"
    rf"(?:\s++{_quoted('referrer')}(?:\s++{_quoted('agent')}(?:\s++{_quoted('forwarded_for')})?)?)?(?P<rest>.*)"
)
_ELB = (
    rf"(?:\S++ )?{_ISO_TIME} (?P<balancer>\S++) {_PEER} (?P<target>\S++) \S++ (?P<target_seconds>\S++) \S++"
    r" (?P<status>[0-9]++|-) (?P<target_status>[0-9]++|-) (?P<received_bytes>[0-9]++) (?P<bytes>[0-9]++)"
    rf" {_quoted('request')}(?: {_quoted('agent')})?(?P<rest>.*)"
)
_NLB = (
    rf"tls [0-9.]++ {_ISO_TIME} (?P<balancer>\S++) \S++ {_PEER} (?P<target>\S++) (?P<milliseconds>\S++) \S++"
    r" (?P<received_bytes>[0-9]++) (?P<bytes>[0-9]++) "
)
_HAPROXY = (
    rf"(?:.{{0,512}}? )?{_PEER} \[(?P<time>[0-9]{{2}}/[^\]]++)\]"
    r" (?P<frontend>\S++) (?P<backend>[^\s/]++)/(?P<server>\S++)"
    r" (?:[-0-9]++/){2,4}\+?(?P<milliseconds>[-0-9]++)(?: (?P<status>-?[0-9]++))? \+?(?P<bytes>[0-9]++)"
    r"(?: \S++ \S++(?= \S{4} ))? (?P<termination>[-A-Za-z]{2,4})(?!\S)"
    r'[^"{]*+(?:\{[^}]*+\} ?)*+(?:"(?P<request>[^"]*+)")?(?P<rest>.*)'
)
PATTERNS = {"combined": _COMBINED, "alb": _ELB, "elb": _ELB, "nlb": _NLB, "haproxy": _HAPROXY}

_ORIGIN = re.compile(r"^\w+://[^/]*")  # Balancers log the whole URL.
_NOT_COLUMNS = ("sender", "request", "rest")


def looks_like_log(lines: Sequence[str]) -> bool:
    name = _best_pattern(lines)
    # HAProxy's file also tells of its servers' health and of failed handshakes.
    return (10 if name == "haproxy" else 2) * _matches(name, lines) >= len(lines)


def _best_pattern(lines: Sequence[str]) -> str:
    if _matches("combined", lines) == len(lines):
        return "combined"
    return max(PATTERNS, key=lambda name: _matches(name, lines))


def _matches(name: str, lines: Sequence[str]) -> int:
    return sum(bool(re.match(PATTERNS[name], line.strip())) for line in lines)


class AccessLogReader(LinewiseReader):
    """What follows the last column is ignored. A line that is cut off gives the cells that it completes."""

    def __init__(
        self, head: Sequence[str], wanted: Sequence[str], dialect: Dialect, name: str | None = None
    ) -> None:
        super().__init__(dialect)
        self._name = name or _best_pattern([line for line in head[:200] if not self.is_filler(line)])
        self._pattern = re.compile(PATTERNS[self._name])
        self.columns = [
            one for one in dict.fromkeys([*COLUMNS, *self._pattern.groupindex]) if one not in _NOT_COLUMNS
        ]
        names = ["referrer" if column.casefold() == "referer" else column for column in wanted]
        self._wanted = [self.columns[find_column(name, self.columns)] for name in names]

    def cells(self, line: str) -> tuple[list[str], Mapping[str, str]]:
        match = self._pattern.match(line.strip())
        if match is None:
            name = "common or combined" if self._name == "combined" else self._name
            raise CellError("bad_row", f"the line is not in the {name} log format")
        found = match.groupdict()
        if (request := found.pop("request", "")) is not None:
            found["method"], found["path"] = _request(request)
        else:
            found["method"] = found["path"] = None
        if self._name == "combined":
            found["client"] = client_of(found.pop("sender"))
            found["bytes"] = "0" if found["bytes"] == "-" else found["bytes"]
            found["forwarded_for"] = found["forwarded_for"] and first_address(found["forwarded_for"])
        else:
            found = {name: "" if cell == "-" else cell for name, cell in found.items()}
            found["client"] = found["client"].strip("[]")
            found["path"] = found["path"] and _ORIGIN.sub("", found["path"])
        rest = found.pop("rest", "")
        cells = [found.get(name, "") for name in self._wanted]
        if None in cells and rest.lstrip().startswith('"'):
            raise CellError(
                "truncated", f"the line is cut off before the end of its {self._wanted[cells.index(None)]}"
            )
        return [cell or "" for cell in cells], found


def _request(request: str) -> tuple[str, str]:
    """The method and the path. Both are empty if the client sent no HTTP request."""
    method, space, rest = request.partition(" ")
    if not (space and method.replace("-", "").isalpha()):
        return "", ""
    path, space, protocol = rest.rpartition(" ")
    return method, path if space and protocol.startswith("HTTP/") else rest
