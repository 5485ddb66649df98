"""A module that uses a browser gives its own `daemon`, and gets a dashboard and a tab for it."""

import pytest
from playwright.sync_api import expect

from sketchd import Client
from tests.dashboards import Dashboard, chromium, wait_until_drawn

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def dashboard(daemon):
    with Dashboard(daemon.url) as running:
        yield running


@pytest.fixture(scope="module")
def client(daemon):
    with Client(daemon.url) as connected:
        yield connected


@pytest.fixture(scope="module")
def context(dashboard):
    with chromium() as browser:
        yield browser.new_context(base_url=dashboard.url, viewport={"width": 1440, "height": 1200})


@pytest.fixture(scope="module")
def tab(context):
    """Shared, because loading Streamlit takes longer than most of these tests."""
    opened = context.new_page()
    opened.requested = []
    opened.on("request", lambda request: opened.requested.append(request.url))
    opened.goto("/health")
    wait_until_drawn(opened)
    return opened


@pytest.fixture
def page(tab, dashboard):
    """By the end of a test it must have shown no exception, and asked no other server for anything."""
    yield tab
    expect(tab.get_by_test_id("stException")).to_have_count(0)
    assert [url for url in tab.requested if not url.removeprefix("blob:").startswith(dashboard.url)] == []
