"""Silenced alerts change state and are logged, and no receiver hears that they fire."""

import subprocess

import pytest

from sketchd import Client, SketchdError
from sketchd.model.messages import SilenceOptions
from tests.alerting.test_receivers import hook, inbox, replay, settled  # noqa: F401
from tests.cli.commands import sketchd
from tests.daemons import Daemon, fetch, free_port, wait_until
from tests.outside import program


async def test_receivers_hear_only_of_what_outlasts_a_silence_or_came_before_it(inbox, replay):  # noqa: F811
    async def told():
        replay.daemon.notifier.review_silences()
        await settled(replay)
        return [(body["labels"]["host"], body["state"]) for body in inbox.bodies("chat")]

    replay.daemon.notifier.configure([hook(inbox, "chat")])
    replay.register("open", "count(s) by (dc, host) > 0")
    replay.at(0, ["s,dc=x,host=before k"])
    replay.at(1)
    replay.rules.silence("work", SilenceOptions(rule="op*", labels={"dc": "x"}, for_="1m"))
    replay.at(1, ["s,dc=x,host=brief k", "s,dc=x,host=lasting k", "s,dc=y,host=other k"])
    replay.at(10, ["s,dc=x,host=brief k -1", "s,dc=x,host=before k -1", "s,dc=x,host=lasting k"])
    replay.at(60)
    early = [("before", "firing"), ("other", "firing"), ("before", "resolved")]
    assert await told() == early
    silenced = [(event.labels["host"], event.state) for event in replay.events() if event.silenced]
    assert silenced == [("brief", "firing"), ("lasting", "firing"), ("brief", "resolved")]

    replay.at(61)
    assert await told() == [*early, ("lasting", "firing")]
    assert inbox.bodies("chat")[-1]["value"] == 2
    replay.at(62, ["s,dc=x,host=lasting k -2"])
    replay.at(63)
    assert await told() == [*early, ("lasting", "firing"), ("lasting", "resolved")]
    assert replay.rules.silences.by_name == {}


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"rule": "r"}, "`for`"),
        ({"rule": "r", "for": "soon"}, "`for`"),
        ({"rule": "r", "for": "0s"}, "longer than 0s"),
        ({"rule": "r", "for": "1h", "label": {}}, "did you mean `labels`"),
    ],
)
def test_a_bad_silence_is_refused_with_its_cause(daemon, body, cause):
    status, reply = daemon.request("PUT", "/v1/silences/bad", body)
    assert (status, reply["error"]["code"]) == (400, "bad_silence")
    assert cause in reply["error"]["message"]


@pytest.fixture
def alertmanager(tmp_path):
    config, address = tmp_path / "alertmanager.yml", f"127.0.0.1:{free_port()}"
    config.write_text("route: {receiver: nobody}\nreceivers: [{name: nobody}]")
    flags = [f"--config.file={config}", f"--storage.path={tmp_path}", f"--web.listen-address={address}"]
    command = [program("prometheus-alertmanager"), *flags, "--cluster.listen-address="]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        yield f"http://{address}"
        process.terminate()


def test_a_silence_keeps_an_alert_from_alertmanager_across_a_crash(tmp_path, alertmanager):
    def hosts():
        try:
            return sorted(alert["labels"]["host"] for alert in fetch(f"{alertmanager}/api/v2/alerts")[1])
        except OSError:
            return []

    config = f'[[receivers]]\nname = "am"\ntype = "alertmanager"\nurl = "{alertmanager}"\ndefault = true'
    with Daemon("--data-dir", tmp_path / "data", config=config) as daemon, Client(daemon.url) as client:
        client.register("up", "count(s) by (host) > 0", every="100ms")
        done = sketchd(daemon.url, "alert", "silence", "up", "--label", "host=a", "--for", "2h")
        assert done.stdout.endswith("under the name up,host=a.\n")
        client.send_lines(["s,host=a k", "s,host=b k"])
        assert wait_until(hosts) == ["b"]
        client.send_lines(["s,host=b k"])  # Its reply waits for a commit, which has the alerts too.
        daemon.kill()
        daemon.start()
        client.send_lines(["s,host=c k"])
        wait_until(lambda: "c" in hosts())
        assert hosts() == ["b", "c"]
        listed = sketchd(daemon.url, "alert", "list").stdout
        assert "2 firing, 1 firing (silenced)" in listed
        assert "up,host=a" in listed

        assert sketchd(daemon.url, "alert", "unsilence", "up,host=a").returncode == 0
        wait_until(lambda: hosts() == ["a", "b", "c"])
        assert len(client.events().events) == 3
        assert client.silences() == []
        with pytest.raises(SketchdError, match="there is no silence"):
            client.unsilence("up,host=a")
