"""What a user does and sees in a tab."""

import csv
import json
from pathlib import Path
from urllib.parse import parse_qs, urlencode, urlsplit

from playwright.sync_api import expect

from tests.daemons import wait_until


def visit(page, name="", **params):
    """As the browser's Forward button would."""
    go = "url => { history.pushState({}, '', url); dispatchEvent(new PopStateEvent('popstate')) }"
    page.evaluate(go, f"/{name}?{urlencode(params, doseq=True)}")


def turn_to(page, name):
    page.locator(".sk-menu").get_by_role("link", name=name).click()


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
        page.get_by_role("link", name=button).click()
    return list(csv.DictReader(Path(event.value.path()).read_text(encoding="utf-8").splitlines()))


def choose(page, label, option):
    page.get_by_role("combobox", name=label).click()
    page.get_by_role("option", name=option, exact=True).click()


def loaded(page):
    expect(page.locator(".sk-loaded")).to_be_attached()


def peak_of(plot):
    """Where its highest point is, in pixels from its corner."""
    points = [point for line in json.loads(plot.get_attribute("data-lines")) for point in line["points"]]
    _, across, down, _ = min(points, key=lambda point: point[2])
    box = plot.bounding_box()
    return box["width"] * across / 100, box["height"] * down / 100
