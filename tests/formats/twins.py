"""The line formats, read slowly and obviously. Each twin gives a line's updates, or raises ValueError."""

import json
import math
import re
from collections import defaultdict
from decimal import ROUND_HALF_UP, Decimal
from fractions import Fraction

from sketchd.model.batch import NO_TIME
from sketchd.model.fields import shortened
from tests.formats.decoding import Update

STRING = rb'"(?:[^"\\]|\\.)*"'
VALUE = rb'%b|(?!")[^ \t]*' % STRING
LABEL = rb',([^ \t,=]*)=(%b|(?!")[^ \t,]*)' % STRING
OPTION = rb"[ \t]+([^ \t=]+)=(%b)" % VALUE
TEXT_LINE = re.compile(
    rb"(?P<stream>[^ \t,]*)(?P<labels>(?:%b)*)[ \t]+(?P<key>(?=[^ \t])(?:%b))" % (LABEL, VALUE)
    + rb"(?:[ \t]+(?P<delta>[+-]?[0-9]+))?(?P<options>(?:%b)*)[ \t]*" % OPTION
)
DECIMAL = re.compile(rb"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


class Number(bytes):
    """A JSON number, as it was written."""


class Members(list):
    """A JSON object's names and values. The database, not the decoder, rejects a repeated field."""


def require(condition):
    if not condition:
        raise ValueError


def number(text):
    require(DECIMAL.fullmatch(text) and math.isfinite(float(text)))
    return float(text)


def micros(text):
    require(-1 < number(text) < 1e12)
    exact = int((Decimal(text.decode()) * 10**6).to_integral_value(ROUND_HALF_UP)) if number(text) else 0
    require(0 <= exact < 10**17)
    return exact


def load_json(text):
    escapes = re.findall(rb"\\u[dD][89abAB]..\\u[dD][c-fC-F]..|(\\u[dD][89a-fA-F])|\\.", text)
    require(not any(escapes))  # Half a surrogate pair.
    return json.loads(
        text.decode("utf-8", "surrogateescape"),
        strict=False,
        object_pairs_hook=Members,
        parse_int=lambda spelling: Number(spelling.encode()),
        parse_float=lambda spelling: Number(spelling.encode()),
    )


def raw(value):
    require(isinstance(value, str | Number))
    return value.encode("utf-8", "surrogateescape") if isinstance(value, str) else bytes(value)


def unquote(value):
    return raw(load_json(value)) if value.startswith(b'"') else value


def update(stream, labels, key, delta=1, p=b"1", t=None, group=b"", kind="", fields=()):
    labels = [[text.decode("utf-8", "backslashreplace") for text in pair] for pair in labels]
    require(re.fullmatch(r"[^\s,]+", stream.decode()) and len(stream) <= 200)
    require(len(dict(labels)) == len(labels) and "" not in dict(labels))
    require(key and abs(delta) <= 2**40 and 0 < number(p) <= 1)
    labels = tuple(sorted((name, value) for name, value in labels if value))
    require(len(fields) <= 16 and all(0 < len(name) <= 32 for name, _ in fields))
    fields = tuple((name, shortened(value)) for name, value in fields)
    time = NO_TIME if t is None else micros(t)
    return Update(stream.decode(), key, delta, number(p), time, group, labels, kind, fields)


def read_line(line):
    line = line.removeprefix(b"\xef\xbb\xbf").lstrip(b" \t")
    if not line or line.startswith(b"#"):
        return []
    return [read_object(line) if line.startswith(b"{") else read_text(line)]


def read_text(line):
    match = TEXT_LINE.fullmatch(line)
    require(match)
    labels = [(name, unquote(value)) for name, value in re.findall(LABEL, match["labels"])]
    pairs = re.findall(OPTION, match["options"])
    options = {name: value for name, value in pairs if name in (b"p", b"t", b"g")}
    fields = [(name, unquote(value)) for name, value in pairs if name not in options]
    require(len(options) + len(fields) == len(pairs))
    p, t, group = options.get(b"p", b"1"), options.get(b"t"), unquote(options.get(b"g", b""))
    return update(
        match["stream"], labels, unquote(match["key"]), int(match["delta"] or 1), p, t, group, fields=fields
    )


def scalars(members):
    require(isinstance(members, Members))
    spelled = [(name, json.dumps(value) if isinstance(value, bool) else value) for name, value in members]
    return [(raw(name), None if value is None else raw(value)) for name, value in spelled]


def read_object(line):
    pairs = load_json(line)
    members = dict(pairs)
    require(len(members) == len(pairs))
    require(set(members) <= {"stream", "key", "delta", "p", "t", "group", "labels", "fields"})
    members = {name: value for name, value in members.items() if value is not None}
    require(isinstance(members.get("stream"), str))
    require(all(isinstance(members[name], Number) for name in ("delta", "p", "t") if name in members))
    labels = [(name, value or b"") for name, value in scalars(members.get("labels", Members()))]
    fields = [pair for pair in scalars(members.get("fields", Members())) if pair[1] is not None]
    delta = number(members.get("delta", b"1"))
    require(delta.is_integer())
    key, group = raw(members.get("key")), raw(members.get("group", ""))
    return update(
        raw(members["stream"]),
        labels,
        key,
        int(delta),
        members.get("p", b"1"),
        members.get("t"),
        group,
        fields=fields,
    )


class Statsd:
    """Keeps gauges and remainders as exact fractions."""

    KINDS = {b"s": "set", b"c": "counter", b"g": "gauge", b"ms": "timer", b"h": "timer", b"d": "timer"}  # noqa: RUF012

    def __init__(self):
        self.meters = defaultdict(Fraction)

    def read_line(self, line):
        line = line.removeprefix(b"\xef\xbb\xbf").lstrip(b" \t").rstrip(b" \t\r")
        if not line or line.startswith((b"_e{", b"_sc|")):
            return []
        first, *sections = line.split(b"|")
        name, _, values = first.partition(b":")
        metrics, tags, time = [], b"", None
        for section in sections:
            if values is not None:
                kind, colon, rest = section.partition(b":")
                require(kind in self.KINDS)
                metrics.append([values, self.KINDS[kind], 1.0])
                values = rest if colon else None
            elif section.startswith(b"@"):
                rate, colon, rest = section[1:].partition(b":")
                require(0 < number(rate) <= 1)
                metrics[-1][2], values = number(rate), rest if colon else None
            elif section.startswith(b"#"):
                tags = section[1:]
            elif section.startswith(b"T"):
                time = section[1:]
                micros(time)
        require(values is None)
        stream, labels = self.split_name(name, tags)
        readings = [
            (update(stream, labels, value, t=time, kind=kind), rate)
            for values, kind, rate in metrics
            for value in ([values] if kind == "set" else values.split(b":"))
        ]
        for reading, rate in readings:
            if reading.kind != "set":
                weight = {"counter": number(reading.key) / rate, "timer": 1 / rate}.get(reading.kind, 1)
                require(len(reading.key) <= 256 and abs(weight) <= 2**40)
        return [self.apply(reading, rate) for reading, rate in readings]

    @staticmethod
    def split_name(name, tags):
        def tags_start(text):
            for at in range(len(text)):
                if text[at] in b",;" or re.match(rb"#[^,;#]*=", text[at:]):
                    return at
            return len(text)

        before, _, rest = name.partition(b"[")
        inside, closed, after = rest.partition(b"]")
        if closed and b"=" in inside and b"[" not in inside and tags_start(before) == len(before):
            name = before + after
        else:
            inside = b""
        stream, rest = name[: tags_start(name)], name[tags_start(name) :]
        written = inside.split(b",") + rest[1:].split(b";" if rest.startswith(b";") else b",")
        stream = re.sub(r"\s", "_", stream.decode(errors="surrogateescape")).encode(errors="surrogateescape")
        pairs = [tag.split(b"=", 1) for tag in written if tag]
        pairs += [tag.split(b":", 1) for tag in tags.split(b",") if tag]
        found = defaultdict(set)
        for label, *value in pairs:
            found[label].add(value[0].decode("utf-8", "backslashreplace") if value else "true")
        return stream, [(label, ",".join(sorted(values - {""})).encode()) for label, values in found.items()]

    def apply(self, reading, rate):
        series = reading.stream, reading.labels, reading.kind
        if reading.kind == "timer":
            total = self.meters[series] + 1 / Fraction(repr(rate))
            self.meters[series] = total - (delta := math.floor(total + Fraction(1, 2)))
            return reading._replace(delta=delta)
        if reading.kind == "counter":
            total = self.meters[series] + Fraction(repr(float(reading.key))) / Fraction(repr(rate))
            self.meters[series] = total - int(total)
            return reading._replace(key=b"count", delta=int(total))
        if reading.kind == "gauge":
            relative = reading.key.startswith((b"+", b"-"))
            self.meters[series] = Fraction(repr(float(reading.key))) + (
                self.meters[series] if relative else 0
            )
            if relative:
                return reading._replace(key=repr(float(self.meters[series])).removesuffix(".0").encode())
        return reading
