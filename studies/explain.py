"""`python -m studies.explain` rewrites the figures in docs/unusual.md: incidents found, and false causes."""

import argparse
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sketchd.model.messages import Explanation, Measure
from studies.incidents import KINDS, Flows, Network
from studies.pages import DOCS, markdown_table, rewrite_part
from studies.seeds import run_seeds
from tests.history.archives import DAY, START, Archive

NETWORKS, WINDOW = 40, 300
SCORED, TUNED_ON = 1000, 0
"""The first seed of each. No threshold may be chosen with an eye on the scored ones."""
LEAST_FOUND, MOST_FALSE = 0.9, 0.02

_USUAL_DAYS, _CALM_DAYS = 7, 5
_SIZES = (0.2, 10)
_ASKED: tuple[tuple[str, Measure], ...] = (("flows", "distinct"), ("flows", "count"), ("bytes", "count"))


class Outcome(NamedTuple):
    found: dict[str, bool]
    calm_with_causes: list[bool]
    seconds: list[float]


def play(seed: int, says: bool = False, flows: int | None = None) -> Outcome:
    """The same five minutes of each day: a week, some calm days, and then a day for each kind of incident."""
    network, outcome = Network(random := np.random.default_rng(seed), flows), Outcome({}, [], [])
    kinds = [None] * (_USUAL_DAYS + _CALM_DAYS) + random.permutation(list(KINDS)).tolist()
    with tempfile.TemporaryDirectory() as folder:
        engine = Archive(Path(folder), seed=seed)

        def explain(stream: str, measure: Measure) -> Explanation:
            began = time.perf_counter()
            explanation = engine.explain(f"{stream}[5m]", measure=measure)
            outcome.seconds.append(time.perf_counter() - began)
            return explanation

        for day, kind in enumerate(kinds):
            size = float(np.exp(random.uniform(*np.log(_SIZES))))
            incident = KINDS[kind](network, size) if kind else None
            _send(engine, random, START + day * DAY, network.ordinary(), incident and incident.flows)
            if kind and incident:
                outcome.found[kind] = incident.is_found_in(
                    found := explain(incident.stream, incident.measure)
                )
                if says and not outcome.found[kind]:
                    print(
                        f"{seed}: missed {kind} of size {size:.2f}, for {[one.where for one in found.causes]}"
                    )
            elif day >= _USUAL_DAYS:
                causes = [
                    (asked, one.where, one.share.value) for asked in _ASKED for one in explain(*asked).causes
                ]
                outcome.calm_with_causes.append(bool(causes))
                if says and causes:
                    print(f"{seed}: a calm window has {causes}")
            engine.seal()
    return outcome


def _send(
    engine: Archive, random: np.random.Generator, start: int, ordinary: Flows, planted: Flows | None
) -> None:
    """An incident begins at some time in the first four minutes."""
    times = random.uniform(0, WINDOW, len(ordinary.src))
    if planted:
        times = np.append(times, random.uniform(random.uniform(0, WINDOW - 60), WINDOW, len(planted.src)))
        ordinary = Flows(*map(np.concatenate, zip(ordinary, planted, strict=True)))
    order = times.argsort()
    flows = Flows(*(column[order] for column in ordinary))
    for stream, deltas in (("flows", None), ("bytes", flows.bytes)):
        assert not engine.add(
            stream, flows.src, deltas=deltas, t=start + times[order], fields=flows.fields
        ).rejected
    engine.advance(start + WINDOW)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m studies.explain", description=__doc__)
    parser.add_argument(
        "--tuning", action="store_true", help="other networks; lists each miss, and writes nothing"
    )
    tuning = parser.parse_args().tuning
    first = TUNED_ON if tuning else SCORED
    outcomes = run_seeds(lambda seed: play(seed, tuning), range(first, first + NETWORKS), "explain")
    found = {kind: [one.found[kind] for one in outcomes] for kind in KINDS}
    found["All incidents"] = [hit for hits in found.values() for hit in hits]
    calm = [has for one in outcomes for has in one.calm_with_causes]
    text = markdown_table(
        ["Planted", "Windows", "Found first"], [(kind, len(hits), sum(hits)) for kind, hits in found.items()]
    )
    text += f"\n\nOf {len(calm)} calm windows, {sum(calm)} had a cause, by keys, by flows or by bytes."
    seconds = [one for outcome in outcomes[1:] for one in outcome.seconds]
    print(f"{text}\n\nOne took {np.median(seconds):.2f} s at the median, and {max(seconds):.2f} s at most.")
    if not tuning:
        rewrite_part(DOCS / "unusual.md", "explain", text)
    met = np.mean(found["All incidents"]) >= LEAST_FOUND and np.mean(calm) <= MOST_FALSE
    print("The targets are met." if met else "NOT MET: 90% found, and a cause in at most 2% of calm windows.")
    return 0 if met else 1


if __name__ == "__main__":
    raise SystemExit(main())
