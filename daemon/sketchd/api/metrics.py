"""`/metrics`: each standing query's rows, and the daemon's own health."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from prometheus_client import Metric, generate_latest
from prometheus_client.registry import Collector

from sketchd.alerting.running_rule import RunningRule
from sketchd.db.totals import Totals
from sketchd.model.label_names import prometheus_labels
from sketchd.model.messages import UNBOUNDED
from sketchd.model.status import ClusterStatus, Status
from sketchd.work.pacing import paced

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

Samples = Iterable[tuple[dict[str, str], float]]


def render_metrics(status: Status, totals: Totals, rules: Mapping[str, RunningRule]) -> bytes:
    sizes = zip(totals.streams, totals.sums["series"].tolist(), strict=True)
    series = _family(
        "stream_series", "Series of a stream.", (({"stream": one.name}, size) for one, size in sizes)
    )
    return generate_latest(_Snapshot([*_standing(rules), *_health(status), series]))


@dataclass
class _Snapshot(Collector):
    families: list[Metric]

    def collect(self) -> Iterable[Metric]:
        for family in self.families:
            family.samples = paced(family.samples)  # type: ignore[assignment]  # They are only iterated.
            yield family


def _standing(rules: Mapping[str, RunningRule]) -> Iterator[Metric]:
    # An unhealthy rule shows no rows: its last answer would pass for a current one.
    rows = [
        (prometheus_labels({"standing": name}, row.labels, row.key), row)
        for name, rule in rules.items()
        if rule.last is not None and rule.error is None
        for row in paced(rule.last.results)
    ]
    for figure, meaning in (
        ("value", "The latest estimate of a standing query."),
        ("low", "The lower end of its interval."),
        ("high", "The upper end of its interval."),
    ):
        yield _family(
            f"standing_{figure}", meaning, ((ls, _number(getattr(row, figure))) for ls, row in rows)
        )
    healthy = {name: rule.error is None for name, rule in rules.items()}
    yield _family("standing_healthy", "1 if its latest tick was answered.", _by("standing", healthy))
    unsure = {name: bool(rule.cannot_tell()) for name, rule in paced(rules.items())}
    yield _family(
        "standing_cannot_tell", "1 if a row's state may not be the true one.", _by("standing", unsure)
    )
    alerts = [
        (prometheus_labels({"standing": name, "state": alert.state}, alert.labels, alert.key), 1)
        for name, rule in rules.items()
        for alert in paced(rule.alerts())
    ]
    yield _family("alerts", "1 for each alert that is pending or firing.", alerts)


def _health(status: Status) -> Iterator[Metric]:
    for name, meaning, value in (
        ("updates_accepted_total", "Updates that were counted.", status.updates.accepted),
        ("ticks_total", "Ticks that ran.", status.ticks.run),
        ("ticks_late_total", "Ticks that ran over 100 ms late.", status.ticks.late),
        ("ticks_skipped_total", "Ticks that were skipped to keep up.", status.ticks.skipped),
        ("events_total", "Changes of an alert's state.", status.last_event),
        ("streams", "Streams.", status.streams),
        ("series", "Series, over all streams.", status.series),
        ("resident_memory_bytes", "Memory of the whole process.", status.memory.resident),
        ("sketch_memory_bytes", "Memory of the sketches.", status.memory.sketches),
        ("memory_refusing_series", "1 while memory allows no new series.", status.memory.refusing_series),
        ("memory_refusing_updates", "1 while it allows no updates at all.", status.memory.refusing_updates),
        ("series_reduced", "Series that keep a smaller k.", sum(status.memory.reduced.values())),
        ("websocket_connections", "Open WebSockets.", status.connections),
        ("subscriptions", "Subscriptions, over all WebSockets.", status.subscriptions),
        ("start_time_seconds", "When the daemon started, in Unix time.", status.started),
        ("last_reload_successful", "0 if the latest reload was refused.", status.reload_error is None),
    ):
        yield _family(name, meaning, [({}, value)])
    if storage := status.storage:
        for name, meaning, value in (
            ("storage_healthy", "0 while nothing can be stored or acknowledged.", storage.error is None),
            ("storage_journal_bytes", "The journal since the latest snapshot.", storage.journal_bytes),
            ("storage_snapshot_bytes", "The latest snapshot.", storage.snapshot_bytes),
            ("storage_snapshots_total", "Snapshots written.", storage.snapshots),
        ):
            yield _family(name, meaning, [({}, value)])
    if history := storage and storage.history:
        for name, meaning, value in (
            ("history_bytes", "The files of history.", history.bytes),
            ("history_limit_bytes", "What they may take, by `max_history`.", history.limit),
            ("history_files", "How many they are.", history.files),
        ):
            yield _family(name, meaning, [({}, value)])
    if status.cluster:
        yield from _cluster(status.cluster)
    if sources := status.sources:
        states = [({"source": one.name, "state": one.state}, 1) for one in sources]
        yield _family("source_state", "1 for the state of each source.", states)
        lags = {one.name: one.lag for one in sources if one.lag is not None}
        yield _family("source_lag_seconds", "How far it is behind its database.", _by("source", lags))
    yield _family("build_info", "The version, as a label.", _by("version", {status.version: 1}))
    yield _family("updates_rejected_total", "Bad updates.", _by("reason", status.rejected_by_reason))
    skipped = _by("reason", status.skipped_by_reason)
    yield _family("records_skipped_total", "Sound flow records and packets that gave no update.", skipped)
    dropped = _by("reason", status.dropped_by_reason)
    yield _family(
        "datagrams_dropped_total", "Datagrams lost unread, each with any number of updates.", dropped
    )
    yield _family(
        "updates_dropped_total", "Datagrams, not updates: sketchd_datagrams_dropped_total.", dropped
    )
    yield _family("access_denied_total", "What was not let in.", _by("reason", status.denied))
    limits = status.limits.items()
    yield _family("limit", "Each limit's value.", _by("limit", {name: each.limit for name, each in limits}))
    refusals = _by("limit", {name: each.refused for name, each in limits})
    yield _family("limit_refusals_total", "How often a limit turned something away.", refusals)
    for count, meaning in (
        ("sent", "Requests that a receiver accepted."),
        ("failed", "Requests to a receiver that failed."),
        ("dropped", "Notifications that were given up."),
    ):
        counts = {receiver.name: getattr(receiver, count) for receiver in status.receivers}
        yield _family(f"notifications_{count}_total", meaning, _by("receiver", counts))


def _cluster(cluster: ClusterStatus) -> Iterator[Metric]:
    if broker := cluster.broker:
        for name, meaning, value in (
            ("healthy", "0 while publishing or following fails.", broker.connected and not broker.error),
            ("published_time_seconds", "When the latest stored round began.", broker.published or 0),
            ("sent_bytes_total", "Sent to the broker.", broker.sent_bytes),
            ("received_bytes_total", "Fetched from the broker.", broker.received_bytes),
        ):
            yield _family(f"broker_{name}", meaning, [({}, value)])
    sites = cluster.sites
    for name, meaning, values in (
        ("lag_seconds", "The age of a site's sketches.", {one.name: _number(one.lag) for one in sites}),
        ("late", "1 if a site is late.", {one.name: float(one.late) for one in sites}),
        (
            "refused",
            "1 if some or all of a site is refused.",
            {one.name: float(bool(one.error)) for one in sites},
        ),
        ("series", "Series held of a site.", {one.name: float(one.series) for one in sites}),
    ):
        yield _family(f"site_{name}", meaning, _by("site", values))


def _family(name: str, meaning: str, samples: Samples) -> Metric:
    kind = "counter" if name.endswith("_total") else "gauge"
    family = Metric(f"sketchd_{name.removesuffix('_total')}", meaning, kind)
    seen = set()
    for labels, value in paced(samples):
        # One repeated label set would fail the whole scrape.
        if (identity := frozenset(labels.items())) not in seen:
            seen.add(identity)
            family.add_sample(f"sketchd_{name}", labels, value)
    return family


def _by(label: str, values: Mapping[str, float]) -> Samples:
    return [({label: name}, value) for name, value in values.items()]


def _number(figure: float | None) -> float:
    if figure is None:
        return math.nan
    return math.copysign(math.inf, figure) if abs(figure) >= UNBOUNDED else figure
