"""StatsD lines, bare and in DogStatsD's frames."""

import contextlib
import math

from sketchd.formats.statsd import StatsdDecoder
from sketchd.ingest.sources.listeners.framing import LinesOrFrames, WebRequestError
from sketchd.model.batch import MAX_TEXT_BYTES
from tests.formats import samples
from tests.formats.decoding import SEED
from tests.fuzz.lines import decoded_however_cut


def seeds(rng):
    yield from (b"\n".join(samples.random_statsd_line(rng) for _ in range(2)) for _ in range(60))
    yield b"\x05\0\0\0a:1|c\x05\0\0\0b:2|g"


def check(data):
    with contextlib.suppress(WebRequestError):
        lines = bytes(LinesOrFrames().unwrap(data))
        for update in decoded_however_cut(lambda: StatsdDecoder(SEED), lines).updates:
            assert update.key
            assert abs(update.delta) <= 2**40
            if update.kind in ("gauge", "timer") and len(update.key) < MAX_TEXT_BYTES:
                assert math.isfinite(float(update.key))
