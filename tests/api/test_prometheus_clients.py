"""The real promtool and vmalert, against a daemon that has tokens."""

import json
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from tests.alerting.replays import START
from tests.api.pasts import NOW, daemon_with_a_past
from tests.daemons import ANY_PORT, Daemon, wait_until
from tests.outside import program

READ, WRITE = "secret:of-the-reader", "secret-of-the-writer"
CONFIG = f'[auth]\nread_token = "{READ}"\nwrite_token = "{WRITE}"'
WRITING = {"Authorization": f"Bearer {WRITE}"}


@pytest.fixture(scope="module")
def past():
    with daemon_with_a_past(CONFIG, WRITING) as daemon:
        yield daemon


def promtool(daemon, command, *words, token=READ):
    url = daemon.url.replace("://", f"://anybody:{token}@")
    run = subprocess.run([program("promtool"), "query", command, url, *words], capture_output=True, text=True)
    return (run.stderr if run.returncode else run.stdout).strip().splitlines()


def test_promtool_asks_in_sketchds_language(past):
    assert promtool(past, "instant", "1+1", "--time=4") == ["scalar: 2 @[4]"]
    assert promtool(past, "instant", "distinct(src[1m] - clock) by (dc) > 5", f"--time={NOW}") == [
        f'{{dc="ams"}} => 30 @[{NOW}]'
    ]
    assert promtool(past, "instant", 'topk(1, web.hits) by ("pod.name")', f"--time={NOW}") == [
        f'{{key="<b>", pod_name="é"}} => 3 @[{NOW}]'
    ]
    span = f"--start={START + 120}", f"--end={NOW}", "--step=1m"
    assert promtool(past, "range", "high(distinct(src[1m]))", *span) == [
        "{} =>",
        f"20 @[{START + 120}]",
        f"30 @[{NOW}]",
    ]


def test_promtool_lists_labels_and_series(past):
    assert promtool(past, "labels", "__name__") == ["clock", "src", "web.hits"]
    assert promtool(past, "series", '--match=src{dc="fra"}', "--match=clock") == [
        '{__name__="clock"}',
        '{__name__="src", dc="fra"}',
    ]


def test_what_promtool_checks_by_prometheuss_own_rules(past, tmp_path):
    assert '"pod.name" is not a valid label name' in promtool(past, "series", '--match={"web.hits"}')[0]
    rules = tmp_path / "rules.yml"
    rules.write_text(
        json.dumps({"groups": [{"name": "a", "rules": [{"alert": "a", "expr": "distinct(a) > 1"}]}]})
    )
    run = subprocess.run([program("promtool"), "check", "rules", rules], capture_output=True, text=True)
    assert 'unknown function with name "distinct"' in run.stderr


def test_promtool_shows_the_cause_of_a_refusal(past):
    assert "bad_data: expected" in promtool(past, "instant", "distinct(")[0]
    assert (
        "execution: there is no stream `scr`" in promtool(past, "instant", "count(scr)", f"--time={NOW}")[0]
    )
    assert "401" in promtool(past, "instant", "1", token="secret-of-nobody")[0]
    assert "403" in promtool(past, "instant", "1", token=WRITE)[0]


@pytest.fixture
def notified():
    """Stands in for Alertmanager."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            server.alerts += json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            self.send_response(200)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.alerts = []
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


def test_vmalert_fires_for_the_rows_that_hold_once_it_leaves_expressions_alone(tmp_path, notified):
    rule = {"alert": "busy", "expr": "low(distinct(a & b)) by (dc) > 1", "annotations": {"n": "{{ $value }}"}}
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "all", "rules": [rule]}]}))
    with Daemon(config=CONFIG) as daemon:
        lines = [f"{stream},dc={rest}" for stream in "ab" for rest in ("ams x", "ams y", "fra x")]
        assert daemon.request("POST", "/v1/updates", "\n".join(lines), WRITING)[0] == 200
        command = [
            program("vmalert"),
            f"-rule={tmp_path}/rules.yml",
            f"-datasource.url={daemon.url}",
            f"-datasource.bearerToken={READ}",
            f"-notifier.url=http://127.0.0.1:{notified.server_port}",
            f"-httpListenAddr={ANY_PORT}",
            "-external.url=http://127.0.0.1",
            "-evaluationInterval=1s",
        ]
        checked = subprocess.run([*command, "-dryRun"], capture_output=True, text=True, timeout=60)
        assert (checked.returncode != 0, "invalid expression" in checked.stderr) == (True, True)
        with subprocess.Popen([*command, "-rule.validateExpressions=false"]) as process:
            try:
                wait_until(lambda: notified.alerts, "vmalert to notify")
            finally:
                process.kill()
    found = {(alert["labels"]["dc"], alert["annotations"]["n"]) for alert in notified.alerts}
    assert found == {("ams", "2")}
