"""Ordinary workloads on which a uniform sample of the keys is not enough. Each is too large for a tail."""

from dataclasses import replace
from typing import Any

import numpy as np

from studies.accuracy.cases import Case
from studies.accuracy.truth import Exact, Floats, Truth
from studies.accuracy.workloads import ALIGNED, NOW, WHOLE, Updates, Window, Workload, steady
from studies.keys import Keys, zipf_keys

_NO_WINDOWS = {"horizon": "0s"}
_KEYS = 100_000
_MINUTE, _HOUR, _DAY = 60, 3600, 86_400


def hard_study() -> list[list[Case]]:
    return [
        _giants(),
        *(_bytes_left(law, kept) for law in ("Pareto 1.2", "lognormal 2") for kept in (0.05, 0.1)),
        *map(_bytes_from_new_sources, ("Pareto 1.2", "lognormal 2")),
        _faint_keys(),
        *map(_not_allowed, ("Pareto 1.2", "lognormal 2")),
        _busy_keys(),
        _inside_a_huge_set(),
        _timestamps(),
        _bell(50, 0.02),
        _bell(101_325, 100),
        _surge_past_the_edge(),
        _new_victim(),
        _two_windows(),
        _copies(),
    ]


def _cases(workload: Workload, *asked: tuple[Any, ...], window: Window = WHOLE) -> list[Case]:
    """Each is a query, its true answer and its goals."""
    return [Case(workload, window, query, truth, goals=tuple(goals)) for query, truth, *goals in asked]


def _whole(name: str, settings: dict[str, Any] | None = None, **streams: Updates) -> Workload:
    return Workload(name, streams, (WHOLE,), _NO_WINDOWS | (settings or {}))


def _weighted(keys: Keys, sizes: Keys) -> Updates:
    return replace(steady(keys), deltas=sizes)


def _sizes(random: np.random.Generator, law: str, count: int) -> Keys:
    sizes = 1 + random.pareto(1.2, count) if law.startswith("Pareto") else random.lognormal(2, 2, count)
    return np.ceil(40 * sizes).astype(np.int64)


def _counts(updates: Updates, start: float, end: float, domain: int) -> Floats:
    """Between so many seconds ago and so many."""
    return Exact(updates.take(Window("", start - end, end).holds(updates.t)), domain).k1


def _giants() -> list[Case]:
    random, keys = np.random.default_rng(1), np.arange(_KEYS)
    a = _weighted(keys, np.where(keys % 5000, 1, 1_000_000))
    workload = _whole(
        "20 of 100,000 weigh a million, and `b` has all", a=a, b=_weighted(keys, random.integers(1, 4, _KEYS))
    )
    return _cases(workload, ("count(a - b)", 0.0, "nothing"), ("topk(10, a - b)", np.zeros(_KEYS), "warned"))


def _bytes_left(law: str, kept: float) -> list[Case]:
    random, keys = np.random.default_rng([2, len(law), round(100 * kept)]), np.arange(_KEYS)
    sizes, is_left = _sizes(random, law, _KEYS), random.random(_KEYS) < kept
    workload = _whole(
        f"{law} bytes, {1 - kept:.0%} of keys in `b`", a=_weighted(keys, sizes), b=steady(keys[~is_left])
    )
    return _cases(workload, ("count(a - b)", sizes[is_left].sum(), "unbiased", *["median"] * (kept == 0.1)))


def _bytes_from_new_sources(law: str) -> list[Case]:
    """Each minute, 6,000 sources are drawn from those of the last ten, and a tenth of them are new."""
    random, each = np.random.default_rng([3, len(law)]), 6000
    minutes = [np.arange(each)]
    for minute in range(1, 60):
        known = random.choice(np.unique(np.concatenate(minutes[-10:])), each * 9 // 10, replace=False)
        minutes.append(random.permutation(np.r_[known, each * minute + np.arange(each // 10)]))
    keys = np.concatenate(minutes)
    x = replace(steady(keys, _HOUR), deltas=_sizes(random, law, len(keys)))
    now, before = (_counts(x, *ago, 60 * each) for ago in ((_MINUTE, 0), (_HOUR, _MINUTE)))
    new = "x[1m] - x[59m] offset 1m"
    return _cases(
        Workload(f"{law} bytes for an hour, a tenth of the sources new", {"x": x}, ()),
        (f"count({new})", now[before == 0].sum(), "unbiased", "median"),
        (f"distinct({new})", np.count_nonzero(now[before == 0]), "new"),
    )


def _faint_keys() -> list[Case]:
    keys = np.arange(_KEYS + 25)
    a = replace(steady(keys), p=np.where(keys % 4001, 0.001, 0.95))
    workload = Workload("100,000 at `p=0.001` and 25 at `p=0.95`", {"a": a, "b": steady(keys[::2])}, ())
    chance, recent = a.p, a.p[ALIGNED.holds(a.t)]
    return _cases(
        workload,
        ("distinct(a)", chance.sum()),
        (f"distinct(a{ALIGNED.text})", recent.sum()),
        ("variance(distinct(a))", chance @ (1 - chance)),
        ("jaccard(a, b)", chance[::2].sum() / (len(keys[::2]) + chance[1::2].sum())),
    )


def _not_allowed(law: str) -> list[Case]:
    random, allowed = np.random.default_rng([4, len(law)]), 2000
    rest = _sizes(random, law, _KEYS)
    sizes, order = (
        np.r_[random.integers(1, 3, allowed) * rest.max(), rest],
        random.permutation(allowed + _KEYS),
    )
    workload = _whole(
        f"{allowed:,} allowed keys outweigh all others, of {law} bytes",
        a=_weighted(order, sizes[order]),
        allowed=steady(np.arange(allowed)),
    )
    squares = np.square(rest.astype(np.float64)).sum()
    return _cases(workload, ("count(a - allowed)", rest.sum()), ("selfjoin(a - allowed)", squares))


def _busy_keys() -> list[Case]:
    src = steady(zipf_keys(np.random.default_rng(5), 500_000, 1_000_000, 1.1))
    counts = np.bincount(src.keys)
    once = (counts == 1).sum() / np.count_nonzero(counts)
    return _cases(
        _whole("500,000 Zipf 1.1, and 50 busy ones watched", src=src, watch=steady(np.arange(0, 100, 2))),
        ("distinct(src having count >= 10000)", (counts >= 10_000).sum(), "exact"),
        ("count(src having count >= 10000)", counts[counts >= 10_000].sum(), "exact"),
        ("distinct(watch & src)", 50, "exact"),
        ("distinct(src having count == 1) / distinct(src)", once, "share"),
        ("jaccard(src having count == 1, src)", once, "share"),
    )


def _inside_a_huge_set() -> list[Case]:
    huge = 400_000
    small, larger = (
        np.r_[np.arange(size * 99 // 100), huge + np.arange(size // 100)] for size in (3000, 30_000)
    )
    return _cases(
        _whole(
            "3,000 or 30,000, 99% of them among 400,000",
            huge=steady(np.arange(huge)),
            small=steady(small),
            larger=steady(larger),
        ),
        ("distinct(small & huge)", 2970, "inside"),
        ("count(small & huge)", 2970, "inside"),
        ("distinct(larger & huge)", 29_700, "inside"),
    )


def _timestamps() -> list[Case]:
    values = 1_700_000_000_000 + np.random.default_rng(6).uniform(-20, 20, 150_000).round(3)
    workload = _whole("150,000 Unix milliseconds within ±20", {"numeric": True}, a=steady(values.astype("S")))
    return _cases(workload, ("stdvar(a)", (values - 1_700_000_000_000).var(), "digits"))


def _bell(mean: float, deviation: float) -> list[Case]:
    values = np.random.default_rng(7).normal(mean, deviation, 60_000).round(6)
    workload = _whole(
        f"60,000 values of {mean:,} ± {deviation}", {"numeric": True}, a=steady(values.astype("S"))
    )
    # In standard deviations, and moved so that the true answer is 1.
    asked = (
        f"1 + (quantile({share}, a) - {np.quantile(values, share, method='inverted_cdf')}) / {deviation}"
        for share in (0.01, 0.5, 0.99)
    )
    return _cases(workload, *((query, 1.0, "bell") for query in asked))


def _surge_past_the_edge() -> list[Case]:
    """The window starts in the middle of a pane of 15 s, whose first 5 s have 200 times the usual weight."""
    random, regular = np.random.default_rng(8), 5000
    calm, surge = (
        steady(random.integers(0, regular, 150_000), 300),
        steady(random.integers(0, regular, 50_000), 5),
    )
    a = Updates(
        np.r_[calm.keys, surge.keys], np.r_[calm.t, surge.t - 205], np.repeat([1, 10], [150_000, 50_000])
    )
    a = a.take(a.t.argsort(kind="stable"))
    counts = _counts(a, 203, 0, regular)
    workload = Workload("5,000 regular keys surge just before the window", {"a": a}, ())
    return _cases(
        workload,
        ("selfjoin(a[203s])", counts @ counts, "surge"),
        ("count(a[203s] having count >= 1)", counts.sum(), "surge"),
    )


def _new_victim() -> list[Case]:
    random, victim, size = np.random.default_rng(9), 500, 30_000
    times = np.r_[steady(np.arange(size), 300).t - _DAY, steady(np.arange(size), 300).t]
    groups = np.where(
        (times > NOW - _HOUR) & (random.random(2 * size) < 0.2), victim, random.integers(0, victim, 2 * size)
    )
    x = Updates(np.arange(2 * size), times, groups=groups)
    now, before = (np.bincount(some, minlength=victim + 1) for some in (groups[size:], groups[:size]))
    rise: Truth = now - 5.0 * before
    return _cases(
        Workload("a victim of 6,000 sources, among 500 of 60", {"x": x}, (), {"horizon": "25h"}),
        ("spreaders(2, x[5m]) - 5 * spreaders(2, x[5m] offset 1d)", rise, "victim"),
    )


def _two_windows() -> list[Case]:
    domain = 200_000
    x = steady(zipf_keys(np.random.default_rng(10), 600_000, domain, 1.1), 2 * _MINUTE)
    now, before = _counts(x, _MINUTE, 0, domain), _counts(x, 2 * _MINUTE, _MINUTE, domain)
    sides = "x[1m], x[1m] offset 1m"
    return _cases(
        Workload("two minutes of 300,000 Zipf 1.1", {"x": x}, ()),
        (f"changes(10, {sides})", now - before, "changers"),
        (f"differing({sides})", np.count_nonzero(now - before)),
        ('contains(x[77s], "absent")', 0.0, "unknown"),
    )


def _copies() -> list[Case]:
    """Half of the keys that differ are missing from the copy, and half are there twice."""
    size, random = 1_000_000, np.random.default_rng(11)
    streams, asked = {"a": steady(np.arange(size))}, []
    for name, apart in (("b", 10), ("c", 3000), ("d", 30_000)):
        change = np.zeros(size)
        change[random.choice(size, apart, replace=False)] = np.resize([1, -1], apart)
        streams[name] = steady(np.arange(size).repeat((1 - change).astype(np.int64)))
        goal = "exact" if apart <= 3000 else "apart"
        asked += [
            (f"differing(a, {name})", apart, goal),
            (f"distinct(a except all {name})", apart // 2, goal),
        ]
        asked += [(f"changes(3000, a, {name})", change, "exact")] * (goal == "exact")
    return _cases(_whole("a million, and copies that differ in 10, 3,000 and 30,000", **streams), *asked)
