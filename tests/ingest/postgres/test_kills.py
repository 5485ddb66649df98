"""`pgbench` runs while a real daemon and its server are killed, and the answers are then SQL's."""

import contextlib
import random
import subprocess

from tests.daemons import Daemon, wait_until
from tests.postgresql import Postgres, postgres_program

KILLS = 10
MAPPINGS = {
    "accounts": ("pgbench_accounts", "*"),
    "copied": ("copied", "*"),
    "account_ids": ("pgbench_accounts", "aid"),
    "entries": ("pgbench_history", "aid"),
    "tellers": ("pgbench_history", "tid"),
}
# pgbench only inserts and updates. This deletes too, and brings the copy up to date for some accounts.
TIDYING = r"""
\set aid random(1, 100000)
BEGIN;
DELETE FROM pgbench_history WHERE ctid = (SELECT ctid FROM pgbench_history LIMIT 1 FOR UPDATE SKIP LOCKED);
UPDATE copied SET abalance = (SELECT abalance FROM pgbench_accounts WHERE aid = :aid) WHERE aid = :aid;
END;
"""
EXPECTED = {
    "count(accounts)": "SELECT count(*) FROM pgbench_accounts",
    "count(entries)": "SELECT count(*) FROM pgbench_history",
    "distinct(tellers)": "SELECT count(DISTINCT tid) FROM pgbench_history",
    "frequency(tellers, 3)": "SELECT count(*) FROM pgbench_history WHERE tid = 3",
    "differing(accounts, copied)": """
        SELECT 2 * count(*) FROM pgbench_accounts AS one JOIN copied USING (aid) WHERE one::text <> copied::text
    """,
}


@contextlib.contextmanager
def busy(server, database, script):
    command = [postgres_program("pgbench"), "-n", "-c2", "-T600", "-R200", "-btpcb-like@3", "-f", script]
    with subprocess.Popen([*command, server.url(database)], stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def test_every_change_counts_once(tmp_path):
    (script := tmp_path / "tidying.sql").write_text(TIDYING)
    print("seed", seed := random.randrange(1 << 32))
    draws = random.Random(seed)
    with Postgres() as server:
        url = server.url(database := server.new_database())
        subprocess.run([postgres_program("pgbench"), "-iq", url], check=True, capture_output=True)
        server.run(
            database,
            "CREATE TABLE copied AS TABLE pgbench_accounts; ALTER TABLE copied ADD PRIMARY KEY (aid)",
        )
        config = f'[[sources]]\nname = "bank"\ntype = "postgres"\nurl = "{url}"\n[[streams]]\nk = 65536\n'
        for stream, (table, key) in MAPPINGS.items():
            server.run(database, f"ALTER TABLE {table} REPLICA IDENTITY FULL")
            config += (
                f'[[mappings]]\nsource = "bank"\ntable = "{table}"\nstream = "{stream}"\nkey = "{key}"\n'
            )

        def take_some_more():
            enough = daemon.status()["updates"]["accepted"] + draws.randrange(1, 500)
            wait_until(lambda: daemon.status()["updates"]["accepted"] >= enough, "changes to arrive", 120)

        def is_settled():
            ((flushed,),) = server.run(database, "SELECT pg_current_wal_flush_lsn()::text")
            confirmed = f"SELECT 1 FROM pg_replication_slots WHERE confirmed_flush_lsn >= '{flushed}'"
            others = "SELECT 1 FROM pg_stat_activity WHERE application_name = 'pgbench'"
            return not server.run(database, others) and server.run(database, confirmed)

        with Daemon(config=config, persist=True) as daemon:
            for _ in range(KILLS):
                with busy(server, database, script):
                    take_some_more()
                    daemon.kill()
                    assert "Traceback" not in daemon.log
                    daemon.start()
                    take_some_more()
                    server.kill()
                server.start()
            wait_until(is_settled, "the last change to be stored", 120)
            wait_until(lambda: daemon.status()["sources"][0]["lag"] == 0, "the source to be idle")

            for query, statement in EXPECTED.items():
                ((expected,),), (row,) = server.run(database, statement), daemon.query(query)["results"]
                assert (query, row["value"], row["exact"]) == (query, expected, True)
                assert expected > 0
            ((joined,),) = server.run(
                database, "SELECT count(*) FROM pgbench_history JOIN pgbench_accounts USING (aid)"
            )
            (row,) = daemon.get("/v1/query?q=join(entries,account_ids)&confidence=0.9999")["results"]
            assert row["low"] <= joined <= row["high"]
            assert "copied again" not in daemon.log
