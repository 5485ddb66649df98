"""Finding the client's address at the start of an access log's line."""

import re
from functools import lru_cache

from sketchd.formats.tables.rows import CellError

_STAMP = r"(?:[A-Z][a-z]{2} +[0-9]{1,2}(?: [0-9]{4})? [0-9:.]{8,}|[0-9]{4}-[0-9-]{5}[T ][0-9:.,+Z-]{8,})"
_SYSLOG_PREFIX = re.compile(
    # RFC 5424's, or the traditional one.
    rf"(?:[0-9]+ )?(?:<[0-9]+>)?1 (?:{_STAMP}|-)(?: \S+){{4}} (?:-|(?:\[(?:[^\]\\]|\\.)*+\])+) \ufeff?"
    rf"|(?:<[0-9]+>)?{_STAMP}(?: \S+){{0,3}}? \S*[^:\s]: "
)
_IPV4 = r"[0-9]{1,3}(?:\.[0-9]{1,3}){3}"
_ADDRESS = re.compile(rf"({_IPV4})(?::[0-9]+)?|\[([^\]]+)\](?::[0-9]+)?|([0-9a-fA-F]*:[0-9a-fA-F]*:[\w:.%]*)")
_is_host = re.compile(r"[-\w.:%/\[\]]*[^:]|unix:").fullmatch


@lru_cache(maxsize=4096)
def client_of(sender: str) -> str:
    """`sender` is all before the time: the client, its ident and its user, and perhaps something first."""
    words = sender.split()
    if len(words) != 3 or "," in sender:
        if prefix := _SYSLOG_PREFIX.match(sender):
            sender = sender[prefix.end() :]
        words = re.sub(r",\s+", ",", sender).split()
    ident = words.index("-", 1) if "-" in words[1:] else max(len(words) - 2, 1)
    candidates = [word.strip('"') for word in words[:ident]]
    # A list is a forwarded-for header. Without one, a virtual host may stand before the client.
    for word in [*(word for word in candidates if "," in word), *reversed(candidates)]:
        if address := first_address(word):
            return address
    if words[-3:] == ["-"] * 3 or candidates[-1:] in (["-"], [""]):
        return ""  # The forwarded-for header was not sent.
    if not (candidates and _is_host(candidates[-1])):
        raise CellError("bad_row", "the line does not begin with a client's address")
    return candidates[-1]


def first_address(forwarded_for: str) -> str:
    """Without its port. Proxies may write `unknown` in the place of one."""
    for item in forwarded_for.split(","):
        if address := _ADDRESS.fullmatch(item.strip()):
            return address[1] or address[2] or address[3]
    return ""
