import math
import random

import pytest

from sketchd.formats.statsd import StatsdDecoder
from tests.formats import twins
from tests.formats.decoding import SEED, Update, assert_agrees, corrupted, decode, random_cuts
from tests.formats.samples import STATSD_ALPHABET, random_statsd_line


def updates(data, **settings):
    outcome = decode(StatsdDecoder(SEED, **settings), data)
    assert outcome.rejects == []
    return outcome.updates


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (b"a:::1|s|@0.5", [(b"::1", 1)]),
        (b"a:3|c|@0.1", [(b"count", 30)]),
        (b"a:0.25|c\n" * 4, [(b"count", 0)] * 3 + [(b"count", 1)]),
        (b"a:0.1|c\n" * 10, [(b"count", 0)] * 9 + [(b"count", 1)]),
        (b"a:-0.5|c\n" * 2, [(b"count", 0), (b"count", -1)]),
        (b"a:1.5:2|d|@0.3", [(b"1.5", 3), (b"2", 4)]),
        (b"a:1|c|@0.5:4|ms", [(b"count", 2), (b"4", 1)]),
        (b"a:1|c|c:2", [(b"count", 1)]),
        (b"a:-3|g|@0.5\na:0.1|g\na:+0.2|g\na:-0.3|g", [(b"-3", 1), (b"0.1", 1), (b"0.3", 1), (b"0", 1)]),
        (b"a:5|g|#x\na:+1|g\na:+1|g|#x", [(b"5", 1), (b"1", 1), (b"6", 1)]),
    ],
)
def test_metrics_become_keys_and_deltas(data, expected):
    assert [(update.key, update.delta) for update in updates(data)] == expected


def test_tags_and_the_time_belong_to_the_whole_line():
    labels = (("bare", "true"), ("dc", "ams"), ("role", "db,web"))
    assert updates(b"a;dc=ams:x|s:2|h|T1700000000|#role:web,bare,role:db,empty:") == [
        Update("a", key, time=1700000000 * 10**6, labels=labels, kind=kind)
        for key, kind in ((b"x", "set"), (b"2", "timer"))
    ]


@pytest.mark.parametrize(
    ("name", "stream", "labels"),
    [
        (b"queue depth\tnow,dc=new york", "queue_depth_now", {"dc": "new york"}),
        (b"a#dc=ams,disk=b", "a", {"dc": "ams", "disk": "b"}),
        (b"a[dc=ams,disk=b]", "a", {"dc": "ams", "disk": "b"}),
        (b"a.[dc=ams]b;disk=b", "a.b", {"dc": "ams", "disk": "b"}),
        (b"a,color=#f=f,list=[x=y]", "a", {"color": "#f=f", "list": "[x=y]"}),
        (b"Users#show[0],dc=ams", "Users#show[0]", {"dc": "ams"}),
    ],
)
def test_tags_in_a_name_become_labels(name, stream, labels):
    (update,) = updates(name + b":1|c")
    assert (update.stream, dict(update.labels)) == (stream, labels)


def test_each_sampled_timer_carries_its_own_remainder():
    found = updates(b"a:5|ms|@0.7\nb:5|h|@0.4\na:5|ms\n" * 700)
    assert [sum(update.delta for update in found[first::3]) for first in range(3)] == [1000, 1750, 700]


def test_signed_gauges_can_be_absolute():
    assert [update.key for update in updates(b"a:10|g\na:-3|g", absolute_gauges=True)] == [b"10", b"-3"]


def test_an_adjusted_gauge_of_any_size_keeps_fifteen_digits():
    rng = random.Random(1)
    values = [
        5e-324,
        1e308,
        1e18,
        *(rng.uniform(-10, 10) * 10.0 ** rng.randint(-300, 300) for _ in range(3000)),
    ]
    written = updates("".join(f"a:0|g\na:{value:+}|g\n" for value in values).encode())[1::2]
    assert [float(update.key) for update in written] == pytest.approx(values, rel=1e-14, abs=0)
    assert math.isfinite(float(updates(b"a:1e308|g\na:+1e308|g")[1].key))


@pytest.mark.parametrize(
    ("line", "code"),
    [
        (b"a", "bad_value"),
        (b"a:|c", "bad_value"),
        (b"a:+5:nan|g", "bad_value"),
        (b"a:+5|g:x|g", "bad_value"),
        (b"a:1e13|c", "bad_value"),
        (b"a:1|ms|@1e-13", "bad_value"),
        (b"a:|s", "empty_key"),
        (b"a:5", "bad_type"),
        (b"a:5|", "bad_type"),
        (b"a:5|cc", "bad_type"),
        (b"a:+5|g|@1.1", "bad_rate"),
        (b"a:+5|g|T1700000000000", "bad_time"),
        (b":5|c", "bad_name"),
        (b"[dc=ams]:5|c", "bad_name"),
        (b"a:5|c|#:x", "bad_name"),
    ],
)
def test_a_bad_line_is_rejected_whole_and_changes_no_gauge(line, code):
    outcome = decode(StatsdDecoder(SEED), b"a:1|g\n" + line + b"\na:+1|g")
    assert [update.key for update in outcome.updates] == [b"1", b"2"]
    assert [(reject.line, reject.code) for reject in outcome.rejects] == [(2, code)]


def test_every_spelling_of_a_gauge_shares_its_reading():
    outcome = decode(StatsdDecoder(SEED), b"g:1|g|#a:1,b:2\ng:+1|g|#b:2,a:1\ng,a=1,b=2:+1|g")
    assert [update.key for update in outcome.updates] == [b"1", b"2", b"3"]


def test_a_gauge_in_use_outlives_a_flood_of_names():
    decoder = StatsdDecoder(SEED, name_bytes=10_000)
    for turn in range(1, 6):
        flood = "".join(f"other{turn}.{number}:7|g\n" for number in range(100))
        assert decode(decoder.fork(), f"{flood}depth:+1|g".encode()).updates[-1].key == str(turn).encode()


@pytest.mark.parametrize("seed", range(4))
def test_random_lines_agree_with_the_twin_wherever_chunks_end(seed):
    rng = random.Random(seed)
    for _ in range(60):
        lines = [random_statsd_line(rng) for _ in range(40)]
        data = b"\n".join(
            corrupted(rng, line, STATSD_ALPHABET) if rng.random() < 0.5 else line for line in lines
        )
        whole = decode(StatsdDecoder(SEED), data)
        assert_agrees(whole, data, twins.Statsd().read_line)
        assert decode(StatsdDecoder(SEED), data, random_cuts(rng, data)) == whole
