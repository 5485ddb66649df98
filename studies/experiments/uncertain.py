"""Cormode and Garofalakis: expectations and variances against skew, by sampled worlds and by pFM and pAMS."""

import numpy as np

from sketchd.sketches.arrays import Floats
from studies.experiments.measures import (
    add,
    error_axis,
    error_text,
    image,
    new_engine,
    rms,
    shown,
    size,
    sketch_bytes,
    stream_bytes,
    value,
    verdict,
)
from studies.keys import Keys, probabilities, zipf_keys
from studies.pages import markdown_table, plot
from studies.seeds import run_seeds

SEEDS = 8
TUPLES = 1_000_000
SKEWS = (0.0, 0.5, 1.0, 1.5, 2.0)
FIGURES = {
    "distinct(m)": "pfm",
    "variance(distinct(m))": "pfm",
    "selfjoin(m)": "pams",
    "variance(selfjoin(m))": "pams",
}
"""Each with the sketch that is made for it."""
SKETCHES = ("worlds", "pfm", "pams")
SIZES = {  # 80 kB each.
    "pfm_copies": 312,
    "pams_width": 397,
    "pams_samplers": 16,
    "worlds_count": 32,
    "worlds_copies": 156,
    "worlds_width": 77,
}


def run() -> str:
    errors, weights = map(np.array, zip(*run_seeds(_trial, range(SEEDS), "uncertain data"), strict=True))
    errors = rms(errors).transpose(1, 2, 0)  # By figure, method and skew.
    rows = []
    with plot(image("uncertain"), len(FIGURES)) as panels:
        for axes, (figure, tailored), by_method in zip(panels, FIGURES.items(), errors, strict=True):
            for name, by_skew in zip(("`worlds`", f"`{tailored}`", "Default"), by_method, strict=True):
                rows.append([f"`{figure}`", name, *map(error_text, by_skew)])
                axes.plot(SKEWS, np.maximum(by_skew, 1e-5), "o-", label=name.strip("`"))
            axes.set(title=figure, xlabel="skew", xticks=SKEWS)
            error_axis(axes)
            axes.legend()
    table = markdown_table(["Figure", "Method", *(f"Skew {skew:g}" for skew in SKEWS)], rows)
    expectations, variances = errors[0::2], errors[1::2]
    published = {name: sketch_bytes(name, SIZES) for name in SKETCHES}
    memory = ", ".join(f"`{name}` {size(weight)}" for name, weight in published.items())
    return f"""\
- `worlds` gets expectations within a few percent: {verdict(expectations[:, 0].max() < 0.05)}. \
At worst it errs by {error_text(expectations[:, 0].max())}.
- `worlds` misses variances by orders of magnitude: {verdict(np.median(variances[:, 0]) > 100)}. \
It errs by {error_text(variances[:, 0].min())} to {error_text(variances[:, 0].max())}.
- `pfm` and `pams` get both, if that means within a half: {verdict(errors[:, 1].max() < 0.5)}. \
`pfm` errs by up to {error_text(errors[:2, 1].max())}, and `pams` by up to {error_text(errors[2:, 1].max())}.

Errors over {SEEDS} seeds. Memory: {memory}, the default {size(weights.max() - sum(published.values()))}.

{table}

{shown(image("uncertain"), "Error of expectations and variances against skew")}"""


def _trial(seed: int) -> tuple[Floats, int]:
    random, errors, weight = np.random.default_rng(seed), [], 0
    for skew in SKEWS:
        keys, chances = zipf_keys(random, TUPLES, TUPLES, skew), probabilities(random, TUPLES)
        engine = new_engine(seed, also=SKETCHES, **SIZES)
        add(engine, "m", keys, p=chances)
        estimates = [
            [
                value(engine, query)
                for query in (f"{figure} using worlds", f"{figure} using {tailored}", figure)
            ]
            for figure, tailored in FIGURES.items()
        ]
        errors.append(estimates / _truths(keys, chances)[:, np.newaxis] - 1)
        weight = max(weight, stream_bytes(engine))
    return np.array(errors), weight


def _truths(keys: Keys, p: Floats) -> Floats:
    spread = p * (1 - p)
    k1, k2, k3, k4, log_absent = (
        np.bincount(keys, each)
        for each in (p, spread, spread * (1 - 2 * p), spread * (1 - 6 * spread), np.log1p(-p))
    )
    present = -np.expm1(log_absent)
    by_key = present, present * (1 - present), k2 + k1**2, k4 + 4 * k3 * k1 + 2 * k2**2 + 4 * k2 * k1**2
    return np.sum(by_key, axis=1)
