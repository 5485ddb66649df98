"""Access logs in the common and combined formats of Apache and nginx."""

import re
from collections.abc import Sequence

from sketchd.formats.tables.linewise import LinewiseReader
from sketchd.formats.tables.rows import CellError, Dialect, find_column

COLUMNS = ("client", "time", "method", "path", "status", "bytes", "referrer", "agent")

_QUOTED = r'"([^"\\]*+(?:\\.[^"\\]*+)*+)"'
_LINE = re.compile(
    rf"(.{{1,512}}?\S)\s++\[([^\]]{{10,40}})\]\s++{_QUOTED}\s++([0-9]{{3}}|-)\s++([0-9]++|-)(?!\S)"
    rf"(?:\s++{_QUOTED}(?:\s++{_QUOTED})?)?(.*)"
)
_is_host = re.compile(r"[-\w.:%/\[\]]+").fullmatch


def looks_like_log(lines: Sequence[str]) -> bool:
    return 2 * sum(bool(_LINE.match(line)) for line in lines) >= len(lines)


class AccessLogReader(LinewiseReader):
    """What follows the agent is ignored. A line that is cut off still gives the cells that it completes."""

    columns: Sequence[str] = COLUMNS

    def __init__(self, head: Sequence[str], wanted: Sequence[str], dialect: Dialect) -> None:
        names = ["referrer" if column.casefold() == "referer" else column for column in wanted]
        self._indexes = [find_column(name, COLUMNS) for name in names]

    def cells(self, line: str) -> list[str]:
        match = _LINE.match(line)
        if match is None:
            raise CellError("bad_row", "the line is not in the common or combined log format")
        sender, time, request, status, size, referrer, agent, rest = match.groups()
        row = (
            _client(sender),
            time,
            *_request(request),
            status,
            "0" if size == "-" else size,
            referrer,
            agent,
        )
        cells = [row[index] for index in self._indexes]
        if None not in cells:
            return cells
        if rest.lstrip().startswith('"'):
            raise CellError("truncated", "the line is cut off inside its referrer or agent")
        return [cell or "" for cell in cells]


def _client(sender: str) -> str:
    """The word before the ident's dash: a virtual host or a syslog prefix may come first."""
    words = sender.split()
    client = words[max(words.index("-") - 1, 0)] if "-" in words else words[0]
    if not _is_host(client):
        raise CellError("bad_row", "the line does not begin with a client's address")
    return client


def _request(request: str) -> tuple[str, str]:
    """The method and the path. Both are empty if the client sent no HTTP request."""
    method, space, rest = request.partition(" ")
    if not (space and method.replace("-", "").isalpha()):
        return "", ""
    path, space, protocol = rest.rpartition(" ")
    return method, path if space and protocol.startswith("HTTP/") else rest
