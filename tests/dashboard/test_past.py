"""Last week in Chromium. Its data was sent late, and both processes have started again since."""

import random
import re
import time
from datetime import datetime

import pytest
from playwright.sync_api import expect

from sketchd import Client
from tests.daemons import Daemon
from tests.dashboard.browsing import card, choose, legend, loaded, peak_of, view, visit
from tests.dashboards import Dashboard

HOUR, DAY = 3600, 86_400
NOW = time.time() // HOUR * HOUR
FLOOD = NOW - 3 * DAY + 17 * 60
VICTIM = "203.0.113.9"


def traffic():
    draws = random.Random()
    for second in range(int(NOW - 7.5 * DAY), int(NOW), 10):
        fields = f"dst=h{draws.randrange(9)} port={draws.choice([80, 443])}"
        yield f"src s{draws.randrange(300)} {fields} t={second}"
    for number in range(30_000):
        yield f"src forged{number} dst={VICTIM} port={123 if number % 3 else 53} t={FLOOD + number % 240}"


@pytest.fixture(scope="module")
def daemon():
    with Daemon(persist=True) as running:
        with Client(running.url) as client, Dashboard(running.url):
            client.declare("src", fields=["dst", "port"])
            client.send_lines(traffic())
        running.stop()
        yield running.start()


def chart(page, title="Distinct keys"):
    loaded(page)
    return card(page, title).locator(".sk-plot")


def test_clicks_alone_lead_from_a_week_to_the_victim_and_its_port(page):
    visit(page)
    page.get_by_role("link", name="7d").click()
    expect(card(page, "Distinct keys (cardinality)")).to_contain_text("in the last 2h")
    plot = chart(page, "Distinct keys (cardinality)")
    expect(plot.locator(".sk-usual")).to_be_attached()
    plot.click(position={"x": peak_of(plot)[0] + 8, "y": plot.bounding_box()["height"] - 3})

    expect(page.locator(".sk-tile").filter(has_text="Onset")).to_contain_text(
        f"{datetime.fromtimestamp(FLOOD):%H:%M}"
    )
    expect(card(page, "New keys")).to_contain_text("forged")
    card(page, "Causes").get_by_role("link", name=f"dst={VICTIM}", exact=True).click()
    expect(page.locator(".sk-filters")).to_contain_text(VICTIM)
    expect(card(page, "Causes").locator("tbody tr").first).to_contain_text("port=123")
    card(page, "Causes").get_by_role("link", name="port=123").click()
    expect(page.locator(".sk-filters a")).to_have_count(2)
    page.get_by_role("link", name="See the keys").click()
    expect(page.get_by_role("link", name="Rows as CSV")).to_be_visible()
    assert f'dst="{VICTIM}", port="123"' in view(page)["q"][0]


def test_the_keyboard_picks_the_spike_and_its_queries_keep_their_moment(page):
    visit(page, "stream", stream="src", span="7d")
    expect(page.get_by_role("heading", name="Keys in the last 2h")).to_be_visible()
    chart(page)
    card(page, "Distinct keys").get_by_role("link", name="Alert on this").focus()
    for key in ("Tab", "ArrowLeft", "ArrowRight", "Enter"):
        page.keyboard.press(key)
    expect(page.get_by_role("heading", name="Keys in the 2h up to")).to_be_visible()
    at = float(view(page)["at"][0])
    assert 0 < at - FLOOD <= 2 * HOUR
    shown = card(page, "New keys").locator(".sk-large b")
    expect(shown).not_to_have_text("n/a")
    assert 25_000 < int(shown.inner_text().replace(",", "")) < 35_000
    card(page, "New keys").locator(".sk-query a").first.click()
    expect(legend(page, "Over time").locator("b")).to_have_text(re.compile(r"^[23]\d,\d{3}$"))
    assert float(view(page)["at"][0]) == at


def test_a_released_link_opens_its_moment_however_old(page):
    visit(page, "stream", stream="src", window="5m", span="15m", at=f"{FLOOD + 300:.0f}")
    expect(card(page, "Top keys")).to_contain_text("Count")
    plot = chart(page)
    assert float(plot.get_attribute("data-start")) < FLOOD + 300 < float(plot.get_attribute("data-end"))
    expect(legend(page, "Distinct keys").locator("b")).to_have_text(re.compile(r"^[23]\d,\d{3}$"))


def test_a_range_is_dragged_stepped_and_typed(page):
    def shows(start, end):
        plot = card(page, "Ingest rate").locator(".sk-plot")
        expect(plot).to_have_attribute("data-start", f"{start:.0f}")
        expect(plot).to_have_attribute("data-end", f"{end:.0f}")
        return plot.bounding_box()

    visit(page, "health", **{"from": NOW - 4 * DAY, "to": NOW - 2 * DAY})
    box = shows(NOW - 4 * DAY, NOW - 2 * DAY)
    page.get_by_role("link", name="Earlier").click()
    shows(NOW - 5 * DAY, NOW - 3 * DAY)
    page.get_by_role("link", name="Later").click()
    shows(NOW - 4 * DAY, NOW - 2 * DAY)

    page.mouse.move(box["x"] + box["width"] * 0.75, box["y"] + 9)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 0.5, box["y"] + 9, steps=3)
    page.mouse.up()
    start, end = (float(view(page)[name][0]) for name in ("from", "to"))
    assert (start, end) == pytest.approx((NOW - 3 * DAY, NOW - 2.5 * DAY), abs=600)
    shows(start, end)

    page.get_by_text("Between…").click()
    for name, moment in (("From", FLOOD), ("To", FLOOD + HOUR)):
        page.locator(".sk-between").get_by_label(name).fill(
            f"{datetime.fromtimestamp(moment):%Y-%m-%dT%H:%M}"
        )
    page.get_by_role("button", name="Show").click()
    shows(FLOOD, FLOOD + HOUR)


def test_a_tap_on_a_phone_brings_the_keys_into_view(context, dashboard):
    phone = context.browser.new_page(viewport={"width": 390, "height": 750}, has_touch=True)
    phone.goto(f"{dashboard.url}/stream?stream=src&span=7d")
    plot = chart(phone)
    plot.tap(position={"x": peak_of(plot)[0] - 15, "y": 100})
    expect(phone.get_by_role("heading", name="Keys in the 2h up to")).to_be_in_viewport()
    expect(card(phone, "Top keys")).to_be_in_viewport()
    assert 0 < float(view(phone)["at"][0]) - FLOOD <= 2 * HOUR
    phone.close()


def test_the_form_shows_when_an_unusual_rule_would_have_fired(page, client):
    visit(page, "alerts", new="distinct(src[1h])")
    choose(page, "Fire when it", "is unusual for this time of day")
    expect(card(page, "Preview")).to_contain_text("surprise(distinct(src[1h])) > 6")
    loaded(page)
    expect(card(page, "Preview")).to_contain_text("it would have fired once")
    expect(card(page, "Preview").locator(".sk-fired")).to_have_count(1)
    page.get_by_role("button", name="Save").click()
    page.get_by_role("link", name="Edit").click()
    expect(page.get_by_label("Spreads above")).to_have_value("6")
    assert client.rule("src_distinct_keys").q == "surprise(distinct(src[1h])) > 6"
