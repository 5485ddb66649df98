"""A sampling rate scales the flows in its scope, and no others."""

import json
import struct

import pytest

from tests.formats.flows import wire
from tests.formats.flows.decoding import ROUTER, Collector
from tests.formats.flows.wire import IPFIX, NETFLOW_9

PACKETS = [{"stream": "s", "key": "src", "weight": "packets"}]
INTERVAL, SAMPLER, IN_IF, OUT_IF, DIRECTION = (34, 4), (48, 1), (10, 4), (14, 4), (61, 1)
DOMAIN, SYSTEM = (149, 4), (1, 4)


def flows(version, fields=(), rows=((),), **options):
    """Each of one packet."""
    fields, rows = [*wire.IPV4_PAIR, (2, 4), *fields], (["10.0.0.1", "10.0.0.2", 1, *row] for row in rows)
    return wire.export(version, fields, *rows, **options)


@pytest.mark.parametrize(("version", "scope"), [(NETFLOW_9, (2, 4)), (IPFIX, IN_IF)])
def test_each_interface_has_its_rate_also_after_a_restart(version, scope):
    before, after = Collector(PACKETS), Collector(PACKETS)
    before.receive(wire.options(version, [scope], [INTERVAL], [1, 10], [2, 1000]))
    after.decoder.exporters.restore(json.loads(json.dumps(before.decoder.exporters.export())))
    datagram = flows(version, [IN_IF, OUT_IF, DIRECTION], [(1, 2, 0), (2, 1, 0), (3, 1, 0), (3, 1, 1)])
    assert before.receive(datagram).deltas == after.receive(datagram).deltas == [10, 1000, 1, 10]


@pytest.mark.parametrize(("version", "scope"), [(NETFLOW_9, (5, 2)), (IPFIX, (145, 2))])
def test_each_template_has_its_rate(version, scope):
    rates = wire.options(version, [scope], [INTERVAL], [256, 10], [257, 1000])
    datagrams = [flows(version, template_id=number) for number in (256, 257, 258)]
    assert Collector(PACKETS).receive(rates, *datagrams).deltas == [10, 1000, 1]


@pytest.mark.parametrize(
    ("version", "scope", "value", "sent_in"),
    [(NETFLOW_9, SYSTEM, 9, 1), (IPFIX, DOMAIN, 1, 1), (IPFIX, DOMAIN, 1, 0)],
)
def test_a_domain_beside_a_sampled_one_is_not_scaled(version, scope, value, sent_in):
    collector = Collector(PACKETS)
    collector.receive(wire.options(version, [scope], [INTERVAL], [value, 1000], domain=sent_in))
    sampled, other = (collector.receive(flows(version, domain=domain)) for domain in (1, 2))
    assert (sampled.deltas, other.deltas, other.warnings) == ([1000], [1], set())


def test_the_narrowest_scope_wins_whichever_came_last():
    narrow, wide = (
        wire.options(IPFIX, [IN_IF], [INTERVAL], [1, 10]),
        wire.options(IPFIX, [DOMAIN], [INTERVAL], [0, 99]),
    )
    for rates in ((narrow, wide), (wide, narrow)):
        assert Collector(PACKETS).receive(*rates, flows(IPFIX, [IN_IF], [(1,), (2,)])).deltas == [10, 99]


def test_a_rate_that_cannot_be_told_brings_a_warning():
    def outcome(samplers, datagram):
        return Collector(PACKETS).receive(wire.options(9, [SYSTEM], [SAMPLER, INTERVAL], *samplers), datagram)

    only, one_of_two = outcome([[0, 1, 10]], flows(9)), outcome([[0, 1, 10], [0, 2, 50]], flows(9))
    undescribed = outcome([[0, 1, 10]], flows(9, [SAMPLER], [(2,)]))
    assert (only.deltas, only.warns("is unknown")) == ([10], False)
    assert (one_of_two.deltas, one_of_two.warns("is unknown")) == ([50], True)
    assert (undescribed.deltas, undescribed.warns("is unknown")) == ([1], True)


@pytest.mark.parametrize("layout", [">d", ">f"])
@pytest.mark.parametrize(("chance", "total"), [(0.001, 300_000), (0.3, 1000), (1, 300), (0, 300), (-1, 300)])
def test_a_probability_is_a_rate_that_need_not_be_whole(layout, chance, total):
    value = struct.pack(layout, chance)
    stated = wire.options(IPFIX, [(302, 4)], [(311, len(value))], [1, value]), flows(IPFIX, rows=[()] * 300)
    own = flows(IPFIX, [(311, len(value))], [(value,)] * 300)
    assert (
        sum(Collector(PACKETS).receive(*stated).deltas)
        == sum(Collector(PACKETS).receive(own).deltas)
        == total
    )


def test_rates_that_format_1_stored_still_hold():
    collector = Collector(PACKETS)
    collector.decoder.exporters.restore(
        {"templates": [], "rates": [[ROUTER[0], 0, -1, 7], [ROUTER[0], 0, 2, 9]]}
    )
    assert collector.receive(flows(IPFIX, [SAMPLER], [(1,), (2,)])).deltas == [7, 9]
