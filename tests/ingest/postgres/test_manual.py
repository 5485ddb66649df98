"""The steps of docs/postgres.md, through a real daemon and its commands."""

import re
import subprocess
from pathlib import Path

from tests.daemons import SKETCHD, Daemon, wait_until
from tests.ingest.postgres.shops import ORDERS

ROOT = Path(__file__).parents[3]
MANUAL = (ROOT / "docs" / "postgres.md").read_text()
CONFIG = re.search(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[1]


def test_the_config_is_the_one_that_ships():
    assert (ROOT / "config" / "postgres.toml").read_text().endswith(CONFIG)


def test_from_an_empty_config_to_an_alert_that_names_the_rows(server):
    server.run("postgres", "CREATE ROLE sketchd LOGIN")
    for database in ("shop", "warehouse"):
        server.run("postgres", f"CREATE DATABASE {database}")
        server.run(database, ORDERS.replace("IDENTITY FULL", "IDENTITY DEFAULT"))
    config = CONFIG.replace("@db/", f"@127.0.0.1:{server.port}/").replace('"1m"', '"0s"')

    def do_as_told():
        sources = daemon.status()["sources"]
        for source in sources:
            advice = re.search(r"run `(.*)`", source["error"] or "")
            if advice and (step := (source["name"], advice[1])) not in done:
                done.add(step)
                server.run(*step)
        return all(source["state"] == "following" for source in sources)

    def named():
        alerts = daemon.get("/v1/standing/drift")["alerts"]
        return sorted((alert["key"].partition("#")[0], alert["value"], alert["state"]) for alert in alerts)

    def command(*words):
        return subprocess.run([SKETCHD, *words, "--url", daemon.url], capture_output=True, text=True)

    done = set()
    with Daemon(config=config) as daemon:
        wait_until(do_as_told, "both to be followed", 60)
        assert (daemon.value("differing(shop.orders, warehouse.orders)"), named()) == (0, [])
        server.run("warehouse", "UPDATE orders SET total = 0 WHERE id = 7; DELETE FROM orders WHERE id = 9")
        wait_until(lambda: named() == [("7", -1, "firing"), ("7", 1, "firing"), ("9", 1, "firing")])
        assert "shop: following" in command("status").stdout
        assert 'sketchd_source_state{source="shop",state="following"} 1' in daemon.get("/metrics")

        assert "did you mean `shop`?" in command("recopy", "shp").stderr
        assert command("recopy", "shop").returncode == 0
        wait_until(lambda: daemon.status()["updates"]["accepted"] == 303 and do_as_told(), "another copy")
        server.run("warehouse", "UPDATE orders SET total = 7 WHERE id = 7")
        wait_until(lambda: named() == [("9", 1, "firing")])
        states = [event["state"] for event in daemon.get("/v1/events")["events"]]
        assert states == ["firing"] * 3 + ["resolved"] * 2

    slots = "SELECT 1 FROM pg_replication_slots WHERE slot_name LIKE 'sketchd%'"
    wait_until(lambda: not server.run("postgres", slots), "its temporary slots to end")
