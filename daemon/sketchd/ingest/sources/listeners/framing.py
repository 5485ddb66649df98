"""What a connection's first bytes say about the rest. No I/O."""

import re

from sketchd.formats.text.decoder import EXAMPLE_BYTES
from sketchd.formats.text.scan import LF
from sketchd.model.messages import Reject, spell

Chunk = bytes | memoryview

_LONGEST_REQUEST_LINE = 1 << 16
# A page chooses its URL, so it can make the request line too long to see the end of.
_WEB_REQUEST = re.compile(rb"[A-Z]+ \S+ HTTP/|\x16\x03|[A-Z]+ /\S{%d}" % (_LONGEST_REQUEST_LINE // 2))
_MAY_BECOME_ONE = re.compile(rb"\x16|[A-Z]*|[A-Z]+ \S*(?: [HTP]{0,4})?")
_PREFIX_BYTES = 4


class WebRequestError(Exception):
    def __init__(self, opening: bytes) -> None:
        reason = "this port takes plain lines, not HTTP or TLS; use POST /v1/updates on the HTTP port"
        super().__init__(reason)
        # The query string of a misdirected request may hold a secret.
        text = spell(re.split(rb"[?\r\n]", opening[:EXAMPLE_BYTES])[0])
        self.reject = Reject(line=1, code="http_request", reason=reason, text=text)


class Lines:
    """Passes lines on, unless they are a web request.

    Any page can make a browser POST to a local port, and the lines of its body would be updates.
    """

    def __init__(self) -> None:
        self._opening: bytes | None = b""

    @property
    def may_end(self) -> bool:
        """Whether a close here is a clean end."""
        return True

    def unwrap(self, chunk: Chunk) -> Chunk:
        # Nothing is held back: a decoder applies nothing before the first newline, and that settles it.
        if self._opening is not None:
            opening = self._opening + chunk[:_LONGEST_REQUEST_LINE]
            if _WEB_REQUEST.match(opening):
                raise WebRequestError(opening)
            undecided = len(opening) < _LONGEST_REQUEST_LINE and _MAY_BECOME_ONE.fullmatch(opening)
            self._opening = opening if undecided else None
        return chunk


class LinesOrFrames(Lines):
    """Also takes DogStatsD's framing, with a 4-byte little-endian length before each payload.

    A length's last byte is 0, and no byte of a metric is.
    """

    def __init__(self) -> None:
        super().__init__()
        self._framed: bool | None = None
        self._prefix = b""
        self._left = 0

    @property
    def may_end(self) -> bool:
        return self._left == 0

    def unwrap(self, chunk: Chunk) -> Chunk:
        if self._framed is None:
            chunk, self._prefix = self._prefix + chunk, b""
            if len(chunk) < _PREFIX_BYTES:
                self._prefix = chunk
                return b""
            self._framed = chunk[_PREFIX_BYTES - 1] == 0
        return self._unframe(chunk) if self._framed else super().unwrap(chunk)

    def _unframe(self, chunk: Chunk) -> bytes:
        pieces: list[Chunk] = []
        at = 0
        while at < len(chunk):
            if self._left:
                piece = chunk[at : at + self._left]
                self._left -= len(piece)
                pieces += [piece] if self._left or piece[-1] == LF else [piece, b"\n"]
            else:
                piece = chunk[at : at + _PREFIX_BYTES - len(self._prefix)]
                self._prefix += piece
                if len(self._prefix) == _PREFIX_BYTES:
                    self._left, self._prefix = int.from_bytes(self._prefix, "little"), b""
            at += len(piece)
        return b"".join(pieces)
