"""A confident alert ignores sampling noise, and still reacts at once."""

import numpy as np

from sketchd.model.durations import SECOND
from tests.alerting.replays import START, Replay

THRESHOLD = 30_000
TICKS = 1000


def test_a_confident_alert_flaps_a_tenth_as_often_and_fires_on_a_step():
    replay = Replay()
    replay.engine.declare("a", {"horizon": "2s", "deletion_proof": "off"})
    replay.register("plain", f"distinct(a[1s]) > {THRESHOLD}")
    replay.register("confident", f"distinct(a[1s]) > {THRESHOLD}", confident=True)
    replay.at(0)

    def fill(second, size):
        """Fresh keys in this second, then the tick that ends it."""
        # Some repeat, or the number of updates would cap the estimate at the truth.
        replay.engine.add("a", np.arange(size * 9 // 8) % size + second * 10**6, t=START + second + 0.5)
        replay.daemon.schedule.run_until((START + second + 1) * SECOND, quiet_since=(START + second) * SECOND)

    for second in range(TICKS):
        fill(second, THRESHOLD)
    plain, confident = len(replay.events("plain")), len(replay.events("confident"))
    assert plain > TICKS / 3, "the estimate must be noisy for this to prove anything"
    assert confident <= plain / 10

    fill(TICKS, THRESHOLD // 2)
    fill(TICKS + 1, THRESHOLD)
    assert not replay.rule("confident").alerts
    fill(TICKS + 2, THRESHOLD * 11 // 10)
    fill(TICKS + 3, THRESHOLD * 11 // 10)
    assert [alert.state for alert in replay.rule("confident").alerts] == ["firing"]
