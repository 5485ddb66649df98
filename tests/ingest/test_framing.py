import random

import pytest

from sketchd.ingest.sources.listeners.framing import Lines, LinesOrFrames, WebRequestError
from sketchd.model.addresses import format_address, parse_address
from sketchd.model.messages import SketchdError


def unwrap(framing, data, size):
    return b"".join(framing.unwrap(memoryview(data)[at : at + size]) for at in range(0, len(data), size))


@pytest.mark.parametrize("size", [1, 3, 5000, 1 << 20])
@pytest.mark.parametrize(
    "opening",
    [b"POST / HTTP/1.1", b"OPTIONS * HTTP/1.0", b"\x16\x03\x01", b"POST /" + b"x" * 100_000],
    ids=len,
)
def test_a_web_request_is_refused_before_its_first_newline(opening, size):
    with pytest.raises(WebRequestError):
        unwrap(Lines(), opening, max(size, len(opening) // 100))


@pytest.mark.parametrize("size", [1, 100])
@pytest.mark.parametrize("data", [b"GET /index.html\nGET /a 2\n", b"s k\nPOST / HTTP/1.1\n", b"HITS:1|c\n"])
@pytest.mark.parametrize("framing", [Lines, LinesOrFrames])
def test_other_lines_pass_unchanged(framing, data, size):
    assert unwrap(framing(), data, size) == data


def test_each_frame_ends_a_line_wherever_chunks_end():
    rng = random.Random(1)
    payloads = [rng.choice([b"a:1|c", b"a:1|c\nb:2|c\n", b"", b"n" * 300 + b":1|c"]) for _ in range(50)]
    data = b"".join(len(payload).to_bytes(4, "little") + payload for payload in payloads)
    expected = b"".join(payload.removesuffix(b"\n") + b"\n" for payload in payloads if payload)
    for size in (1, 2, 3, 7, 100, len(data)):
        assert unwrap(LinesOrFrames(), data, size) == expected


@pytest.mark.parametrize("text", ["127.0.0.1:7070", "[::1]:0", "localhost:65535"])
def test_an_address_reads_back(text):
    assert format_address(*parse_address(text)) == text


@pytest.mark.parametrize("text", ["7070", "localhost", "::1:7070", "a:65536", "a:-1", "udp://a:1"])
def test_a_bad_address_is_explained(text):
    with pytest.raises(SketchdError, match="HOST:PORT"):
        parse_address(text)
