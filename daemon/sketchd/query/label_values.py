"""How many values each label of a stream has, those of refused series included."""

import numpy as np

from sketchd.db.reader.version import StreamVersion
from sketchd.db.refusals import EXAMPLES, MOST_NAMES, RefusedLabels, RefusedValues, hash_of
from sketchd.model.messages import LabelValues, StreamLabels
from sketchd.native.hashing import HASH_RANGE
from sketchd.query.statistics.intervals import sampled_total
from sketchd.query.statistics.span import Span
from sketchd.work.pacing import paced

_CONFIDENCE = 0.95


def label_values(stream: StreamVersion, refused: RefusedLabels) -> StreamLabels:
    held = stream.series.index.values_in(stream.series.fact("row"))
    found = [
        _counted(
            name, held.get(name, []), refused.by_name.get(name) or RefusedValues(), refused.has_every_name
        )
        for name in paced(sorted(held.keys() | refused.by_name.keys()))
    ]
    too_many = (
        f"refused series had more than {MOST_NAMES} label names, and only the first of those are counted"
    )
    warnings = [] if refused.has_every_name else [too_many]
    return StreamLabels(labels=sorted(found, key=lambda label: -label.values), warnings=warnings)


def _counted(name: str, held: list[str], refused: RefusedValues, is_whole: bool) -> LabelValues:
    sample, rate = set(refused.hashes), refused.threshold / HASH_RANGE
    if sample:
        sample.difference_update(map(hash_of, paced(held)))
    more = sampled_total(Span.of(np.ones(len(sample))), rate, _CONFIDENCE)
    low, values, high = (len(held) + round(figure) for figure in more[:3])
    examples = list(dict.fromkeys(held[:EXAMPLES] + refused.examples))[:EXAMPLES]
    exact = more.exact and (is_whole or bool(refused.examples))
    return LabelValues(name=name, values=values, low=low, high=high, exact=exact, examples=examples)
