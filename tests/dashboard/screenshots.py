"""`make screenshots`: every page on the demo, at two widths and in both themes.

All of them go to build/screenshots, to be looked at. Those that the docs show go to docs/images too.
"""

import itertools
import re
import subprocess
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import urlencode

from PIL import Image

from sketchd import Client
from sketchd.cli.demo.visitors import night_flood
from tests.daemons import ANY_PORT, SKETCHD, wait_until
from tests.dashboards import chromium, wait_until_drawn

ROOT = Path(__file__).parents[2]
ALL = ROOT / "build" / "screenshots"
SHOWN = {
    "live-1440-light": "live",
    "incident-390-dark": "incident-narrow",
    "stream-1440-dark": "stream",
    "series-1440-light": "series",
    "incident-1440-light": "incident",
    "overlap-1440-light": "overlap",
    "alerts-1440-light": "alerts",
    "new-alert-1440-dark": "new-alert",
    "query-1440-light": "query",
    "health-1440-dark": "health",
}
# Long pages are cut off below a row of cards.
HEIGHTS = {"live": 1195, "incident-narrow": 900, "stream": 1135, "health": 690}


@contextmanager
def demo():
    command = [SKETCHD, "demo", "--port", "0", "--http", ANY_PORT, "--udp", ANY_PORT, "--tcp", ANY_PORT]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            announced = (
                found[1] for line in process.stdout if (found := re.match(r"Da\w+: +(http\S+)", line))
            )
            dashboard, daemon = itertools.islice(announced, 2)
            with Client(daemon) as client:
                yield dashboard, client
        finally:
            process.terminate()


def shoot(page, name):
    for width, theme in itertools.product((1440, 390), ("light", "dark")):
        page.emulate_media(color_scheme=theme)
        page.set_viewport_size({"width": width, "height": 300})
        page.wait_for_timeout(700)
        # The page scrolls inside an element, so a full-page screenshot would not reach its end.
        height = page.get_by_test_id("stMain").evaluate("main => main.scrollHeight")
        page.set_viewport_size({"width": width, "height": height})
        page.wait_for_timeout(500)
        page.screenshot(path=ALL / f"{name}-{width}-{theme}.png")


def publish():
    for taken, name in SHOWN.items():
        with Image.open(ALL / f"{taken}.png") as image:
            top = image.convert("RGB").crop((0, 0, image.width, HEIGHTS.get(name, image.height)))
        compact = top.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
        compact.save(ROOT / "docs" / "images" / f"{name}.png", optimize=True)


def main():
    ALL.mkdir(parents=True, exist_ok=True)
    with demo() as (url, client), chromium() as browser:
        page = browser.new_page(base_url=url)

        def visit(name, view=""):
            page.goto(f"/{name}?{view}")
            wait_until_drawn(page)

        def floods():
            events = client.events().events
            return [event.time for event in events if (event.name, event.state) == ("flood", "firing")]

        live, query = (
            "stream=src&stream=r1&stream=r2&window=10s&span=5m",
            "q=distinct(src[15m]) by (exporter)&span=1d",
        )
        night = night_flood(client.status().started)
        mapped = ["r1", "r2", "r3", "src", "clicks", "orders"]
        wait_until(lambda: len(client.streams()) > 3, "the demo's traffic")
        visit("", live)
        client.send_lines(
            ["sessions,dc=ams session-7 close", "latency_ms,service=search fast", "matches film-1 p=1.5"]
        )
        print("Waiting for the demo's second flood, in about two minutes.", flush=True)
        wait_until(lambda: len(floods()) > 1, "the second flood", 300)
        page.wait_for_timeout(4000)
        shoot(page, "live")
        for name, view in {
            "alerts": "span=5m",
            "stream": "stream=src&span=7d",
            "series": f"stream=src&by=port&window=1h&from={night - 40 * 3600}&to={night - 3600}",
            "incident": f"stream=src&window=5m&from={night - 1800}&to={night + 3000}&at={night + 600}",
            "overlap": urlencode({"stream": mapped, "compare": mapped[:3], "span": "5m"}, doseq=True),
            "query": query,
            "health": "span=5m",
        }.items():
            visit(name, view)
            shoot(page, name)
        page.goto("/alerts?new=distinct(src[5m])")
        wait_until_drawn(page)
        shoot(page, "new-alert")
    publish()


if __name__ == "__main__":
    main()
