"""A chart under the pointer, in Chromium. Without a dashboard, so that each refresh is the test's own."""

from datetime import UTC

import pytest
from playwright.sync_api import expect

from sketchd.model.messages import Row
from sketchd_dashboard.charts.axes import TimeAxis
from sketchd_dashboard.charts.lines import Line, time_chart
from sketchd_dashboard.refreshing import asset
from tests.dashboards import chromium


@pytest.fixture(scope="module")
def page():
    with chromium() as browser:
        opened = browser.new_page(viewport={"width": 500, "height": 400})
        opened.set_content(f"<style>{asset('style.css')}</style><div class=stApp></div>")
        opened.add_script_tag(content=asset("view.js").replace("export default ", "") + asset("charts.js"))
        yield opened


def refresh(page, values):
    """Draws a quarter of an hour, on which a second is half a pixel."""
    points = [
        (time, Row(labels={}, value=value, low=value, high=value, stderr=0, exact=True))
        for time, value in values.items()
    ]
    chart = time_chart([Line("keys", "#000", "", points)], TimeAxis(0, 900, UTC))
    draw = "html => show({ data: { html }, parentElement: document.querySelector('.stApp') })"
    page.evaluate(draw, str(chart))


def point_at_the_end(page, height):
    box = page.locator(".sk-plot").bounding_box()
    page.mouse.move(box["x"] + box["width"] - 1, box["y"] + box["height"] * (1 - height))


@pytest.mark.parametrize(("height", "figure"), [(0.95, "3"), (0.05, "0")])
def test_height_chooses_among_points_that_the_pointer_cannot_tell_apart(page, height, figure):
    refresh(page, {0: 0, 898: 0, 900: 3})
    point_at_the_end(page, height)
    expect(page.locator(".sk-tooltip .sk-figure")).to_have_text(figure)


def test_a_tooltip_outlives_a_change_under_a_resting_pointer(page):
    refresh(page, {0: 0, 900: 3})
    point_at_the_end(page, 0.5)
    with page.expect_console_message(lambda message: message.text == "left"):
        page.evaluate("document.addEventListener('pointerleave', () => console.log('left'), true)")
        page.evaluate("document.querySelector('.sk-plot svg').style.display = 'none'")
    expect(page.locator(".sk-tooltip")).to_be_visible()


def test_a_tooltip_goes_when_the_pointer_leaves_the_window(page):
    refresh(page, {0: 0, 900: 3})
    point_at_the_end(page, 0.6)
    expect(page.locator(".sk-tooltip")).to_be_visible()
    page.locator("html").dispatch_event("pointerleave")
    expect(page.locator(".sk-tooltip")).to_have_count(0)
