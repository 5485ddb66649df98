"""Brokers that limit what they store."""

import contextlib
import secrets

import nats
import pytest
from nats.js.api import DiscardPolicy
from nats.js.errors import APIError

from tests.brokers import Brokers
from tests.cluster.members import Cluster
from tests.daemons import until
from tests.outside import program

ROOM = 1 << 20
ACCOUNT = "accounts {{ A {{ jetstream {{ {} }}, users: [{{ user: a, password: b }}] }} }}\nno_auth_user: a"
LIMITS = {
    "bytes": {"max_bytes": ROOM},
    "messages": {"max_msgs": 60},
    "account": {"config": ACCOUNT.format(f"max_file: {ROOM}")},
    "server": {"store": f"max_file_store: {ROOM}"},
}


@contextlib.asynccontextmanager
async def limited(config="", store="", **limits):
    """With `limits`, the stream is one that an operator made."""
    with Brokers(program("nats-server"), config=config, store=store) as brokers:
        async with await nats.connect(brokers.url) as client, Cluster(brokers.url) as cluster:
            cluster.jetstream = client.jetstream()
            if limits:
                await cluster.jetstream.add_stream(
                    name=cluster.stream,
                    subjects=[f"{cluster.stream}.>"],
                    max_msgs_per_subject=1,
                    discard=DiscardPolicy.NEW,
                    allow_direct=True,
                    **limits,
                )
            yield cluster


def add_bulk(site, stream, tenths):
    """About so many tenths of the room, in tails that neither fold nor compress."""
    for number in range(4 * tenths):
        site.add(stream, [secrets.token_hex(48) for _ in range(512)], labels={"n": str(number)})
    return 4 * tenths * 512


@pytest.mark.parametrize("limit", LIMITS)
async def test_a_site_that_filled_the_broker_recovers_and_starves_no_other(limit):
    async with limited(**LIMITS[limit]) as cluster:
        site, hub = cluster.join(site="ams"), cluster.join(hub=True)
        site.add("a", ["x"])
        await hub.shows("count(a)", 1)
        add_bulk(site, "bulk", 20)
        await site.complains(f"the NATS stream `{cluster.stream}` is full")
        other = cluster.join(site="fra")
        await hub.shows("count(b)", add_bulk(other, "b", 1))
        site.engine.drop("bulk")
        site.add("a", ["y"])
        await hub.shows("count(a)", 2)
        await until(lambda: not site.node.status().broker.error)


async def test_a_full_stream_keeps_the_last_version_while_it_is_not_late():
    async with limited(max_bytes=ROOM) as cluster:
        site = cluster.join(site="ams", late_after="1h")
        total = add_bulk(site, "a", 2)
        await cluster.join(hub=True).shows("count(a)", total)
        add_bulk(site, "bulk", 20)
        await site.complains("is full")
        await cluster.join(hub=True).shows("count(a)", total)


async def test_a_version_that_leaves_no_room_for_the_next_gives_way():
    async with limited(max_bytes=ROOM) as cluster:
        site, hub = cluster.join(site="ams"), cluster.join(hub=True)
        await hub.shows("count(old)", add_bulk(site, "old", 7))
        site.engine.drop("old")
        total = add_bulk(site, "new", 7)
        await site.complains("is full")
        await hub.shows("count(old) + 2 * count(new)", 2 * total)


async def test_a_site_that_never_fits_is_late_on_a_new_hub_and_not_damaged():
    async with limited(max_bytes=ROOM) as cluster:
        site, hub = cluster.join(site="ams", late_after="200ms"), cluster.join(hub=True)
        site.add("a", ["x"])
        await hub.shows("count(a)", 1)
        add_bulk(site, "bulk", 20)
        await until(lambda: hub.node.hub._links["ams"].follower.root.index is None)
        new = cluster.join(hub=True)
        await until(lambda: (link := new.node.hub._links.get("ams")) and link.follower.root)
        assert "the site `ams` is late: its sketches have not all arrived yet" in new.warnings()
        assert hub.value("count(a)") == 1


async def test_a_site_starts_on_a_server_that_its_last_run_left_full():
    async with limited(**LIMITS["server"], max_bytes=-1) as cluster:
        for slot in range(2):
            await cluster.jetstream.publish(f"{cluster.stream}.ams.part.{slot}", bytes(ROOM * 2 // 3))
        with pytest.raises(APIError, match="insufficient resources"):
            await cluster.jetstream.publish(f"{cluster.stream}.ams.part.0", b"")
        cluster.join(site="ams").add("a", ["x"])
        await cluster.join(hub=True).shows("count(a)", 1)


async def test_a_stream_that_forbids_deleting_is_named():
    async with limited(max_bytes=ROOM, deny_delete=True) as cluster:
        site = cluster.join(site="ams")
        add_bulk(site, "bulk", 20)
        await site.complains("and deleting from it failed: the broker failed: message delete not permitted")


@pytest.mark.parametrize(
    ("limits", "granted"),
    [("max_file: 20MB", 16 << 20), ("max_file: 20MB, disk_max_stream_bytes: 5MB", 4 << 20)],
)
async def test_an_account_that_requires_max_bytes_gets_a_size_that_it_allows(limits, granted):
    async with limited(ACCOUNT.format(f"max_bytes_required: true, {limits}")) as cluster:
        cluster.join(site="ams").add("a", ["x"])
        await cluster.join(hub=True).shows("count(a)", 1)
        assert (await cluster.jetstream.stream_info(cluster.stream)).config.max_bytes == granted
