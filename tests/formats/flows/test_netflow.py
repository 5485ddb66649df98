import json
import random
import struct
import tracemalloc

import pytest

from sketchd.formats.flows import decoder
from sketchd.formats.flows.store import Quota
from sketchd.formats.mappings import FlowSettings
from sketchd.model.batch import NO_TIME
from tests.formats.flows import wire
from tests.formats.flows.decoding import EVERYTHING, ROUTER, Collector, burst
from tests.formats.flows.traffic import FLOW, FLOW_6, as_read, random_export, random_flow
from tests.formats.flows.wire import IPFIX, IPV4_PAIR, IPV6_PAIR, NETFLOW_9, data_set, message, template_set

both_versions = pytest.mark.parametrize("version", [NETFLOW_9, IPFIX])

A, B = "10.0.0.1", "10.0.0.2"
FORWARD, BACKWARD = [f"{A}|{B}"], [f"{B}|{A}"]
DATA = data_set(256, IPV4_PAIR, [A, B])
SWAPPED = IPV4_PAIR[::-1]
WEIGHED = [{"stream": "s", "key": "src", "weight": "packets"}]


def template(fields=IPV4_PAIR, version=IPFIX, template_id=256, domain=0):
    return message(version, template_set(version, template_id, fields), domain=domain)


@pytest.mark.parametrize(("sampling", "rate"), [(0, 1), (0x4000 | 100, 100), (0xC000, 1)])
def test_v5_gives_every_field(sampling, rate):
    rng = random.Random(sampling)
    flows = [random_flow(rng, 4) for _ in range(30)]
    outcome = Collector(EVERYTHING).receive(wire.netflow_5(flows, sampling))
    assert outcome.flows == [as_read(flow, rate) for flow in flows]


@both_versions
@pytest.mark.parametrize("seed", range(40))
def test_random_templates_give_back_their_flows_in_any_bursts(version, seed):
    rng = random.Random(seed)
    exports = [random_export(rng, version, rng.randrange(20), rng.choice([256, 257])) for _ in range(6)]
    datagrams = [message(version, flow_set) for *sets, _ in exports for flow_set in sets]
    expected = [as_read(flow) for *_, flows in exports for flow in flows]
    cut, collector = rng.randrange(len(datagrams)), Collector(EVERYTHING)
    first, second = collector.receive(*datagrams[:cut]), collector.receive(*datagrams[cut:])
    assert first.flows + second.flows == expected
    assert not first.rejects + second.rejects


def test_templates_belong_to_one_exporter_port_version_and_domain():
    collector, other_port, other_host = Collector(), (ROUTER[0], 4001), ("192.0.2.2", ROUTER[1])
    collector.receive(template(), template(SWAPPED, domain=1), template(SWAPPED, NETFLOW_9))
    collector.receive(template(SWAPPED), sender=other_port)
    assert collector.receive(message(IPFIX, DATA)).keys == FORWARD
    assert collector.receive(message(IPFIX, DATA, domain=1)).keys == BACKWARD
    assert collector.receive(message(NETFLOW_9, DATA)).keys == BACKWARD
    assert collector.receive(message(IPFIX, DATA), sender=other_port).keys == BACKWARD
    assert collector.receive(message(IPFIX, DATA), sender=other_host).keys == []


def test_only_an_unknown_port_borrows_a_template():
    collector, restarted, second_process = Collector(), (ROUTER[0], 4001), (ROUTER[0], 4002)
    collector.receive(template())
    collector.receive(template(template_id=300), sender=second_process)
    assert collector.receive(message(IPFIX, DATA), sender=restarted).keys == FORWARD
    assert collector.receive(message(IPFIX, DATA), sender=second_process).keys == []
    assert collector.receive(template(SWAPPED), sender=second_process).keys == BACKWARD


def test_an_unknown_port_borrows_the_template_sent_last():
    collector = Collector()
    collector.receive(template())
    collector.receive(template(SWAPPED), sender=(ROUTER[0], 4001))
    assert collector.receive(message(IPFIX, DATA), sender=(ROUTER[0], 4002)).keys == BACKWARD


@both_versions
def test_early_data_counts_once_its_template_comes(version):
    collector = Collector()
    assert collector.receive(message(version, DATA)) == ([], {})
    assert collector.receive(template(version=version), now=decoder.HOLD_SECONDS).keys == FORWARD
    assert collector.receive(template(SWAPPED, version), now=decoder.HOLD_SECONDS) == ([], {})
    assert Collector().receive(message(version, DATA, template_set(version, 256, IPV4_PAIR))).keys == FORWARD


def test_early_data_is_rejected_after_its_wait():
    collector = Collector()
    collector.receive(message(IPFIX, DATA))
    assert not collector.decoder.expire(decoder.HOLD_SECONDS).counts
    (reject,) = collector.decoder.expire(decoder.HOLD_SECONDS + 1).examples
    assert (reject.code, reject.text) == ("no_template", "192.0.2.1 domain 0 template 256")
    assert collector.receive(template(), now=decoder.HOLD_SECONDS + 1) == ([], {})


def test_held_data_is_bounded_for_each_exporter_and_in_total():
    rows = 7000
    big = message(IPFIX, data_set(256, IPV4_PAIR, *[[A, B]] * rows))
    collector, quiet = Collector(), ("192.0.2.9", 1)
    collector.receive(message(IPFIX, DATA), sender=quiet)
    refused = collector.receive(*[big] * 30).rejects["no_template"]
    assert decoder.HELD_BYTES.each - 2 * len(big) < (30 - refused) * len(big) <= decoder.HELD_BYTES.each
    assert collector.receive(template(), sender=quiet).keys == FORWARD

    crowd = [collector.receive(big, sender=(f"10.9.{n // 256}.{n % 256}", 1)) for n in range(400)]
    refused += sum(outcome.rejects["no_template"] for outcome in crowd)
    held = collector.decoder.expire(decoder.HOLD_SECONDS + 1).counts["no_template"]
    assert held + refused == 430
    assert 0.9 * decoder.HELD_BYTES.total < held * len(big) <= decoder.HELD_BYTES.total


def test_a_flood_of_templates_is_bounded_and_spares_those_in_use():
    collector = Collector(template_bytes=Quota(each=50_000, total=200_000))
    collector.receive(template())
    for number in range(300):
        collector.receive(template(template_id=300 + number))
        collector.receive(template(), sender=(f"2001:db8::{number}", 1))
        assert collector.receive(message(IPFIX, DATA)).keys == FORWARD
    owners = [owner for owner, *_ in collector.decoder.exporters.export()["templates"]]
    assert owners.count(ROUTER[0]) <= 50
    assert len(owners) <= 200


def test_a_huge_template_is_not_copied_for_each_port_that_borrows_it():
    collector = Collector()
    collector.receive(template(IPV4_PAIR + [(96, wire.VARIABLE)] * 5000), message(IPFIX, DATA))
    datagrams = burst([message(IPFIX, DATA)] * 2000, [(ROUTER[0], 5000 + port) for port in range(2000)])
    tracemalloc.start()
    collector.decoder.feed(datagrams, now=0)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 10 << 20


def test_a_withdrawal_is_ignored_and_the_template_after_it_is_read():
    withdrawal = struct.pack(">HH", 256, 0)
    collector = Collector()
    collector.receive(
        template(), message(IPFIX, wire.flow_set(2, withdrawal + template_set(IPFIX, 257, SWAPPED)[4:]))
    )
    outcome = collector.receive(message(IPFIX, DATA, data_set(257, SWAPPED, [A, B])))
    assert (outcome.keys, outcome.rejects) == (FORWARD + BACKWARD, {})


def test_of_two_address_pairs_the_one_that_is_not_zero_counts():
    fields = IPV6_PAIR + IPV4_PAIR
    rows = (
        ["::", "::", "0.0.0.0", "255.255.255.255"],
        ["::", "ff02::1", "0.0.0.0", "0.0.0.0"],
        ["::", "::", A, B],
    )
    outcome = Collector().receive(template(fields), message(IPFIX, data_set(256, fields, *rows)))
    assert outcome.keys == ["0.0.0.0|255.255.255.255", "::|ff02::1", *FORWARD]


@pytest.mark.parametrize(
    ("fields", "values", "updates"),
    [
        ([(8, 4), (225, 4)], [A, B], [("src", A, "")]),
        ([(28, 16)], ["::1"], [("dst", "::1", "")]),
        ([(8, 4), (28, 16)], [A, "::1"], [("src", A, "::1"), ("dst", "::1", A)]),
    ],
)
def test_a_record_counts_with_the_addresses_that_it_has(fields, values, updates):
    outcome = Collector([]).receive(wire.export(IPFIX, fields, values))
    assert [(update.stream, update.key, update.group) for update in outcome.updates] == updates


@pytest.mark.parametrize(
    ("version", "element", "length", "wrap"),
    [
        (IPFIX, 315, wire.VARIABLE, wire.ethernet),
        (IPFIX, 313, 96, bytes),
        (NETFLOW_9, 104, 96, wire.ethernet),
    ],
)
@pytest.mark.parametrize("flow", [FLOW, FLOW_6])
def test_a_sampled_frame_stands_in_for_addresses(version, element, length, wrap, flow):
    packet, fields = wire.ip_packet(flow, bytes(500)), [(10, 4), (element, length), (34, 4)]
    rows = [7, wrap(packet)[:96], 10], [7, wire.ARP.ljust(96, b"\0"), 10]
    outcome = Collector(EVERYTHING).receive(wire.export(version, fields, *rows))
    assert outcome.flows == [as_read(flow | {"in_if": 7, "packets": 1, "bytes": len(packet)}, 10)]
    assert outcome.skipped == {"not_ip": 1}


def test_flows_take_their_datagrams_time_if_asked_to():
    start = 1_700_000_000
    v5 = bytearray(wire.netflow_5([FLOW]))
    v5[8:16] = struct.pack(">II", start, 250_000_000)
    early = message(IPFIX, DATA, time=start + 2)
    datagrams = v5, early, wire.export(NETFLOW_9, IPV4_PAIR, [A, B], time=start + 1), template()
    outcome = Collector(settings=FlowSettings(flow_time="export")).receive(*datagrams)
    assert [update.time / 1e6 - start for update in outcome.updates] == [0.25, 1, 2]
    assert not outcome.warnings
    assert [update.time for update in Collector().receive(*datagrams).updates] == [NO_TIME] * 3
    undated = Collector(settings=FlowSettings(flow_time="export")).receive(wire.netflow_5([FLOW]))
    assert (undated.keys, undated.warns("impossible or future time")) == (FORWARD, True)


def test_zeros_that_fill_a_set_or_a_datagram_are_not_flows():
    filled = message(NETFLOW_9, wire.flow_set(256, DATA[4:] + bytes(40))) + bytes(100)
    outcome = Collector().receive(template(version=NETFLOW_9), filled)
    assert (outcome.keys, outcome.rejects) == (FORWARD, {})


@both_versions
@pytest.mark.parametrize(
    ("elements", "values", "rate"),
    [
        ([34], [100], 100),
        ([34], [0], 1),
        ([50], [512], 512),
        ([305], [64], 64),
        ([305, 306], [1, 999], 1000),
        ([305, 306], [2, 18], 10),
        ([309, 310], [1, 4096], 4096),
    ],
)
def test_a_sampling_rate_comes_in_the_record_or_in_options(version, elements, values, rate):
    counted, stating, scope = [*IPV4_PAIR, (2, 4)], [(element, 4) for element in elements], [(1, 4)]
    own = data_set(256, counted + stating, [A, B, 3, *values])
    outcome = Collector(WEIGHED).receive(template(counted + stating, version), message(version, own))
    assert outcome.deltas == [3 * rate]

    options = (
        wire.options_template_set(version, 300, scope, stating),
        data_set(300, scope + stating, [9, *values]),
    )
    flow = message(version, data_set(256, counted, [A, B, 3]))
    outcome = Collector(WEIGHED).receive(template(counted, version), flow, message(version, *options), flow)
    assert outcome.deltas == [3, 3 * rate]


def test_each_sampler_has_its_rate_and_other_domains_borrow_them():
    counted, scope, stating = [*IPV4_PAIR, (2, 4), (48, 1)], [(1, 4)], [(48, 1), (50, 4)]
    rates = data_set(300, scope + stating, [0, 1, 10], [0, 2, 500])
    flows = data_set(256, counted, [A, B, 1, 1], [A, B, 1, 2])
    collector = Collector(WEIGHED)
    collector.receive(message(9, wire.options_template_set(9, 300, scope, stating), rates))
    for domain in (0, 5):
        outcome = collector.receive(template(counted, 9, domain=domain), message(9, flows, domain=domain))
        assert outcome.deltas == [10, 500]


def test_templates_and_rates_come_back_from_plain_data():
    counted, scope, stating = [*IPV4_PAIR, (2, 4)], [(149, 4)], [(34, 4)]
    options = wire.options_template_set(IPFIX, 300, scope, stating), data_set(300, scope + stating, [0, 7])
    before, after = Collector(WEIGHED), Collector(WEIGHED)
    before.receive(template(counted), message(IPFIX, *options))
    saved = json.loads(json.dumps(before.decoder.exporters.export()))
    after.decoder.exporters.restore(saved)
    assert after.receive(message(IPFIX, data_set(256, counted, [A, B, 3]))).deltas == [21]

    revision = after.decoder.exporters.revision
    after.receive(template(counted), message(IPFIX, *options))
    assert after.decoder.exporters.revision == revision
    after.receive(template(SWAPPED))
    assert after.decoder.exporters.revision > revision
    with pytest.raises(ValueError, match="not saved flow templates"):
        after.decoder.exporters.restore(saved | {"templates": [["x", [1, 10, 0, 256], [[[8, 0]], False]]]})


NAMED = [*IPV4_PAIR, (96, wire.VARIABLE)]


@pytest.mark.parametrize(
    ("bad", "code"),
    [
        (b"", "bad_datagram"),
        (b"src 192.0.2.7\n", "bad_datagram"),
        (wire.netflow_5([{"src": A, "dst": B}] * 2)[:-1], "bad_datagram"),
        (message(IPFIX, DATA, DATA)[:-1], "bad_datagram"),
        (message(IPFIX, DATA, struct.pack(">HH", 256, 0)), "bad_datagram"),
        (message(IPFIX, DATA, struct.pack(">HH", 256, 400)), "bad_datagram"),
        (struct.pack(">HH12x", IPFIX, 0), "bad_datagram"),
        (message(NETFLOW_9, DATA, DATA)[:-1], "bad_datagram"),
        (message(IPFIX, DATA, wire.flow_set(257, wire.record(NAMED, [A, B, b"dns"])[:-1])), "bad_datagram"),
        (message(IPFIX, wire.flow_set(2, template_set(IPFIX, 256, SWAPPED)[4:-2])), "bad_template"),
        (template(template_id=7), "bad_template"),
        (template([(8, 0), (12, 0)]), "bad_template"),
    ],
)
def test_a_bad_datagram_is_counted_and_its_neighbours_stand(bad, code):
    collector, good = Collector(), message(IPFIX, DATA)
    collector.receive(template(), template(version=NETFLOW_9), template(NAMED, template_id=257))
    outcome = collector.receive(good, bad, good)
    assert (outcome.keys, outcome.rejects) == (FORWARD * 2, {code: 1})
