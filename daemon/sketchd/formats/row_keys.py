"""Keys made of several columns of text, or of a whole row. They are stored, so their spelling is fixed."""

from collections.abc import Mapping, Sequence

import pyarrow as pa
import pyarrow.compute as pc
import xxhash

NULL = r"\N"
"""No escaped text is spelled like this."""


def joined(columns: Sequence[pa.Array]) -> pa.Array:
    """One column stays as it is. Among several, NULL is a value."""
    if len(columns) == 1:
        return columns[0]
    return pc.binary_join_element_wise(
        *map(_escaped, columns), "|", null_handling="replace", null_replacement=NULL
    )


def whole_rows(columns: Mapping[str, pa.Array], primary_key: Sequence[str]) -> pa.Array:
    """The primary key, `#` and a digest, which heeds neither the order of columns nor those that are NULL."""
    cells = [
        pc.binary_join_element_wise(f"{name}=", _escaped(columns[name]), "|", "") for name in sorted(columns)
    ]
    rows = pc.binary_join_element_wise(*cells, "", null_handling="replace").cast(pa.binary())
    digests = pa.array(list(map(xxhash.xxh3_64_hexdigest, rows.to_numpy(zero_copy_only=False))), pa.string())
    names = joined([columns[name] for name in primary_key]) if primary_key else ""
    return pc.binary_join_element_wise(names, digests, "#", null_handling="replace")


def _escaped(column: pa.Array) -> pa.Array:
    text = b"" if (buffer := column.buffers()[2]) is None else buffer.to_pybytes()
    if b"\\" not in text and b"|" not in text:  # Looking is many times as fast as replacing nothing.
        return column
    return pc.replace_substring(pc.replace_substring(column, "\\", "\\\\"), "|", "\\|")
