import pytest

from sketchd.alerting.states import AlertState, Timers, change, deadline, step, verdict
from sketchd.model.messages import Row

VERDICTS = {"T": True, "F": False, "?": None}


def changes(breached, cleared=None, **timers):
    """One letter for each tick: the first of the event's state, or a dot."""
    state, letters = None, ""
    for tick, (holds, clear) in enumerate(zip(breached, cleared or "T" * len(breached), strict=True)):
        after = step(
            state, breached=VERDICTS[holds], cleared=VERDICTS[clear], tick=tick, timers=Timers(**timers)
        )
        letters += (change(state, after) or ".")[0]
        state = after
    return letters


@pytest.mark.parametrize(
    ("breached", "options", "expected"),
    [
        ("FTTFFT", {}, ".f.r.f"),
        ("TTTTF", {"hold": 2}, "p.f.r"),
        ("TTFTTT", {"hold": 2}, "p.ip.f"),
        ("?T??F?", {}, ".f..r."),
        ("T???T", {"hold": 2}, "p...f"),
        ("TFFF", {"keep_firing": 2}, "f..r"),
        ("TFFTFFF", {"keep_firing": 2}, "f.....r"),
        ("TF???F", {"keep_firing": 2}, "f....r"),
        ("TF", {"hold": 2, "keep_firing": 5}, "pi"),
        ("TFFF", {"cleared": "FF?T"}, "f..r"),
        ("TTF", {"cleared": "TTT"}, "f.r"),
        ("TF", {"cleared": "FF", "hold": 2}, "pi"),
        ("TFFFFF", {"cleared": "FTFTTT", "keep_firing": 2}, "f....r"),
    ],
)
def test_events_follow_the_verdicts(breached, options, expected):
    assert changes(breached, **options) == expected


def test_a_deadline_is_when_a_timer_runs_out():
    timers = Timers(hold=10, keep_firing=30)
    assert deadline(AlertState("pending", 5), timers) == 15
    assert deadline(AlertState("firing", 5), timers) is None
    assert deadline(AlertState("firing", 5, recovered_since=20), timers) == 50


def test_a_verdict_needs_a_past_and_if_confident_the_whole_interval():
    figures = {"labels": {}, "value": 10, "low": 8, "high": 12, "stderr": 1, "exact": False, "holds": True}
    assert verdict(Row(**figures, holds_surely=None), confident=False) is True
    assert verdict(Row(**figures, holds_surely=None), confident=True) is None
    assert verdict(Row(**figures, holds_surely=True), confident=True) is True
    assert verdict(Row(**figures, holds_surely=True, warming_up=True), confident=False) is None
