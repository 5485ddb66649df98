import pytest

from tests.formats.flows import wire
from tests.formats.flows.decoding import EVERYTHING, ROUTER, Collector
from tests.formats.flows.traffic import FLOW, FLOW_6, as_read
from tests.formats.flows.wire import flow_sample, raw_header, sflow, sflow_item

PORTS = {"in_if": 1, "out_if": 2}
HEADER = raw_header(wire.ethernet(wire.ip_packet(FLOW)))


def flows_of(*samples):
    outcome = Collector(EVERYTHING).receive(sflow(*samples))
    assert not outcome.rejects
    return outcome.flows


@pytest.mark.parametrize("expanded", [False, True])
@pytest.mark.parametrize("flow", [FLOW, FLOW_6])
def test_a_sample_gives_one_packet_at_its_rate(flow, expanded):
    packet = wire.ip_packet(flow, bytes(1000))
    bare = raw_header(packet, protocol=11 if flow is FLOW else 12)
    samples = [
        flow_sample(record, rate=512, expanded=expanded)
        for record in (raw_header(wire.ethernet(packet)), bare)
    ]
    assert flows_of(*samples) == [as_read(flow | PORTS | {"packets": 1, "bytes": len(packet)}, 512)] * 2


@pytest.mark.parametrize("flow", [FLOW, FLOW_6])
def test_a_packet_that_the_agent_took_apart_counts_once(flow):
    expected = [as_read(flow | PORTS | {"packets": 1, "bytes": 1400})]
    assert flows_of(flow_sample(wire.ip_data(flow, 1400), rate=0)) == expected
    assert flows_of(flow_sample(wire.ip_data(flow, 1400), HEADER)) == expected


@pytest.mark.parametrize(("path", "dst_as"), [([], "100"), ([[300, 301], [302, 303], []], "303")])
def test_as_numbers_come_from_the_gateway_record(path, dst_as):
    (flow,) = flows_of(flow_sample(wire.gateway(100, 200, path), HEADER))
    assert (flow["src_as"], flow["dst_as"]) == ("200", dst_as)


def test_a_discard_or_an_internal_port_is_no_interface():
    (flow,) = flows_of(flow_sample(HEADER, in_if=0x3FFFFFFF, out_if=0x40000000 | 258))
    assert not flow.keys() & PORTS.keys()


def test_counters_vendor_records_and_frames_without_ip_are_skipped():
    vendors, arp = sflow_item(4413 << 12 | 1, bytes(30)), raw_header(wire.ARP)
    samples = sflow_item(2, bytes(90)), vendors, flow_sample(arp), flow_sample(vendors, HEADER)
    outcome = Collector().receive(sflow(*samples))
    assert (len(outcome.updates), outcome.rejects, outcome.skipped) == (1, {}, {"not_a_flow": 2, "not_ip": 1})


def test_the_exporter_is_the_agent_that_the_datagram_names():
    agents = ["192.0.2.77", "2001:db8::7", "0.0.0.0"]
    updates, _ = Collector().receive(*(sflow(flow_sample(HEADER), agent=agent) for agent in agents))
    assert [dict(update.labels)["exporter"] for update in updates] == [*agents[:2], ROUTER[0]]


def test_a_short_packet_costs_only_itself_and_a_cut_datagram_costs_all():
    good, short = flow_sample(HEADER), flow_sample(raw_header(wire.ethernet(wire.ip_packet(FLOW))[:30]))
    updates, rejects = Collector().receive(sflow(good, short, good), sflow(good, good)[:-4])
    assert (len(updates), rejects) == (2, {"bad_packet": 1, "bad_datagram": 1})
