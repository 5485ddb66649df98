"""Protocol lines, JSON lines and JSON arrays, and what a connection's first bytes say."""

import contextlib
import re

from sketchd.formats.lines import BodyDecoder, LineDecoder
from sketchd.ingest.sources.listeners.framing import Lines, WebRequestError
from sketchd.model.batch import Rejects
from tests.formats import samples, twins
from tests.formats.decoding import SEED, assert_agrees, decode

# The kernels may read these one unit in the last place away from `float`, which the twin uses.
_LONG_NUMBER = re.compile(rb"[0-9.]{16}|[0-9.][eE][-+]?[0-9]{2}")


def seeds(rng):
    yield from (samples.random_line(rng) for _ in range(60))
    yield from (b"[%b, %b]" % (samples.random_object(rng), samples.random_object(rng)) for _ in range(15))
    yield b"POST / HTTP/1.1\r\n\r\na b\n"


def check(data):
    with contextlib.suppress(WebRequestError):
        assert Lines().unwrap(data) == data
    outcome = decoded_however_cut(lambda: BodyDecoder(LineDecoder(SEED)), data)
    is_array = data.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] == b"["
    if not is_array and len(outcome.rejects) < Rejects.MAX_EXAMPLES and not _LONG_NUMBER.search(data):
        assert_agrees(outcome, data, twins.read_line)


def decoded_however_cut(new_decoder, data):
    whole = decode(new_decoder(), data)
    cut = decode(new_decoder(), data, [len(data) // 2])
    assert (whole.updates, whole.counts) == (cut.updates, cut.counts)
    return whole
