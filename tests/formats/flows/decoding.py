"""Runs the decoders, and turns their batches into plain values."""

import itertools
from collections import Counter, namedtuple
from typing import NamedTuple

import numpy as np
import xxhash

from sketchd.formats.captures.decoder import CaptureDecoder
from sketchd.formats.datagrams import Datagrams
from sketchd.formats.flows.decoder import FlowDecoder
from sketchd.formats.mappings import COLUMN_NAMES, FlowSettings, parse_mappings
from sketchd.model.fields import fields_in

SEED = 11
ROUTER = ("192.0.2.1", 4000)
DEFAULTS, INNER = FlowSettings(), FlowSettings(tunnels="inner")
PAIRS = [{"stream": "pairs", "key": ["src", "dst"]}]
# The three updates of a flow show all that was read of it.
EVERYTHING = [
    {"stream": "records", "key": "src", "labels": {name: name for name in COLUMN_NAMES}},
    {"stream": "packets", "key": "src", "weight": "packets"},
    {"stream": "bytes", "key": "src", "weight": "bytes"},
]


class Update(NamedTuple):
    stream: str
    labels: tuple
    key: str
    group: str = ""
    delta: int = 1
    time: int = -1
    fields: tuple = ()


class Outcome(namedtuple("Outcome", "updates rejects")):
    """Besides, it has `skipped`, and `warnings` with their streams."""

    @property
    def deltas(self):
        return [update.delta for update in self.updates]

    def warns(self, words):
        return any(words in text for _, text in self.warnings)

    @property
    def keys(self):
        return [update.key for update in self.updates]

    @property
    def flows(self):
        """Under EVERYTHING: each flow's columns as text, and its weights."""
        flows = []
        for update in self.updates:
            if update.stream == "records":
                flows.append({name: text for name, text in update.labels if name != "exporter"})
            else:
                flows[-1][update.stream] = update.delta
        return flows


def read_text(batch, record, start, length, hashed):
    text = batch.text[record[start] : record[start] + record[length]].tobytes()
    assert not text or record[hashed] == xxhash.xxh64_intdigest(text, SEED) >> 3
    return text.decode()


def _flow_by_flow(batch):
    """Streams may take turns in runs. Under EVERYTHING, the updates of one flow share their key's text."""
    is_everything = any(name.stream == "records" for name in batch.table.names)
    return batch.records["key_start"].argsort(kind="stable") if is_everything else slice(None)


def outcome_of(results):
    outcome = Outcome([], Counter())
    outcome.skipped, outcome.warnings = Counter(), set()
    for batch, rejects in results:
        outcome.rejects.update(rejects.counts)
        outcome.skipped.update(batch.remarks.skipped)
        outcome.warnings.update((caution.stream, caution.text) for caution in batch.remarks.cautions)
        outcome.warnings.update((None, hint) for hint in batch.remarks.hints)
        for record in batch.records[_flow_by_flow(batch)]:
            name = batch.table.names[record["series"]]
            key = read_text(batch, record, "key_start", "key_length", "hash")
            group = read_text(batch, record, "group_start", "group_length", "group_hash")
            assert record["p"] == 1
            packed = batch.text[record["fields_start"] :][: record["fields_length"]].tobytes()
            fields = tuple((field.decode(), value.decode()) for field, value in fields_in(packed))
            assert set(dict(fields)) <= set(name.fields)
            outcome.updates.append(
                Update(*name[:2], key, group, int(record["delta"]), int(record["time"]), fields)
            )
    return outcome


def burst(payloads, senders):
    data = np.frombuffer(bytearray().join(payloads), np.uint8)
    return Datagrams(data, list(itertools.accumulate(map(len, payloads))), senders)


class Collector:
    def __init__(self, mappings=PAIRS, settings=DEFAULTS, **limits):
        self.decoder = FlowDecoder(SEED, parse_mappings(mappings), settings, **limits)

    def receive(self, *payloads, sender=ROUTER, now=0.0):
        return outcome_of([self.decoder.feed(burst(payloads, [sender] * len(payloads)), now=now)])


def read_capture(capture, mappings=PAIRS, chunk=None, settings=DEFAULTS):
    decoder = CaptureDecoder(SEED, parse_mappings(mappings), settings, "tap")
    size = chunk or len(capture) + 1
    results = [decoder.feed(capture[at : at + size]) for at in range(0, len(capture), size)]
    return outcome_of([*results, decoder.finish()])
