"""Flows with fields: a million with a victim, and fewer in smaller samples, which are quick to run often."""

from dataclasses import dataclass, field, replace
from ipaddress import IPv4Address
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from numpy.typing import NDArray

from sketchd.engine import Engine
from sketchd.model.messages import Row
from studies.accuracy.cases import NO_SCORE, Case, Score
from studies.accuracy.truth import Floats
from studies.accuracy.workloads import ALIGNED, RAGGED_PAST, WHOLE, Updates, Window, Workload, steady
from studies.keys import Keys, zipf_keys
from tests.history.archives import Archive

_VICTIM = "198.51.100.7"
_DESTINATIONS = 5000
_SERVICES = np.array([443, 80, 53, 123, 22, 25, 993, 8080, 3478, 5060])
_FIVE_MINUTES, _ONE_STEP = Window("five minutes", 300), Window("one step", 60)
_TWO_HOURS = 7200
_SMALL = {"k": 256, "history_k": 256}


@dataclass(frozen=True)
class ByCase(Case):
    """Every row counts towards its coverage. Its error is that of the first."""

    truths: dict[str, float] = field(default_factory=dict)
    """By the value of the field."""

    def truth_of(self, row: Row) -> float:
        (value,) = row.labels.values()
        return self.truths.get(value, 0.0)


class StepSize(Case):
    """Its `error` is the bytes of a step: its share of the file, without the footer."""

    def score(self, engine: Engine, seed: int) -> Score:
        assert isinstance(engine, Archive)
        first = min(
            (one for one in engine.history.index.files if one.kind == "steps"), key=lambda one: one.first
        )
        metadata = pq.read_metadata(next(engine.folder.rglob(first.name)))
        assert metadata.num_rows * _ONE_STEP.seconds == self.window.seconds
        return NO_SCORE._replace(error=(first.bytes - metadata.serialized_size) / metadata.num_rows)


def field_study(flows: int = 1_000_000, share_of_seeds: int = 10) -> list[list[Case]]:
    return [*_floods(flows, share_of_seeds), *map(_cases, _small_workloads())]


def _flows(random: np.random.Generator, flows: int, skew: float, seconds: int) -> Updates:
    """A fifth as many sources, each with one flow and its share of the others.

    Destination 0 has a tenth of the flows, from a tenth of the sources. The others are Zipf 0.8.
    """
    sources, attacks = flows // 5, flows // 10
    attackers = np.resize(random.choice(sources, sources // 10, replace=False), attacks)
    usual = np.r_[np.arange(sources), zipf_keys(random, flows - attacks - sources, sources, skew)]
    order = random.permutation(flows)
    fields = {
        "dst": np.r_[np.zeros(attacks, np.int64), 1 + zipf_keys(random, len(usual), _DESTINATIONS, 0.8)][
            order
        ],
        "protocol": random.choice([6, 17, 1], flows, p=[0.7, 0.28, 0.02]),
        "src_port": random.integers(1024, 65536, flows),
        "dst_port": _SERVICES[zipf_keys(random, flows, len(_SERVICES), 1.5)],
    }
    sizes = np.ceil(40 * (1 + random.pareto(1.2, flows))).astype(np.int64)
    return replace(steady(np.r_[attackers, usual][order], seconds), deltas=sizes, fields=fields)


def _addresses(random: np.random.Generator, count: int) -> NDArray[Any]:
    numbers = 2**24 + random.choice(222 * 2**24, count, replace=False)
    return np.array([str(IPv4Address(number)) for number in numbers.tolist()], "S15")


def _floods(size: int, share_of_seeds: int) -> list[list[Case]]:
    """With the texts that a collector would send, since those decide the size of a step."""
    random = np.random.default_rng(1)
    flows = _flows(random, size, 1.0, int(_FIVE_MINUTES.seconds))
    counts = _counts(flows, flows.fields["dst"] == 0)
    destinations, protocols = _addresses(random, _DESTINATIONS + 1), {1: b"icmp", 6: b"tcp", 17: b"udp"}
    destinations[0] = _VICTIM
    texts = {
        "dst": destinations[flows.fields["dst"]],
        "protocol": np.array([protocols.get(number, b"") for number in range(18)])[flows.fields["protocol"]],
    }
    flows = replace(flows, keys=_addresses(random, size // 5)[flows.keys], fields=flows.fields | texts)
    brief, name = replace(flows, t=steady(flows.keys, int(_ONE_STEP.seconds)).t), f"{size:,} flows"
    workloads = [
        Workload(name, {"a": flows}, (WHOLE, _FIVE_MINUTES)),
        Workload(f"{name}, from history", {"a": flows}, (_FIVE_MINUTES,), age=_TWO_HOURS),
        Workload(f"{name}, from history", {"a": brief}, (_ONE_STEP,), age=_TWO_HOURS),
    ]

    def cases(workload: Workload) -> list[Case]:
        return [
            Case(workload, window, f'{function}(a{{dst="{_VICTIM}"}}{window.text})', truth, goals=(function,))
            for window in workload.windows
            for function, truth in (("distinct", np.count_nonzero(counts)), ("count", counts.sum()))
        ] + [StepSize(workload, workload.windows[0], "a step", 0)] * bool(workload.age)

    return [cases(replace(one, share_of_seeds=share_of_seeds)) for one in workloads]


def _small_workloads() -> list[Workload]:
    def workload(name: str, skew: float, deleted: float = 0, weighted: bool = True) -> Workload:
        random = np.random.default_rng([2, round(10 * skew), round(10 * deleted), weighted])
        flows = _flows(random, 10_000, skew, 4)
        flows = flows if weighted else replace(flows, deltas=None)
        if deleted:
            flows = flows.with_deletions(random, random.random(len(flows.keys)) < deleted, life=0.15)
        other = steady(random.choice(4000, 6000))
        return Workload(name, {"a": flows, "b": other}, (WHOLE, RAGGED_PAST), _SMALL)

    capped, half = workload("bytes, Zipf 1.1", 1.1), workload("bytes, half deleted", 0, 0.5)
    return [
        capped,
        half,
        workload("bytes, Zipf 1.1, nine tenths deleted", 1.1, 0.9),
        workload("units, Zipf 1.1, half deleted", 1.1, 0.5, weighted=False),
        workload("units, nine tenths deleted", 0, 0.9, weighted=False),
        replace(capped, windows=(ALIGNED,), share_of_seeds=2).in_steps_of("a minute"),
        replace(half, windows=(WHOLE,), share_of_seeds=2).in_steps_of("a minute"),
    ]


def _counts(updates: Updates, chosen: NDArray[np.bool_] | slice = slice(None), domain: int = 0) -> Floats:
    deltas: Keys = np.ones_like(updates.keys) if updates.deltas is None else updates.deltas
    return np.bincount(updates.keys[chosen], deltas[chosen], domain).astype(np.float64)


def _cases(workload: Workload) -> list[Case]:
    return [case for window in workload.windows for case in _cases_in(workload, window)]


def _cases_in(workload: Workload, window: Window) -> list[Case]:
    a, b = (one.take(window.holds(one.t)) for one in workload.streams.values())
    domain = 1 + max(int(one.keys.max()) for one in workload.streams.values())

    def counts(name: str, value: int) -> Floats:
        return _counts(a, a.fields[name] == value, domain)

    def by(question: str, name: str, total: Any) -> Case:
        truths = {
            str(value): float(total(counts(name, value))) for value in np.unique(a.fields[name]).tolist()
        }
        return ByCase(workload, window, question, np.nan, truths=truths)

    victim, udp, rare = counts("dst", 0), counts("protocol", 17), counts("dst", 20)
    in_victim, in_udp, in_b = victim > 0, udp > 0, _counts(b, domain=domain) > 0
    of_victim, of_udp, of_rare = (
        f"a{{{matcher}}}{window.text}" for matcher in ('dst="0"', 'protocol="17"', 'dst="20"')
    )
    asked = {
        f"distinct({of_victim})": in_victim.sum(),
        f"count({of_victim})": victim.sum(),
        f"distinct({of_rare})": (rare > 0).sum(),
        f"count({of_rare})": rare.sum(),
        f"distinct({of_udp} - B)": (in_udp & ~in_b).sum(),
        f"count({of_udp} - B)": udp[in_udp & ~in_b].sum(),
        f"count({of_udp} & {of_victim})": np.minimum(udp, victim).clip(0).sum(),
        f"jaccard({of_udp}, B)": (in_udp & in_b).sum() / (in_udp | in_b).sum(),
        f"topk(10, {of_udp})": udp.clip(0),
    }
    return [
        *(Case(workload, window, question, truth) for question, truth in asked.items()),
        by("distinct(A) by (dst_port)", "dst_port", lambda one: (one > 0).sum()),
        by("top(10, distinct(A) by (dst))", "dst", lambda one: (one > 0).sum()),
        by("top(10, count(A) by (dst))", "dst", np.sum),
    ]
