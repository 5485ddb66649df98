"""Running a decoder, and turning what it makes into plain values."""

from collections import Counter
from typing import NamedTuple

from sketchd.model.batch import MAX_TEXT_BYTES, NO_TIME
from sketchd.model.fields import fields_in
from sketchd.native.hashing import hash_key

SEED = 0xFEDCBA9876543210


class Update(NamedTuple):
    stream: str
    key: bytes
    delta: int = 1
    p: float = 1.0
    time: int = NO_TIME
    group: bytes = b""
    labels: tuple = ()
    kind: str = ""
    fields: tuple = ()


class Outcome(NamedTuple):
    updates: list
    lines: list
    hashes: list
    rejects: list
    counts: Counter


def decode(decoder, data, cuts=()):
    """Feed `data`, split at `cuts`, and finish."""
    outcome = Outcome([], [], [], [], Counter())
    for start, end in zip([0, *cuts], [*cuts, len(data)], strict=True):
        collect(decoder.feed(data[start:end]), outcome)
    return collect(decoder.finish(), outcome)


def collect(decoded, outcome=None):
    outcome = outcome or Outcome([], [], [], [], Counter())
    batch, rejects = decoded
    for values in batch.records.tolist():
        record = dict(zip(batch.records.dtype.names, values, strict=True))
        stream, labels, kind, _ = batch.table.names[record["series"]]
        key = batch.text[record["key_start"] :][: record["key_length"]].tobytes()
        group = batch.text[record["group_start"] :][: record["group_length"]].tobytes()
        fields = fields_in(batch.text[record["fields_start"] :][: record["fields_length"]].tobytes())
        outcome.updates.append(
            Update(
                stream, key, record["delta"], record["p"], record["time"], group, labels, kind, tuple(fields)
            )
        )
        outcome.lines.append(record["line"])
        outcome.hashes.append((record["hash"], record["group_hash"] if group else None))
    outcome.rejects.extend(rejects.examples)
    outcome.counts.update(rejects.counts)
    return outcome


def assert_agrees(outcome, data, twin):
    """`twin(line)` gives a line's updates, or raises ValueError."""
    expected, lines, rejected = [], [], []
    for number, line in enumerate(data.split(b"\n"), 1):
        try:
            updates = twin(line.removesuffix(b"\r"))
        except ValueError:
            rejected.append(number)
        else:
            expected += updates
            lines += [number] * len(updates)
    disputed = set(outcome.lines) ^ set(lines)
    assert not disputed, data.split(b"\n")[min(disputed) - 1]
    assert outcome.updates == [
        u._replace(key=u.key[:MAX_TEXT_BYTES], group=u.group[:MAX_TEXT_BYTES]) for u in expected
    ]
    assert outcome.lines == lines
    assert outcome.hashes == [
        (hash_key(u.key, SEED), hash_key(u.group, SEED) if u.group else None) for u in expected
    ]
    assert [reject.line for reject in outcome.rejects] == rejected
    assert outcome.counts == Counter(reject.code for reject in outcome.rejects)


def random_cuts(rng, data):
    return sorted(rng.choices(range(len(data) + 1), k=rng.choice([1, 5, 50])))


def corrupted(rng, line, alphabet):
    """The line with a few bytes changed, added or removed, or cut short."""
    line = bytearray(line)
    for _ in range(rng.randint(1, 3)):
        at = rng.randint(0, len(line))
        end = rng.choice([at, at, at + 1, at + 1, at + 4, len(line)])
        line[at:end] = rng.choice(
            [b"", rng.randbytes(1), bytes([rng.choice(alphabet)]), bytes([rng.choice(alphabet)])]
        )
    return bytes(line)
