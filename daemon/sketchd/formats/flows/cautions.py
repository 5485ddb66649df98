"""What the answers over a stream must own up to, by the marks of the flows that it took."""

from sketchd.formats.flows.table import CROWDED_OUT, RATE_IN_DOUBT, RUNNING_TOTAL, SAMPLED, UNTIMELY
from sketchd.model.batch import Caution
from sketchd.model.durations import DAY, FOR_GOOD, HOUR

_FOR_ANY = {
    SAMPLED: (
        "some flows were sampled: keys that the exporter did not sample are missing, "
        "and only packet and byte weights are scaled up",
        FOR_GOOD,
    ),
    UNTIMELY: (
        "some packets or flows have an impossible or future time, "
        "so they count in the whole stream and in no window; check the clock that stamped them",
        HOUR,
    ),
}
_FOR_WEIGHTED = _FOR_ANY | {
    RUNNING_TOTAL: (
        "some flows gave only running totals (fields 85 and 86), which are added as deltas, "
        "so a flow that is reported more than once counts too much",
        FOR_GOOD,
    ),
    RATE_IN_DOUBT: (
        "the sampling rate of some flows is unknown, so their weights may be off; "
        "have the exporter send its sampler table, and name the sampler in each record",
        HOUR,
    ),
    CROWDED_OUT: (
        "a firewall has more open connections than can be remembered, so some teardowns count again",
        DAY,
    ),
}


def cautions_for(stream: str, marks: int, is_weighted: bool) -> list[Caution]:
    known = _FOR_WEIGHTED if is_weighted else _FOR_ANY
    return [Caution(stream, *known[mark]) for mark in known if marks & mark]
