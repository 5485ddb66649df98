"""The dashboard as people use it: Chromium, a real dashboard and a real daemon."""

import os
import re
import subprocess
import time
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from tests.daemons import SKETCHD, Daemon
from tests.dashboard.browsing import (
    card,
    download,
    legend,
    turn_to,
    type_in,
    view,
    visit,
    wait_for_tooltip,
)
from tests.dashboards import Dashboard

HOSTILE = ["<b>x</b>", "![x](y)", "=1+1", ":material/home:$x$<img/src=y>"]


@pytest.fixture(scope="module")
def daemon():
    """Not the shared one: these tests restart it, and look at everything that it holds."""
    with Daemon() as running:
        yield running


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

    expect(page.get_by_role("heading", name="logins in the 5m up to")).to_be_visible()
    page.get_by_role("link", name="See the keys").click()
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
    running.goto(page.url)
    expect(legend(running, "Distinct keys")).to_have_text("paused1")
    running.get_by_role("link", name="Back to now").click()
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
    visit(page, "query", q="count(console) + ) 1", span="5m")
    expect(page.locator(".sk-fault mark")).to_have_text(")")
    type_in(page, "Query (press Enter to run it)", "count(console) + 1")
    expect(legend(page, "Over time")).to_have_text("2")
    client.send("console", "a")
    expect(legend(page, "Over time")).to_have_text("3")
    expect(card(page, "Over time").locator("path.sk-line").first).to_have_attribute(
        "d", re.compile(r"^M\d\d?\.")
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
    rows = card(page, "Keys that differ").locator("tbody tr")
    expect(rows).to_have_count(3)
    assert sorted(rows.all_text_contents()) == ["aleft1", "bleft1", "dright-1"]


def test_an_overlap_of_quiet_streams_points_to_the_whole_of_them(page, client):
    for name in ("was_left", "was_right"):
        client.send(name, "a", t=time.time() - 600)
    visit(page, "overlap", stream=["was_left", "was_right"])
    page.get_by_role("link", name="Look at the whole stream").click()
    expect(page.locator(".sk-cell").first).to_have_text("100%")


def test_live_charts_the_largest_joins_and_other_pages_keep_its_view(page, client):
    names = [f"join{size}" for size in range(1, 6)]
    for size, name in enumerate(names, 1):
        client.send(name, ["k"] * size)
    visit(page, stream=names, window="5m", span="1h")
    expect(legend(page, "Join size").locator("b")).to_have_text(["10", "12", "15", "20"])
    for name in ("Health", "Alerts", "Stream"):
        turn_to(page, name)
        expect(page.locator(".sk-menu [aria-current=page]")).to_have_text(name)
    expect(page.get_by_role("heading", name="Keys in the last 5m")).to_be_visible()
    expect(legend(page, "Distinct keys")).to_have_text("join11")
    assert view(page) == {"stream": names, "window": ["5m"], "span": ["1h"]}


def test_series_are_ranked_and_searched_by_a_label_or_a_field(page, client):
    client.declare("many", fields=["path"])
    client.send_lines(
        f"many,host=h{n},dc=d{n % 2} k{key} path=/p.{n % 3}" for n in range(40) for key in range(n)
    )
    visit(page, "series", stream="many", by="dc", window="5m")
    expect(card(page, "Labels").locator("tbody tr").first).to_contain_text("host39")
    card(page, "Labels").get_by_role("link", name="host").click()
    expect(card(page, "By host").locator("tbody tr").first).to_have_text("h3939")
    type_in(page, "Find a value", "H2")
    expect(card(page, "By host").locator("tbody tr")).to_have_count(11)
    visit(page, "series", stream="many", by="path", window="5m", find="p.1")
    expect(card(page, "By path").locator("tbody tr")).to_have_text("/p.137")


def test_a_rule_without_a_window_leads_to_all_its_keys_and_can_be_silenced(page, client):
    client.send("standing", "ann", t=time.time() - 600, labels={"dc": "ams"})
    client.register("all[*]", "distinct(standing) by (dc) > 0")
    visit(page, "alerts")
    firing = page.locator(".sk-alert").filter(has_text="all[*]")
    firing.get_by_role("link", name="Silence").click()
    page.get_by_role("button", name="Silence it").click()
    expect(firing).to_contain_text("silenced")
    (silence,) = client.silences()
    assert (silence.labels, silence.for_) == ({"dc": "ams"}, "2h")
    card(page, "Silences").get_by_role("link", name="End").click()
    page.get_by_role("button", name="End the silence").click()
    expect(firing).not_to_contain_text("silenced")
    firing.get_by_role("link", name="See the keys").click()
    expect(card(page, "Top keys").locator("tbody tr")).to_have_text("ann1")
    client.unregister("all[*]")


def test_a_download_outlives_any_number_of_refreshes(page, client):
    client.send("saved", "a")
    visit(page, "query", q="count(saved)")
    expect(legend(page, "Over time")).to_have_text("1")
    href = page.get_by_role("link", name="Rows as CSV").evaluate("link => link.href")
    for count in (2, 3, 4):
        client.send("saved", "a")
        expect(legend(page, "Over time")).to_have_text(str(count))
    assert ",4.0," in page.request.get(href).text()
    assert "There is no rows.csv: expected" in page.request.get(href.replace("%29", "")).text()


def test_a_phone_shows_names_whole(page, client):
    names = [f"payments_in_region_{number}" for number in range(6)]
    for name in names:
        client.send(name, "a")
    client.register("a_rule_with_a_long_name", f"count({names[0]}) > 1000")
    page.set_viewport_size({"width": 390, "height": 800})
    try:
        visit(page, "overlap", stream=names, window="all")
        expect(page.locator(".sk-heat th")).to_have_count(12)
        is_cut = "cells => cells.some(cell => cell.scrollWidth > cell.clientWidth + 1)"
        assert not page.locator(".sk-heat th").evaluate_all(is_cut)
        visit(page, "alerts", find="a_rule_with")
        name = card(page, "Rules").get_by_text("a_rule_with_a_long_name")
        expect(name).to_be_visible()
        assert name.evaluate("name => name.getClientRects().length") == 1
        assert page.get_by_test_id("stMain").evaluate("main => main.scrollWidth") <= 390
    finally:
        page.set_viewport_size({"width": 1440, "height": 1200})
        client.unregister("a_rule_with_a_long_name")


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
    turn_to(page, "Series")
    stays_text((card(page, "By tag"), [first]))
    card(page, "By tag").get_by_role("link", name=first, exact=True).click()
    stays_text((page.locator(".sk-filters"), [first]), (page.locator(".sk-section"), [first]))
    turn_to(page, "Alerts")
    stays_text((page.locator(".st-key-body"), HOSTILE), (page.locator(".sk-alert").first, [second]))
    turn_to(page, "Health")
    stays_text((card(page, "Recent rejects"), [first, second, "http 127.0.0.1", "line 1"]))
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
            visit(page, "alerts", new="count(visitors) > 0")
            expect(card(page, "Preview")).to_contain_text("The daemon does not answer")
            expect(card(page, "Preview")).not_to_contain_text("fire")
            visit(page, stream="visitors", window="all")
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
    visit(page)
    expect(legend(page, "Distinct keys (cardinality)")).to_have_text("visitors1")
    client.send("newcomers", "ann")
    expect(legend(page, "Distinct keys (cardinality)")).to_have_text("newcomers1visitors1")
    expect(page.get_by_text("The dashboard is not answering.")).to_be_hidden()
    expect(newcomer.get_by_text("The dashboard is not answering.")).to_be_visible()
