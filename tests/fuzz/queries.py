"""Queries, parsed and then answered over a few updates."""

import contextlib

import msgspec

from sketchd.model.messages import SketchdError
from tests.engines import OpenEngine

_ENGINE = OpenEngine(clock="event", streams=[{"match": "n", "numeric": True, "k": 16}, {"k": 16}])
for _name, _p in (("a", 1), ("b", 0.5), ("n", 1)):
    _ENGINE.add(_name, [1, 2, 2], deltas=[1, 3, -1], p=_p, t=1.7e9, groups=[1, 1, 2], labels={"dc": "x"})
_ENGINE.add("f", [1, 2, 2], t=1.7e9, fields={"port": [53, 53, 123]})


def seeds(_):
    yield from (
        b"distinct((a & b) - n) > 5 and count(a[1m] offset 1m) <= 1e3 or jaccard(a, b) != 0.5",
        b'distinct(a{dc=~"x.*", "b c"!="\\u00e9"}[5m]) by (dc, other)',
        b"distinct(a[day] intersect b[day - 7]) / distinct(a[2026-03-01] union a[month - 1] | a[week])",
        b"sample(3, a except all n having count >= 2)",
        b"-sqrt(abs(variance(selfjoin(b)))) * central(3, count(b)) + moment(3, a) - join(a, n)",
        b'frequency(a, "1") + contains(a[last 2], "k") + topk(2, b, variance) + spreaders(2, a[1h])',
        b"quantile(0.9, n[1m30s]) + avg(n) + min(n) + max(n) + sum(n) + stdvar(n)",
        b"distinct(a) using akmv",
        b'surprise(distinct(f{port!="53", key="2"}[1m] - a), 1m, 3) > usual(count(f[5s]) by (port), 1s, 4)',
    )


def check(data):
    text = data.decode(errors="replace")
    try:
        answer = _ENGINE.query(text, missing_ok=True)
    except SketchdError as error:
        return _check_position(error.position, text)
    msgspec.json.encode(answer)
    assert all(row.value is None or row.low <= row.value <= row.high for row in answer.results)
    with contextlib.suppress(SketchdError):
        _ENGINE.examples(text)
    return None


def _check_position(position, text):
    assert position is None or 0 <= position <= len(text)
