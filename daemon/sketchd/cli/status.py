"""`sketchd status`."""

from collections.abc import Iterator, Mapping

from sketchd.cli.options import Json, Url, connect
from sketchd.cli.output import counted, local_time, print_json, table
from sketchd.model.display import format_bytes, memory_troubles
from sketchd.model.status import ClusterStatus, Status

_RECENT_REJECTS = 5


def status(as_json: Json = False, url: Url = None) -> None:
    """Show the daemon's health, and its latest rejects."""
    with connect(url) as client:
        health = client.status()
    if as_json:
        print_json(health)
        return
    print(table((), list(_facts(health))))
    rejects = [
        (local_time(reject.time), reject.source, str(reject.line), reject.reason, reject.text)
        for reject in health.recent_rejects[-_RECENT_REJECTS:]
    ]
    if rejects:
        print(f"\n{table(('REJECTED AT', 'SOURCE', 'LINE', 'REASON', 'TEXT'), rejects, right=[2])}")


def _facts(health: Status) -> Iterator[tuple[str, str]]:
    memory, rules, ticks = health.memory, health.standing, health.ticks
    yield "Daemon", f"sketchd {health.version}, started {local_time(health.started)}"
    yield "Clock", f"{health.clock}, at {local_time(health.time)}"
    yield "Listening", ", ".join(f"{kind} {at}" for kind, bound in health.listeners.items() for at in bound)
    yield "Accepted", f"{health.updates.accepted:,}, now {health.rate:,.0f} a second"
    yield "Rejected", _by_reason(health.updates.rejected, health.rejected_by_reason)
    if skipped := health.skipped_by_reason:
        yield "Skipped", _by_reason(sum(skipped.values()), skipped)
    yield "Dropped", _by_reason(health.updates.dropped, health.dropped_by_reason, "datagram")
    yield "Streams", f"{health.streams:,}, with {health.series:,} series"
    limit = f", limit {format_bytes(memory.limit)}" if memory.limit else ""
    yield "Memory", f"{format_bytes(memory.resident)}, {format_bytes(memory.sketches)} of it sketches{limit}"
    yield from (("Memory warning", trouble) for trouble in memory_troubles(memory))
    if refused := {name: limit.refused for name, limit in health.limits.items() if limit.refused}:
        yield "Limits hit", _by_reason(sum(refused.values()), refused)
    if health.denied:
        yield "Denied", _by_reason(sum(health.denied.values()), health.denied)
    if storage := health.storage:
        sizes = (
            f"snapshot {format_bytes(storage.snapshot_bytes)}, journal {format_bytes(storage.journal_bytes)}"
        )
        yield "Storage", f"{storage.data_dir}: {sizes}, fsync {storage.fsync}"
        yield from (("Storage failed", error) for error in [storage.error] if error)
        yield from (("Storage warning", warning) for warning in storage.warnings)
        if history := storage.history:
            since = f", back to {local_time(history.oldest)}" if history.oldest is not None else ""
            fit = f"; about {history.days_that_fit:,.10g} days will fit" if history.days_that_fit else ""
            yield "History", f"{format_bytes(history.bytes)} of {format_bytes(history.limit)}{since}{fit}"
            yield from (("History warning", warning) for warning in history.warnings)
    else:
        yield "Storage", "off: a restart loses everything"
    if health.cluster:
        yield from _cluster_facts(health.cluster)
    for source in health.sources:
        lag = "" if source.lag is None else f", {source.lag:,.1f} s behind"
        yield "Source", f"{source.name}: {source.state}{lag}{f'; {source.error}' if source.error else ''}"
    yield "Rules", f"{rules.rules:,}, {rules.unhealthy:,} unhealthy"
    yield "Alerts", f"{rules.firing:,} firing, {rules.pending:,} pending"
    yield "Ticks", f"{ticks.run:,} run, {ticks.late:,} late, {ticks.skipped:,} skipped"
    yield "WebSockets", f"{health.connections:,}, with {counted(health.subscriptions, 'subscription')}"
    for receiver in health.receivers:
        counts = f"{receiver.sent:,} sent, {receiver.failed:,} failed, {receiver.dropped:,} given up"
        trouble = f"; {receiver.error}" if receiver.error else ""
        yield "Receiver", f"{receiver.name}: {counts}, {receiver.queued:,} queued{trouble}"
    if health.reload_error:
        yield "Reload failed", health.reload_error


def _cluster_facts(cluster: ClusterStatus) -> Iterator[tuple[str, str]]:
    if broker := cluster.broker:
        roles = [f"site {cluster.site}"] * bool(cluster.site) + ["hub"] * cluster.hub
        traffic = f"{format_bytes(broker.sent_bytes)} sent, {format_bytes(broker.received_bytes)} fetched"
        yield "Cluster", f"{' and '.join(roles)} on {', '.join(broker.servers)}: {traffic}"
        yield from (("Cluster failed", error) for error in [broker.error] if error)
    for site in cluster.sites:
        age = "not here in full" if site.lag is None else f"{site.lag:,.1f} s behind"
        state = ", imported" if site.source == "import" else ", LATE" if site.late else ""
        refusal = f"; refused: {site.error}" if site.error else ""
        yield "Site", f"{site.name}: {age}{state}, {site.series:,} series{refusal}"


def _by_reason(total: int, reasons: Mapping[str, int], unit: str = "") -> str:
    parts = ", ".join(f"{reason} {count:,}" for reason, count in reasons.items() if count)
    figure = counted(total, unit) if unit else f"{total:,}"
    return f"{figure} ({parts})" if parts else figure
