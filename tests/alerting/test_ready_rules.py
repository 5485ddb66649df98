"""Each rule of config/rules.toml stays quiet on normal traffic, fires on its incident, and resolves."""

from pathlib import Path

import pytest

from tests.alerting.replays import Replay, keys

RULES = Path(__file__).parents[2] / "config" / "rules.toml"


@pytest.fixture
def only():
    def only(name):
        replay = Replay(RULES)
        for other in replay.rules.running.keys() - {name}:
            replay.rules.unregister(other)
        return replay

    return only


def states(replay):
    return [event.state for event in replay.events()]


def test_every_ready_rule_has_a_test():
    assert all(f"test_{name}" in globals() for name in Replay(RULES).rules.running)


def test_new_source_flood(only):
    replay = only("new_source_flood")
    regulars = keys("src", range(7000))
    replay.at(0, regulars)
    replay.at(3000, regulars)
    replay.at(3620, regulars)
    replay.at(3700, keys("src", range(10**6, 10**6 + 9000)))
    assert states(replay) == []
    replay.at(3900)
    assert states(replay) == ["pending", "firing", "resolved"]
    assert replay.story()[1] == (3711, "firing")
    assert all(int(key[1:]) >= 10**6 for key in replay.events()[1].examples)


def test_scanner(only):
    replay = only("scanner")
    replay.at(0, [f"dst k{(client + n) % 300} g=client{client}" for client in range(200) for n in range(20)])
    replay.at(30, keys("dst", range(3000), "g=203.0.113.9"))
    assert states(replay) == []
    replay.at(200)
    assert [(event.key, event.state) for event in replay.events()] == [
        ("203.0.113.9", "firing"),
        ("203.0.113.9", "resolved"),
    ]
    assert replay.events()[0].summary.startswith("203.0.113.9 reached ")


def test_firewall_bypass(only):
    replay = only("firewall_bypass")
    first, second, firewall = (f"src,exporter=192.0.2.{number}" for number in (1, 2, 3))
    replay.at(0, keys(first, range(500)) + keys(second, range(500)) + keys(firewall, range(500)))
    replay.at(60, keys(first, range(1000, 1300)) + keys(second, range(1100, 1400)))
    assert states(replay) == []
    replay.at(600)
    assert states(replay) == ["pending", "firing", "resolved"]
    assert replay.events()[1].value == 200
    assert all(1100 <= int(key[1:]) < 1300 for key in replay.events()[1].examples)


def test_join_blowup(only):
    replay = only("join_blowup")
    replay.at(0, keys("orders", range(2000)) + keys("clicks", range(2000), "5"))
    replay.at(60, ["orders guest 2000", "clicks guest 9000"])
    assert states(replay) == []
    replay.at(1200)
    assert states(replay) == ["firing", "resolved"]


def test_too_warm(only):
    replay = only("too_warm")
    for minute, degrees in enumerate([22, 26, 24, 22.5]):
        replay.at(60 * minute, [f"temperature,sensor=attic {degrees}", "temperature,sensor=cellar 12"] * 24)
    replay.at(300)
    assert replay.story() == [(70, "firing"), (190, "resolved")]
    assert replay.events()[0].summary == "attic averages 26 degrees"
