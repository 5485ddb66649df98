"""Messages that are made here give back the rows that they were made of, however they are cut."""

import struct
import subprocess
import sys

from hypothesis import given, settings
from hypothesis import strategies as st

from sketchd.formats.pgoutput import EPOCH, Changes, Place, Truncated, Wanted

OID, WANTED = 0x8000_0001, ["c", "a"]
UNCHANGED = object()

cells = st.none() | st.text(max_size=4) | st.just("x" * 300)
rows = st.tuples(cells, cells, cells)
new_rows = st.tuples(*[cells | st.just(UNCHANGED)] * 3)
changes = st.tuples(st.none(), rows) | st.tuples(rows, st.none()) | st.tuples(rows, new_rows) | st.none()
"""The old row and the new, or None for a TRUNCATE."""


def cell(value):
    if isinstance(value, str):
        return b"t" + struct.pack(">I", len(value.encode())) + value.encode()
    return b"n" if value is None else b"u"


def message_of(change):
    if change is None:
        return struct.pack(">cIBI", b"T", 1, 0, OID)
    old, new = change
    tuples = [tag + b"\0\3" + b"".join(map(cell, row)) for tag, row in ((b"O", old), (b"N", new)) if row]
    return struct.pack(">cI", b"U" if old and new else b"D" if old else b"I", OID) + b"".join(tuples)


def messages_of(transactions):
    columns = b"".join(b"\0" + name + bytes(9) for name in (b"a", b"b", b"c"))
    for number, transaction in enumerate(transactions, 1):
        bodies = [struct.pack(">cqqI", b"B", 0, number, 0)]
        bodies += [struct.pack(">cI", b"R", OID) + b"public\0t\0f\0\3" + columns] * (number % 3 == 1)
        bodies += [*map(message_of, transaction), struct.pack(">cBqqq", b"C", 0, 0, 100 * number, number)]
        yield from (b"w" + bytes(24) + body for body in bodies)
        yield struct.pack(">cqq?", b"k", 100 * number + 1, 0, False)


def expected_of(transactions):
    for number, transaction in enumerate(transactions, 1):
        for change in transaction:
            old, new = change or (None, None)
            if old and new:
                new = [was if now is UNCHANGED else now for was, now in zip(old, new, strict=True)]
            signed = [(row[2], row[0], sign, EPOCH + number) for row, sign in ((old, -1), (new, 1)) if row]
            yield from signed or [Truncated(frozenset([OID]))]


def flattened(step):
    if isinstance(step, Truncated):
        return [step]
    texts = (column.to_pylist() for column in step.rows.cells.columns)
    return zip(*texts, step.rows.signs.tolist(), step.rows.times.tolist(), strict=True)


@settings(deadline=None)
@given(st.lists(st.lists(changes, max_size=4), min_size=1, max_size=5), st.integers(1, 12))
def test_whole_transactions_come_out_with_the_position_after_them(transactions, at_once):
    reader, messages, found = Changes({OID: Wanted("t", WANTED)}, Place(0)), [*messages_of(transactions)], []
    for first in range(0, len(messages), at_once):
        some = messages[first : first + at_once]
        found += [row for step in reader.feed(b"".join(some), [*map(len, some)]) for row in flattened(step)]
        assert found == [*expected_of(transactions[: reader.place.lsn // 100])]
    assert reader.place == Place(100 * len(transactions) + 1, 0, (100 * len(transactions), len(transactions)))


WARMING = """
import gc
from numba.core.dispatcher import Dispatcher
from sketchd.formats import pgoutput
from sketchd.formats.table_mappings import TableMapping
from sketchd.formats.table_rows import decode_rows
from tests.formats.test_pgoutput import OID, WANTED, messages_of

def compiled():
    return sum(len(each.signatures) for each in gc.get_objects() if isinstance(each, Dispatcher))

pgoutput.warm_up()
warmed, messages = compiled(), list(messages_of([[(("1", "2", "3"), ("4", None, "5"))] * 3]))
reader = pgoutput.Changes({OID: pgoutput.Wanted("t", WANTED)}, pgoutput.Place(0))
(step,) = reader.feed(b"".join(messages), list(map(len, messages)))
parts = {"group": ("c",), "labels": {"l": ("a",)}, "fields": {"f": ("c",)}, "weight": "a"}
decode_rows(TableMapping(source="", table="", stream="s", key=("*",), **parts), step.rows, ["a"], 1)
assert compiled() == warmed > 0
"""


def test_warming_up_reaches_every_kernel():
    finished = subprocess.run([sys.executable, "-c", WARMING], capture_output=True, text=True, timeout=300)
    assert finished.returncode == 0, finished.stderr
