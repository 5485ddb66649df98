"""What is happening now: firing alerts, the chosen streams side by side, and the standing queries."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations

import streamlit as st

from sketchd.model.display import format_bytes
from sketchd.model.messages import Standing
from sketchd_dashboard import address, links, panels, queries, sources
from sketchd_dashboard.figures import roughly
from sketchd_dashboard.links import link
from sketchd_dashboard.markup import Html, bar, join, note, table, tag
from sketchd_dashboard.overview import Overview, Rates
from sketchd_dashboard.panels import card, heading
from sketchd_dashboard.rule_views import active_alerts, by_urgency, main_stream, rule_badge
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.time_card import Plot, time_card

_MAX_STREAMS = 6
_DEFAULT_STREAMS = 4
_MAX_JOINS = 4
_BANNERS = 2
_RULE_CARDS = 6
_LISTED_STREAMS = 10


def draw(screen: Screen) -> None:
    streams = screen.overview.streams
    if not streams:
        return
    with st.container(horizontal=True, key="controls"):
        chosen = address.select_streams(
            "Streams", "stream", list(streams), _notable(screen.overview), _MAX_STREAMS
        )
        window = address.window(queries.windows_of(streams[name] for name in chosen if name in streams))
        seconds = address.chart_seconds()
    screen.refreshing(partial(_body, chosen=chosen, window=window, seconds=seconds))


def _notable(overview: Overview) -> list[str]:
    """The streams of firing alerts, then the busiest."""
    alerting = [name for rule in by_urgency(overview) if rule.alerts for name in rule.streams]
    present = [name for name in dict.fromkeys([*alerting, *overview.streams]) if name in overview.streams]
    return sorted(present[:_DEFAULT_STREAMS])


def _body(screen: Screen, chosen: list[str], window: str, seconds: float) -> Html:
    cards = (
        list(_stream_cards(screen, chosen, window, seconds))
        if chosen
        else [card(note("Choose a stream to chart it."))]
    )
    distinct = [sources.follow(screen, queries.DISTINCT.query(name, window), seconds) for name in chosen]
    parts = [
        active_alerts(screen, ("firing",), _BANNERS),
        panels.quiet_window(distinct, "", chosen, window),
        panels.grid(3, [*cards, _busiest(screen.overview)]),
    ]
    if rules := by_urgency(screen.overview):
        everything = link("alerts", f"All {len(rules):,}") if len(rules) > _RULE_CARDS else ""
        # By name, so that a card stays in its place when its alert fires.
        shown = sorted(rules[:_RULE_CARDS], key=lambda rule: (not rule.condition, rule.name))
        parts += [
            panels.section("Standing queries", everything),
            panels.grid(3, (_rule_card(screen, rule, seconds) for rule in shown)),
        ]
    return join(parts)


def _stream_cards(screen: Screen, chosen: list[str], window: str, seconds: float) -> Iterator[Html]:
    overview = screen.overview
    chart = partial(time_card, screen, seconds=seconds, window=window)

    def plots(measure: queries.Measure, names: list[str]) -> list[Plot]:
        order = list(dict.fromkeys([*chosen, *names]))
        texts = {name: measure.query(name, window) for name in names}
        return [
            Plot(name, sources.follow(screen, q, seconds), q, name, order.index(name))
            for name, q in texts.items()
        ]

    caption = f"How many different keys {queries.over(window)}. Click a spike for its keys."
    yield chart(heading("Distinct keys (cardinality)", caption), plots(queries.DISTINCT, chosen))

    rates = [
        Plot(
            name,
            sources.stream_rates(screen, name)[0],
            queries.rate_query(overview.streams.get(name), window),
            name,
            place,
        )
        for place, name in enumerate(chosen)
    ]
    yield chart(heading("Updates a second", sources.RATE_CAPTION), rates)

    joins = _joins(screen, chosen, window, seconds)
    shown = [plot for plot in joins if _ever_above_zero(plot)][:_MAX_JOINS] or joins[:1]
    caption = "Pairs of updates with the same key, one from each stream."
    all_pairs = link("overlap", "All pairs", stream=chosen, window=window, measure="Join size")
    head = heading("Join size", caption, all_pairs if len(shown) < len(joins) else "")
    if shown:
        yield chart(head, [plot._replace(colour=place) for place, plot in enumerate(shown, len(chosen))])
    else:
        yield card(head, note("Choose a second stream to see how large their join would be."))

    caption = "The sum of squared counts. It jumps when a few keys dominate."
    yield chart(heading("Skew (self-join size)", caption), plots(queries.SELF_JOIN, chosen))

    uncertain = [name for name, stream in overview.streams.items() if stream.uncertain]
    head = heading(
        "Variance over possible worlds", "How far the distinct count of an uncertain stream may stray."
    )
    if names := [name for name in chosen if name in uncertain] or sorted(uncertain)[:2]:
        yield chart(head, plots(queries.VARIANCE, names))
    else:
        yield card(head, note("No update has had a probability (p=), so every stream's variance is 0."))


def _joins(screen: Screen, chosen: list[str], window: str, seconds: float) -> list[Plot]:
    texts = {pair: queries.pairwise("join", *pair, window) for pair in combinations(chosen, 2)}
    return [
        Plot(" with ".join(pair), sources.follow(screen, q, seconds), q, pair[0]) for pair, q in texts.items()
    ]


def _ever_above_zero(plot: Plot) -> bool:
    return any((row.low or 0) > 0 for answer in plot.reading.history for row in answer.results)


def _busiest(overview: Overview) -> Html:
    listed = list(overview.streams.values())[:_LISTED_STREAMS]
    rates = [overview.rates.get(stream.name, Rates(0, 0)).updates for stream in listed]
    top = max(rates, default=0) or 1
    rows = [
        (
            link("stream", stream.name, stream=stream.name),
            bar(rate / top),
            roughly(rate),
            format_bytes(stream.bytes),
        )
        for stream, rate in zip(listed, rates, strict=True)
    ]
    rest = panels.more(len(overview.streams), len(listed), ", in the list at the top")
    return card(heading("Busiest streams"), table(["Stream", "", ">Updates/s", ">Memory"], rows), rest)


def _rule_card(screen: Screen, rule: Standing, seconds: float) -> Html:
    query = tag("span.query", links.to_console(rule.q)) if rule.condition else links.query_and_alert(rule.q)
    return time_card(
        screen,
        heading(rule.name, rule.error.message if rule.error else "", rule_badge(rule)),
        [Plot("", sources.rule(screen, rule, seconds), rule.q, main_stream(rule))],
        seconds=seconds,
        window=queries.first_window(rule.q),
        thresholds={} if rule.threshold is None else {"threshold": rule.threshold},
        shaded={rule.name},
        footer=join([query, panels.warnings(rule.warnings)]),
    )
