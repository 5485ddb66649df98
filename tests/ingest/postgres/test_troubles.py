"""What goes wrong, what the source then says, and that its remedy works."""

import asyncio
import re
import shutil
import subprocess

import msgspec
import psycopg
import pytest

from sketchd.api.operations.requests import Named
from sketchd.api.operations.sources import recopy
from sketchd.app.config import load_config
from sketchd.app.daemon import Daemon
from sketchd.db.budget import REFUSE_ABOVE
from sketchd.ingest.sources.postgres.connections import Replication
from sketchd.model.messages import SketchdError
from tests.daemons import until
from tests.ingest.postgres.shops import CUSTOMERS, ROWS, Shop
from tests.postgresql import Postgres
from tests.storage.stores import crash


def follow(advice, shop):
    for statement in re.search(r"run `(.*?);`", advice)[1].split("; "):
        shop.sql(statement)


async def test_a_new_server_and_role_are_set_up_by_running_what_it_says(tmp_path):
    with Postgres(wal_level="replica") as server:
        shop = Shop(server, tmp_path)
        shop.sql("CREATE ROLE reader LOGIN; ALTER TABLE orders REPLICA IDENTITY DEFAULT")
        shop.sql("CREATE SCHEMA sales; ALTER TABLE orders SET SCHEMA sales")
        shop.sql("ALTER TABLE sales.orders ENABLE ROW LEVEL SECURITY")
        async with shop.followed(CUSTOMERS.replace("orders", "sales.orders"), user="reader"):
            follow(await shop.fails_with("GRANT USAGE ON SCHEMA sales TO reader;"), shop)
            advice = await shop.fails_with("wal_level = logical;`, then restart")
            assert re.findall(r"REPLICATION|GRANT SELECT|IDENTITY FULL", advice) == [
                "REPLICATION",
                "GRANT SELECT",
                "IDENTITY FULL",
            ]
            follow(advice, shop)
            del server.settings["wal_level"]
            server.stop()
            server.start()
            follow(
                await shop.fails_with(f'CREATE PUBLICATION "{shop.name}" FOR TABLE ONLY sales.orders;'), shop
            )
            await shop.reaches("count(customers)", 100)

            shop.sql("DELETE FROM sales.orders WHERE id = 1")
            await asyncio.to_thread(server.stop)  # It waits to hear that all it sent is stored.
            await shop.fails_with("onnection")
            assert shop.exact("count(customers)") is None
            server.start()
            shop.sql("DELETE FROM sales.orders WHERE id = 2")
            await shop.reaches("count(customers)", 98)
            assert shop.served.pipeline.accepted == 102


@pytest.mark.parametrize(
    ("table", "key", "said"),
    [
        ("order", "id", "has no table `order`"),
        ("orders", "costumer", "unknown column `costumer`; did you mean `customer`?"),
        ("orders", "twice", "generated column"),
        ("seen", "id", "seen is a view"),
    ],
)
async def test_a_mapping_that_cannot_work_is_named(shop, table, key, said):
    shop.sql("ALTER TABLE orders ADD twice int GENERATED ALWAYS AS (2 * id) STORED")
    shop.sql("CREATE VIEW seen AS TABLE orders")
    async with shop.followed(f'table = "{table}"\nstream = "s"\nkey = "{key}"'):
        await shop.fails_with(said)
    assert shop.slots() == []


@pytest.mark.parametrize(
    ("meanwhile", "mapping", "said"),
    [
        ("SELECT pg_drop_replication_slot(current_database())", CUSTOMERS, "is gone"),
        ("ALTER TABLE orders DROP note", ROWS, "`note` of orders was dropped"),
        (
            "ALTER TABLE orders REPLICA IDENTITY DEFAULT; UPDATE orders SET total = 0;"
            "ALTER TABLE orders REPLICA IDENTITY FULL",
            CUSTOMERS,
            "without its old row",
        ),
        (
            "SELECT pg_replication_slot_advance(current_database(), pg_current_wal_lsn())",
            CUSTOMERS,
            "not where it was left",
        ),
    ],
)
async def test_what_would_miscount_stops_it_until_it_is_told_to_copy_again(shop, meanwhile, mapping, said):
    count = f"count({'rows' if mapping == ROWS else 'customers'})"
    async with shop.followed(mapping):
        await shop.reaches(count, 100)
    await until(lambda: not shop.sql("SELECT 1 FROM pg_replication_slots WHERE active"))
    shop.sql("DELETE FROM orders WHERE id <= 10")
    shop.sql(meanwhile)
    async with shop.followed(mapping):
        assert "sketchd recopy shop" in await shop.fails_with(said)
        await until(lambda: bool(shop.slots()) == ("advance" in meanwhile))
    async with shop.followed(mapping):
        await shop.fails_with(said)
        stale = shop.answer(count)
        assert (stale.results[0].value, stale.results[0].exact, len(stale.warnings)) == (100, False, 1)
        assert recopy(shop.served, Named(name="shop")).state == "copying"
        await shop.reaches(count, 90)


async def test_a_column_that_is_dropped_while_it_follows_stops_it_until_the_mapping_changes(shop):
    async with shop.followed(CUSTOMERS):
        await shop.reaches("count(customers)", 100)
        shop.sql("ALTER TABLE orders DROP customer; DELETE FROM orders WHERE id = 1")
        await shop.fails_with("`customer` of orders was dropped")
    async with shop.followed(CUSTOMERS.replace('"customer"', '"region"')):
        await shop.reaches("count(customers)", 99)
        assert shop.exact("distinct(customers)") == 2


async def test_a_copy_that_was_interrupted_starts_clean(shop):
    shop.sql("INSERT INTO orders SELECT generate_series(101, 50000), 1")
    async with shop.followed(CUSTOMERS):
        while not shop.served.pipeline.accepted:
            await asyncio.sleep(0)
        shop.served.database.budget.started = shop.served.database.budget.full = True
        await shop.fails_with("max_memory")
        await crash(shop.served.store, shop.folder / "crashed")
    shop.sql("DELETE FROM orders WHERE id <= 10")
    async with shop.followed(CUSTOMERS, data="crashed"):
        assert 0 < shop.answer("count(customers)").results[0].value < 50000
        await shop.reaches("count(customers)", 49990)


async def test_a_stream_that_is_dropped_or_a_publication_is_made_again(shop):
    async with shop.followed(CUSTOMERS):
        await shop.reaches("count(customers)", 100)
        shop.served.database.drop("customers")
        shop.sql("DELETE FROM orders WHERE id = 1")
        await shop.reaches("count(customers)", 99)
        shop.sql(f"ALTER PUBLICATION {shop.name} DROP TABLE orders; DELETE FROM orders WHERE id = 2")
        await shop.reaches("count(customers)", 98)


async def test_a_refused_series_stops_it_and_a_bad_weight_costs_only_its_row(shop):
    shop.sql("ALTER TABLE orders ALTER total TYPE numeric; UPDATE orders SET total = 1.5 WHERE id = 100")
    limited = '[[streams]]\nmatch = "customers"\nmax_series = 2'
    async with shop.followed(CUSTOMERS + '\nweight = "total"\nlabels = { region = "region" }', more=limited):
        await shop.reaches("count(customers)", 4950)
        assert shop.served.pipeline.rejected_by_reason == {"bad_delta": 1}
        assert "must be a whole number" in shop.answer("count(customers)").warnings[0]
        shop.sql("UPDATE orders SET region = 'asia' WHERE id = 1")
        await shop.fails_with("`max_series` of `customers` is 2")


async def test_a_table_that_is_rewritten_as_the_copy_begins_is_not_taken_for_empty(shop, monkeypatch):
    hold, pending = Replication.hold, ["ALTER TABLE orders ALTER total TYPE bigint"]

    async def hold_too_late(*arguments):
        if pending:
            shop.sql(pending.pop())
        is_held = await hold(*arguments)
        with pytest.raises(psycopg.errors.LockNotAvailable):
            shop.sql("BEGIN; LOCK orders NOWAIT")
        return is_held

    monkeypatch.setattr(Replication, "hold", hold_too_late)
    async with shop.followed(CUSTOMERS):
        await shop.reaches("count(customers)", 100)


async def test_a_server_that_was_restored_is_noticed_even_once_its_log_is_longer(tmp_path):
    with Postgres() as server:
        shop = Shop(server, tmp_path)
        async with shop.followed(CUSTOMERS):
            await shop.reaches("count(customers)", 100)
        server.stop()
        subprocess.run(["cp", "-a", "data", "saved"], cwd=server.folder, check=True)
        server.start()
        shop.sql("DELETE FROM orders WHERE id = 1")
        async with shop.followed(CUSTOMERS):
            await shop.reaches("count(customers)", 99)
        server.stop()
        shutil.rmtree(server.folder / "data")
        (server.folder / "saved").rename(server.folder / "data")
        server.start()
        shop.sql("CREATE TABLE other AS SELECT generate_series(1, 10000)")
        async with shop.followed(CUSTOMERS):
            await shop.fails_with("restored from a backup")


async def test_a_publication_that_could_change_unseen_is_made_again(shop):
    shop.sql(f"CREATE PUBLICATION {shop.name} FOR TABLES IN SCHEMA public; CREATE TABLE other ()")
    async with shop.followed(CUSTOMERS):
        await shop.reaches("count(customers)", 100)
        shop.sql(f"ALTER PUBLICATION {shop.name} SET TABLE other; DELETE FROM orders WHERE id = 1")
        await shop.reaches("count(customers)", 99)


async def test_a_batch_that_crosses_the_memory_limit_is_taken_whole_and_the_next_waits(shop, monkeypatch):
    async with shop.followed(CUSTOMERS + '\nlabels = { id = "id" }'):
        await shop.reaches("count(customers)", 100)
        budget = shop.served.database.budget
        monkeypatch.setattr(budget, "look", lambda: None)
        budget.start(0)
        budget.limit = int((budget.used + 10_000) / REFUSE_ABOVE)
        shop.sql("INSERT INTO orders SELECT generate_series(101, 1100), 1")
        await shop.reaches("count(customers)", 1100)
        shop.sql("INSERT INTO orders VALUES (0, 1)")
        await shop.fails_with("waits for room")
        budget.limit *= 2
        await shop.reaches("count(customers)", 1101)


async def test_a_stream_whose_mapping_is_removed_says_so(shop):
    async with shop.followed(CUSTOMERS, ROWS):
        await shop.reaches("count(rows)", 100)
    for _ in range(2):
        async with shop.followed(CUSTOMERS):
            await shop.reaches("count(customers)", 100)
            assert "no longer follows its table" in shop.answer("count(rows)").warnings[0]


SOURCE = '[[sources]]\nname = "shop"\ntype = "postgres"\n'
MAPPING = f'[[mappings]]\nsource = "shop"\n{CUSTOMERS}\n'


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (SOURCE, 'no [[mappings]] entry has source = "shop"'),
        (MAPPING, "entry 1: unknown source `shop`"),
        (SOURCE + MAPPING.replace('source = "shop"\n', ""), "`source` is missing"),
        (SOURCE.replace("postgres", "mysql") + MAPPING, "must be postgres"),
        (SOURCE + MAPPING + "weight = 2", "a column or 1"),
        (SOURCE + MAPPING + "where = { a = [] }", "empty list"),
        (SOURCE + MAPPING + (SOURCE + MAPPING).replace("shop", "other"), "fed by the source `shop` too"),
        (
            SOURCE + MAPPING + (SOURCE + MAPPING).replace("shop", "Shop").replace("customers", "c"),
            "slot sketchd_shop too",
        ),
        ('clock = "event"\n' + SOURCE + MAPPING, "event clock"),
        (SOURCE + 'url = "postgres:/a:secret@b"\n' + MAPPING, "not one that libpq can read"),
    ],
)
def test_a_bad_config_is_refused_by_name(tmp_path, text, said):
    (path := tmp_path / "sketchd.toml").write_text(text)
    with pytest.raises(SketchdError) as refused:
        Daemon(load_config(path, {}, {}))
    assert said in refused.value.message
    assert "secret" not in refused.value.message


def test_the_mappings_of_tables_leave_those_of_flows_alone(tmp_path):
    (path := tmp_path / "sketchd.toml").write_text(SOURCE + MAPPING)
    assert [mapping.stream for mapping in load_config(path, {}, {}).mappings] == ["src", "dst"]


def test_a_place_that_format_2_stored_is_restored(tmp_path):
    (path := tmp_path / "sketchd.toml").write_text(SOURCE + MAPPING)
    source = Daemon(load_config(path, {"persist": False}, {})).sources[-1]
    copy = b"""{"columns": {"orders": ["customer"]}, "shape": "ab", "marks": ["c", "d"],
        "stopped": "why", "mappings": [
        {"source": "shop", "table": "orders", "stream": "customers", "key": ["customer"], "group": [],
         "labels": {}, "fields": {}, "where": {}, "weight": null}]}"""
    stored = {"copy shop": copy, "progress shop": b'{"position": 7, "part": 2, "commit": [6, 4], "time": 5}'}
    (checkpoint := source.checkpoints()["sources"]).restore(stored)
    assert {key: msgspec.json.decode(value) for key, value in stored.items()} == {
        key: msgspec.json.decode(msgspec.json.encode(value)) for key, value in checkpoint.changes()
    }
