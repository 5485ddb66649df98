"""What the streams hold, while nothing goes wrong."""

import asyncio
import random
import time

import psycopg

from sketchd.formats import pgoutput
from sketchd.model.durations import to_seconds
from tests.daemons import until
from tests.ingest.postgres.shops import CUSTOMERS, ROWS
from tests.storage.stores import crash

COPIED = 'table = "copied"\nstream = "copied"\nkey = "*"'
SAME_ROWS = """
    CREATE TABLE copied (LIKE orders INCLUDING ALL); ALTER TABLE copied REPLICA IDENTITY FULL;
    INSERT INTO copied TABLE orders
"""


async def test_it_copies_and_then_follows_each_kind_of_change(shop):
    async with shop.followed(CUSTOMERS, ROWS):
        await shop.reaches("count(customers)", 100)
        shop.sql("INSERT INTO orders VALUES (101, 77), (102, NULL)")
        shop.sql("UPDATE orders SET customer = 55 WHERE customer = 5")
        shop.sql("DELETE FROM orders WHERE customer < 2")
        await shop.reaches("count(customers)", 81)
        assert [shop.exact(f"frequency(customers, {key})") for key in (1, 5, 55, 77)] == [0, 0, 10, 1]
        assert (shop.exact("distinct(customers)"), shop.exact("distinct(rows)")) == (9, 82)
        assert shop.served.database.settings_of("rows").key_bytes == 63
        await until(lambda: shop.mirror.status().lag == 0)
        assert (shop.mirror.status().state, shop.answer("count(rows)").warnings) == ("following", [])


async def test_every_part_of_a_mapping_names_columns(shop):
    shop.sql("""
        ALTER TABLE orders ADD paid bool DEFAULT true, ADD price numeric(8, 2) DEFAULT 5,
            ADD code char(4) DEFAULT 'de';
        INSERT INTO orders VALUES (101, NULL, NULL, 1000, ''), (102, 1, 'eu', NULL, NULL);
    """)
    sold = """
        table = "public.orders"
        stream = "sold"
        key = ["customer", "code"]
        group = "note"
        labels = { area = "region" }
        fields = ["code"]
        weight = "total"
        where = { paid = true, price = [5, 6.5], code = ["de", "de    x"] }
    """
    async with shop.followed(sold, 'table = "orders"\nstream = "notes"\nkey = "note"'):
        await shop.reaches("count(sold)", 6050)
        shop.sql(
            "UPDATE orders SET paid = false WHERE id = 100; UPDATE orders SET region = 'us' WHERE id = 2"
        )
        await shop.reaches("count(sold)", 5950)
        by_area = {
            row.labels.get("area", ""): row.value for row in shop.answer("count(sold) by (area)").results
        }
        assert by_area == {"": 1000, "eu": 2448, "us": 2502}
        assert shop.exact(r'frequency(sold, "\\N|de")') == 1000
        assert shop.exact('count(sold{code="de"})') == 5950
        assert {row.key: row.value for row in shop.answer("spreaders(5, sold)").results} == {
            r"\N": 10,
            '""': 1,
        }
        assert shop.exact("count(notes)") == 1


async def test_the_copy_and_the_log_spell_every_value_alike(shop):
    shop.sql(rf"""
        ALTER DATABASE {shop.name} SET DateStyle = German;
        CREATE TABLE "Odd Things" ("a b" text, at timestamptz, f float8, b bytea, j jsonb, many int[],
            ip inet, span interval, cash money, code char(3), yes bool,
            twice float8 GENERATED ALWAYS AS (2 * f) STORED);
        ALTER TABLE "Odd Things" REPLICA IDENTITY FULL;
        INSERT INTO "Odd Things" SELECT text, now(), 0.1 + n / 3.0, '\x00ff', '{{"a": [1, "x"]}}',
            '{{1,NULL}}', '10.0.0.1', '1 day 2 seconds', 3.5, 'a', n > 2
        FROM unnest(ARRAY[U&'\FEFFmark', NULL, '', '"', E'a\r\nb', '\.', '\N', ' é|, '])
            WITH ORDINALITY AS one (text, n);
    """)
    mappings = [
        f'table = "Odd Things"\nstream = "{name}"\nkey = "{key}"'
        for name, key in (("all", "*"), ("texts", "a b"))
    ]
    async with shop.followed(*mappings):
        await shop.reaches("distinct(all)", 8)
        assert shop.exact("distinct(texts)") == 7
        shop.sql('DELETE FROM "Odd Things"')
        await shop.reaches("count(all)", 0)
        assert (shop.exact("selfjoin(all)"), shop.exact("selfjoin(texts)")) == (0, 0)


async def test_an_unchanged_toast_value_is_that_of_the_old_row(shop):
    shop.sql(f"UPDATE orders SET note = '{random.Random(0).randbytes(8000).hex()}' WHERE id = 7")
    shop.sql(SAME_ROWS)
    async with shop.followed(ROWS, COPIED):
        await shop.reaches("count(copied)", 100)
        shop.sql("UPDATE orders SET total = 0 WHERE id = 7")
        await shop.reaches("differing(rows, copied)", 2)
        named = [row.key.partition("#")[0] for row in shop.answer("changes(10, rows, copied)").results]
        assert named == ["7", "7"]
        shop.sql("UPDATE copied SET total = 0, note = note || '' WHERE id = 7")
        await shop.reaches("differing(rows, copied)", 0)


async def test_truncate_empties_its_streams_and_history_keeps_their_past(shop):
    async with shop.followed(CUSTOMERS):
        await shop.reaches("count(customers)", 100)
        before = time.time()
        shop.served.database.advance(shop.served.database.moment())
        shop.sql(
            "INSERT INTO orders VALUES (101, 1); TRUNCATE orders; INSERT INTO orders VALUES (1, 50), (2, 50)"
        )
        await shop.reaches("count(customers)", 2)
        assert (shop.exact("distinct(customers)"), shop.served.pipeline.accepted) == (1, 103)
        after = time.time()
        shop.sql("TRUNCATE orders")
        await shop.reaches("distinct(customers)", 0)
        assert not shop.answer("count(customers[5m])").results[0].exact
    async with shop.followed(CUSTOMERS):
        await shop.reaches("count(customers)", 0)
        assert [shop.answer("count(customers)", at=at).results[0].value for at in (before, after)] == [100, 2]


async def test_truncating_one_of_two_tables_leaves_what_the_other_gave(shop):
    shop.sql(SAME_ROWS)
    async with shop.followed(CUSTOMERS, CUSTOMERS.replace("orders", "copied")):
        await shop.reaches("count(customers)", 200)
        shop.sql("TRUNCATE copied")
        await shop.reaches("count(customers)", 100)


async def test_a_new_column_joins_whole_rows_and_costs_other_mappings_no_copy(shop):
    async with shop.followed(CUSTOMERS):
        await shop.reaches("count(customers)", 100)
        shop.sql("ALTER TABLE orders ADD a int DEFAULT 5, DROP note; DELETE FROM orders WHERE id = 1")
        await shop.reaches("count(customers)", 99)
        assert shop.served.pipeline.accepted == 101
    shop.sql(SAME_ROWS)
    async with shop.followed(ROWS, COPIED):
        await shop.reaches("count(rows)", 99)
        shop.sql("""
            ALTER TABLE orders ADD b int DEFAULT 5; ALTER TABLE copied ADD b int DEFAULT 5;
            UPDATE orders SET b = 6 WHERE id = 2; DELETE FROM orders WHERE id = 3
        """)
        await shop.reaches("differing(rows, copied)", 3)


async def test_values_that_an_altered_type_rewrote_are_copied_again(shop):
    async with shop.followed(CUSTOMERS):
        await shop.reaches("distinct(customers)", 10)
        shop.sql("ALTER TABLE orders ALTER customer TYPE int USING customer % 3")
        await shop.reaches("distinct(customers)", 3)


async def test_a_label_that_is_renamed_deep_in_a_type_is_copied_again(shop):
    shop.sql("""
        CREATE TYPE mood AS ENUM ('a'); CREATE DOMAIN kept AS mood; CREATE TYPE pair AS (moods kept[]);
        ALTER TABLE orders ALTER customer TYPE pair USING '({a})'
    """)
    async with shop.followed(CUSTOMERS):
        await shop.reaches('frequency(customers, "({a})")', 100)
        shop.sql("ALTER TYPE mood RENAME VALUE 'a' TO 'z'")
        await shop.reaches('frequency(customers, "({z})")', 100)
        shop.sql("ALTER TYPE pair ADD ATTRIBUTE more int")
        await shop.reaches('frequency(customers, "({z},)")', 100)


async def test_what_rewrites_no_value_costs_no_copy(shop):
    async with shop.followed(ROWS):
        await shop.reaches("count(rows)", 100)
        for left, statement in (
            (99, "ALTER TABLE orders ALTER note SET DEFAULT 'x'"),
            (98, "VACUUM FULL orders"),
        ):
            shop.sql(statement)
            shop.sql(f"DELETE FROM orders WHERE id > {left}")
            await shop.reaches("count(rows)", left)
        assert shop.served.pipeline.accepted == 102


async def test_partitions_count_as_their_table_as_they_come_and_go(shop):
    shop.sql("""
        CREATE TABLE parted (id int, customer int) PARTITION BY RANGE (id);
        CREATE TABLE low PARTITION OF parted FOR VALUES FROM (0) TO (50);
        CREATE TABLE high (customer int, id int);
        ALTER TABLE low REPLICA IDENTITY FULL; ALTER TABLE high REPLICA IDENTITY FULL;
        INSERT INTO parted VALUES (1, 1), (2, 1); INSERT INTO high VALUES (2, 60), (2, 61), (2, 62)
    """)
    async with shop.followed(CUSTOMERS.replace("orders", "parted")):
        await shop.reaches("count(customers)", 2)
        shop.sql("ALTER TABLE parted ATTACH PARTITION high FOR VALUES FROM (50) TO (99)")
        await shop.reaches("count(customers)", 5)
        shop.sql("UPDATE parted SET id = 70, customer = 2 WHERE id = 1")
        await shop.reaches("frequency(customers, 2)", 4)
        shop.sql("TRUNCATE high")
        await shop.reaches("count(customers)", 1)


async def test_no_query_and_no_tick_sees_half_of_a_transaction(shop):
    shop.sql(SAME_ROWS)
    async with shop.followed(ROWS, COPIED):
        await shop.reaches("count(copied)", 100)
        tick, seen = time.time() + 600, set()
        assert shop.answer("count(rows)", tick=tick).results[0].value == 100
        shop.sql(
            "; ".join(
                f"INSERT INTO {table} SELECT generate_series(101, 30100)" for table in ("orders", "copied")
            )
        )
        while (30100, 30100) not in seen:
            seen.add(tuple(shop.answer(f"count({stream})").results[0].value for stream in ("rows", "copied")))
            await asyncio.sleep(0)
        assert seen == {(100, 100), (30100, 30100)}
        assert shop.answer("count(rows) - count(copied)", tick=tick).results[0].value == 0


async def test_a_huge_transaction_comes_in_parts_that_count_once_across_a_crash(shop, monkeypatch):
    monkeypatch.setattr(pgoutput, "ORDINARY_BYTES", 1000)
    async with shop.followed(CUSTOMERS):
        await shop.reaches("count(customers)", 100)
        shop.sql("INSERT INTO orders SELECT generate_series(101, 60100), 1")
        while not shop.mirror.progress.part:
            await asyncio.sleep(0)
        part_way = shop.answer("count(customers)")
        shop.served.database.budget.started = shop.served.database.budget.full = True
        await shop.fails_with("max_memory")
        await crash(shop.served.store, shop.folder / "crashed")
    assert (part_way.results[0].exact, part_way.warnings) == (
        False,
        ["the source `shop` is behind its database"],
    )
    async with shop.followed(CUSTOMERS, data="crashed"):
        assert 0 < shop.mirror.progress.part < 60000
        await shop.reaches("count(customers)", 60100)


async def test_changes_made_while_the_daemon_was_down_keep_their_times(shop):
    async with shop.followed(CUSTOMERS):
        await shop.reaches("count(customers)", 100)
    shop.sql("DELETE FROM orders WHERE id <= 30")
    between = time.time() + 0.5
    await until(lambda: time.time() > between)
    async with shop.followed(CUSTOMERS):
        assert shop.exact("count(customers)") is None
        await shop.reaches("count(customers)", 70)
        assert shop.answer("count(customers)", at=between).results[0].value == 70
        assert to_seconds(shop.mirror.progress.time) < between


async def test_an_idle_table_lets_the_server_forget_its_log(shop):
    async with shop.followed(CUSTOMERS):
        await shop.reaches("count(customers)", 100)
        shop.server.run("postgres", f"CREATE TABLE other_{shop.name} AS SELECT generate_series(1, 10000)")
        ((written,),) = shop.sql("SELECT pg_current_wal_flush_lsn() - '0/0'")
        await until(lambda: shop.slots()[0][0] >= written)
        assert shop.mirror.progress.position >= shop.slots()[0][0]


async def test_nothing_is_confirmed_that_is_not_on_the_disk(shop, monkeypatch):
    async with shop.followed(CUSTOMERS):
        await shop.reaches("count(customers)", 100)
        shop.served.store.error, before = "the disk is full", shop.mirror.progress.position
        monkeypatch.setattr(shop.served.store, "_snapshot_due", lambda: False)
        shop.sql("DELETE FROM orders")
        await shop.reaches("count(customers)", 0)
        await until(lambda: shop.mirror.status().lag == 0)
        shop.sql("INSERT INTO orders VALUES (1, 1)")
        await shop.reaches("count(customers)", 1)
        await until(lambda: shop.mirror.status().lag == 0)
        assert shop.slots()[0][0] <= before
        shop.served.store.error = None
        await until(lambda: shop.slots()[0][0] > before)


async def test_alerts_hold_while_a_copy_runs(shop):
    rule = '[[standing]]\nname = "few"\nq = "count(customers) < 50"\nevery = "1s"'
    with psycopg.connect(shop.server.url(shop.name)) as holding:
        holding.execute("LOCK orders; DELETE FROM orders WHERE id > 60")
        async with shop.followed(CUSTOMERS, more=rule):

            def tick():
                database = shop.served.database
                shop.served.daemon.schedule.run_until(database.moment(), quiet_since=database.moment())
                return shop.served.rules.running["few"]

            assert "no whole copy" in await until(lambda: tick().cannot_tell())
            assert (shop.mirror.status().state, shop.served.rules.log.last) == ("copying", 0)
            holding.commit()
            await shop.reaches("count(customers)", 60)
            await until(lambda: not tick().cannot_tell())
            assert shop.served.rules.log.last == 0
            shop.sql("DELETE FROM orders WHERE id > 40")
            await until(lambda: tick().alerts())
