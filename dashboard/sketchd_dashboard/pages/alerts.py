"""What is firing, the rules, and what they have done."""

from functools import partial

import streamlit as st

from sketchd.model.messages import Event, SketchdError, Standing
from sketchd_dashboard import address, links, panels
from sketchd_dashboard.charts.axes import TimeAxis
from sketchd_dashboard.charts.lanes import lanes
from sketchd_dashboard.figures import figure, height, row_name
from sketchd_dashboard.links import link
from sketchd_dashboard.markup import Html, badge, chips, code, join, muted, note, notice, number, table, tag
from sketchd_dashboard.pages import alert_form
from sketchd_dashboard.panels import card, heading
from sketchd_dashboard.rule_views import active_alerts, by_urgency, keys_link, rule_badge
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.timeline import Period

_TIMELINE_SECONDS = 3600
_MAX_ALERTS = 20
_MAX_RULES = 50
_MAX_EVENTS = 20
_MAX_LANES = 15


def draw(screen: Screen) -> None:
    params, rules = st.query_params, screen.overview.rules
    name = params.get("edit") or params.get("delete")
    if name and name not in rules:
        st.html(notice("warning", "There is no rule ", code(name), "."))
    elif name and "delete" in params:
        _confirm_deletion(screen, rules[name])
    elif name or "new" in params:
        alert_form.draw(screen, rules[name] if name else None, params.get("new", ""))
        return
    with st.container(
        horizontal=True, horizontal_alignment="distribute", vertical_alignment="bottom", key="controls"
    ):
        wanted = address.text("Find a rule by its name or query", "find")
        st.html(link("alerts", "New alert", kind="primary", new=""), width="content")
    screen.refreshing(partial(_body, wanted=wanted.strip().casefold()))


def _confirm_deletion(screen: Screen, rule: Standing) -> None:
    with st.container(border=True):
        st.html(tag("p", "Delete the rule ", tag("b", rule.name), "? It is ", code(rule.q), "."))
        with st.container(horizontal=True, vertical_alignment="center"):
            confirmed = st.button("Delete the rule", type="primary")
            st.html(link("alerts", "Keep it"), width="content")
        if confirmed:
            try:
                screen.feed.client.unregister(rule.name)
            except SketchdError as error:
                st.html(panels.problem(error))
                return
            screen.feed.survey()
            address.go("alerts")


def _body(screen: Screen, wanted: str) -> Html:
    active = active_alerts(screen, ("firing", "pending"), _MAX_ALERTS) or notice(
        "info", "No alert is firing."
    )
    rules = [rule for rule in by_urgency(screen.overview) if wanted in f"{rule.name} {rule.q}".casefold()]
    if rules:
        rows = map(_rule_row, rules[:_MAX_RULES])
        rest = panels.more(len(rules), _MAX_RULES, "; find them by name")
        listing = join([table(["State", "Rule", "Query", ">Value now", ">"], rows), rest])
    elif wanted:
        listing = note("No rule matches.")
    else:
        listing = note("There are no rules yet. Make one with New alert, or from any chart.")
    # Without a search, the history also shows rules that have since been deleted.
    names = {rule.name for rule in rules}
    spans = [span for span in screen.overview.spans if not wanted or span.rule in names]
    events = [event for event in screen.overview.events if not wanted or event.name in names]
    head = heading("Timeline", "A thick bar is firing, and a thin one pending. It reaches back an hour.")
    return join(
        [active, card(heading("Rules"), listing), card(head, _lanes(screen, spans), _events(screen, events))]
    )


def _rule_row(rule: Standing) -> list[str]:
    rows = rule.last.results if rule.last else []
    value = number(figure(max(rows, key=height))) if rows else muted("no rows")
    options = [
        f"for {rule.for_}" if rule.for_ != "0s" else "",
        "only when sure" if rule.confident else "",
        f"notifies {', '.join(rule.notify)}" if rule.notify else "",
    ]
    trouble = panels.warnings([*([rule.error.message] if rule.error else []), *rule.warnings])
    actions = [link("alerts", "Edit", edit=rule.name), link("alerts", "Delete", delete=rule.name)]
    return [
        rule_badge(rule),
        tag("b", rule.name),
        join([links.to_console(rule.q), " ", muted(", ".join(filter(None, options))), trouble]),
        join([value, note(f"highest of {len(rows):,} rows") if len(rows) > 1 else ""]),
        muted("in the config file") if rule.source == "config" else tag("span.actions", *actions),
    ]


def _lanes(screen: Screen, spans: list[Period]) -> Html:
    earliest = screen.now - _TIMELINE_SECONDS
    recent = sorted((span for span in spans if span.end >= earliest), key=lambda span: -span.end)
    names = list(dict.fromkeys(span.rule for span in recent))[:_MAX_LANES]
    shown = [span for span in recent if span.rule in names]
    if not shown:
        return Html()
    start = max(min(span.start for span in shown), earliest)
    return lanes(shown, TimeAxis.covering(start, screen.now, screen.zone))


def _events(screen: Screen, events: list[Event]) -> Html:
    rows = [
        [
            tag("span.time", screen.clock(event.time)),
            badge(event.state),
            join([tag("b", event.name), " ", muted(row_name(event))]),
            number(figure(event)),
            chips(event.examples[:3]),
            _keys_then(screen, event.name, event.time) if event.state == "firing" else "",
        ]
        for event in reversed(events[-_MAX_EVENTS:])
    ]
    if not rows:
        return note("No alert has changed its state yet.")
    return table(["Time", "Became", "Alert", ">Value", "Examples", ">"], rows)


def _keys_then(screen: Screen, name: str, time: float) -> Html:
    rule = screen.overview.rules.get(name)
    return keys_link(rule, time) if rule else Html()
