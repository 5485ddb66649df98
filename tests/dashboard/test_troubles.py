"""A daemon that is not well, seen in Chromium with a token that can only read."""

import re
import resource
import socket

import pytest
from playwright.sync_api import expect

from sketchd import Client
from sketchd.model.addresses import parse_address
from tests.daemons import Daemon, free_port
from tests.dashboard.browsing import card, visit
from tests.dashboards import Dashboard
from tests.outside import faking_time

READ, ADMIN = "a-token-that-only-reads", "a-token-that-does-it-all"
CONFIG = f"""
auth = {{{{ read_token = "{READ}", admin_token = "{ADMIN}" }}}}
receivers = [{{{{ name = "pager", type = "webhook", url = "http://127.0.0.1:{{closed}}" }}}}]
sources = [{{{{ name = "shop", type = "postgres", url = "postgresql://127.0.0.1:{{closed}}" }}}}]
mappings = [{{{{ source = "shop", table = "orders", stream = "orders", key = "id" }}}}]
"""


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    (offset := tmp_path_factory.mktemp("clock") / "offset").write_text("+0")
    with Daemon(config=CONFIG.format(closed=free_port()), persist=True, env=faking_time(offset)) as running:
        running.clock_offset = offset
        yield running


@pytest.fixture(scope="module")
def dashboard(daemon):
    with Dashboard(daemon.url, env={"SKETCHD_TOKEN": READ}) as running:
        yield running


@pytest.fixture(scope="module")
def client(daemon):
    with Client(daemon.url, token=ADMIN) as connected:
        connected.send("web", "a")
        connected.register("paging", "count(web) > 0", notify=["pager"])
        yield connected


def test_a_token_that_only_reads_is_said_up_front(page, client):
    visit(page, "alerts")
    expect(page.get_by_text("This dashboard can only read.")).to_be_visible()
    expect(card(page, "Rules")).to_contain_text("paging")
    expect(page.get_by_role("link", name=re.compile("New alert|Edit|Delete|Silence"))).to_have_count(0)
    visit(page, "alerts", new="count(web)")
    expect(page.get_by_role("button", name="Save")).to_be_disabled()
    expect(page.get_by_text("This dashboard can only read.")).to_be_visible()


def test_each_failure_has_its_banner(page, client, daemon):
    visit(page, "health")
    banners = page.locator(".st-key-status")
    expect(banners).to_contain_text("The source shop has failed")
    expect(banners).to_contain_text("The receiver pager has failed")
    expect(banners.locator(".sk-status")).to_contain_text("In trouble")

    daemon.clock_offset.write_text("+3600")
    expect(banners).to_contain_text("The clock has jumped: the system clock jumped forward by 1h")
    daemon.clock_offset.write_text("+0")
    expect(banners).not_to_contain_text("The clock has jumped")

    limits = resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with socket.create_connection(parse_address(client.status().listeners["tcp"][0])) as lines:
            lines.sendall(b"".join(b"web %d\n" % number for number in range(100_000)))
        expect(banners).to_contain_text("Nothing is being stored")
    finally:
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, limits)
