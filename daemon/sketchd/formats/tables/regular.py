"""Reading a block of delimited lines with pyarrow, where that gives the very cells that `cells` would."""

import codecs
from array import array
from collections.abc import Sequence
from itertools import accumulate

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from sketchd.formats.encoding import UTF_8
from sketchd.formats.tables.text import Block

_SPACES = "".join(filter(str.isspace, map(chr, range(0x3001))))  # What `str.strip` removes.
_VISIBLE_ASCII = bytes(range(0x21, 0x7F))


def read_columns(
    block: Block, delimiter: str, width: int, indexes: Sequence[int], *, has_quotes: bool
) -> list[pa.Array] | None:
    """These columns without the spaces around their cells. None unless each line has `width` cells."""
    data = block.data if block.encoding == UTF_8 else block.text.encode()
    if (
        not (indexes and delimiter.isascii())
        or b"\r" in data
        or b"\0" in data
        or data.startswith(codecs.BOM_UTF8)
    ):
        return None
    if has_quotes and b'"' in data and not _is_quoted_plainly(data, delimiter):
        return None
    names = list(map(str, range(width)))
    wanted = [names[index] for index in indexes]
    try:
        table = csv.read_csv(
            pa.py_buffer(data),
            csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=names),
            csv.ParseOptions(
                delimiter=delimiter, quote_char='"' if has_quotes else False, ignore_empty_lines=False
            ),
            csv.ConvertOptions(
                check_utf8=False,
                column_types=dict.fromkeys(wanted, pa.string()),
                include_columns=list(dict.fromkeys(wanted)),
            ),
        )
    except pa.ArrowInvalid:
        return None
    return [_stripped(table[name].chunk(0)) for name in wanted]


def last_line(block: Block) -> str:
    return block._replace(data=block.data[block.data.rfind(b"\n", 0, -1) + 1 : -1]).text


def where(column: pa.Array, values: Sequence[str]) -> list[int]:
    """The rows that have one of these values."""
    indexes: list[int] = pc.indices_nonzero(pc.is_in(column, value_set=texts(values))).to_pylist()
    return indexes


def any_begins(column: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(column, f"^(?:{pattern})")).as_py())


def blanked(column: pa.Array, values: Sequence[str]) -> pa.Array:
    return pc.if_else(pc.is_in(column, value_set=texts(values)), text(""), column) if values else column


def texts(values: Sequence[str]) -> pa.Array:
    """`pa.array` and `pa.scalar` load pandas where it is installed, which takes longer than most files."""
    encoded = [value.encode(errors="surrogateescape") for value in values]
    offsets = array("i", accumulate(map(len, encoded), initial=0))
    return pa.StringArray.from_buffers(len(encoded), pa.py_buffer(offsets), pa.py_buffer(b"".join(encoded)))


def text(value: str) -> pa.Scalar:
    return texts([value])[0]


def bytes_of(column: pa.Array) -> bytes:
    """Its cells, one after another."""
    _, offsets, data = column.buffers()
    starts = memoryview(offsets).cast("i")
    return bytes(memoryview(data or b"")[starts[column.offset] : starts[column.offset + len(column)]])


def _stripped(column: pa.Array) -> pa.Array:
    return pc.utf8_trim(column, _SPACES) if bytes_of(column).translate(None, _VISIBLE_ASCII) else column


def _is_quoted_plainly(data: bytes, delimiter: str) -> bool:
    """Whether quotes only enclose whole cells, on one line. Between spaces, no cell may be left empty."""
    separator = rf"\x{ord(delimiter):02x}"
    cell = rf'(?:"(?:[^"\n]|"")*"|[^"\n{separator}]{"+" if delimiter == " " else "*"})'
    whole = pa.Array.from_buffers(
        pa.binary(), 1, [None, pa.py_buffer(array("i", [0, len(data)])), pa.py_buffer(data)]
    )
    return bool(pc.match_substring_regex(whole, rf"\A(?:{cell}(?:{separator}{cell})*\n)*\z")[0].as_py())
