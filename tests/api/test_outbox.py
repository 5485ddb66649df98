from sketchd.alerting.events import EventLog
from sketchd.api.websocket.outbox import Outbox
from sketchd.model.messages import Answer, Event, Gap


def happen(log, *names):
    nothing = {"value": None, "low": None, "high": None, "examples": [], "warnings": [], "summary": ""}
    for name in names:
        log.append(Event(seq=0, name=name, labels={}, state="firing", time=0, query="q", **nothing))


def drain(outbox):
    return [push.seq if isinstance(push, Event) else push for push in iter(outbox.take, None)]


def test_a_slow_reader_gets_the_latest_result_of_each_subscription():
    outbox = Outbox(EventLog(10))
    for time in range(100):
        outbox.put(time % 2, Answer(query="q", time=time, confidence=0.95, warnings=[], results=[]))
    assert [(result.subscription, result.time) for result in drain(outbox)] == [(0, 98), (1, 99)]


def test_a_slow_reader_is_told_how_many_events_it_lost():
    log = EventLog(3)
    outbox = Outbox(log)
    outbox.follow_all(0)
    happen(log, "a")
    assert drain(outbox) == [1]
    happen(log, *"aaaaaaa")
    assert drain(outbox) == [Gap(missed=4), 6, 7, 8]


def test_a_replay_leaves_out_what_the_connection_already_got():
    log = EventLog(4)
    outbox = Outbox(log)
    outbox.follow_rule("mine", 0)
    happen(log, "other", "mine", "other", "mine")
    assert drain(outbox) == [2, 4]
    happen(log, "other")
    outbox.follow_all(1)
    assert drain(outbox) == [3, 5]
    happen(log, "mine")
    assert drain(outbox) == [6]


def test_events_of_other_rules_are_no_gap():
    log = EventLog(2)
    outbox = Outbox(log)
    outbox.follow_rule("mine", 0)
    happen(log, *["other"] * 9, "mine")
    assert drain(outbox) == [10]


def test_a_place_in_another_log_means_the_start():
    log = EventLog(10)
    happen(log, *"abc")
    assert [log.resume_point(2, name) for name in (None, log.name, "older")] == [2, 2, 0]
    assert log.resume_point(57, None) == 0
