"""The daemon's own health: what it takes in, what it loses, and what it costs."""

from functools import partial

from sketchd.model.display import format_bytes
from sketchd.model.status import SiteStatus, Status
from sketchd_dashboard import panels, sources, troubles
from sketchd_dashboard.figures import Figure, counted, roughly
from sketchd_dashboard.links import link
from sketchd_dashboard.markup import (
    Html,
    badge,
    bar,
    chips,
    code,
    join,
    note,
    notice,
    table,
    tag,
    tile,
    tiles,
)
from sketchd_dashboard.panels import card, heading
from sketchd_dashboard.refreshing import refreshing
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.time_card import Plot, time_card

_MAX_REJECTS = 15


def draw(screen: Screen) -> None:
    refreshing(screen, _body)


def _body(screen: Screen) -> Html:
    status = screen.overview.status
    ingest, megabytes = sources.ingest_and_megabytes(screen)
    chart = partial(time_card, screen)
    budget = {} if status.memory.limit is None else {"budget": round(status.memory.limit / 1e6)}
    charts = [
        chart(heading("Ingest rate"), [Plot("updates a second", ingest)]),
        chart(heading("Memory"), [Plot("resident MB", megabytes)], thresholds=budget),
    ]
    listeners = [(code(f"--{flag}"), chips(bound)) for flag, bound in status.listeners.items()]
    tables = [
        card(
            heading(
                "Not counted, by reason", "Rejected updates were wrong. Dropped datagrams were lost unread."
            ),
            _reasons(status),
        ),
        card(heading("Receivers", "Where alerts are sent."), _receivers(status)),
        card(heading("Limits", "How often each turned something away."), _limits(status)),
        card(heading("Access denied"), _denied(status)),
        card(heading("Daemon"), _daemon(screen)),
        card(heading("Listeners"), table(["Flag", ">Addresses"], listeners)),
    ]
    rejects = card(heading("Recent rejects"), _rejects(screen))
    return join(
        [
            _troubles(status),
            _tiles(status),
            *_sites(status),
            *_sources(status),
            panels.grid(2, charts),
            rejects,
            panels.grid(2, tables),
        ]
    )


def _troubles(status: Status) -> Html:
    found = [notice("warning", tag("b", f"{title}: "), cause) for title, cause in troubles.cautions(status)]
    if unhealthy := status.standing.unhealthy:
        found.append(notice("warning", link("alerts", counted(unhealthy, "rule")), " cannot be evaluated."))
    return join(found)


def _tiles(status: Status) -> Html:
    updates, memory, ticks = status.updates, status.memory, status.ticks
    share = updates.rejected / max(updates.accepted + updates.rejected, 1)
    rejected = "none" if not share else "under 0.1% of all" if share < 0.001 else f"{share:.1%} of all"
    budget = ["no budget is set"]
    if memory.limit:
        budget = [bar(memory.resident / memory.limit), f" of {format_bytes(memory.limit)}"]
    return tiles(
        [
            tile("Updates/s", Figure(roughly(status.rate)), f"{updates.accepted:,} accepted"),
            tile("Rejected", Figure(f"{updates.rejected:,}"), rejected),
            tile("Dropped", Figure(f"{updates.dropped:,}"), "datagrams"),
            tile("Memory", Figure(format_bytes(memory.resident)), *budget),
            tile("Late ticks", Figure(f"{ticks.late:,}"), f"of {ticks.run:,}; {ticks.skipped:,} skipped"),
        ]
    )


def _sites(status: Status) -> list[Html]:
    if not (status.cluster and (status.cluster.hub or status.cluster.sites)):
        return []
    rows = [
        (
            join([tag("b", site.name), *([note(site.error)] if site.error else [])]),
            _site_state(site),
            "unknown" if site.lag is None else f"{site.lag:,.1f} s",
            f"{site.series:,}",
            f"{site.updates:,}",
        )
        for site in sorted(status.cluster.sites, key=lambda site: not (site.error or site.late))
    ]
    listed = table(["Site", "State", ">Lag", ">Series", ">Updates"], rows)
    title = heading("Sites", "Lag is the age of a site's sketches here.")
    return [card(title, listed if rows else note("No site has published yet."))]


def _sources(status: Status) -> list[Html]:
    rows = [
        (
            join([tag("b", source.name), note(source.error) if source.error else ""]),
            badge("failing" if source.error else source.state),
            "unknown" if source.lag is None else f"{source.lag:,.1f} s",
        )
        for source in status.sources
    ]
    title = heading("Sources", "The databases that the daemon follows.")
    return [card(title, table(["Source", "State", ">Lag"], rows))] if rows else []


def _site_state(site: SiteStatus) -> Html:
    if site.error or site.late:
        return tag("span.badge.failing", "refused" if site.error else "late")
    return badge("imported" if site.source == "import" else "ok")


def _reasons(status: Status) -> Html:
    fates = (
        ("rejected", "update", status.rejected_by_reason),
        ("dropped", "datagram", status.dropped_by_reason),
    )
    counts = [(n, fate, unit, reason) for fate, unit, reasons in fates for reason, n in reasons.items() if n]
    rows = [(code(reason), fate, counted(n, unit)) for n, fate, unit, reason in sorted(counts, reverse=True)]
    return table(["Reason", "Fate", ">Count"], rows) if rows else note("Every update was counted.")


def _limits(status: Status) -> Html:
    spellings = {
        "max_query_time": "{:g} s".format,
        "max_memory": format_bytes,
        "max_query_memory": format_bytes,
    }
    rows = [
        (code(name), spellings.get(name, "{:,}".format)(each.limit), f"{each.refused:,}")
        for name, each in status.limits.items()
    ]
    return table(["Limit", ">Value", ">Refused"], rows)


def _denied(status: Status) -> Html:
    rows = [(code(reason), f"{count:,}") for reason, count in status.denied.items()]
    return table(["Reason", ">Times"], rows) if rows else note("Nobody was turned away.")


def _receivers(status: Status) -> Html:
    rows = [
        (
            join(
                [
                    tag("b", each.name),
                    " ",
                    badge("failing" if each.error else "ok"),
                    note(each.error or each.type),
                ]
            ),
            *(f"{count:,}" for count in (each.sent, each.failed, each.dropped, each.queued)),
        )
        for each in status.receivers
    ]
    if not rows:
        return note(
            "None yet. Add ", code("[[receivers]]"), " to the config file to reach Alertmanager or a webhook."
        )
    return table(["Receiver", ">Sent", ">Failed", ">Given up", ">Queued"], rows)


def _daemon(screen: Screen) -> Html:
    status = screen.overview.status
    rows = [
        ("Version", status.version),
        ("Started", screen.clock(status.started)),
        ("Clock", status.clock),
        ("Sketches", f"{format_bytes(status.memory.sketches)} in {status.series:,} series"),
        ("WebSockets", f"{status.connections:,}, with {counted(status.subscriptions, 'subscription')}"),
    ]
    if history := status.storage and status.storage.history:
        rows.append(("History", f"{format_bytes(history.bytes)} of {format_bytes(history.limit)}"))
    return table(["Fact", ">Value"], rows)


def _rejects(screen: Screen) -> Html:
    rows = [
        (
            tag("span.time", screen.clock(reject.time)),
            reject.source,
            f"line {reject.line:,}",
            code(reject.text),
            reject.reason,
        )
        for reject in reversed(screen.overview.status.recent_rejects[-_MAX_REJECTS:])
    ]
    return (
        table(["Time", "Sender", "Line", "Input", "Why"], rows, stacks=True)
        if rows
        else note("Nothing has been rejected.")
    )
