from sketchd.alerting.events import EventLog
from sketchd.api.websocket import outbox as outbox_module
from sketchd.api.websocket.outbox import GRACE_SECONDS, Outbox
from sketchd.model.messages import Answer, Event, Gap


def happen(log, *names, apart=GRACE_SECONDS + 1):
    nothing = {"value": None, "low": None, "high": None, "examples": [], "warnings": [], "summary": ""}
    for name in names:
        time = log.last * apart
        log.append(Event(seq=0, name=name, labels={}, state="firing", time=time, query="q", **nothing))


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


def test_a_storm_larger_than_the_log_reaches_a_reader_whole():
    log = EventLog(3)
    everything, mine = Outbox(log), Outbox(log)
    everything.follow_all(0)
    mine.follow_rule("quiet", 0)
    happen(log, "quiet", *["noisy"] * 99, apart=0)
    assert (drain(everything), drain(mine)) == (list(range(1, 101)), [1])


def test_a_storm_without_end_is_not_kept_for_a_reader_that_stalls(monkeypatch):
    monkeypatch.setattr(outbox_module, "GRACE_EVENTS", 5)
    log = EventLog(3)
    outbox = Outbox(log)
    outbox.follow_all(0)
    happen(log, *["noisy"] * 100, apart=0)
    assert drain(outbox) == [Gap(missed=95), 96, 97, 98, 99, 100]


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
