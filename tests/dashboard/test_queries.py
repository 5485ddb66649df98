"""The queries that the dashboard writes, and the conditions that its form makes."""

import pytest

from sketchd import Client, SketchdError
from sketchd_dashboard import drafts, queries
from sketchd_dashboard.drafts import Condition
from sketchd_dashboard.overview import Surveyor

AWKWARD_NAMES = ["dq_plain", "dq-a.b", "union", "by", "7up", 'dq"\\', "dq/é[1m]"]


@pytest.fixture(scope="module")
def client(daemon):
    with Client(daemon.url) as connected:
        yield connected


def described(client, *names):
    streams = {stream.name: stream for stream in client.streams()}
    return [streams[name] for name in names]


@pytest.mark.parametrize("name", AWKWARD_NAMES)
def test_any_name_selects_its_own_stream(client, name):
    keys = [f"k{number}" for number in range(1 + AWKWARD_NAMES.index(name))]
    client.send(name, keys, labels={"by": "x"})
    (row,) = client.query(f"{queries.DISTINCT.query(name, '5m')} by ({queries.quote('by')})").results
    assert (row.value, row.labels) == (len(keys), {"by": "x"})
    client.drop(name)


def test_the_daemon_answers_every_measure_and_example_on_offer(client):
    settings = {"dq_lean": {"lean": True}, "dq_timeless": {"horizon": "0s"}, "dq_numbers": {"numeric": True}}
    for name, chosen in settings.items():
        client.declare(name, **chosen)
        client.send(name, ["1", "2"])
    client.send("dq_rich", ["a", "b", "a"], deltas=[1, 1, -1], p=0.5, groups="g", labels={"data centre": "x"})
    streams = described(client, *settings, "dq_rich")

    overview = Surveyor(client).survey()
    asked = {
        query for order in (1, -1) for query in queries.examples(streams[::order], overview.reach).values()
    }
    for stream in streams:
        for measure in overview.measures(stream):
            for window in overview.windows([stream.name]):
                query = measure.query(stream.name, window)
                if measure is not queries.NEW_KEYS or window != "1h":  # That would reach back two hours.
                    asked.add(query)
                assert client.parse(measure.query(stream.name, window, ['a="b"'], ["c"])).subject.by == ["c"]
    assert len(queries.examples(streams, overview.reach)) == 11
    for query in sorted(asked):
        assert client.query(query).query


def test_regions_share_out_every_key_once(client):
    members = {"dq_a": "abcdefghij", "dq_b": "defghijklmnop", "dq_c": "aijopqrstuv"}
    for name, keys in members.items():
        client.send(name, list(keys))
    regions = queries.regions(list(members), "5m")
    assert len(regions) == 7
    for inside, expression in regions.items():
        expected = {
            key
            for key in "".join(members.values())
            if inside == tuple(n for n in members if key in members[n])
        }
        assert {row.key for row in client.query(f"sample(50, {expression})").results} == expected


def test_a_window_from_the_url_is_offered_only_if_it_is_a_duration():
    assert queries.including(["10s", "1m", "all"], "30s") == ["10s", "30s", "1m", "all"]
    for text in ("", "0s", "![x](y)", "999w999w999w9w", "1m]"):
        assert queries.including(["1m"], text) == ["1m"]


@pytest.mark.parametrize("threshold", [0.0, 9000.0, -0.25, 1e-7, 1e22, 1234567.891])
def test_a_threshold_survives_the_form(client, threshold):
    query = Condition.of(client.parse(f"count(a)>{threshold}")).query(client)
    assert client.parse(query).threshold == threshold


@pytest.mark.parametrize("typed", ["1 or 1 > 0", "count(b)", "1 + 1", "nan"])
def test_a_threshold_is_a_number_and_no_more(client, typed):
    with pytest.raises(SketchdError, match="is not a number"):
        Condition("count(a)", ">", typed).query(client)


@pytest.mark.parametrize(
    ("history", "threshold"),
    [
        ([], 0),
        ([0, 0], 0),
        ([980, 1000, 1020], 1500),
        ([1000, 1000, 1000, 9000, 9000], 5000),
        ([-10, -12], -5),
    ],
)
def test_the_suggested_threshold_is_under_a_spike_and_above_calm(history, threshold):
    assert drafts.suggest_threshold(history) == threshold
