"""Flow datagrams in, updates out.

Kernels find the sets of a whole burst and read their records. In between, Python gives each set
its template: one look-up for a set, which holds some thirty records.
"""

import functools
import ipaddress
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sketchd.formats.datagrams import Datagrams, Sender
from sketchd.formats.flows.connections import CONNECTIONS, new_connections
from sketchd.formats.flows.data_sets import ReadPlan, TemplateLayout, read_options, read_sets
from sketchd.formats.flows.exporters import TEMPLATE_BYTES, Exporters, TemplateKey
from sketchd.formats.flows.faults import (
    BAD_RECORD,
    BAD_TEMPLATE,
    NO_TEMPLATE,
    NOT_A_FLOW,
    add_fault,
    new_tally,
)
from sketchd.formats.flows.frames import new_frames, read_frames
from sketchd.formats.flows.layouts import compile_layout
from sketchd.formats.flows.mapper import MAX_NAMES, Mapper
from sketchd.formats.flows.rates import RateRule, rules_for, scope_of
from sketchd.formats.flows.scan import NETFLOW_5, DatagramScan, scan
from sketchd.formats.flows.store import BoundedStore, Quota
from sketchd.formats.flows.table import (
    ABSENT,
    EXPORTER,
    IMPOSSIBLE_TIME,
    LINE,
    UNSAMPLED,
    Numbers,
    join_tables,
    new_table,
)
from sketchd.formats.flows.templates import (
    FIRST_DATA_SET,
    TEMPLATE_SETS,
    V5_TEMPLATE,
    TemplateError,
    parse_templates,
)
from sketchd.formats.mappings import FlowMapping, FlowSettings
from sketchd.model.batch import LATEST_TIME, NO_TIME, Bytes, Decoded, Rejects

HOLD_SECONDS = 60.0
HELD_BYTES = Quota(each=1 << 20, total=16 << 20)

_BYTES_A_HELD_SET = 512
_HELD_LINE = 0
_NO_FLOWS = -1
_AS_ONE_NUMBER = np.array([1 << 48, 1 << 16, 1])  # A version, a domain and a set id.


class _HeldSet(NamedTuple):
    key: TemplateKey
    body: bytes
    since: float
    time: int
    """That of its flows."""


class _Burst:
    """The work on one call's datagrams."""

    def __init__(self, now: float, rejects: Rejects) -> None:
        self.now = now
        self.rejects, self.tally = rejects, new_tally()
        self.exporters: dict[str, int] = {}
        self.plans: list[ReadPlan] = []
        self.learned_from: dict[str, None] = {}

    def exporter_number(self, name: str) -> int:
        return self.exporters.setdefault(name, len(self.exporters))

    def add_plan(self, host: str, domain: int, layout: TemplateLayout, rates: Sequence[RateRule]) -> int:
        self.plans.append(ReadPlan(layout, self.exporter_number(host), abs(hash((host, domain))), rates))
        return len(self.plans) - 1


class FlowDecoder:
    def __init__(
        self,
        seed: int,
        mappings: Sequence[FlowMapping],
        settings: FlowSettings,
        *,
        max_names: int = MAX_NAMES,
        template_bytes: Quota = TEMPLATE_BYTES,
        connections: int = CONNECTIONS,
    ) -> None:
        self._settings, self._connections = settings, new_connections(connections)
        self._mapper = Mapper(seed, mappings, max_names, is_timed=settings.flow_time == "export")
        self._v5_layout = compile_layout(V5_TEMPLATE, self._mapper.columns)
        self._held: BoundedStore[int, _HeldSet] = BoundedStore(HELD_BYTES)
        self._sets_held = 0
        self.exporters = Exporters(self._mapper.columns, template_bytes)

    def feed(self, datagrams: Datagrams, *, now: float, latest: int = LATEST_TIME) -> Decoded:
        """`now` only times the wait for a template. An export time after `latest` is not believed."""
        burst = _Burst(now, self.expire(now))
        found = scan(datagrams.data, np.array(datagrams.ends, np.int64), burst.tally)
        for datagram in np.flatnonzero(found.faults).tolist():
            add_fault(burst.rejects, found.faults[datagram], datagram + 1, datagrams.senders[datagram][0])
        tables = [self._read_sets(burst, datagrams, found.sets)]
        if len(found.samples):
            samples = _name_agents(burst, found, datagrams)
            tables.append(self._with_frames(burst, datagrams.data, samples, found.frames))
        tables += [self._release(burst, host) for host in list(burst.learned_from)]
        return self._mapper.map(
            join_tables(tables), list(burst.exporters), burst.rejects, burst.tally, latest
        )

    def expire(self, now: float) -> Rejects:
        """Give up on the held sets whose template has not come in time."""
        rejects = Rejects()
        while (oldest := next(iter(self._held), None)) and now - oldest[2].since > HOLD_SECONDS:
            host, number, _ = oldest
            _reject_held(rejects, host, self._held.pop(host, number))
        return rejects

    def _read_sets(self, burst: _Burst, datagrams: Datagrams, sets: Numbers) -> Numbers:
        """In order, since a template or a rate holds for the sets that follow it."""
        if self._settings.flow_time == "export":
            sets[sets[:, -1] == 0, -1] = IMPOSSIBLE_TIME
        else:
            sets[:, -1] = NO_TIME
        senders = map(datagrams.senders.__getitem__, sets[:, 0].tolist())
        kinds = sets[:, 1:4] @ _AS_ONE_NUMBER
        planned: dict[tuple[Sender, int], int] = {}
        plans: list[int] = []
        for name in zip(senders, kinds.tolist(), strict=True):
            plan = planned.get(name)
            if plan is None:
                host, port = name[0]
                datagram, version, domain, set_id, start, end, time = sets[len(plans)].tolist()
                key, revision = TemplateKey(port, version, domain, set_id), self.exporters.revision
                plan = self._plan_set(burst, host, key, datagrams.data[start:end], datagram + 1, time)
                if self.exporters.revision != revision:
                    burst.learned_from[host] = None
                    planned.clear()
                elif plan != _NO_FLOWS:
                    planned[name] = plan
            plans.append(plan)
        jobs = np.column_stack([np.array(plans, np.int64), sets[:, 0] + 1, sets[:, 4:]])
        flows, broken = self._run_jobs(burst, datagrams.data, jobs)
        for line in broken:
            add_fault(burst.rejects, BAD_RECORD, line, datagrams.senders[line - 1][0])
        # Lengths that are wrong in one set put the whole datagram in doubt.
        return flows[~np.isin(flows[:, LINE], broken)] if broken else flows

    def _plan_set(self, burst: _Burst, host: str, key: TemplateKey, body: Bytes, line: int, time: int) -> int:
        """The number of the plan for a set of flows. Any other set is dealt with here."""
        if key.version == NETFLOW_5:
            return burst.add_plan(host, 0, self._v5_layout, [RateRule(UNSAMPLED * max(1, key.template_id))])
        if key.template_id < FIRST_DATA_SET:
            burst.tally[NOT_A_FLOW, 0] += (key.version, key.template_id) not in TEMPLATE_SETS
            try:
                for template_id, template in parse_templates(key.version, key.template_id, body.tobytes()):
                    self.exporters.learn_template(host, key._replace(template_id=template_id), template)
            except TemplateError:
                add_fault(burst.rejects, BAD_TEMPLATE, line, host)
        elif (layout := self.exporters.layout(host, key)) is None:
            self._hold(burst, host, _HeldSet(key, body.tobytes(), burst.now, time))
        elif layout.template.options:
            for slots, rate in read_options(body, layout):
                if rate == ABSENT:
                    burst.tally[NOT_A_FLOW, 0] += 1
                else:
                    self.exporters.learn_rate(host, scope_of(slots, key.domain), rate)
        else:
            rates = rules_for(self.exporters.rates(host), key.domain, key.template_id, layout.filled)
            return burst.add_plan(host, key.domain, layout, rates)
        return _NO_FLOWS

    def _hold(self, burst: _Burst, host: str, held: _HeldSet) -> None:
        self._sets_held += 1
        for owner, evicted in self._held.put(host, self._sets_held, held, _BYTES_A_HELD_SET + len(held.body)):
            _reject_held(burst.rejects, owner, evicted)

    def _release(self, burst: _Burst, host: str) -> Numbers:
        """The flows of an exporter's held sets whose template is now known."""
        ready = [
            self._held.pop(host, number)
            for number, held in self._held.of(host)
            if self.exporters.layout(host, held.key)
        ]
        data = np.frombuffer(bytearray().join(held.body for held in ready), np.uint8)
        jobs, start = np.empty((len(ready), 5), np.int64), 0
        burst.plans.clear()
        for number, held in enumerate(ready):
            end = start + len(held.body)
            plan = self._plan_set(burst, host, held.key, data[start:end], _HELD_LINE, held.time)
            jobs[number] = plan, _HELD_LINE, start, end, held.time
            start = end
        flows, broken = self._run_jobs(burst, data, jobs)
        if broken:
            add_fault(burst.rejects, BAD_RECORD, _HELD_LINE, host)
        return flows

    def _run_jobs(self, burst: _Burst, data: Bytes, jobs: Numbers) -> tuple[Numbers, list[int]]:
        """The flows, and the lines on which a record overran its set."""
        if not burst.plans:
            return new_table(0), []
        jobs = jobs[jobs[:, 0] != _NO_FLOWS]
        flows, frames, overran = read_sets(data, burst.plans, jobs, self._connections)
        return self._with_frames(burst, data, flows, frames), sorted(set(jobs[overran, 1].tolist()))

    def _with_frames(self, burst: _Burst, data: Bytes, flows: Numbers, frames: Numbers) -> Numbers:
        return read_frames(data, flows, frames, self._settings, burst.tally)[0] if len(frames) else flows


def warm_up(mappings: Sequence[FlowMapping]) -> None:
    """Compile or load every kernel that flows need under these mappings."""
    one_record, settings = (
        np.frombuffer(bytearray([0, NETFLOW_5, 0, 1]).ljust(72, b"\0"), np.uint8),
        FlowSettings(),
    )
    FlowDecoder(0, mappings, settings).feed(Datagrams(one_record, [len(one_record)], [("", 0)]), now=0.0)
    list(read_options(one_record, compile_layout(V5_TEMPLATE, frozenset())))
    read_frames(one_record, new_table(0), new_frames(0), settings, new_tally())


def _name_agents(burst: _Burst, found: DatagramScan, datagrams: Datagrams) -> Numbers:
    """sFlow's exporter is the agent that the datagram names, whoever relayed it."""
    numbers = np.zeros(len(found.faults), np.int64)
    for datagram in np.unique(found.samples[:, LINE] - 1).tolist():
        at = 8 + (datagrams.ends[datagram - 1] if datagram else 0)
        agent = datagrams.data[at : at + found.agent_sizes[datagram]].tobytes()
        name = _address_text(agent) if any(agent) else datagrams.senders[datagram][0]
        numbers[datagram] = burst.exporter_number(name)
    found.samples[:, EXPORTER] = numbers[found.samples[:, LINE] - 1]
    return found.samples


@functools.lru_cache(maxsize=4096)
def _address_text(packed: bytes) -> str:
    return str(ipaddress.ip_address(packed))


def _reject_held(rejects: Rejects, host: str, held: _HeldSet) -> None:
    add_fault(
        rejects, NO_TEMPLATE, _HELD_LINE, f"{host} domain {held.key.domain} template {held.key.template_id}"
    )
