import gzip
import zlib

import pytest

from sketchd.formats.inflating import Inflater

TEXT = b"stream key\n" * 1000
PACKED = {
    "gzip": gzip.compress(TEXT),
    "zlib": zlib.compress(TEXT),
    "padded members": gzip.compress(TEXT[:100])
    + bytes(9)
    + gzip.compress(b"")
    + gzip.compress(TEXT[100:])
    + bytes(9),
}


@pytest.mark.parametrize("chunk", [1, 7, 1000])
@pytest.mark.parametrize("way", PACKED)
def test_each_chunk_gives_bounded_steps_wherever_it_ends(way, chunk):
    inflater, data, steps = Inflater(100), PACKED[way], []
    for at in range(0, len(data), chunk):
        more = list(inflater.feed(data[at : at + chunk]))
        assert more
        steps += more
    assert (b"".join(steps), max(map(len, steps)), inflater.is_complete) == (TEXT, 100, True)


def test_what_was_flushed_comes_out_before_the_member_ends():
    packer, inflater = zlib.compressobj(wbits=31), Inflater(100)
    assert b"".join(inflater.feed(packer.compress(TEXT) + packer.flush(zlib.Z_SYNC_FLUSH))) == TEXT
    assert not inflater.is_complete
