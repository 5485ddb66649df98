"""`send --format debezium`, through a running daemon."""

import json
import random
from collections import Counter

import pyarrow as pa
import pytest

from sketchd.formats.row_keys import whole_rows
from sketchd.model.messages import SketchdError
from tests.cli.commands import counts, sent_here
from tests.daemons import Daemon

UNAVAILABLE = "__debezium_unavailable_value"
ANN, BOB = {"id": 1, "who": "ann", "note": "a"}, {"id": 2, "who": "bob", "note": "b"}


def event(op, before=None, after=None, table="orders"):
    source = {"connector": "postgresql", "db": "shop", "schema": "public", "table": table}
    return {"before": before, "after": after, "source": source, "op": op, "ts_ms": 1_700_000_000_000}


def with_schema(payload):
    return {"schema": payload and {"type": "struct", "fields": [{"field": "before"}]}, "payload": payload}


SPELLINGS = {
    "bare": json.dumps,
    "indented": lambda one: json.dumps(one, indent=2),
    "schema": lambda one: json.dumps(with_schema(one)),
    "kcat": lambda one: json.dumps({"topic": "t", "payload": one and json.dumps(with_schema(one))}),
}


@pytest.fixture(scope="module")
def daemon():
    with Daemon(config='[[streams]]\nmatch = "rows*"\nk = 512') as running:
        yield running


@pytest.fixture
def send(daemon, tmp_path):
    def send(events, flags, spell=json.dumps):
        (tmp_path / "events").write_text("".join(f"{spell(one)}\n" for one in events))
        return sent_here(daemon.url, tmp_path / "events", "--format", "debezium", *flags.split())

    return send


def settings(daemon, stream):
    return next(one["settings"] for one in daemon.get("/v1/streams")["streams"] if one["name"] == stream)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_streams_hold_what_the_table_does(daemon, send, spelling):
    rng, table, events = random.Random(1), {}, []
    for _ in range(400):
        key = rng.randrange(30)
        row = {"id": key, "who": rng.choice(["ann", "bob", "c|y", None]), "n": rng.choice([0, 1, 7, None])}
        if key in table and rng.random() < 0.3:
            events += [event("d", table.pop(key)), None]
        else:
            events.append(event("u" if key in table else rng.choice("cr"), table.get(key), row))
            table[key] = row
    flags = f"--stream who_{spelling} --key who --delta n --stream rows_{spelling} --key id,*"
    assert "tombstones" in send(events, flags, SPELLINGS[spelling])["warnings"][0]

    sums = Counter()
    for row in table.values():
        sums[row["who"]] += row["n"] or 0
    del sums[None]
    assert counts(daemon, f"who_{spelling}") == sums
    columns = {
        name: pa.array([row[name] for row in table.values()]).cast(pa.string()) for name in ("id", "who", "n")
    }
    assert counts(daemon, f"rows_{spelling}") == dict.fromkeys(whole_rows(columns, ["id"]).to_pylist(), 1)


def test_a_stream_of_whole_rows_has_room_for_them_and_follows_the_config(daemon, send):
    send([event("c", after=ANN)], "--stream rows_new --key * --field who")
    given = settings(daemon, "rows_new")
    assert (given["key_bytes"], given["k"], given["fields"]) == (63, 512, ["who"])
    assert len(daemon.query("count(rows_new) by (sketchd_setup)")["results"]) == 1


def test_only_a_null_key_of_one_column_leaves_a_row_out(daemon, send):
    events = [event("c", after={"id": 1, "a": a, "b": a}) for a in (None, "")]
    assert send(events, "--stream one --key a --stream two --key a,b")["reasons"] == {"empty_key": 1}
    assert (counts(daemon, "one"), counts(daemon, "two")) == ({'""': 1}, {r"\N|\N": 1, "|": 1})


@pytest.mark.parametrize(
    ("name", "faulty"),
    [
        ("absent", event("u", None, ANN | {"who": "cy"})),
        ("partial", event("d", {"id": 1})),
        ("nulls", event("d", {"id": 1, "who": None, "note": None})),
        ("zeros", event("d", {"id": 1, "who": "", "note": ""})),
        ("toast", event("u", ANN | {"who": UNAVAILABLE}, ANN | {"who": UNAVAILABLE})),
    ],
)
def test_a_change_without_its_old_row_stops_with_the_remedy(daemon, send, name, faulty):
    with pytest.raises(SketchdError, match=r"line 2: .*ALTER TABLE public\.orders REPLICA IDENTITY FULL"):
        send([event("c", after=ANN), faulty, event("c", after=BOB)], f"--stream stop_{name} --key who")
    assert counts(daemon, f"stop_{name}") == {"ann": 1}


def test_trust_before_takes_a_row_of_nulls_as_it_is(daemon, send):
    bare = {"id": 1, "who": None}
    send([event("c", after=bare)], "--stream trusted --key *")
    send([event("d", bare)], "--stream trusted --key * --trust-before")
    assert daemon.value("count(trusted)") == 0


def test_an_unchanged_large_value_comes_from_the_old_row(daemon, send):
    changed = ANN | {"who": "cy"}
    events = [event("c", after=ANN), event("u", ANN, changed | {"note": UNAVAILABLE}), event("d", changed)]
    send([*events, event("c", after=BOB)], "--stream notes --key note --stream rows_toast --key *")
    assert (counts(daemon, "notes"), daemon.value("distinct(rows_toast)")) == ({"b": 1}, 1)


def test_truncate_empties_the_streams_of_its_table_alone(daemon, send):
    flags = "--stream rows_cut --table orders --key who,* --stream kept --table public.users --key who"
    send([event("c", after=ANN), event("c", after=ANN, table="users")], flags)
    before = settings(daemon, "rows_cut")
    summary = send([event("c", after=ANN), event("t"), event("c", after=BOB), event("t", table="x")], flags)
    assert [key.partition("#")[0] for key in counts(daemon, "rows_cut")] == ["bob"]
    assert (counts(daemon, "kept"), settings(daemon, "rows_cut")) == ({"ann": 1}, before)
    assert "rows_cut was emptied" in summary["warnings"][0]
    assert "changes to shop.public.x (1)" in summary["warnings"][1]


def test_truncate_stops_where_a_stream_holds_two_tables(daemon, send):
    events = [event("c", after=ANN, table="a1"), event("c", after=BOB, table="a2"), event("t", table="a1")]
    with pytest.raises(SketchdError, match=r"line 3: .*other tables too"):
        send(events, "--stream both --table a* --key who")
    assert counts(daemon, "both") == {"ann": 1, "bob": 1}


def test_two_tables_are_not_mixed_unasked(daemon, send):
    with pytest.raises(SketchdError, match="give each --stream its --table"):
        send([event("c", after=ANN), event("c", after=BOB, table="users")], "--stream mixed --key who")
    assert counts(daemon, "mixed") == {}


def test_what_is_no_change_is_counted_by_its_kind(send):
    others = [{"status": "BEGIN", "id": "5"}, {"ts_ms": 1}, {"ddl": "DROP"}, {"id": 3, "who": "flat"}]
    summary = send([event("c", after=ANN), *others], "--stream others --key who")
    assert (summary["accepted"], summary["reasons"]) == (1, {"bad_row": 1})
    assert summary["warnings"][0].endswith("transaction markers (1), heartbeats (1), schema changes (1)")
