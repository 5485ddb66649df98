"""Sites and hubs in this process, on one real broker."""

import asyncio
import base64
import json
import os
import subprocess
import sys

import nats
import nkeys
import pytest
import xxhash

from sketchd.app.config import load_config
from sketchd.cluster.broker import Broker, BrokerError
from sketchd.model.messages import SketchdError
from tests.brokers import Brokers
from tests.cluster.members import RICH_QUERIES, RICH_STREAMS, START, Cluster, Member, fill_richly, keys
from tests.daemons import until
from tests.outside import program


@pytest.fixture(scope="module")
def brokers():
    with Brokers(program("nats-server"), config="max_payload: 100000") as running:
        yield running


@pytest.fixture
async def cluster(brokers):
    running = Cluster(brokers.url)
    yield running
    await running.close()


@pytest.fixture
async def jetstream(brokers):
    async with await nats.connect(brokers.url) as client:
        yield client.jetstream()


async def test_a_hub_answers_as_the_site_does_and_publishing_changes_nothing(cluster):
    site, hub = cluster.join(site="ams", streams=RICH_STREAMS), cluster.join(hub=True)
    alone = Member(streams=RICH_STREAMS)
    for total in (4400, 8800):
        fill_richly(site)
        fill_richly(alone)
        await hub.shows("count(users) + count(extra)", total + total // 4400 * 300)
        await until(lambda: hub.site("ams").updates == sum(one.updates for one in alone.engine.streams()))
        expected = [alone.rows(q) for q in RICH_QUERIES]
        assert [site.rows(q) for q in RICH_QUERIES] == expected
        await until(lambda: hub.engine.now == alone.engine.now)
        assert [hub.rows(q) for q in RICH_QUERIES] == expected
    site.engine.drop("few")
    await until(lambda: "few" not in [stream.name for stream in hub.engine.streams()])


async def test_small_cases_are_exact_and_a_hub_that_is_a_site_counts_itself_once(cluster):
    ams, fra = cluster.join(site="ams"), cluster.join(site="fra", hub=True)
    ams.add("a", keys(0, 300))
    fra.add("a", keys(200, 400))
    fra.add("a", keys(0, 50), deltas=-1)
    for hub in (fra, cluster.join(hub=True)):
        await hub.shows("count(a)", 450)
        assert [(row.value, row.exact) for row in hub.rows("distinct(a)")] == [(350, True)]


async def test_a_hub_never_shows_a_mix_of_versions(cluster):
    site, hub = cluster.join(site="ams", streams=[{"k": 64}]), cluster.join(hub=True)
    sent, seen = {0}, set()
    for step in range(1, 10_000):
        # Tails fold and panes merge all along.
        site.add("a", keys(step * 1500, step * 1500 + 1500), t=START + step % 3000)
        sent.add(step * 1500)
        whole = hub.value("count(a)")
        assert whole in sent
        assert hub.value("count(a[1h])") <= whole
        seen.add(whole)
        if len(seen) > 6:
            break
        await asyncio.sleep(0.01)
    await until(lambda: hub.value("count(a[1h])") == hub.value("count(a)") == max(sent))


async def test_keys_cancel_across_sites_that_never_rest(cluster):
    rules = [{"k": 1024}]
    ams, fra = cluster.join(site="ams", streams=rules), cluster.join(site="fra", streams=rules)

    async def churn():
        while True:
            for site in (ams, fra):
                site.add("a", ["passing", "passing"], deltas=[1, -1])
            await asyncio.sleep(0.002)

    ams.add("a", keys(0, 60_000))
    churning = asyncio.create_task(churn())
    hub = cluster.join(hub=True)
    await hub.shows("count(a)", 60_000)
    ((copy,),) = hub.node.replicas.by_site()["ams"]
    assert copy.folded.whole.levels[0].stale
    assert hub.rows("distinct(a)")[0].low == ams.rows("distinct(a)")[0].low
    fra.add("a", keys(100, 60_000), deltas=-1)

    def is_exact():
        (row,) = hub.rows("distinct(a)")
        # Unknown levels are zeros, which would decode as "no keys here".
        assert not row.exact or row.value == 100
        return row.exact

    await until(is_exact)
    churning.cancel()


async def test_long_keys_are_named_once_a_busy_site_has_sent_its_stale_levels(cluster):
    rules, long_keys = [{"k": 1024, "key_bytes": 63}], [f"{number:040}" for number in range(30_000)]
    ams, fra = cluster.join(site="ams", streams=rules), cluster.join(site="fra", streams=rules)

    async def churn():
        while True:
            ams.add("a", ["passing", "passing"], deltas=[1, -1])
            await asyncio.sleep(0.002)

    def named():
        return {row.key for row in hub.rows("sample(200, a)")}

    ams.add("a", long_keys)
    churning = asyncio.create_task(churn())
    hub = cluster.join(hub=True)
    await hub.shows("count(a)", 30_000)
    ((copy,),) = hub.node.replicas.by_site()["ams"]
    assert copy.folded.whole.levels[0].stale
    assert named() < set(long_keys)
    fra.add("a", long_keys[100:], deltas=-1)
    await until(lambda: named() == set(long_keys[:100]))
    churning.cancel()


async def test_different_k_combine_at_the_smaller(cluster):
    hub, alone = cluster.join(hub=True), Member(streams=[{"k": 1024}])
    for name, k, start in (("ams", 1024, 0), ("fra", 8192, 30_000)):
        for member in (cluster.join(site=name, streams=[{"k": k}]), alone):
            member.add("a", keys(start, start + 50_000))
    await hub.shows("count(a)", 100_000)
    await hub.shows("distinct(a)", alone.value("distinct(a)"))


async def test_a_site_that_dies_in_a_round_leaves_its_last_whole_version(cluster, monkeypatch):
    site, first = cluster.join(site="ams", grace_seconds=0), cluster.join(hub=True)
    site.add("a", keys(0, 20_000))
    await first.shows("count(a)", 20_000)
    put, lost = Broker.put, []

    async def put_but_no_root(broker, subject, data, after=None):
        if subject.endswith("root"):
            lost.append(subject)
            raise BrokerError("lost")
        return await put(broker, subject, data, after)

    monkeypatch.setattr(Broker, "put", put_but_no_root)
    await until(lambda: lost)
    for step in range(1, 4):
        site.add("a", keys(0, 20_000), t=START + 100 * step)
        failures = len(lost)
        await until(lambda failures=failures: len(lost) > failures + 1)
    late = cluster.join(hub=True)
    await late.shows("count(a)", 20_000)
    await until(lambda: "the site `ams` is late" in late.warnings())
    monkeypatch.setattr(Broker, "put", put)
    await late.shows("count(a)", 80_000)
    await until(lambda: "ams" not in late.warnings())


async def test_the_brokers_storage_follows_the_sites(cluster, jetstream):
    site, hub = (
        cluster.join(site="ams", grace_seconds=0, streams=[{"k": 256, "horizon": "0s"}]),
        cluster.join(hub=True),
    )
    sizes = []
    for step in range(1, 21):
        site.add("a", keys(0, 5000))
        await hub.shows("count(a)", 5000 * step)
        sizes.append((await jetstream.stream_info(cluster.stream)).state)
    assert sizes[-1].last_seq > 3 * sizes[-1].messages
    assert sizes[-1].bytes < 4 * max(size.bytes for size in sizes[:3])
    site.engine.drop("a")
    async with asyncio.timeout(30):
        while (await jetstream.stream_info(cluster.stream)).state.bytes > 5000:
            await asyncio.sleep(0.05)


async def test_bad_sites_are_refused_with_the_cause_and_the_others_go_on(cluster, jetstream):
    hub, good = cluster.join(hub=True), cluster.join(site="good")
    good.add("a", ["1"])
    await hub.shows("count(a)", 1)
    cluster.join(site="seeded", seed=5).add("a", ["2"])
    numeric = cluster.join(site="numeric", streams=[{"match": "a", "numeric": True}])
    numeric.add("a", ["3"])
    numeric.add("b", ["3"])
    header = b"SKCH" + (99).to_bytes(4, "little") + bytes(16)
    header += xxhash.xxh3_64_intdigest(header).to_bytes(8, "little")
    await jetstream.publish(f"{cluster.stream}.future.root", header)
    await jetstream.publish(f"{cluster.stream}.junk.root", b"x" * 99)
    for name, cause in {
        "seeded": "another hash seed",
        "numeric": "`a` has numeric = true there and false here",
        "future": "it has format 99",
        "junk": "does not start with the mark",
    }.items():
        assert cause in await hub.refuses(name)
        assert cause in hub.warnings()
    good.add("a", ["4"])
    await hub.shows("count(a) + 10 * count(b)", 12)
    assert not hub.site("good").error


async def test_a_stream_that_is_made_anew_with_other_settings_replaces_its_copy(cluster):
    site, hub = cluster.join(site="ams"), cluster.join(hub=True)
    site.add("a", ["1"])
    await hub.shows("count(a)", 1)
    site.engine.drop("a")
    site.engine.declare("a", {"numeric": True})
    site.add("a", ["3", "4"])
    await hub.shows("count(a)", 2)
    hub.engine.drop("a")
    await hub.shows("count(a)", 2)
    assert hub.value("sum(a)") == 7


async def test_a_corrupt_message_is_refused_and_then_sent_again(cluster, jetstream):
    site, first = cluster.join(site="ams"), cluster.join(hub=True)
    site.add("a", keys(0, 5000))
    await first.shows("count(a)", 5000)
    await cluster.leave(first)
    await cluster.leave(site)
    slots = (await jetstream.stream_info(cluster.stream, f"{cluster.stream}.ams.part.*")).state.subjects
    for subject in slots:
        message = await jetstream.get_last_msg(cluster.stream, subject)
        if len(message.data) > 10_000:
            await jetstream.publish(subject, message.data[:-1] + bytes([message.data[-1] ^ 1]))
    hub = cluster.join(hub=True)
    assert "fails its checksum" in await hub.refuses("ams")
    assert hub.value("count(a)") == 0
    cluster.join(site)
    await hub.shows("count(a)", 5000)
    await until(lambda: not hub.site("ams").error)


async def test_a_second_site_of_one_name_waits_until_the_first_is_gone(cluster):
    first, hub = cluster.join(site="ams", late_after="3s"), cluster.join(hub=True)
    first.add("a", keys(0, 10))
    await hub.shows("count(a)", 10)
    second = cluster.join(site="ams")
    second.add("b", keys(0, 3))
    await until(lambda: "another daemon publishes as `ams`" in (second.node.status().broker.error or ""))
    first.add("a", keys(10, 20))
    await hub.shows("count(a) + count(b)", 20)
    await cluster.leave(first)
    # This is also a site that comes back without its data: hubs hold what it has now.
    await hub.shows("count(a) + count(b)", 3)


async def test_a_broker_that_lost_everything_is_filled_again(cluster, jetstream):
    site, first = cluster.join(site="ams"), cluster.join(hub=True)
    site.add("a", keys(0, 5000))
    await first.shows("count(a)", 5000)
    await jetstream.delete_stream(cluster.stream)
    await cluster.join(hub=True).shows("count(a)", 5000)


async def test_the_broker_takes_over_from_an_import_of_the_same_site(cluster):
    site = Member(nats=cluster.url, nats_stream=cluster.stream, site="ams", publish_every="50ms")
    hub = cluster.join(hub=True)
    site.add("a", keys(0, 10))
    file = await site.export()
    await hub.import_(file)
    site.add("a", keys(10, 15))
    cluster.join(site)
    await hub.shows("count(a)", 15)
    assert await hub.import_(file) == {"ams": "followed"}


async def test_a_password_and_tls_work_and_a_wrong_one_is_named(tmp_path):
    cert, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run([program("openssl"), *request.split(), *names], check=True, capture_output=True)
    config = f"""
        tls {{ cert_file: "{cert}", key_file: "{key}", ca_file: "{cert}", verify: true }}
        authorization {{ user: ann, password: sesame }}
    """
    with Brokers(program("nats-server"), config=config) as brokers:
        address = f"127.0.0.1:{brokers.ports[0]}"
        cluster = Cluster(f"tls://ann:sesame@{address}")
        files = {"nats_ca": str(cert), "nats_cert": str(cert), "nats_key": str(key)}
        try:
            cluster.join(site="ams", **files).add("a", ["x"])
            hub = cluster.join(hub=True, **files)
            await hub.shows("count(a)", 1)
            wrong = cluster.join(site="fra", nats=f"tls://ann:guess@{address}", **files)
            untrusting = cluster.join(site="nyc")
            for member, cause in (
                (wrong, "Authorization Violation"),
                (untrusting, "certificate verify failed"),
            ):
                await until(
                    lambda member=member, cause=cause: cause in (member.node.status().broker.error or "")
                )
            assert "sesame" not in repr([hub.node.status(), untrusting.node.status()])
        finally:
            await cluster.close()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"hub": True}, "--hub needs --nats"),
        ({"nats": "127.0.0.1:1"}, "--nats needs --site"),
        ({"site": "a.b"}, "letters, digits"),
        ({"nats": "http://ann:sesame@127.0.0.1:1", "site": "a"}, "must look like nats://"),
        ({"publish_every": "5s", "late_after": "5s"}, "must be longer"),
    ],
)
def test_bad_settings_are_named(flags, cause):
    with pytest.raises(SketchdError, match=cause) as raised:
        load_config(None, flags, {})
    assert "sesame" not in raised.value.message


def test_a_missing_extra_is_named_and_files_need_none(monkeypatch):
    for name in ("broker", "hub", "publisher"):
        monkeypatch.delitem(sys.modules, f"sketchd.cluster.{name}", raising=False)
    monkeypatch.setitem(sys.modules, "nats.errors", None)
    Member(site="ams")
    with pytest.raises(SketchdError, match=r"sketchd\[cluster\]"):
        Member(site="ams", nats="127.0.0.1:1")


async def test_a_creds_file_works(tmp_path):
    operator, system, account, user = (
        nkeys.from_seed(nkeys.encode_seed(os.urandom(32), kind))
        for kind in (nkeys.PREFIX_BYTE_OPERATOR, *[nkeys.PREFIX_BYTE_ACCOUNT] * 2, nkeys.PREFIX_BYTE_USER)
    )
    unlimited = dict.fromkeys(("subs", "data", "payload"), -1)
    limits = unlimited | {"conn": -1, "streams": -1, "consumer": -1, "disk_storage": -1}
    system_id, account_id = system.public_key.decode(), account.public_key.decode()
    config = f"""
        operator: "{_jwt(operator, operator, type="operator")}"
        system_account: {system_id}
        resolver: MEMORY
        resolver_preload {{
            {system_id}: "{_jwt(operator, system, type="account")}"
            {account_id}: "{_jwt(operator, account, type="account", limits=limits)}"
        }}
    """
    sections = {
        "NATS USER JWT": _jwt(account, user, type="user", **unlimited),
        "USER NKEY SEED": user.seed.decode(),
    }
    creds = tmp_path / "user.creds"
    creds.write_text(
        "".join(f"-----BEGIN {n}-----\n{text}\n------END {n}------\n" for n, text in sections.items())
    )
    with Brokers(program("nats-server"), config=config) as brokers:
        cluster = Cluster(brokers.url)
        try:
            cluster.join(site="ams", nats_credentials=str(creds)).add("a", ["x"])
            await cluster.join(hub=True, nats_credentials=str(creds)).shows("count(a)", 1)
        finally:
            await cluster.close()
    with pytest.raises(SketchdError, match="`nats_credentials`: cannot use"):
        Member(nats=brokers.url, hub=True, nats_credentials=str(tmp_path / "missing"))


def _jwt(issuer, subject, **claims):
    def spell(raw):
        return base64.urlsafe_b64encode(raw).rstrip(b"=").decode()

    body = {
        "iss": issuer.public_key.decode(),
        "sub": subject.public_key.decode(),
        "nats": claims | {"version": 2},
    }
    signed = ".".join(
        spell(json.dumps(one).encode()) for one in ({"typ": "JWT", "alg": "ed25519-nkey"}, body)
    )
    return f"{signed}.{spell(issuer.sign(signed.encode()))}"
