import random

import msgspec

from sketchd.alerting.history import BLOCK_ANSWERS, MAX_ANSWERS, History
from sketchd.model.messages import Answer, Row


def answer(time, keys=("a\nb\r\u2028",)):
    rows = [Row(labels={}, value=time, low=0, high=time, stderr=1, exact=False, key=key) for key in keys]
    return Answer(query="q", time=time, confidence=0.95, warnings=[], results=rows)


def read(history, after):
    return [msgspec.json.decode(raw, type=Answer) for raw in history.after(after)]


def test_the_latest_answers_come_back_as_they_were():
    history = History()
    for time in range(2000):
        history.append(answer(time))
    assert read(history, 1900) == [answer(time) for time in range(1901, 2000)]
    assert MAX_ANSWERS <= len(read(history, -1)) <= MAX_ANSWERS + 2 * BLOCK_ANSWERS


def test_wide_answers_keep_a_shorter_history():
    history, rng = History(), random.Random(1)
    for time in range(40):
        history.append(answer(time, [rng.randbytes(100).hex() for _ in range(1000)]))
    times = [kept.time for kept in read(history, -1)]
    assert 2 < len(times) < 12
    assert times == list(range(40 - len(times), 40))
