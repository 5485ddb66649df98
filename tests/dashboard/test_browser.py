"""The dashboard as people use it: Chromium, a real dashboard and a real daemon."""

import csv
import os
import re
import subprocess
import time
from pathlib import Path
from urllib.parse import parse_qs, urlencode, urlsplit

import pytest
from playwright.sync_api import expect

from sketchd import Client
from tests.daemons import SKETCHD, Daemon, wait_until
from tests.dashboards import Dashboard, chromium, wait_until_drawn

HOSTILE = ["<b>x</b>", "![x](y)", "=1+1", ":material/home:$x$<img/src=y>"]

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def daemon():
    """Not the shared one: these tests restart it, and look at everything that it holds."""
    with Daemon() as running:
        yield running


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


def visit(page, name="", **params):
    """As the browser's Forward button would."""
    go = "url => { history.pushState({}, '', url); dispatchEvent(new PopStateEvent('popstate')) }"
    page.evaluate(go, f"/{name}?{urlencode(params, doseq=True)}")


def turn_to(page, name):
    page.get_by_test_id("stTopNavLink").filter(has_text=name).click()


def view(page):
    return parse_qs(urlsplit(page.evaluate("location.href")).query)


def card(page, title):
    return page.locator(".sk-card").filter(has=page.get_by_role("heading", name=title, exact=True))


def legend(page, title):
    return card(page, title).locator(".sk-legend").first


def type_in(page, label, text):
    field = page.get_by_label(label, exact=True)
    field.fill(text)
    field.press("Enter")


def wait_for_tooltip(page, plot, texts, **aim):
    def has_them():
        plot.hover(**aim)  # Each time, since a banner that comes or goes moves the chart.
        shown = "".join(page.locator(".sk-tooltip").all_text_contents())
        return all(text in shown for text in texts)

    wait_until(has_them, f"a tooltip with {texts}")


def download(page, button):
    with page.expect_download() as event:
        page.get_by_role("button", name=button).click()
    return list(csv.DictReader(Path(event.value.path()).read_text(encoding="utf-8").splitlines()))


def test_a_figure_follows_its_updates(page, client):
    client.send("visits", "0")
    visit(page, stream="visits", window="all")
    expect(legend(page, "Distinct keys (cardinality)")).to_have_text("visits1")
    for count in range(2, 7):
        client.send("visits", str(count))
        expect(legend(page, "Distinct keys (cardinality)")).to_have_text(f"visits{count}")


def test_from_a_spike_to_its_keys_to_an_alert_that_fires(page, client):
    client.send("logins", ["mallory"] * 50 + ["ann", "bob"], groups="gateway")
    visit(page, stream="logins", window="5m")
    expect(legend(page, "Distinct keys (cardinality)")).to_have_text("logins3")
    plot = card(page, "Distinct keys (cardinality)").locator(".sk-plot")
    latest = {"x": plot.bounding_box()["width"] - 1, "y": 5}
    wait_for_tooltip(page, plot, ["logins3"], position=latest)
    plot.click(position=latest)

    expect(page.get_by_role("heading", name="Keys in the 5m up to")).to_be_visible()
    expect(card(page, "Top keys").locator("tbody tr").first).to_have_text("mallory50")
    expect(card(page, "Top spreaders").locator("tbody tr")).to_have_text("gateway3")
    page.get_by_role("link", name="Alert on this").click()

    expect(page.get_by_text("It would not fire now.")).to_be_visible()
    page.get_by_role("button", name="Save").click()
    expect(card(page, "Rules")).to_contain_text("distinct(logins[5m]) > 4.5")
    client.send("logins", ["eve", "trudy"])
    firing = page.locator(".sk-alert").filter(has_text="logins_distinct_keys")
    expect(firing).to_contain_text(re.compile("firing.*mallory"))
    expect(card(page, "Timeline").locator("tbody tr").first).to_contain_text("firing")

    firing.get_by_role("link", name="See the keys").click()
    expect(card(page, "Distinct keys")).to_contain_text("logins_distinct_keys at 4.5")
    expect(card(page, "Distinct keys")).to_contain_text("logins_distinct_keys firing")
    client.unregister("logins_distinct_keys")


def test_a_rule_is_edited_without_losing_anything_and_deleted(page, client):
    client.send("sales", "a")
    options = {
        "every": "2s",
        "for_": "1m",
        "clear": "count(sales) < 1",
        "labels": {"a": 'b, "c"'},
        "summary": "s",
    }
    client.register("edited", "count(sales) >= 100", confident=True, keep_firing_for="5s", **options)
    visit(page, "alerts", find="edited")
    page.get_by_role("link", name="Edit", exact=True).click()
    type_in(page, "Threshold", "0.5")
    expect(page.get_by_text("It would fire now.")).to_be_visible()
    page.get_by_role("button", name="Save").click()
    expect(card(page, "Rules")).to_contain_text("count(sales) >= 0.5")
    rule = client.rule("edited")
    assert {name: getattr(rule, name) for name in options} == options
    assert (rule.confident, rule.keep_firing_for) == (True, "5s")

    page.get_by_role("link", name="New alert").click()
    type_in(page, "Name", "edited")
    page.get_by_role("button", name="Save").click()
    expect(page.get_by_text("a rule named edited exists already")).to_be_visible()

    page.get_by_role("link", name="Cancel").click()
    page.get_by_role("row").filter(has_text="edited").get_by_role("link", name="Delete").click()
    page.get_by_role("button", name="Delete the rule").click()
    wait_until(lambda: "edited" not in [rule.name for rule in client.standing()], "the rule to go")


def test_refreshes_leave_a_half_typed_form_alone(page, client):
    client.send("typing", "a")
    visit(page, "alerts", new="count(typing)")
    expect(legend(page, "Preview")).to_have_text("typing1")
    name = page.get_by_label("Name", exact=True)
    name.fill("half-ty")
    client.send("typing", "a")
    client.send("a_new_stream_redraws_the_controls", "a")
    expect(legend(page, "Preview")).to_have_text("typing2")
    expect(page.locator(".sk-status")).to_contain_text(f"{len(client.streams())} streams")
    page.keyboard.type("ped")
    expect(name).to_have_value("half-typed")


def test_the_view_is_in_the_url_and_can_be_paused(page, context, client):
    client.send("paused", "a")
    visit(page, "stream", stream="paused", window="nonsense", at="nan")
    page.get_by_role("radiogroup", name="Window").get_by_text("15m").click()
    expect(page.get_by_role("heading", name="Keys in the last 15m")).to_be_visible()
    page.get_by_text("Pause", exact=True).click()
    expect(page.locator(".sk-status")).to_contain_text("Paused at")
    assert view(page).items() >= {"stream": ["paused"], "window": ["15m"], "paused": ["1"]}.items()

    client.send("paused", "b")
    running = context.new_page()
    running.goto(page.url.replace("paused=1", ""))
    expect(legend(running, "Distinct keys")).to_have_text("paused2")
    client.send("paused", "c")
    expect(legend(running, "Distinct keys")).to_have_text("paused3")
    running.close()
    expect(legend(page, "Distinct keys")).to_have_text("paused1")
    page.go_back()
    expect(legend(page, "Distinct keys")).to_have_text("paused3")


def test_an_empty_window_points_to_the_whole_stream(page, client):
    client.send("old_file", "a", t=time.time() - 600)
    visit(page, stream="old_file")
    page.get_by_role("link", name="Look at the whole stream").click()
    expect(legend(page, "Distinct keys (cardinality)")).to_have_text("old_file1")


def test_a_numeric_stream_shows_its_quantiles(page, client):
    client.declare("latency", numeric=True)
    client.send("latency", range(1, 101), labels={"service": "search"})
    visit(page, "stream", stream="latency", window="5m")
    expect(card(page, "Quantiles")).to_contain_text(
        "Lowest1Median5090th percentile9099th percentile99Highest100"
    )
    expect(card(page, "By service").locator("tbody tr")).to_have_text("service=search99")


def test_the_console_marks_an_error_and_its_chart_opens_with_the_past(page, client):
    client.send("console", "a", t=time.time() - 120)
    visit(page, "query", q="count(console) + ) 1")
    expect(page.locator(".sk-fault mark")).to_have_text(")")
    type_in(page, "Query (press Enter to run it)", "count(console) + 1")
    expect(legend(page, "Over time")).to_have_text("2")
    client.send("console", "a")
    expect(legend(page, "Over time")).to_have_text("3")
    expect(card(page, "Over time").locator("path.sk-line").first).to_have_attribute(
        "d", re.compile(r"^M\d\.")
    )
    points = [line["value"] for line in download(page, "Chart as CSV")]
    assert list(dict.fromkeys(points)) == ["1.0", "2.0", "3.0"]


def test_a_cell_of_the_heat_map_opens_its_regions(page, client):
    client.send("left", ["a", "b", "c"])
    client.send("right", ["c", "d"])
    visit(page, "overlap", stream=["left", "right"], compare="", window="all")
    card(page, "Shared keys (Jaccard)").get_by_text("25%").first.click()
    expect(page.locator(".sk-region")).to_have_count(3)
    sizes = page.locator(".sk-region-size").all_text_contents()
    assert sizes == ["left and right1", "left only2", "right only1"]
    expect(page.locator(".sk-region").filter(has_text="right only").locator(".sk-chips")).to_have_text("d")


def test_names_keys_and_labels_stay_text(page, client):
    for text in HOSTILE:
        client.send(text, HOSTILE, groups=text, labels={"tag": text})
    first, second = HOSTILE[:2]
    client.send_lines(f"{first} {second} not-a-delta")
    client.register("hostile", f'topk(5, "{first}") by (tag) > 0', summary=second)

    def stays_text(*places):
        for place, texts in places:
            for text in texts:
                expect(place).to_contain_text(text)
        main = page.get_by_test_id("stMain").or_(page.locator(".sk-overlay"))
        expect(main.locator("img")).to_have_count(0)
        expect(main.locator("b").filter(has_text=re.compile("^x$"))).to_have_count(0)

    visit(page, stream=HOSTILE, window="all")
    stays_text(
        (legend(page, "Distinct keys (cardinality)"), HOSTILE),
        (page.get_by_test_id("stMultiSelect"), HOSTILE[:3]),
    )
    wait_for_tooltip(page, page.locator(".sk-plot").first, HOSTILE)
    stays_text()
    card(page, "Busiest streams").get_by_role("link", name=first).click()
    stays_text(
        (card(page, "Top keys"), HOSTILE),
        (card(page, "Top spreaders"), [first]),
        (card(page, "By tag"), [first]),
    )
    turn_to(page, "Alerts")
    stays_text((page.locator(".st-key-body"), HOSTILE), (page.locator(".sk-alert").first, [second]))
    turn_to(page, "Health")
    stays_text((card(page, "Recent rejects"), [first, second]))
    visit(page, "overlap", stream=HOSTILE[:3], compare=HOSTILE[:3])
    stays_text((card(page, "Regions"), HOSTILE[:3]), (page.locator(".sk-heat"), HOSTILE[:3]))
    visit(page, "query", q='topk(5, "=1+1") by (tag)')
    stays_text((card(page, "Now"), HOSTILE))

    lines = download(page, "Rows as CSV")
    assert {line["key"] for line in lines} == {"'=1+1" if text == "=1+1" else text for text in HOSTILE}
    assert {line["label.tag"] for line in lines} == {"'=1+1"}
    assert not any(url.endswith("/y") for url in page.requested)
    client.unregister("hostile")


def test_pages_say_how_to_start_a_daemon_and_recover_when_one_appears(page, context, daemon, client):
    client.send("visitors", ["ann", "bob"])
    visit(page, stream="visitors", window="all")
    figure, status = legend(page, "Distinct keys (cardinality)"), page.locator(".sk-status")
    expect(figure).to_have_text("visitors2")
    serve = f"sketchd serve --http {urlsplit(daemon.url).netloc}"

    daemon.stop()
    newcomer = context.new_page()
    with Dashboard(daemon.url) as never_connected:
        try:
            expect(status).to_contain_text("Stale")
            expect(page.locator(".sk-command")).to_have_text(serve)
            expect(figure).to_have_text("visitors2")
            newcomer.goto(f"{never_connected.url}/health")
            expect(newcomer.locator(".sk-status")).to_have_text("Not connected")
            expect(newcomer.locator(".sk-command")).to_have_text(serve)
        finally:
            daemon.start()
        expect(card(newcomer, "Ingest rate")).to_be_visible()

    expect(page.get_by_text("No streams yet.")).to_be_visible()
    first_update = page.locator(".sk-command").inner_text()
    path = f"{Path(SKETCHD).parent}{os.pathsep}{os.defpath}"
    subprocess.run(first_update, shell=True, check=True, env={"PATH": path}, timeout=60)
    expect(figure).to_have_text("visitors1")
    expect(status).to_contain_text("Live")
    expect(page.get_by_text("The dashboard is not answering.")).to_be_hidden()
    expect(newcomer.get_by_text("The dashboard is not answering.")).to_be_visible()
