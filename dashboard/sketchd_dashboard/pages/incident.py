"""What was unusual about one window of a stream, and why."""

from collections.abc import Sequence
from functools import partial

import streamlit as st

from sketchd.model.messages import Explanation, Measure, Row, StreamInfo
from sketchd_dashboard import address, links, panels, queries, sources
from sketchd_dashboard.feed import Lane
from sketchd_dashboard.figures import Figure, figure, row_name, share
from sketchd_dashboard.links import here, link
from sketchd_dashboard.markup import Html, bar, chips, code, join, note, number, table, tag, tile, tiles
from sketchd_dashboard.panels import card, heading
from sketchd_dashboard.refreshing import refreshing
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.time_card import Plot, time_card
from sketchd_dashboard.timespan import DAY, MINUTE

_MEASURES: dict[str, tuple[Measure, queries.Measure]] = {
    "Keys": ("distinct", queries.DISTINCT),
    "Count": ("count", queries.COUNT),
}
_LIVE_SECONDS = 10


def draw(screen: Screen) -> None:
    streams = screen.overview.streams
    if not streams:
        return
    with st.container(horizontal=True, key="controls"):
        name = address.select_stream(list(streams))
        measure = address.switch("Rise in", "measure", list(_MEASURES), "Keys")
        window = address.window(screen.overview.windows([name])[:-1] or ["1m"])
    where = address.current().get("where", [])
    refreshing(screen, partial(_body, name=name, where=where, window=window, measure=measure))


def _body(screen: Screen, name: str, where: list[str], window: str, measure: str) -> Html:
    span, (kind, charted) = screen.span, _MEASURES[measure]
    if not (stream := screen.overview.streams.get(name)):
        return panels.no_stream(name)
    keys = queries.selector(name, explained := span.window_of_moment(window), where)
    found, error = screen.fetch(
        ("explain", keys, span.moment, kind),
        lambda _: screen.feed.client.explain(keys, at=span.moment, measure=kind),
        _LIVE_SECONDS if span.moment is None else sources.PAST_SECONDS,
        lane=Lane.SLOW,
        version=int(span.now // _LIVE_SECONDS) if span.moment is None else None,
    )
    query = charted.query(name, span.widened(window), where)
    plot = Plot(name, sources.follow(screen, query), query, usual=sources.usual(screen, query))
    caption = f"Each point covers {span.widened(window)}. Click another moment, or drag to zoom."
    alert = links.to_form("Alert on this", "primary", new=charted.query(name, window, where))
    chart = time_card(screen, heading(charted.title, caption, alert), [plot])
    # Stream has no filters, and the console has.
    page, view = ("query", {"q": f"topk(25, {keys})"}) if where else ("stream", {})
    actions = [link(page, "See the keys", kind="button", **view)]
    actions += [link("series", "Rank by any field", kind="button", where=where)] * bool(
        stream.labels or stream.settings["fields"]
    )
    title = panels.section(f"{name} {screen.during(explained)}", *actions)
    if error or not found:
        state = panels.problem(error, keys) if error else note("Comparing it with earlier days…")
        return join([panels.filters(where), title, state, chart])
    figures = [
        tile("Distinct keys", figure(found.distinct), f"usually {figure(found.usual_distinct)}"),
        tile("Count", figure(found.count), f"usually {figure(found.usual_count)}"),
        _onset(screen, found),
        tile("New keys", share(found.new_keys), "were not seen in the day before"),
    ]
    summary = join([panels.filters(where), title, tiles(figures), panels.warnings(found.warnings)])
    cards = [
        _causes(found, where),
        _changers(found, stream, where),
        _new_keys(screen, found, stream, explained),
    ]
    return join([panels.of_the_moment(screen, summary), panels.grid(3, cards), chart])


def _onset(screen: Screen, found: Explanation) -> Html:
    if found.onset is None:
        return tile("Onset", Figure("none"), "no rise began in the day before")
    date, _, time = screen.clock(found.onset).rpartition(" ")
    lasted = max(found.time - found.onset, 10 * MINUTE)
    zoom = here(screen.span.moved(found.onset - lasted, found.time + lasted), "zoom in")
    return tile("Onset", Figure(time if found.onset % MINUTE else time[:-3]), f"{date or 'today'}, ", zoom)


def _causes(found: Explanation, where: Sequence[str]) -> Html:
    rows = [
        (
            here(
                {"where": [*where, *(queries.matcher(*pair) for pair in cause.where.items())]},
                chips(f"{name}={value}" for name, value in cause.where.items()),
            ),
            join([bar(cause.share.value or 0), number(share(cause.share))]),
            number(share(cause.usual_share)),
        )
        for cause in found.causes
    ]
    of = "keys" if found.measure == "distinct" else "count"
    head = heading("Causes", f"What rose, with its share of the {of}. Click one to look inside it.")
    return card(
        head,
        table(["Cause", ">Share", ">Usually"], rows)
        if rows
        else note("No value of a field or label stands out."),
    )


def _changers(found: Explanation, stream: StreamInfo, where: Sequence[str]) -> Html:
    def key(row: Row) -> Html:
        if isinstance(row.key, str) and stream.settings["fields"]:
            return here(
                {"where": [*where, queries.matcher("key", row.key)], "measure": "Count"}, code(row_name(row))
            )
        return code(row_name(row))

    rows = [(key(row), number(figure(row))) for row in found.keys]
    head = heading("Heavy changers", "The keys whose counts are furthest from the usual.")
    return card(head, table(["Key", ">Change"], rows) if rows else note("No key's count has surely changed."))


def _new_keys(screen: Screen, found: Explanation, stream: StreamInfo, window: str) -> Html:
    head = heading("New keys", "A random sample of those that the stream had not seen before the rise.")
    at = screen.span.moment
    # In whole minutes, so that the query of a live view does not change each time.
    offset = -(-max(queries.seconds(window), found.time - (found.onset or found.time)) // MINUTE) * MINUTE
    length = min(
        DAY, (screen.overview.reach(stream) - (screen.now - found.time) - offset) // MINUTE * MINUTE - MINUTE
    )
    if length <= 0 or not found.new_keys.value:
        return card(head, note("There are none to show."))
    before = f"{queries.selector(stream.name, queries.spelled(length))} offset {queries.spelled(offset)}"
    query = f"sample(15, {found.query} - {before})"
    answer, error = screen.fetch(
        ("new", query, at),
        lambda _: screen.feed.client.query(query, at=at),
        sources.PAST_SECONDS,
        lane=Lane.SLOW,
    )
    sample = note(error.message) if error else chips(panels.keys_of(sources.Reading(answer)))
    return card(head, sample, tag("span.query", links.to_console(query, at)))
