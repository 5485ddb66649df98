"""What is happening now: firing alerts, the chosen streams side by side, and the standing queries."""

from collections.abc import Iterator
from functools import partial
from heapq import nlargest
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
from sketchd_dashboard.refreshing import refreshing
from sketchd_dashboard.rule_views import active_alerts, by_urgency, rule_badge
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.time_card import Plot, time_card

_MAX_STREAMS = 6
_DEFAULT_STREAMS = 4
_MAX_JOINS = 4
_RANKING_SECONDS = 4.5
_BANNERS = 2
_RULE_CARDS = 6
_LISTED_STREAMS = 10


def draw(screen: Screen) -> None:
    streams = screen.overview.streams
    if not streams:
        return
    with st.container(horizontal=True, key="controls"):
        notable = _notable(screen.overview)
        chosen = address.select_streams("Streams", "stream", list(streams), notable, _MAX_STREAMS)
        window = address.window(screen.overview.windows(chosen))
    refreshing(screen, partial(_body, chosen=chosen, window=window))


def alerting(overview: Overview) -> list[str]:
    names = (name for rule in by_urgency(overview) if rule.alerts for name in rule.streams)
    return [name for name in dict.fromkeys(names) if name in overview.streams][:_DEFAULT_STREAMS]


def _notable(overview: Overview) -> list[str]:
    """The streams of active alerts, then the busiest."""
    return sorted(list(dict.fromkeys([*alerting(overview), *overview.streams]))[:_DEFAULT_STREAMS])


def _body(screen: Screen, chosen: list[str], window: str) -> Html:
    window = screen.span.widened(window)
    distinct = _plots(screen, queries.DISTINCT, chosen, window, chosen)
    distinct = [plot._replace(usual=sources.usual(screen, plot.query)) for plot in distinct]
    cards = [card(note("Choose a stream to chart it."))]
    if chosen:
        caption = f"How many different keys {screen.during(window)}. Click a spike for its cause."
        first = time_card(screen, heading("Distinct keys (cardinality)", caption), distinct)
        cards = [first, *_other_cards(screen, chosen, window)]
    is_quiet = not any(row.value for plot in distinct for one in plot.reading.history for row in one.results)
    parts = [
        active_alerts(screen, screen.overview.rules.values(), ("firing",), _BANNERS),
        panels.quiet_window(screen, [plot.reading for plot in distinct], window)
        if is_quiet or screen.span.is_recent
        else "",
        panels.grid(3, [*cards, _busiest(screen.overview)]),
    ]
    if rules := by_urgency(screen.overview):
        everything = link("alerts", f"All {len(rules):,}") if len(rules) > _RULE_CARDS else ""
        # By name, so that a card stays in its place when its alert fires.
        shown = sorted(rules[:_RULE_CARDS], key=lambda rule: (not rule.condition, rule.name))
        parts += [
            panels.section("Standing queries", everything),
            panels.grid(3, (_rule_card(screen, rule) for rule in shown)),
        ]
    return join(parts)


def _plots(
    screen: Screen, measure: queries.Measure, names: list[str], window: str, order: list[str]
) -> list[Plot]:
    order, texts = (
        list(dict.fromkeys([*order, *names])),
        {name: measure.query(name, window) for name in names},
    )
    return [Plot(name, sources.follow(screen, q), q, order.index(name)) for name, q in texts.items()]


def _other_cards(screen: Screen, chosen: list[str], window: str) -> Iterator[Html]:
    plots = partial(_plots, screen, window=window, order=chosen)
    head = heading("Count a second", "The sum of the deltas. Where each is 1, the updates a second.")
    rates = _plots(
        screen,
        queries.RATE,
        chosen,
        screen.span.widened("1m") if window == queries.ALL_TIME else window,
        chosen,
    )
    yield time_card(screen, head, rates)

    yield _joins(screen, chosen, window)

    caption = "The sum of squared counts. It jumps when a few keys dominate."
    yield time_card(screen, heading("Skew (self-join size)", caption), plots(queries.SELF_JOIN, chosen))

    uncertain = [name for name, stream in screen.overview.streams.items() if stream.uncertain]
    head = heading(
        "Variance over possible worlds", "How far the distinct count of an uncertain stream may stray."
    )
    if names := [name for name in chosen if name in uncertain] or sorted(uncertain)[:2]:
        yield time_card(screen, head, plots(queries.VARIANCE, names))
    else:
        yield card(head, note("No update has had a probability (p=), so every stream's variance is 0."))


def _joins(screen: Screen, chosen: list[str], window: str) -> Html:
    texts = {pair: queries.pairwise("join", *pair, window) for pair in combinations(chosen, 2)}
    # By the low end, since the estimate for two large streams that share nothing can be large too.
    sizes = {
        pair: max(
            (row.low or 0 for row in panels.rows_of(sources.ask(screen, q, _RANKING_SECONDS))), default=0
        )
        for pair, q in texts.items()
    }
    ranked = nlargest(_MAX_JOINS, sizes, sizes.__getitem__)
    largest = [pair for pair in texts if pair in ranked and sizes[pair] > 0] or ranked[:1]
    all_pairs = link("overlap", "All pairs", stream=chosen, measure="Join size")
    caption = "Pairs of updates with the same key, one from each stream."
    head = heading("Join size", caption, all_pairs if len(largest) < len(texts) else "")
    if not largest:
        return card(head, note("Choose a second stream to see how large their join would be."))
    plots = [
        Plot(" with ".join(pair), sources.follow(screen, texts[pair]), texts[pair], place)
        for place, pair in enumerate(largest, len(chosen))
    ]
    return time_card(screen, head, plots)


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


def _rule_card(screen: Screen, rule: Standing) -> Html:
    query = tag("span.query", links.to_console(rule.q)) if rule.condition else links.query_and_alert(rule.q)
    return time_card(
        screen,
        heading(rule.name, rule.error.message if rule.error else "", rule_badge(rule)),
        [Plot("", sources.rule(screen, rule), rule.q)],
        thresholds={} if rule.threshold is None else {"threshold": rule.threshold},
        firing=(period for period in screen.overview.spans if period.rule == rule.name),
        footer=join([query, panels.between_points(screen, rule.q), panels.warnings(rule.warnings)]),
    )
