"""A small workload that reaches every kernel of the engine."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from sketchd.db.tuning import Tuning

STREAMS = [
    {"match": "plain", "k": 16, "numeric": True, "deletion_proof": "windows", "also": ["bloom"]},
    {"match": "many", "numeric": True},
    {"match": "uncertain", "k": 16, "not_in": "absent", "key_bytes": 16},
    {"match": "fields", "k": 16},
]

QUERIES = [
    "distinct(single) + count(single)",
    "topk(1, plain) + spreaders(1, plain) + frequency(plain, 1) + selfjoin(plain)",
    "changes(1, plain, single) + changes(1, plain[95s], uncertain) + count(plain - uncertain)",
    "contains(plain, 1) using bloom",
    "sum(plain[95s]) + sum(plain[last 2])",
    "distinct(plain[95s] - uncertain) + count(uncertain[95s]) + moment(3, uncertain[95s])",
    "distinct(many) by (id) + quantile(0.5, many) by (id) + avg(many) by (id)",
    'count(fields[95s]) by (f) + distinct(fields[95s]) by (f) + topk(1, fields{f!="1"}[95s])',
]
EXPLAINED = "fields[45s]"


def updates() -> Iterator[dict[str, Any]]:
    """Enough to fold, to fill the levels' first tables, and to merge panes."""
    rows = np.arange(9000)
    deltas = np.where(rows % 7, 1, -1)
    yield {"stream": "plain", "keys": rows, "deltas": deltas, "groups": rows % 3, "t": rows / 40}
    yield {"stream": "uncertain", "keys": rows.astype("S"), "deltas": deltas, "p": 0.5, "t": rows / 40}
    yield {
        "stream": "fields",
        "keys": rows % 99,
        "deltas": 2 * deltas,
        "fields": {"f": rows % 11},
        "t": rows / 40,
    }
    yield {"stream": "single", "keys": ["one"]}
    for number in range(Tuning().few_rows + 1):
        yield {"stream": "many", "keys": [number], "labels": {"id": str(number)}}
