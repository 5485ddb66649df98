"""Each rule of config/network.toml and config/web.toml is quiet on a usual night, and names its incident."""

import tomllib
from pathlib import Path

import msgspec
import numpy as np
import pytest

from sketchd.alerting.backtest import backtest
from sketchd.model.durations import SECOND
from sketchd.model.messages import Rule
from tests.history.archives import DAY, MINUTE, START, Archive

CONFIG = Path(__file__).parents[2] / "config"
RULES = {
    rule.pop("name"): msgspec.convert(rule, Rule)
    for name in ("network", "web")
    for rule in tomllib.loads((CONFIG / f"{name}.toml").read_text())["standing"]
}
MANY = np.arange(10_000, 14_000)


def flows(engine, t, src, dst, port, size):
    fields = {"dst": dst, "dst_port": port}
    engine.add("src", src, t=t, labels={"net": "a"}, fields=fields)
    engine.add("bytes", src, deltas=size, t=t, labels={"net": "a"}, fields=fields)
    engine.add("dst", np.broadcast_to(dst, len(src)), groups=src, t=t, fields={"src": src, "dst_port": port})


def requests(engine, t, clients, path, status):
    engine.add("requests", clients, t=t, fields={"path": path, "status": status})


INCIDENTS = {
    "flood": (flows, (MANY, 7, 123, 100), {"dst": "7", "dst_port": "123"}),
    "flood_of_bytes": (flows, (np.arange(50), 7, 123, 10**7), {"dst": "7", "dst_port": "123"}),
    "scanner": (flows, (np.full(4000, 66), MANY, 22, 44), {"dst_port": "22"}),
    "crowd": (requests, (MANY, "/sale", 200), {"path": "/sale", "status": "200"}),
    "server_errors": (requests, (np.arange(80), "/cart", 503), {"path": "/cart", "status": "503"}),
    "refused_clients": (requests, (MANY[:60], "/login", 401), {"path": "/login", "status": "401"}),
    "heavy_client": (requests, (np.full(4000, 66), "/api", 429), {"path": "/api", "status": "429"}),
}


@pytest.mark.parametrize("name", RULES)
def test_it_fires_on_its_incident_alone(tmp_path, name):
    engine, regulars, (send, columns, cause) = Archive(tmp_path), np.arange(100), INCIDENTS[name]
    for night in range(START, START + 5 * DAY, DAY):
        for t in range(night, night + 10 * MINUTE, MINUTE):
            flows(engine, t, regulars, regulars % 20, 443, 5000)
            requests(engine, t, regulars, "/", np.r_[500, 403, np.full(98, 200)])
        engine.seal()
    send(engine, night + 6 * MINUTE + np.linspace(0, 59, len(columns[0])), *columns)
    engine.advance(night + 10 * MINUTE)
    ticks = range((night + MINUTE) * SECOND, (night + 10 * MINUTE) * SECOND, MINUTE * SECOND)
    pending, firing = backtest(engine.queries, RULES[name], ticks).events
    assert (pending.time - night, firing.state) == (7 * MINUTE, "firing")
    assert firing.causes[0].where == cause
    assert f" {RULES[name].unit}, usually " in firing.explanation
