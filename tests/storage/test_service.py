"""What the server keeps beside the engine."""

import asyncio
import time

import pytest

from sketchd.api.operations import rules
from sketchd.app.config import load_config
from sketchd.ingest.sources.statsd import StatsdSource
from sketchd.ingest.uploads import UploadSizes
from sketchd.model.durations import to_micros
from tests.alerting.test_receivers import inbox  # noqa: F401
from tests.daemons import until
from tests.storage.engines import START
from tests.storage.services import post, serving
from tests.storage.stores import copied, crash


def value(service, query):
    return service.engine.query(query).results[0].value


def story(service):
    return [(event.name, event.state) for event in service.rules.log.after(0)]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ({}, "sketchd"),
        ({"clock": "event"}, None),
        ({"clock": "event", "data_dir": "mine"}, "mine"),
        ({"data_dir": "mine", "persist": False}, None),
    ],
)
def test_where_it_stores(flags, expected):
    config = load_config(None, flags, {})
    directory = config.storage.directory(config.general.clock)
    assert (directory and directory.name) == expected


async def test_the_retry_of_an_interrupted_body_goes_on_where_it_stopped(tmp_path):
    lines = "\n".join(f"s k{number}" if number % 100 else "bad" for number in range(3000))
    async with serving(tmp_path / "live", overrides={"uploads": UploadSizes(slice_bytes=10)}) as service:
        sending = asyncio.create_task(post(service, lines, "key"))
        while service.pipeline.accepted < 500:
            await asyncio.sleep(0)
        # So that the copy is made at once, while the body is still being applied.
        service.store._changes.due.set()
        while min((tmp_path / "live").glob("journal-*")).stat().st_size < 3000:
            await asyncio.sleep(0)
            time.sleep(0.001)
        crashed = copied(service.store, tmp_path / "crashed")
        receipt = await sending
    async with serving(crashed, overrides={"uploads": UploadSizes(slice_bytes=777)}) as service:
        assert 0 < value(service, "count(s)") < 2970
        assert await post(service, lines, "key") == receipt
        assert value(service, "count(s)") == value(service, "distinct(s)") == 2970


async def test_only_the_latest_keys_and_events_stay_stored(tmp_path):
    async with serving(
        tmp_path, max_events=4, overrides={"uploads": UploadSizes(remembered_keys=3)}
    ) as service:
        rules.register(service, "odd", {"q": "count(s) > 0"})
        for second in range(10):
            await post(service, f"s k {(-1) ** second} t={START + second}", f"key-{second}")
            await service.store.stored()
        events = service.rules.log.after(0)
    async with serving(tmp_path) as service:
        assert service.rules.log.after(0) == events
        assert [event.seq for event in events] == [6, 7, 8, 9]
        for second in (6, 7):
            await post(service, f"again k{second}", f"key-{second}")
        assert value(service, "count(again)") == 1


async def test_after_a_restart_alerts_hold_until_the_shortest_window_has_refilled(tmp_path):
    def tick(service, at):
        for rule in service.rules.running.values():
            rule.tick(to_micros(at), at)

    async with serving(tmp_path, clock="wall") as service:
        await post(service, f"beat k t={(now := time.time())}")
        rules.register(service, "alive", {"q": "count(beat[10m]) > 0"})
        rules.register(service, "silent", {"q": "count(beat[10m]) < 1 or count(beat[1h]) < 1"})
        tick(service, now + 1)
        await post(service, "beat k -1")
    async with serving(tmp_path, clock="wall") as service:
        tick(service, now + 599)
        assert story(service) == [("alive", "firing")]
        assert "holds its state" in service.rules.find("silent").describe().warnings[0]
        tick(service, time.time() + 600)
        assert story(service)[1:] == [("alive", "resolved"), ("silent", "firing")]
        assert not any("hold" in text for text in service.rules.find("silent").describe().warnings)


async def test_alertmanager_hears_of_a_firing_alert_right_after_a_restart(tmp_path, inbox):  # noqa: F811
    config = tmp_path / "sketchd.toml"
    config.write_text(
        f'[[receivers]]\nname = "am"\ntype = "alertmanager"\nurl = "{inbox.url}"\ndefault = true'
    )
    async with serving(tmp_path / "data") as service:
        rules.register(service, "up", {"q": "count(s) > 0"})
        await post(service, f"s k t={START}\ns k t={START + 1}")
    async with serving(tmp_path / "data", config=config, notify=True):
        ((alert,),) = await until(lambda: inbox.bodies("api/v2/alerts"))
    assert alert["labels"] == {"alertname": "up"}


async def test_a_rule_that_the_stored_streams_cannot_answer_keeps_nothing_down(tmp_path):
    config = tmp_path / "sketchd.toml"
    config.write_text('[[receivers]]\nname = "pager"\ntype = "webhook"\nurl = "http://127.0.0.1:9/"')
    async with serving(tmp_path / "data", config=config) as service:
        await post(service, f"s word t={START}")
        rules.register(service, "paging", {"q": "count(s) > 5", "notify": ["pager"]})
    config.write_text('[[streams]]\nnumeric = true\n[[standing]]\nname = "mean"\nq = "avg(s)"')
    async with serving(tmp_path / "data", config=config) as service:
        assert service.rules.find("mean").error.code == "not_numeric"
        assert "`paging` notifies `pager`" in service.status().storage.warnings[-1]


async def test_statsd_types_and_readings_outlast_a_new_table_of_names(tmp_path):
    def feed(service, lines):
        return service.pipeline.apply(service.decoder_of(StatsdSource).feed(lines), "test")

    async with serving(tmp_path / "live") as service:
        await post(service, "plain first")
        feed(service, b"plain:second|s\nkept:5|g\nzeroed:7|g\n")
        await service.store.stored()
        service.decoder_of(StatsdSource)._forget_names()
        await service.store.stored()
        feed(service, b"zeroed:0|g\n")
        crashed = await crash(service.store, tmp_path / "crashed")
    async with serving(crashed) as service:
        assert feed(service, b"plain:1|c\nkept:+1|g\nzeroed:+1|g\n").reasons == {"type_conflict": 1}
        assert (value(service, "sum(kept[last 1])"), value(service, "sum(zeroed[last 1])")) == (6, 1)


async def test_any_text_that_is_accepted_can_be_stored(tmp_path):
    lines = (
        rb'{"stream": "s", "key": "\ud800", "labels": {"\udfff": "\ud800"}}' + b"\ns,\xff=\xfe \xfd g=\0\n"
    )
    async with serving(tmp_path / "live") as service:
        await service.uploads.apply(lines + b"\xff\n", service.lines.fork(), "test", "\udcff")
        service.pipeline.apply(service.decoder_of(StatsdSource).feed(b"t:\xff|s|#\xfe:\xfd\n"), "test")
        streams = service.engine.streams()
        crashed = await crash(service.store, tmp_path / "crashed")
    async with serving(crashed) as service:
        assert service.engine.streams() == streams != []
