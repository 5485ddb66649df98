"""The body of an HTTP request: lines, or one JSON array of update objects.

An array is rewritten as it streams in, with each element on a line of its own. So a bad element is
rejected alone, under its own number, and the array is never held whole.
"""

import contextlib
import re

import msgspec
import numpy as np
from numpy.typing import NDArray

from sketchd.formats.lines.decoder import LineDecoder
from sketchd.formats.lines.objects import CLOSE_BRACE, CLOSE_BRACKET, COMMA, OPEN_BRACE, OPEN_BRACKET
from sketchd.formats.lines.strings import BACKSLASH, QUOTE
from sketchd.formats.text.scan import BYTE_ORDER_MARK, CR, LF, SPACE, TAB
from sketchd.model.batch import Bytes, Decoded
from sketchd.model.messages import Reject
from sketchd.native.intrinsics import load_byte
from sketchd.native.jit import borrowing_kernel

# A stream's name may start with a bracket too, so the byte after it decides.
_OPENING = re.compile(b"(?:" + BYTE_ORDER_MARK + rb")?\s*(\[)?\s*")
_FIRST_IN_ARRAY = b'{["]'
_LONGEST_OPENING = 4096
_INDENTED_OBJECT = re.compile(rb"\s*\{\s*\n")

_STATE = np.dtype([(name, np.int64) for name in ("depth", "in_string", "escaped", "element", "text_after")])


def join_indented_object(body: bytearray) -> None:
    """If the body is one indented JSON object, make it one line. Its members would each name a stream."""
    if _INDENTED_OBJECT.match(body, 0, _LONGEST_OPENING):
        with contextlib.suppress(msgspec.DecodeError, RecursionError):
            msgspec.json.decode(body, type=msgspec.Raw)
            text = np.frombuffer(body, np.uint8)
            text[text == LF] = SPACE


class BodyDecoder:
    """A `Decoder` for one body. It shares the buffers of `lines`, as a fork does."""

    def __init__(self, lines: LineDecoder) -> None:
        self._lines = lines.fork()
        self._restart()

    @staticmethod
    def warm_up(lines: LineDecoder) -> None:
        """Compile or load the kernels of both kinds of body."""
        lines.warm_up()
        BodyDecoder(lines).feed(b"[]  ")

    def feed(self, chunk: bytes | bytearray | memoryview) -> Decoded:
        return self._lines.feed(self._as_lines(chunk, last=False))

    def finish(self) -> Decoded:
        decoded = self._lines.feed(bytes(self._as_lines(b"", last=True)) + b"\n")
        self._lines.abandon()
        state = self._array[0]
        if self._lines.objects_only and (state["depth"] or state["text_after"]):
            reason = "the array is not closed" if state["depth"] else "there is more text after the array"
            decoded.rejects.add(Reject(line=int(state["element"]), code="bad_json", reason=reason))
        self._restart()
        return decoded

    def _restart(self) -> None:
        self._opening: bytes | None = b""
        self._array = np.array([(1, False, False, 1, False)], _STATE)

    def _as_lines(self, chunk: bytes | bytearray | memoryview, last: bool) -> bytes | bytearray | memoryview:
        if self._opening is not None:
            chunk = self._opening + chunk
            opening = _OPENING.match(chunk, 0, _LONGEST_OPENING)
            assert opening, "the pattern matches the empty string"
            if not last and (opening.end() == len(chunk) or BYTE_ORDER_MARK.startswith(chunk)):
                self._opening = chunk
                return b""
            self._opening = None
            following = chunk[opening.end() : opening.end() + 1]
            self._lines.objects_only = bool(opening[1]) and following in _FIRST_IN_ARRAY
            if self._lines.objects_only:
                chunk = chunk[opening.end() :]
        if not self._lines.objects_only:
            return chunk
        text = np.frombuffer(bytearray(chunk), np.uint8)
        return text.data[: _split_elements(text, self._array)]


@borrowing_kernel
def _split_elements(text: Bytes, states: NDArray[np.void]) -> int:
    """Turn the array's own commas into newlines, in place. Returns how much of the text is inside it."""
    state = states[0]
    inside = 0
    for at in range(len(text)):
        byte = load_byte(text, at)
        if state["depth"] == 0:
            if byte != SPACE and byte != TAB and byte != CR and byte != LF:
                state["text_after"] = True
            continue
        inside += 1
        if byte == LF:
            text[at] = SPACE
        if state["escaped"]:
            state["escaped"] = False
        elif byte == QUOTE:
            state["in_string"] = not state["in_string"]
        elif state["in_string"]:
            state["escaped"] = byte == BACKSLASH
        elif byte in (OPEN_BRACE, OPEN_BRACKET):
            state["depth"] += 1
        elif byte == CLOSE_BRACKET or (byte == CLOSE_BRACE and state["depth"] > 1):
            state["depth"] -= 1
            if state["depth"] == 0:
                text[at] = LF
        elif byte == COMMA and state["depth"] == 1:
            text[at] = LF
            state["element"] += 1
    return inside
