"""Each way of sending declares fields on a new stream, and on no other."""

import json
import re
import shlex

import pytest
from websockets.sync.client import connect

from sketchd import Client, Engine, SketchdError
from tests.cli.commands import sent, sketchd
from tests.cli.test_send import log_line

SEVENTEEN = [f"f{number}" for number in range(17)]


def declared(daemon):
    return {stream["name"]: stream["settings"]["fields"] for stream in daemon.get("/v1/streams")["streams"]}


@pytest.fixture(params=["library", "client"])
def door(request, daemon):
    """A way to add, and one to list each stream's fields."""
    with Client(daemon.url) as client:
        owner = Engine() if request.param == "library" else client
        add = client.send if owner is client else owner.add
        yield add, lambda: {stream.name: stream.settings["fields"] for stream in owner.streams()}


def test_a_call_declares_fields_only_on_the_stream_that_it_creates(door):
    add, fields = door
    assert add("fields_call", ["a", "b"], fields={"path": ["/", None], "status": 200}).accepted == 2
    assert add("fields_call", "c", fields={"status": 404}).accepted == 1
    (reject,) = add("fields_call", "d", fields={"path": "a b", "country": None}).errors
    assert (reject.code, reject.text) == ("bad_field", 'fields_call d path="a b" country=')
    assert "does not declare the field `country`" in reject.reason
    assert fields()["fields_call"] == ["path", "status"]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"t": 1}, "cannot be called `t`"),
        ({"a,b": 1}, "cannot be called 'a,b'"),
        ({"n" * 33: 1}, "1 to 32 bytes"),
        (dict.fromkeys(SEVENTEEN, 1), "`f16` is one more"),
        (["path"], "must map names"),
        ({7: 1}, "must map names"),
        ({"path": ["/"]}, "`fields['path']` has 1 values for 2 keys"),
    ],
)
def test_bad_fields_are_refused_and_nothing_is_added(door, given, cause):
    add, fields = door
    with pytest.raises(SketchdError, match=re.escape(cause)) as refusal:
        add("fields_refused", ["a", "b"], fields=given)
    assert refusal.value.code == "bad_argument"
    assert "fields_refused" not in fields()


def test_a_post_declares_its_parameter(daemon):
    daemon.send(["fields_old k"])
    taken = b'{"stream": "fields_post", "key": 1, "fields": {"t": 2}}'
    body = b"fields_post k a=1\nfields_old k a=1\n%b\nfields_last k b=1" % taken
    status, receipt = daemon.request("POST", "/v1/updates?fields=a,b&fields=c", body)
    assert (status, [error["line"] for error in receipt["errors"]]) == (422, [2, 3])
    assert json.loads(receipt["errors"][1]["text"])["fields"] == {"t": "2"}
    fields = declared(daemon)
    assert [fields[f"fields_{name}"] for name in ("post", "last", "old")] == [list("abc"), list("abc"), []]


@pytest.mark.parametrize(
    ("names", "cause"), [("a,p", "`p`"), ("a,a", "twice"), (",".join(SEVENTEEN), "`f16`")]
)
def test_a_post_with_bad_names_applies_nothing(daemon, names, cause):
    status, reply = daemon.request("POST", f"/v1/updates?fields={names}", b"fields_never k")
    assert (status, reply["error"]["code"]) == (400, "bad_request")
    assert cause in reply["error"]["message"]
    assert "fields_never" not in declared(daemon)


def test_the_hint_for_a_stream_that_does_not_exist_is_how_to_create_it(daemon):
    (reject,) = daemon.request("POST", "/v1/updates", b"fields_absent k a=1")[1]["errors"]
    assert "`[[streams]]`" in reject["reason"]
    assert "streams set" not in reject["reason"]


def test_the_websocket_declares(daemon):
    with connect(daemon.ws_url, proxy=None) as peer:
        peer.send(json.dumps({"op": "update", "lines": "fields_ws k a=1", "fields": ["a"]}))
        assert json.loads(peer.recv(timeout=30))["accepted"] == 1
    assert declared(daemon)["fields_ws"] == ["a"]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("csv", "client,Path,status\na,/,200\n"),
        ("tsv", "client\tpath\tstatus\na\t/\t200\n"),
        ("json", '{"client": "a", "path": "/", "status": 200}\n'),
        ("log", log_line("a")),
    ],
)
def test_send_fills_and_declares_fields(daemon, name, text):
    flags = ["--key", "client", "--field", "path", "--field", "code=status"]
    assert sent(daemon.url, "-", "--stream", f"fields_{name}", *flags, stdin=text.encode())["accepted"] == 1
    assert declared(daemon)[f"fields_{name}"] == ["path", "code"]

    # A reject shows the values, and its hint is a command that mends it.
    stream = f"fields_late_{name}"
    daemon.request("POST", "/v1/updates?fields=paths", f"{stream} k".encode())
    done = sketchd(daemon.url, "send", "-", "--stream", stream, *flags, "--json", stdin=text.encode())
    (reject,) = json.loads(done.stdout)["errors"]
    assert reject["text"] == f"{stream} a path=/ code=200"
    assert sketchd(daemon.url, *shlex.split(re.search("`sketchd (.*)`", reject["reason"])[1])).returncode == 0
    assert sent(daemon.url, "-", "--stream", stream, *flags, stdin=text.encode())["accepted"] == 1
    assert declared(daemon)[stream] == ["paths", "path", "code"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--field", "User Agent"], "NAME=COLUMN"),
        (["--field", "2"], "--field NAME=2"),
        (["--field", "t"], "cannot be called `t`"),
        (["--field", "k", "--field", "k=t"], "'k' twice"),
        (["--field", "nope"], "no column 'nope'"),
        ([f"--field={name}=k" for name in SEVENTEEN], "`f16` is one more"),
        (["--field", "k", "--format", "lines"], "do not apply"),
    ],
)
def test_send_refuses_a_bad_field_before_it_sends(daemon, flags, cause):
    table = b"k,User Agent,t\na,b,1\n"
    done = sketchd(daemon.url, "send", "-", "--stream", "fields_unsent", "--key", "k", *flags, stdin=table)
    assert done.returncode
    assert cause in done.stderr
    assert "fields_unsent" not in declared(daemon)
