"""`python -m studies.surprise` rewrites the figures in docs/unusual.md: floods caught, and false rows."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import beta

from studies.pages import DOCS, markdown_table, percent, rewrite_part
from studies.prefixes import DAYS, RULE, WINDOW, Prefixes
from tests.history.archives import DAY, START, Archive

PREFIXES, WINDOWS, JUDGED_DAYS = 2000, 6, 7
LEAST_CAUGHT, MOST_FALSE = 0.99, 1 / 20_000

_FLOODED = 1 / 3
_BANDS = [(0.1, 1), (1, 10), (10, 100), (100, 1000), (1000, 3000)]


class Outcome(NamedTuple):
    """The columns have a place for each prefix in each window that was judged."""

    sizes: NDArray[np.float64]
    flooded: NDArray[np.bool_]
    surprises: NDArray[np.float64]
    holds: NDArray[np.bool_]
    updates: int

    @property
    def caught(self) -> float:
        return float(self.holds[self.flooded].mean())

    @property
    def false_share(self) -> float:
        return float(self.holds[~self.flooded].mean())


def play(folder: Path, count: int, windows: int, judged_days: int, seed: int) -> Outcome:
    """The same `windows` on each day. From the eighth, the rule is asked as each one ends.

    Floods come only on the last day, since they would widen later spreads and so hide false rows.
    """
    engine, random = Archive(folder), np.random.default_rng(seed)
    prefixes, found = Prefixes(engine, count, random), []
    for day in range(days := DAYS - 1 + judged_days):
        for end in START + day * DAY + WINDOW + np.arange(windows) * (DAY // windows // WINDOW * WINDOW):
            counts = random.poisson(prefixes.rates(end))
            flooded = (random.random(count) < _FLOODED) & (day == days - 1)
            counts[flooded] = np.rint(5 * prefixes.usual(end) + 50)[flooded]
            prefixes.send(counts, end - WINDOW, WINDOW)
            engine.advance(float(end))
            if day >= DAYS - 1:
                rows = {row.labels["net"]: row for row in engine.query(RULE).results}
                # A prefix that no source has reached yet has no row.
                places = [place for place, name in enumerate(prefixes.names) if name in rows]
                own = [rows[prefixes.names[place]] for place in places]
                assert all(row.holds is not None for row in own)
                assert flooded[places].sum() == flooded.sum()
                figures = [row.value for row in own], [row.holds for row in own]
                found.append((prefixes.sizes[places], flooded[places], *figures))
            engine.settle()
    return Outcome(*map(np.concatenate, zip(*found, strict=True)), prefixes.updates)


def describe(outcome: Outcome) -> str:
    def line(name: str, chosen: NDArray[np.bool_]) -> list[str]:
        floods, calm = chosen & outcome.flooded, chosen & ~outcome.flooded
        return [
            name,
            f"{floods.sum():,}",
            percent(outcome.holds[floods].mean(), 2),
            f"{outcome.surprises[floods].min():.1f}",
            f"{calm.sum():,}",
            f"{outcome.holds[calm].sum():,}",
            f"{outcome.surprises[calm].max():.1f}",
        ]

    bands = np.digitize(outcome.sizes, [low for low, _ in _BANDS[1:]])
    lines = [line(f"{low:,} to {high:,}", bands == band) for band, (low, high) in enumerate(_BANDS)]
    header = ["Usual sources", "Floods", "Caught", "Least surprise", "Calm rows", "False", "Most surprise"]
    false, calm = int(outcome.holds[~outcome.flooded].sum()), int((~outcome.flooded).sum())
    bound = 1 / beta.ppf(0.95, false + 1, calm - false)
    return (
        f"{markdown_table(header, [*lines, line('All', bands >= 0)])}\n\n"
        f"That took {outcome.updates / 1e6:,.0f} million updates. "
        f"Taking rows as independent, at most one in {round(bound, -2):,.0f} is false, at 95% confidence."
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="python -m studies.surprise", description=__doc__, epilog="With other options it writes nothing."
    )
    parser.add_argument("--windows", type=int, default=WINDOWS, help="on each day")
    parser.add_argument(
        "--days", type=int, default=JUDGED_DAYS, help="that are judged, after the first seven"
    )
    parser.add_argument("--seed", type=int, default=0)
    arguments, started = parser.parse_args(), time.monotonic()
    if not 1 <= arguments.windows <= DAY // WINDOW or arguments.days < 1:
        parser.error(f"--windows must be from 1 to {DAY // WINDOW}, and --days at least 1")
    with tempfile.TemporaryDirectory() as folder:
        outcome = play(Path(folder), PREFIXES, arguments.windows, arguments.days, arguments.seed)
    print(f"{(text := describe(outcome))}\n\nin {time.monotonic() - started:.0f} s")
    if (arguments.windows, arguments.days, arguments.seed) == (WINDOWS, JUDGED_DAYS, 0):
        rewrite_part(DOCS / "unusual.md", "surprise", text)
    met = outcome.caught >= LEAST_CAUGHT and outcome.false_share <= MOST_FALSE
    print("The targets are met." if met else "NOT MET: 99% caught, with at most one false row in 20,000.")
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
