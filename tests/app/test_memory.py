"""A real daemon with the least `max_memory` that it takes."""

from tests.daemons import Daemon, wait_until

LEAST_MEMORY = '[limits]\nmax_memory = "64MB"\nmax_query_memory = "100MB"\n'


def warned(daemon):
    queries = "distinct(kept)", "distinct(kept) by (n)", "distinct(kept[1m])", "distinct(quiet)"
    return [query for query in queries if "smaller k" in str(daemon.query(query)["warnings"])]


def load(daemon, series, fields=""):
    daemon.send("".join(f"{series} {key} {fields}\n" for key in range(200_000)))


def test_a_reduced_series_recovers_and_warns_for_as_long_as_its_sketches_are_small(tmp_path):
    config = f"{LEAST_MEMORY}[[streams]]\nk = 65536"
    with Daemon("--clock", "event", "--data-dir", tmp_path, config=config) as daemon:
        daemon.send(["kept first t=1000", "quiet a", *(f"filler,n={number} a" for number in range(30))])
        load(daemon, "kept")
        load(daemon, "kept")
        for number in range(30):
            load(daemon, f"filler,n={number}")
            if "kept" in daemon.status()["memory"]["reduced"]:
                break
        assert warned(daemon) == ["distinct(kept)", "distinct(kept) by (n)", "distinct(kept[1m])"]

        daemon.request("DELETE", "/v1/streams/filler")
        wait_until(lambda: not daemon.status()["memory"]["reduced"], "the series to get its k back", 10)
        load(daemon, "kept", "t=2000")
        assert warned(daemon) == ["distinct(kept)", "distinct(kept) by (n)"]
        daemon.stop()
        daemon.start()
        assert warned(daemon) == ["distinct(kept)", "distinct(kept) by (n)"]
