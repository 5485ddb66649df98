import json
import random
import tracemalloc

import numpy as np
import pytest

from sketchd.formats.lines import BodyDecoder, LineDecoder
from sketchd.model.batch import Rejects
from sketchd.model.fields import shortened
from tests.formats import twins
from tests.formats.decoding import SEED, Update, assert_agrees, collect, corrupted, decode, random_cuts
from tests.formats.samples import LINE_ALPHABET, random_line, random_members


@pytest.mark.parametrize(
    ("line", "update"),
    [
        (b"r1 192.0.2.7", Update("r1", b"192.0.2.7")),
        (b"sessions,dc=ams user-17 -1", Update("sessions", b"user-17", -1, labels=(("dc", "ams"),))),
        (b'matches "The Third Man" p=0.82', Update("matches", b"The Third Man", p=0.82)),
        (b's\tk  +2 g="a b" t=1700000000.000001 p=1 \r', Update("s", b"k", 2, 1, 1700000000_000001, b"a b")),
        (b"s k t=99999999999.999999", Update("s", b"k", time=10**17 - 1)),
        (b's,z="a, b",a=1,gone= k', Update("s", b"k", labels=(("a", "1"), ("z", "a, b")))),
        (b"s \xff\x00 g=", Update("s", b"\xff\x00")),
        (b"s,a=\xff k", Update("s", b"k", labels=(("a", "\\xff"),))),
        (rb's "\u00e9\ud83d\ude00\n"', Update("s", "é😀\n".encode())),
        (
            b'{"stream": "s", "key": 7, "delta": -2.0, "t": 1.7e9, "p": null}',
            Update("s", b"7", -2, time=17 * 10**14),
        ),
        (
            b'{"labels": {"n": 1.50, "on": true, "off": null}, "key": "k", "group": 5, "stream": "s"}',
            Update("s", b"k", group=b"5", labels=(("n", "1.50"), ("on", "true"))),
        ),
        (b"s k 5xx=a=b none=", Update("s", b"k", fields=((b"5xx", b"a=b"), (b"none", b"")))),
        (
            b's "k" -1 path=/login g="the group" ua="a b" t=2\r',
            Update("s", b"k", -1, 1, 2_000_000, b"the group", fields=((b"path", b"/login"), (b"ua", b"a b"))),
        ),
        (
            b'{"fields": {"n": 1.50, "on": true, "off": null, "\\u00e9": ""}, "key": "k", "stream": "s"}',
            Update("s", b"k", fields=((b"n", b"1.50"), (b"on", b"true"), ("é".encode(), b""))),
        ),
    ],
)
def test_a_line_becomes_its_update(line, update):
    outcome = decode(LineDecoder(SEED), line)
    assert (outcome.updates, outcome.rejects) == ([update], [])


@pytest.mark.parametrize(
    ("line", "code", "cause"),
    [
        (b"s", "empty_key", "no key"),
        (b's ""', "empty_key", "empty"),
        (b"s two words", "bad_delta", "quotes"),
        (b"s k 1.5", "bad_delta", "integer"),
        (b"s k -1099511627777", "bad_delta", "2^40"),
        (b"s k 18446744073709551617", "bad_delta", "2^40"),
        (b"s k p=0", "bad_probability", "above 0"),
        (b"s k p=nan", "bad_probability", "number"),
        (b"s k t=-1", "bad_time", "negative"),
        (b"s k t=1e11", "bad_time", "milliseconds"),
        (b"s k 1 x", "bad_field", "NAME=VALUE"),
        (b"s k ua=a b", "bad_field", "double quotes"),
        (b"s k a=1 =2", "bad_field", "NAME=VALUE"),
        (b"s k a=1 t=1 b=2 t=1", "bad_field", "twice"),
        (b"s k " + b"n" * 33 + b"=1", "bad_field", "32 bytes"),
        (b"s k " + b"n" * 99 + b"=1", "bad_field", "32 bytes"),
        (b"s k" + b"".join(b" f%d=1" % n for n in range(17)), "bad_field", "more than 16 fields"),
        (b's k a="open', "bad_string", "not closed"),
        (b's k a="b"c', "bad_string", "space"),
        (b'{"stream": "s", "key": 1, "fields": ["a"]}', "bad_field", '"fields" must be an object'),
        (b'{"stream": "s", "key": 1, "fields": {"a": {}}}', "bad_field", '"fields" must be an object'),
        (b'{"stream": "s", "key": 1, "fields": {"": 1}}', "bad_field", "name is empty"),
        (b'{"stream": "s", "key": 1, "fields": {"%b": 1}}' % (b"n" * 33), "bad_field", "32 bytes"),
        (
            json.dumps({"stream": "s", "key": 1, "fields": {f"f{n}": 1 for n in range(17)}}).encode(),
            "bad_field",
            "more than 16 fields",
        ),
        (b"s k p=1 p=1", "bad_field", "twice"),
        (b's "open', "bad_string", "not closed"),
        (rb's "\ud800"', "bad_string", "surrogate"),
        (b's "a"b', "bad_string", "space"),
        (b"\xff k", "bad_name", "UTF-8"),
        (b"s" * 201 + b" k", "bad_name", "200 bytes"),
        (b",a=b k", "bad_name", "empty"),
        (b"s,a k", "bad_name", "NAME=VALUE"),
        (b"s,a=1,a=2 k", "bad_name", "'a' is given twice"),
        (b'{"stream": "a b", "key": 1}', "bad_name", "whitespace"),
        (b'{"key": 1}', "bad_name", '"stream"'),
        (b'{"stream": "s"}', "empty_key", '"key"'),
        (b'{"stream": "s", "key": 1', "bad_json", "cut off"),
        (b'{"stream": "s", "key": 1} x', "bad_json", "malformed"),
        (b'{"stream": "s", "key": [1]}', "bad_field", "strings or numbers"),
        (b'{"stream": "s", "key": 1, "detla": 1}', "bad_field", "delta"),
        (b'{"stream": "s", "key": 1, "t": "5"}', "bad_field", "without quotes"),
        (b'{"stream": "s", "key": 1, "delta": 0.5}', "bad_delta", "integer"),
        (b'{"stream": "s", "key": 1, "labels": {"a": {}}}', "bad_field", "labels"),
        (b"s " + b"k" * 65535, "line_too_long", "max_line_bytes (65536)"),
    ],
    ids=lambda value: repr(value[:30]),
)
def test_a_bad_line_is_rejected_alone_with_its_cause(line, code, cause):
    outcome = decode(LineDecoder(SEED), b"s before\n" + line + b"\r\ns after")
    assert [update.key for update in outcome.updates] == [b"before", b"after"]
    (reject,) = outcome.rejects
    assert (reject.line, reject.code, reject.text) == (
        2,
        code,
        line[:200].decode("utf-8", "backslashreplace"),
    )
    assert cause in reject.reason


@pytest.mark.parametrize("character", ["x", "é", "€", "😀"])
def test_a_long_value_is_shortened_alike_in_every_spelling(character):
    for size in range(176, 186):
        value = ("a" * (size % 4) + character * size).encode()[:size]
        data = b's k a=%b b=1\ns k a="%b" b=1\n{"stream":"s","key":"k","fields":{"a":"%b","b":1}}'
        updates = decode(LineDecoder(SEED), data % (value, value, value)).updates
        assert updates == [Update("s", b"k", fields=((b"a", shortened(value)), (b"b", b"1")))] * 3


@pytest.mark.parametrize("ending", [b"", b"\r", b" ", b"\tt=1", b'"', b"!"])
def test_fields_of_every_size_agree_with_the_twin(ending):
    sizes = [(name, value) for name in (1, 2, 15, 16, 17, 31, 32, 33) for value in (*range(34), 63, 64)]
    data = b"\n".join(b"s k" + b" %b=%b" % (b"n" * name, b"v" * value) * 3 + ending for name, value in sizes)
    assert_agrees(decode(LineDecoder(SEED), data), data, twins.read_line)


def test_every_spelling_of_a_series_has_one_name():
    decoder = LineDecoder(SEED)
    batch, _ = decoder.feed(
        b's,a=1,b=2 k\ns,b="2",c=,a=1 k\n{"stream":"s","key":1,"labels":{"b":2,"a":"1"}}\ns k\n'
    )
    names = [batch.table.names[series] for series in batch.records["series"]]
    assert names == [("s", (("a", "1"), ("b", "2")), "", ())] * 3 + [("s", (), "", ())]


@pytest.mark.parametrize("seed", range(4))
def test_random_lines_agree_with_the_twin_wherever_chunks_end(seed):
    rng, decoder = random.Random(seed), LineDecoder(SEED)
    for _ in range(60):
        lines = [random_line(rng) for _ in range(40)]
        data = b"\n".join(
            corrupted(rng, line, LINE_ALPHABET) if rng.random() < 0.5 else line for line in lines
        )
        whole = decode(decoder, data)
        assert_agrees(whole, data, twins.read_line)
        assert decode(decoder, data, random_cuts(rng, data)) == whole


def test_runs_of_one_name_agree_with_the_twin():
    rng, decoder = random.Random(5), LineDecoder(SEED)
    for _ in range(300):
        name = rng.choice([b"s", b"seven77", b"eight888", b'a.longer.name,dc="x y"'])
        rests = [rest for line in (random_line(rng) for _ in range(20)) for rest in line.split(b" ", 1)[1:]]
        lines = [name + b" " + rest for rest in rests]
        data = b"\n".join(
            corrupted(rng, line, LINE_ALPHABET) if rng.random() < 0.1 else line for line in lines
        )
        assert_agrees(decode(decoder, data), data, twins.read_line)


@pytest.mark.parametrize("ending", [b"\n", b"\r\n"])
def test_the_longest_line_is_the_same_whole_and_byte_by_byte(ending):
    data = b"".join(b"s " + b"k" * size + ending for size in (17, 18, 19, 20, 21, 90, 1))
    whole = decode(LineDecoder(SEED, max_line_bytes=20), data)
    assert (whole.lines, [reject.line for reject in whole.rejects]) == ([1, 2, 7], [3, 4, 5, 6])
    assert decode(LineDecoder(SEED, max_line_bytes=20), data, range(len(data))) == whole


def test_an_endless_line_is_rejected_once_in_bounded_memory():
    decoder, chunk = LineDecoder(SEED), b"x" * 100_000
    assert decoder.feed(chunk).rejects.counts == {"line_too_long": 1}
    tracemalloc.start()
    try:
        assert not any(decoder.feed(chunk).rejects.counts for _ in range(500))
        assert tracemalloc.get_traced_memory()[1] < 1_000_000
    finally:
        tracemalloc.stop()
    assert decode(decoder, b"x\ns k").lines == [2]


@pytest.mark.parametrize("template", ["s{} k\n", "s,n={} k\n", "s,{} k\n"])
def test_new_names_without_end_take_bounded_memory(template):
    decoder = LineDecoder(SEED, name_bytes=100_000)
    decoder.warm_up()
    tracemalloc.start()
    try:
        for start in range(0, 12_000, 200):
            data = "".join(template.format(number) for number in range(start, start + 200)).encode()
            batch, rejects = decoder.feed(data)
            assert len(batch) + rejects.counts.total() == 200
        assert tracemalloc.get_traced_memory()[0] < 700_000
    finally:
        tracemalloc.stop()


def test_names_stay_apart_as_the_cache_grows_and_is_replaced():
    rng, decoder = random.Random(1), LineDecoder(SEED, name_bytes=300_000)
    data = "".join(f"a.long.common.prefix,n={rng.randrange(2000)} k\n" for _ in range(6000)).encode()
    assert_agrees(decode(decoder, data, range(0, len(data), 5000)), data, twins.read_line)


def test_junk_is_all_counted_but_little_of_it_is_kept():
    _, rejects = LineDecoder(SEED).feed(b"junk\ns k x\n" * 5000)
    assert rejects.counts == {"empty_key": 5000, "bad_delta": 5000}
    assert len(rejects.examples) == Rejects.MAX_EXAMPLES


def test_forks_keep_their_own_place():
    first = LineDecoder(SEED)
    first.feed(b"\n\na fir")
    assert decode(first.fork(), b"b second").updates == [Update("b", b"second")]
    outcome = decode(first, b"st")
    assert (outcome.updates, outcome.lines) == ([Update("a", b"first")], [3])


def test_a_whole_input_numbers_its_lines_from_one():
    decoder = LineDecoder(SEED)
    decoder.feed(b"an earlier\n")
    outcome = collect(decoder.decode_whole(np.frombuffer(b"s a\ns b\n\nnew c\njunk\n", np.uint8)))
    assert (outcome.lines, [reject.line for reject in outcome.rejects]) == ([1, 2, 4], [5])


@pytest.mark.parametrize("seed", range(3))
def test_an_array_equals_its_elements_as_lines(seed):
    rng, lines = random.Random(seed), LineDecoder(SEED)
    for _ in range(30):
        elements = [random_members(rng) for _ in range(rng.randrange(10))]
        body = (
            rng.choice([b"", b"\xef\xbb\xbf", b" \r\n"])
            + json.dumps(elements, indent=rng.choice([None, 2])).encode()
        )
        expected = decode(lines, "\n".join(map(json.dumps, elements)).encode())
        assert len(expected.updates) == len(elements)
        for cuts in ((), random_cuts(rng, body), range(min(len(body), 20))):
            assert decode(BodyDecoder(lines), body, cuts) == expected


GOOD = b'{"stream": "s", "key": "],"}'


@pytest.mark.parametrize(
    ("body", "accepted", "rejected"),
    [
        (
            b'[%b, "s k", [1, 2], {"key": 1}, %b]' % (GOOD, GOOD),
            [1, 5],
            {2: "object", 3: "object", 4: "stream"},
        ),
        (b"[%b, %b" % (GOOD, GOOD), [1, 2], {2: "not closed"}),
        (b"[%b] more" % GOOD, [1], {1: "after the array"}),
        (b"[a] key\n%b" % GOOD, [1, 2], {}),
        (b"\n\ns k", [3], {}),
        (b"", [], {}),
    ],
)
def test_a_body_loses_only_its_bad_parts(body, accepted, rejected):
    for cuts in ((), range(len(body))):
        outcome = decode(BodyDecoder(LineDecoder(SEED)), body, cuts)
        assert outcome.lines == accepted
        assert [reject.line for reject in outcome.rejects] == list(rejected)
        assert all(rejected[reject.line] in reject.reason for reject in outcome.rejects)
