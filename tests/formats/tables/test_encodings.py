"""The keys of a table do not depend on how it was saved."""

import codecs

import pytest

from sketchd.formats.encoding import GUESSES
from sketchd.formats.tables.text import blocks
from tests.formats.tables.reading import read

WESTERN = [
    *(
        "José",
        "Müller",
        "Straße",
        "l\u2019été",
        "œuvre",
        "niño",
        "São Paulo",
        "Ångström",
        "Þór",
        "Škoda",
        "ÿ",
    ),
    *("€5", "£", "25°", "½", "™", "“quoted”", "a \u2013 b", "\x1b[1mé\x1b[0m"),
]
OTHERS = ["Жж", "東京", "Łódź", "😀"]
UNICODE = {
    "utf-8": lambda text: text.encode(),
    "utf-8 with a mark": lambda text: text.encode("utf-8-sig"),
    "utf-16-le": lambda text: text.encode("utf-16-le"),
    "utf-16-be": lambda text: text.encode("utf-16-be"),
    "utf-16-le with a mark": lambda text: codecs.BOM_UTF16_LE + text.encode("utf-16-le"),
    "utf-16-be with a mark": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
}
SAVED_AS = UNICODE | {"cp1252": lambda text: text.encode("cp1252")}


def keys_of(data, **options):
    rows, rejects = read(data, ["key"], **options)
    assert rejects == []
    return [key for (key,) in rows]


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize(
    ("before", "times", "chunk"),
    [(0, 1, None), (0, 1, 1), (0, 200, 333), (500, 1, 1001)],
    ids=["short", "bytewise", "long", "late"],
)
def test_every_key_comes_out_as_it_was_typed(way, before, times, chunk):
    for word in WESTERN + OTHERS * (way in UNICODE):
        keys = ["plain"] * before + [word] * times
        data = SAVED_AS[way]("n,key\n" + "\n".join(f"1,{key}" for key in keys))
        assert keys_of(data, chunk=chunk) == keys


@pytest.mark.parametrize("way", SAVED_AS)
def test_only_what_is_neither_utf8_nor_marked_is_a_guess(way):
    (block,) = blocks([SAVED_AS[way]("n,key\n1,José\n")])
    assert (block.encoding if block.encoding in GUESSES else None) == (way if way in GUESSES else None)


@pytest.mark.parametrize("chunk", [None, 5])
def test_joined_files_may_differ_in_encoding(chunk):
    data = "key\nZoë\n".encode() + "Zoë\n".encode("cp1252") + "東京\n".encode()
    assert keys_of(data, chunk=chunk) == ["Zoë", "Zoë", "東京"]


def test_bytes_that_mean_nothing_in_windows_1252_keep_keys_apart():
    assert keys_of(b"key\n\x80\x81\n\x80\x8d\n") == [r"€\x81", r"€\x8d"]


def test_a_stray_zero_does_not_make_utf8_a_guess():
    (block,) = blocks(["key\nZoë\n\0\0\0\nann\n".encode()])
    assert (block.encoding in GUESSES, block.numbered()[1]) == (False, (2, "Zoë"))


@pytest.mark.parametrize("way", [way for way in UNICODE if "16" in way])
def test_naming_utf16_leaves_the_byte_order_open(way):
    assert keys_of(UNICODE[way]("key\nJosé\n"), encoding="UTF16") == ["José"]
