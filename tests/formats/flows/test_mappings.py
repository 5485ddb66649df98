import random
import subprocess
import sys
from ipaddress import ip_address, ip_network

import pytest

from sketchd.formats.mappings import FlowSettings, parse_mappings
from sketchd.model.fields import shortened
from sketchd.model.messages import SketchdError
from tests.formats.flows import wire
from tests.formats.flows.decoding import ROUTER, Collector, Update
from tests.formats.flows.traffic import canonical, field_text, random_export, random_flow

FLOW = {"src": "10.1.2.3", "dst": "198.51.100.77", "protocol": 17, "dst_port": 53, "packets": 3, "bytes": 900}

# Each `where`, beside the same test in Python.
FILTERS = [
    ({}, lambda flow: True),
    ({"protocol": "UDP"}, lambda flow: flow.get("protocol") == 17),
    (
        {"protocol": [1, "tcp"], "in_if": 2},
        lambda flow: flow.get("protocol") in (1, 6) and flow.get("in_if") == 2,
    ),
    ({"dst_port": ["22-53", 65535]}, lambda flow: flow.get("dst_port") in (*range(22, 54), 65535)),
    ({"dst_port": 0}, lambda flow: flow.get("dst_port") == 0),
    ({"tcp_flags": "syn,!ack"}, lambda flow: flow.get("tcp_flags") in (2, 194)),
    ({"tcp_flags": "!ack"}, lambda flow: flow.get("tcp_flags") in (0, 2, 194)),
    ({"tcp_flags": 2}, lambda flow: flow.get("tcp_flags") == 2),
    ({"src": "0.0.0.0/0"}, lambda flow: ip_address(flow["src"]).version == 4),
    (
        {"dst": ["99.0.0.0/9", "0:0:80::/41"]},
        lambda flow: any(ip_address(flow["dst"]) in ip_network(net) for net in ("99.0.0.0/9", "0:0:80::/41")),
    ),
]
PARTS = [
    "src",
    "dst",
    "dst/24",
    "src/0",
    "src/19/77",
    "dst/64",
    "src/32/128",
    "protocol",
    "dst_port",
    "src_as",
]


def twin_part(flow, part):
    name, *lengths = part.split("/")
    if name not in flow:
        return None
    if not lengths:
        return field_text(name, flow[name])
    bits = min(32, int(lengths[0])) if ip_address(flow[name]).version == 4 else int(lengths[-1])
    return f"{canonical(ip_network((flow[name], bits), strict=False).network_address)}/{bits}"


def twin_text(flow, parts):
    texts = [twin_part(flow, part) for part in parts]
    return "" if None in texts else "|".join(texts)


def twin_updates(flow, entry, passes):
    key, delta = twin_text(flow, entry["key"]), 1 if entry["weight"] == 1 else flow.get(entry["weight"])
    labels = {name: twin_text(flow, parts) for name, parts in entry["labels"].items()} | {
        "exporter": ROUTER[0]
    }
    if key and delta and passes(flow):
        present = tuple(sorted(label for label in labels.items() if label[1]))
        values = {name: twin_text(flow, parts) for name, parts in entry["fields"].items()}
        fields = tuple((name, shortened(text.encode()).decode()) for name, text in values.items() if text)
        yield Update(entry["stream"], present, key, twin_text(flow, entry["group"]), delta, fields=fields)


@pytest.mark.parametrize("seed", range(60))
def test_mappings_equal_their_twin(seed):
    rng = random.Random(seed)
    rules = [
        (
            {
                "stream": f"s{number}",
                "key": rng.sample(PARTS, rng.randint(1, 3)),
                "group": rng.sample(PARTS, rng.randrange(3)),
                "labels": {name: rng.sample(PARTS, rng.randint(1, 2)) for name in "ab"[: rng.randrange(3)]},
                "where": where,
                "weight": rng.choice([1, "packets", "bytes"]),
                "fields": {
                    name: rng.sample(PARTS, rng.choice([1, 1, 2, len(PARTS)]))
                    for name in ["x", "é", "n" * 32][: rng.randrange(4)]
                },
            },
            passes,
        )
        for number, (where, passes) in enumerate(rng.sample(FILTERS, 4))
    ]
    entries = [entry for entry, _ in rules]
    collector, timed = Collector(entries), Collector(entries, FlowSettings(flow_time="export"))
    for _ in range(4):
        template, data, flows = random_export(rng, wire.IPFIX, 30)
        datagram = wire.message(wire.IPFIX, template, data, time=7)
        expected = [update for rule in rules for flow in flows for update in twin_updates(flow, *rule)]
        assert collector.receive(datagram).updates == expected
        in_turn = [update for flow in flows for rule in rules for update in twin_updates(flow, *rule)]
        assert timed.receive(datagram).updates == [update._replace(time=7 * 10**6) for update in in_turn]


def test_a_stream_gets_its_flows_in_order_from_one_mapping_or_several():
    flows = [FLOW | {"src_port": 2 * number, "dst_port": 2 * number + 1} for number in range(600)]
    for streams, step in (("ab", 2), ("aa", 1)):
        ends = zip(streams, ("src_port", "dst_port"), strict=True)
        updates, _ = Collector([{"stream": name, "key": key} for name, key in ends]).receive(
            wire.netflow_5(flows)
        )
        assert [int(update.key) for update in updates if update.stream == "a"] == list(range(0, 1200, step))
        assert len(updates) == 1200


@pytest.mark.parametrize(
    "text",
    [
        "::",
        "::1",
        "1::",
        "2001:db8:0:1:1:1:1:1",
        "2001:0:0:1::1",
        "2001:db8::1:0:0:1",
        "::ffff:192.0.2.1",
        "::ffff:0:c000:201",
        "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff",
    ],
)
def test_ipv6_is_spelled_as_rfc_5952_asks(text):
    sets = wire.template_set(10, 256, wire.IPV6_PAIR), wire.data_set(256, wire.IPV6_PAIR, [text, "::2"])
    assert Collector().receive(wire.message(10, *sets)).keys == [f"{text}|::2"]


def test_the_default_is_two_streams_that_mirror_each_other():
    labels = (("exporter", ROUTER[0]),)
    src, dst, rest = "10.1.2.3", "198.51.100.77", (("protocol", "udp"), ("src_port", "0"), ("dst_port", "53"))
    assert Collector([]).receive(wire.netflow_5([FLOW])).updates == [
        Update("src", labels, src, dst, fields=(("dst", dst), *rest)),
        Update("dst", labels, dst, src, fields=(("src", src), *rest)),
    ]


def test_listed_fields_are_named_after_their_columns_and_an_absent_one_has_no_value():
    sets = wire.template_set(10, 256, wire.IPV6_PAIR), wire.data_set(256, wire.IPV6_PAIR, ["::1", "::2"])
    collector = Collector([{"stream": "s", "key": "src", "fields": ["dst_port", "dst"]}])
    assert [update.fields for update in collector.receive(wire.message(10, *sets)).updates] == [
        (("dst", "::2"),)
    ]


def test_a_number_of_any_size_is_spelled_in_decimal():
    numbers = [0, *(10**digits + step for digits in range(1, 10) for step in (-1, 0)), 2**32 - 1]
    template = [*wire.IPV4_PAIR, (16, 4)]
    rows = [["10.0.0.1", "10.0.0.2", number] for number in numbers]
    datagram = wire.message(10, wire.template_set(10, 256, template), wire.data_set(256, template, *rows))
    assert Collector([{"stream": "s", "key": "src_as"}]).receive(datagram).keys == list(map(str, numbers))


def test_only_streams_that_took_sampled_flows_are_marked():
    collector = Collector(
        [{"stream": name, "key": "src", "where": {"protocol": name}} for name in ("tcp", "udp")]
    )
    outcome = collector.receive(
        wire.netflow_5([FLOW], sampling=100), wire.netflow_5([FLOW | {"protocol": 6}])
    )
    assert [stream for stream, text in outcome.warnings if "sampled" in text] == ["udp"]


def test_a_record_that_gives_no_update_is_counted_by_its_cause():
    collector = Collector([{"stream": "s", "key": "src", "where": {"protocol": "udp"}, "weight": "bytes"}])
    keyless = wire.template_set(10, 256, [(12, 4)]), wire.data_set(256, [(12, 4)], ["10.0.0.2"])
    outcome = collector.receive(
        wire.netflow_5([FLOW, FLOW | {"protocol": 6}, FLOW | {"protocol": 1}, FLOW | {"bytes": 0}]),
        wire.message(10, *keyless, wire.flow_set(99, bytes(8))),
    )
    assert (outcome.deltas, outcome.rejects) == ([900], {})
    assert outcome.skipped == {"filtered": 2, "no_weight": 1, "missing_key": 1, "not_a_flow": 1}


def test_a_weight_past_the_largest_delta_is_rejected_and_never_wraps():
    fields = [*wire.IPV4_PAIR, (1, 8), (34, 4)]
    weights = [(1 << 30, 1024), (1 << 30, 1025), ((1 << 64) - 1, 1), (1 << 62, 4)]
    rows = [["10.0.0.1", "10.0.0.2", *weight] for weight in weights]
    datagram = wire.message(10, wire.template_set(10, 256, fields), wire.data_set(256, fields, *rows))
    updates, rejects = Collector([{"stream": "s", "key": "src", "weight": "bytes"}]).receive(datagram)
    assert [update.delta for update in updates] == [1 << 40]
    assert rejects == {"bad_delta": 3}


def test_series_names_stay_right_when_their_table_starts_over():
    rng = random.Random(0)
    collector = Collector([{"stream": "s", "key": "src_port", "labels": {"port": "src_port"}}], max_names=40)
    for _ in range(10):
        updates, _ = collector.receive(wire.netflow_5([random_flow(rng, 4) for _ in range(30)]))
        assert [dict(update.labels)["port"] for update in updates] == [update.key for update in updates]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"wieght": "bytes"}, "unknown setting `wieght`; did you mean `weight`?"),
        ({"key": "dstport"}, "unknown column `dstport`; did you mean `dst_port`?"),
        ({"key": []}, "needs at least one column"),
        ({"key": 7}, "`key`"),
        ({"group": "dst_port/8"}, "only src and dst take a prefix"),
        ({"group": "dst/129"}, "`dst/129` is not a prefix"),
        ({"group": "dst/33/64"}, "is not a prefix"),
        ({"stream": "a b"}, "whitespace"),
        ({"labels": {"exporter": "in_if"}}, "has the label `exporter` already"),
        ({"where": {"protocol": "tpc"}}, "unknown protocol `tpc`"),
        ({"where": {"dst": "10.0.0/8"}}, "not an address or a network"),
        ({"where": {"dst_port": 70000}}, "from 0 to 65535"),
        ({"where": {"dst_port": "9-1"}}, "from 0 to 65535"),
        ({"where": {"dst_port": []}}, "empty list"),
        ({"where": {"tcp_flags": "sin"}}, "unknown TCP flag `sin`"),
        ({"weight": "flows"}, '"packets", "bytes" or 1'),
        ({"fields": ["dstport"]}, "unknown column `dstport`"),
        ({"fields": ["dst", "dst"]}, "`dst` is listed twice"),
        ({"fields": ["src/24"]}, 'fields = { net = "src/24" }'),
        ({"fields": "dst"}, "`fields`"),
        ({"fields": {"t": "dst"}}, "cannot be called `t`"),
        ({"fields": {"net": []}}, "a field needs at least one column"),
        ({"fields": {f"f{number}": "dst" for number in range(16)}}, "`f15` is one more"),
    ],
)
def test_a_bad_entry_is_refused_with_its_number_and_cause(change, message):
    good = {"stream": "s", "key": "src", "fields": ["protocol"]}
    with pytest.raises(SketchdError, match=r"^\[\[mappings\]\] entry 2: ") as refusal:
        parse_mappings([good, good | change])
    assert message in refusal.value.message


def test_settings_and_the_sender_load_no_numba():
    modules = "sketchd.formats.mappings, sketchd.cli.sending.capture"
    subprocess.run(
        [sys.executable, "-c", f"import sys, {modules}; assert 'numba' not in sys.modules"], check=True
    )


@pytest.mark.parametrize("package", ["flows", "captures"])
def test_warming_up_reaches_the_kernel_that_writes_fields(package):
    script = f"""
from sketchd.formats.flows import fields
from sketchd.formats.mappings import DEFAULT_MAPPINGS
from sketchd.formats.{package}.decoder import warm_up
warm_up(DEFAULT_MAPPINGS)
assert fields._write.signatures
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
