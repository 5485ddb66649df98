"""Passwords and tokens, on a real broker."""

import json

import pytest

from sketchd.cluster import login
from sketchd.model.messages import SketchdError
from tests.brokers import Brokers
from tests.cluster.members import Cluster, Member
from tests.outside import program


def guarded(**secrets):
    return Brokers(program("nats-server"), config=f"authorization {json.dumps(secrets)}")


@pytest.mark.parametrize(
    ("secrets", "written"),
    [
        ({"user": "ann", "password": "12/sesame?#[@:"}, "ann:12/sesame?#[@:"),
        ({"user": "a:n", "password": "sesame/,%"}, "a%3An:sesame%2F%2C%25"),
        ({"user": "ann", "password": "sesame%2F"}, "ann:sesame%2F"),
        ({"token": "sesame/+="}, "sesame/+="),
    ],
)
async def test_a_password_may_hold_any_character(secrets, written, caplog):
    with guarded(**secrets) as brokers:
        address = f"127.0.0.1:{brokers.ports[0]}"
        async with Cluster(f"nats://{written}@{address}") as cluster:
            site, hub = cluster.join(site="ams"), cluster.join(hub=True)
            site.add("a", ["x"])
            await hub.shows("count(a)", 1)
            assert site.node.status().broker.servers == [address]
            assert "sesame" not in repr(site.node.status()) + caplog.text


async def test_each_server_gets_its_own_password():
    with guarded(user="ann", password="one") as first, guarded(user="bob", password="two") as second:
        urls = f"ann:one@127.0.0.1:{first.ports[0]},bob:two@127.0.0.1:{second.ports[0]}"
        first.kill(0)
        async with Cluster(urls) as cluster:
            cluster.join(site="ams").add("a", ["x"])
            await cluster.join(hub=True).shows("count(a)", 1)


async def test_tls_never_logs_in_to_a_server_without_it():
    with guarded(user="ann", password="sesame") as brokers:
        async with Cluster(f"tls://ann:sesame@127.0.0.1:{brokers.ports[0]}") as cluster:
            site = cluster.join(site="ams")
            await site.complains("secure connection not available")
            assert not site.node.status().broker.connected


def test_a_client_that_would_log_in_without_tls_is_refused(monkeypatch):
    monkeypatch.setattr(login, "version", lambda _: "2.9.0")
    with pytest.raises(SketchdError, match=r"nats-py 2\.9\.0 may send a password in clear"):
        Member(site="ams", nats="tls://127.0.0.1:1")


@pytest.mark.parametrize(
    ("urls", "cause"),
    [
        ("nats://ann:sesame,x@127.0.0.1:1", "as %2C"),
        ("nats://ann:1/sesame@127.0.0.1:1,nats://127.0.0.1:2", "must be the same in every URL"),
    ],
)
def test_a_password_that_cannot_be_read_is_named_and_not_repeated(urls, cause):
    with pytest.raises(ValueError, match=cause) as raised:
        Member(site="ams", nats=urls)
    assert "sesame" not in str(raised.value)
