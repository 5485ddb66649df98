"""Records with counters for both directions, and firewalls that report a connection several times."""

import pytest

from tests.formats.flows import wire
from tests.formats.flows.decoding import Collector

CLIENT, SERVER = "10.0.0.1", "10.0.0.2"
BYTES = [{"stream": "s", "key": ["src", "src_port"], "group": "dst", "weight": "bytes"}]
ENDS = [*wire.IPV4_PAIR, (7, 2), (11, 2)]
CREATED, DELETED, UPDATED = 1, 2, 5


def firewall(*events):
    """Each is a connection's number, the kind of event, and the bytes out and back."""
    fields = [*ENDS, (148, 4), (233, 1), (231, 4), (232, 4)]
    return wire.export(wire.NETFLOW_9, fields, *([CLIENT, SERVER, 5000, 443, *event] for event in events))


def out_and_back(outcome):
    return [sum(one.delta for one in outcome.updates if one.group == far) for far in (SERVER, CLIENT)]


@pytest.mark.parametrize(
    ("weight", "counters"),
    [
        ("bytes", [(1, 4), (1, 4, 29305)]),
        ("bytes", [(231, 8), (232, 8)]),
        ("packets", [(2, 4), (2, 4, 29305)]),
        ("packets", [(298, 8), (299, 8)]),
    ],
)
def test_reverse_counters_count_the_other_way_and_only_as_weights(weight, counters):
    ends = CLIENT, SERVER, 5000, 443
    datagram = wire.export(wire.IPFIX, ENDS + counters, [*ends, 60, 900], [*ends, 0, 7], [*ends, 5, 0])
    outcome = Collector([BYTES[0] | {"weight": weight}]).receive(datagram)
    out, back = f"{CLIENT}|5000", f"{SERVER}|443"
    assert (outcome.keys, outcome.deltas) == ([out, back, back, out], [60, 900, 7, 5])
    assert not outcome.skipped
    for others in ([], [BYTES[0] | {"weight": weight}]):
        updates, _ = Collector([{"stream": "plain", "key": "src"}, *others]).receive(datagram)
        assert [update.key for update in updates if update.stream == "plain"] == [CLIENT] * 3


@pytest.mark.parametrize(
    ("events", "totals", "repeats"),
    [
        ([(1, DELETED, 60, 900)], [60, 900], 0),
        ([(1, UPDATED, 60, 900), (1, DELETED, 60, 900)], [60, 900], 1),
        ([(1, UPDATED, 10, 100), (1, UPDATED, 10, 100), (1, DELETED, 25, 200)], [25, 200], 0),
        ([(1, UPDATED, 10, 100), (1, DELETED, 60, 900), (1, UPDATED, 50, 800)], [60, 900], 1),
        ([(1, UPDATED, 10, 100), (2, DELETED, 10, 100)], [20, 200], 0),
        ([(1, UPDATED, 10, 100), (1, CREATED, 0, 0), (1, DELETED, 10, 100)], [20, 200], 0),
        ([(1, UPDATED, 10, 100), (1, DELETED, 10, 100)] * 2, [20, 200], 2),
    ],
    ids=["short", "repeated", "the rest", "overtaken", "two connections", "made anew", "number used again"],
)
def test_a_connections_bytes_count_once(events, totals, repeats):
    collector = Collector(BYTES)
    apart = [out_and_back(collector.receive(firewall(event))) for event in events]
    together = Collector(BYTES).receive(firewall(*events))
    assert out_and_back(together) == [sum(side) for side in zip(*apart, strict=True)] == totals
    assert together.skipped["repeated_teardown"] == repeats


def test_only_too_many_open_connections_bring_a_warning():
    collector = Collector(BYTES, connections=4)
    in_turn = collector.receive(
        firewall(*((number, kind, 1, 2) for number in range(9) for kind in (UPDATED, DELETED)))
    )
    assert (out_and_back(in_turn), in_turn.warnings) == ([9, 18], set())
    assert collector.receive(firewall(*((number, UPDATED, 1, 2) for number in range(10, 15)))).warns(
        "count again"
    )


@pytest.mark.parametrize(("counters", "warns"), [([(85, 8)], True), ([(85, 8), (1, 8)], False)])
def test_running_totals_bring_a_warning_where_they_are_added(counters, warns):
    datagram = wire.export(wire.IPFIX, ENDS + counters, [CLIENT, SERVER, 1, 2, *[70] * len(counters)])
    outcome = Collector([*BYTES, {"stream": "plain", "key": "src"}]).receive(datagram)
    assert outcome.deltas == [70, 1]
    assert [stream for stream, text in outcome.warnings if "running totals" in text] == ["s"] * warns
