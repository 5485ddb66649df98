"""Changes of a PostgreSQL table a second, beside `pg_recvlogical` writing them to /dev/null.

Both read the same stretch of the log through `pgoutput`, from slots of their own. It has a million changes in
transactions of 100: half inserts, a quarter updates and a quarter deletions. sketchd stores what it reads, and has
two mappings, of which one is the whole row. It stands still while the log is written, and its clock stops when
`count` has the last change.
"""

import signal
import subprocess
import time

from benchmarks.harness import Report, check
from benchmarks.servers import Daemon
from tests.daemons import wait_until
from tests.postgresql import Postgres, postgres_program

CHANGES = 1_000_000
TABLE = """
    CREATE TABLE orders (id bigint PRIMARY KEY, customer int, region text, total numeric(10, 2), placed timestamptz);
    ALTER TABLE orders REPLICA IDENTITY FULL
"""
WORK = f"""DO $$ DECLARE first bigint := coalesce((SELECT max(id) FROM orders), 0) + 1; BEGIN
    FOR at IN first .. first + {CHANGES // 2 - 1} BY 50 LOOP
        INSERT INTO orders SELECT id, random() * 1e5, 'region-' || id % 8, random() * 500, now()
            FROM generate_series(at, at + 49) AS id;
        DELETE FROM orders WHERE id BETWEEN at AND at + 24;
        UPDATE orders SET total = total + 1 WHERE id BETWEEN at + 25 AND at + 49;
        COMMIT;
    END LOOP;
END $$"""
CONFIG = """
sources = [{{ name = "shop", type = "postgres", url = "{url}" }}]
mappings = [
    {{ source = "shop", table = "orders", stream = "customers", key = "customer", labels = {{ region = "region" }} }},
    {{ source = "shop", table = "orders", stream = "rows", key = "*" }},
]
"""


def run(report: Report) -> None:
    rates: dict[str, list[float]] = {"sketchd": [], "pg_recvlogical": []}
    with Postgres(autovacuum="off", max_wal_size="4GB", enable_seqscan="off", wal_sender_timeout=0) as server:
        url = server.url("postgres")
        server.run("postgres", TABLE)
        with Daemon(config=CONFIG.format(url=url), persist=True) as daemon:
            wait_until(lambda: daemon.status()["sources"][0]["state"] == "following", "the copy")
            for number in range(1, report.rounds + 2):
                ours, theirs = _round(server, daemon, number * CHANGES // 4)
                rates["sketchd"] += [ours] * (number > 1)
                rates["pg_recvlogical"] += [theirs] * (number > 1)
    for name, samples in rates.items():
        report.figure(name, [rate / 1e3 for rate in samples], "k changes/s")
    report.ratio("sketchd / pg_recvlogical", *rates.values(), at_least=0.5)


def _round(server: Postgres, daemon: Daemon, rows: int) -> tuple[float, float]:
    server.run("postgres", "SELECT pg_create_logical_replication_slot('peer', 'pgoutput')")
    daemon.process.send_signal(signal.SIGSTOP)
    try:
        server.run("postgres", WORK)
        ((end,),) = server.run("postgres", "SELECT pg_current_wal_flush_lsn()::text")
        command = [postgres_program("pg_recvlogical"), "--start", "-d", server.url("postgres"), "-S", "peer"]
        command += [
            "-E",
            end,
            "-f",
            "/dev/null",
            "-F0",
            "-oproto_version=1",
            "-opublication_names=sketchd_shop",
        ]
        start = time.perf_counter()
        subprocess.run(command, check=True, timeout=300)
        theirs = CHANGES / (time.perf_counter() - start)
    finally:
        daemon.process.send_signal(signal.SIGCONT)
    start, accepted = time.perf_counter(), 10 * rows  # An update of a row is two updates of each stream.
    wait_until(lambda: daemon.status()["updates"]["accepted"] >= accepted, "the last change", 300)
    check(daemon.value("count(customers)") == rows, "sketchd has not the table's rows")
    ours = CHANGES / (time.perf_counter() - start)
    server.run("postgres", "SELECT pg_drop_replication_slot('peer')")
    return ours, theirs
