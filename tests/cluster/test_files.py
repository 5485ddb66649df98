import gzip
import subprocess
from pathlib import Path

import pytest
import xxhash

from sketchd.cluster.wire import End
from sketchd.db.sites import with_site, without_site
from sketchd.model.messages import SketchdError
from sketchd.storage.codec import frames
from tests.cluster.members import RICH_QUERIES, RICH_STREAMS, START, Member, fill_richly, keys
from tests.daemons import SKETCHD, Daemon

FORMATS = Path(__file__).with_name("formats")


@pytest.fixture(scope="module")
def rich():
    member = Member(site="ams", streams=RICH_STREAMS)
    fill_richly(member)
    return member


async def refusal(member, file, **options):
    before = member.engine.streams()
    with pytest.raises(SketchdError) as raised:
        await member.import_(file, **options)
    assert member.engine.streams() == before
    return raised.value.message


async def test_an_import_answers_as_its_site_does_and_counts_once(rich):
    hub, file = Member(), await rich.export()
    for _ in range(2):
        assert await hub.import_(file) == {"ams": "imported"}
        assert [hub.rows(q) for q in RICH_QUERIES] == [rich.rows(q) for q in RICH_QUERIES]
    assert [row.labels for row in hub.rows("count(few) by (site, exported_site)")] == [
        {"exported_site": "own", "site": "ams"},
        {"site": "ams"},
    ]


@pytest.mark.parametrize("version", range(1, frames.VERSION + 1))
async def test_a_file_of_each_format_opens(version):
    hub = Member()
    await hub.import_((FORMATS / f"export-{version}.sketchd").read_bytes())
    assert hub.value('count(users{site="ams"})') == 4400
    assert hub.value('frequency(users[last 20], "key-99")') == -1
    assert hub.value("variance(count(few))") == 1
    assert hub.value("max(values)") == 100
    (row,) = hub.rows("distinct(users)")
    assert row.low <= 3902 <= row.high
    # Deleting nearly all of it elsewhere shows that the levels still mean the same.
    hub.add("users", keys(100, 3990), deltas=-1)
    assert [(row.value, row.exact) for row in hub.rows("distinct(users)")] == [(12, True)]


async def test_a_newer_export_replaces_an_older_one_and_not_the_reverse():
    site, hub = Member(site="ams"), Member()
    site.add("a", keys(0, 10))
    site.add("b", keys(0, 10))
    older = await site.export()
    site.add("a", keys(10, 15))
    site.engine.drop("b")
    await hub.import_(older)
    await hub.import_(await site.export())
    assert await hub.import_(older) == {"ams": "older"}
    assert (hub.value("count(a)"), hub.value("count(b)")) == (15, 0)


async def test_a_site_counts_once_by_whichever_way_it_comes():
    site, relay = Member(site="ams"), Member(site="relay")
    site.add("a", keys(0, 10))
    relay.add("a", keys(5, 20))
    await relay.import_(await site.export())
    assert await site.import_(await relay.export()) == {"relay": "imported", "ams": "own"}
    assert (site.value("count(a)"), site.value("distinct(a)")) == (25, 20)
    assert "would count twice" in await refusal(relay, await site.export("renamed"))


async def test_a_restored_backup_goes_on_as_the_original_would():
    original, fresh = Member(site="ams", streams=RICH_STREAMS), Member(site="ams")
    fill_richly(original)
    backup = await original.export()
    assert "give --restore" in await refusal(fresh, backup)
    assert await fresh.import_(backup, restore=True) == {"ams": "restored"}
    assert await fresh.import_(backup, restore=True) == {"ams": "own"}
    for member in (original, fresh):
        member.add("users", keys(5000, 15_000), t=START + 30)
    queries = [*RICH_QUERIES, "count(few) by (site)"]
    assert [fresh.rows(q) for q in queries] == [original.rows(q) for q in queries]


async def test_a_restore_never_overwrites_updates(rich):
    busy = Member()
    busy.add("other", ["x"])
    assert "no updates of its own" in await refusal(busy, await rich.export(), restore=True)


async def test_a_file_that_cannot_be_combined_is_refused_whole(rich):
    file = await rich.export()
    assert "another hash seed" in await refusal(Member(seed=7), file)
    assert "`max_series` is 3" in await refusal(Member(max_series=3), file)
    assert "`max_import_bytes`" in await refusal(Member(max_import_bytes=2000), file)
    plain = Member()
    plain.add("values", ["x"])
    assert "numeric = true there and false here" in await refusal(plain, file)
    labelled = Member()
    labelled.add("users", ["x"], labels={"site": "ams"})
    assert "a local series of `users` has the same labels" in await refusal(labelled, file)


async def test_two_sites_under_one_name_are_refused_until_the_first_is_dropped():
    first, second, hub = Member(site="ams"), Member(site="ams"), Member()
    first.add("a", ["x"])
    second.add("a", ["y", "z"])
    await hub.import_(await first.export())
    assert "another site was imported under the name `ams`" in await refusal(hub, await second.export())
    hub.engine.drop("a")
    await hub.import_(await second.export())
    assert hub.value("count(a)") == 2


async def test_damage_is_named(rich):
    file, hub = await rich.export(), Member()
    plain = gzip.decompress(file)
    for junk in (b"", b"users ann\n", gzip.compress(b"users ann\n" * 9)):
        assert "not a file that `sketchd export` wrote" in await refusal(hub, junk)
    assert "cut off" in await refusal(hub, file[: len(file) // 2])
    assert "ends early" in await refusal(hub, gzip.compress(plain[: plain.rindex(frames.MAGIC)]))
    flipped = bytearray(plain)
    flipped[len(plain) // 2] ^= 1
    assert "checksum" in await refusal(hub, gzip.compress(flipped))
    header = plain[:4] + (99).to_bytes(4, "little") + plain[8:24]
    newer = header + xxhash.xxh3_64_intdigest(header).to_bytes(8, "little") + plain[32:]
    assert "format 99" in await refusal(hub, gzip.compress(newer))


async def test_a_file_that_contradicts_itself_is_refused_whole():
    async def records(name, labels=None, **settings):
        site = Member(site=name, streams=[settings])
        site.add("a", ["1"], labels=labels)
        return [frames.MAGIC + rest for rest in gzip.decompress(await site.export()).split(frames.MAGIC)[1:]]

    def file(*parts, series):
        return gzip.compress(b"".join([*parts, frames.encode(End(series))]))

    *plain, _ = await records("ams")
    assert "a series twice" in await refusal(Member(), file(*plain, plain[-1], series=1), restore=True)
    _, *numeric, _ = await records("fra", numeric=True)
    assert "two streams named `a`" in await refusal(Member(), file(*plain, *numeric, series=2))
    *labelled, _ = await records("fra", {"site": "ams"})
    assert "the same labels" in await refusal(Member(), file(*labelled, *plain[1:], series=2), restore=True)


async def test_a_copy_takes_no_updates_and_no_bloom_filter_speaks_for_it(rich):
    hub = Member(streams=[{"match": "users", "also": ["bloom"]}])
    await hub.import_(await rich.export())
    assert hub.engine.add("users", ["x"], labels={"site": "ams"}).reasons == {"other_site": 1}
    with pytest.raises(SketchdError, match="only this daemon's own updates"):
        hub.rows('contains(users, "heavy") using bloom')


def test_no_two_series_get_the_same_labels():
    sets = [(), (("site", "a"),), (("exported_site", "a"),), (("exported_site", "b"), ("site", "a"))]
    assert [without_site(with_site(labels, "a")) for labels in sets] == sets


def test_an_acknowledged_import_survives_a_crash_and_a_restart(daemon, tmp_path):
    def run(url, *words):
        return subprocess.run([SKETCHD, *words, "--url", url], capture_output=True, text=True, check=False)

    file = tmp_path / "ams.sketchd"
    daemon.send([f"exported {key}" for key in keys(0, 9000)])
    assert run(daemon.url, "export", file, "--site", "ams").returncode == 0
    with Daemon(persist=True) as hub:
        assert "with the label site=ams" in run(hub.url, "import", file).stdout
        for stop in (hub.kill, hub.stop):  # First from the journal, then from a snapshot.
            stop()
            hub.start()
            assert hub.value('distinct(exported{site="ams"})') == daemon.value("distinct(exported)")
        assert hub.request("POST", "/v1/import", file.read_bytes())[0] == 200
        assert hub.value("count(exported[1h])") == 9000
        assert [(site["name"], site["source"]) for site in hub.status()["cluster"]["sites"]] == [
            ("ams", "import")
        ]
        file.write_text("junk")
        refused = run(hub.url, "import", file)
        assert (refused.returncode, "nothing changed" in refused.stderr) == (2, True)
