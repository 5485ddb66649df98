import asyncio
from datetime import UTC, datetime

import pytest

from sketchd import AsyncClient, Client, SketchdError
from tests.daemons import Daemon

START = 1_772_323_200  # 2026-03-01T00:00:00Z
KEYS_BY_MINUTE = [1, 5, 5, 5, 2, 0, 1]


@pytest.fixture(scope="module")
def url(tmp_path_factory):
    with Daemon("--clock", "event", "--data-dir", tmp_path_factory.mktemp("data")) as daemon:
        for minute, keys in enumerate(KEYS_BY_MINUTE):
            daemon.send([f"s,dc=ams k{key} t={START + 60 * minute + 30}" for key in range(keys)])
        daemon.send(f"s,dc=fra later t={START + 86400}")
        yield daemon.url


@pytest.fixture(params=["blocking", "async"])
def ask(request, url):
    """Calls a method of either client."""

    def blocking(method, *args, **options):
        with Client(url) as client:
            return getattr(client, method)(*args, **options)

    async def awaited(method, *args, **options):
        async with AsyncClient(url) as client:
            return await getattr(client, method)(*args, **options)

    if request.param == "blocking":
        return blocking
    return lambda *args, **options: asyncio.run(awaited(*args, **options))


@pytest.mark.parametrize(
    "at", [START + 120, "2026-03-01T01:02:00+01:00", datetime(2026, 3, 1, 0, 2, tzinfo=UTC)]
)
def test_a_moment_in_each_form(ask, at):
    answer = ask("query", "distinct(s[1m])", at=at)
    assert (answer.time, answer.results[0].value, answer.results[0].exact) == (START + 120, 5, True)


def test_a_range_has_a_figure_for_each_time(ask):
    found = ask("range", "distinct(s[1m]) > 2", START + 60, START + 420, "1m", confidence=0.9)
    (row,) = found.results
    assert (found.times, found.confidence) == (list(range(START + 60, START + 421, 60)), 0.9)
    assert row.value == row.low == row.high == KEYS_BY_MINUTE
    assert row.holds == [keys > 2 for keys in KEYS_BY_MINUTE]


def test_the_future_is_null_and_a_missing_stream_may_be_empty(ask):
    found = ask("range", "count(absent[1m])", START + 86400, START + 86460, 60, missing_ok=True)
    assert found.results[0].value == [0, None]


def test_a_backtest_takes_a_rules_options(ask):
    tested = ask(
        "backtest",
        "distinct(s[1m]) > 2",
        START + 60,
        START + 420,
        for_="1m",
        clear="distinct(s[1m]) < 2",
        keep_firing_for="0s",
        confident=True,
        labels={"team": "a"},
        summary="$value keys",
    )
    assert [(event.time - START, event.state, event.summary) for event in tested.events] == [
        (120, "pending", "5 keys"),
        (180, "firing", "5 keys"),
        (360, "resolved", "0 keys"),
    ]
    assert tested.events[0].labels == {"team": "a"}
    assert (ask("standing"), ask("events").events) == ([], [])


def test_refusals_keep_their_codes(ask):
    for code, method, args, options in (
        ("out_of_range", "query", ["count(s)"], {"at": START + 86401}),
        ("bad_argument", "query", ["count(s)"], {"at": "yesterday"}),
        ("query_too_large", "range", ["count(s)", START, START + 86400, 1], {}),
        ("bad_rule", "backtest", ["count(s)", START, START + 60], {}),
    ):
        with pytest.raises(SketchdError) as refusal:
            ask(method, *args, **options)
        assert refusal.value.code == code
