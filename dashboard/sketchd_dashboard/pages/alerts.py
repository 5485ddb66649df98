"""What is firing, the rules, and what they have done."""

from functools import partial

import streamlit as st

from sketchd.model.messages import Event, Standing
from sketchd_dashboard import address, links, panels
from sketchd_dashboard.charts.axes import TimeAxis
from sketchd_dashboard.charts.lanes import lanes
from sketchd_dashboard.confirming import confirm
from sketchd_dashboard.figures import figure, height, row_name
from sketchd_dashboard.links import link
from sketchd_dashboard.markup import Html, badge, chips, code, join, muted, note, notice, number, table, tag
from sketchd_dashboard.pages import alert_form, silences
from sketchd_dashboard.panels import card, heading
from sketchd_dashboard.refreshing import refreshing
from sketchd_dashboard.rule_views import active_alerts, by_urgency, links_to_keys, rule_badge
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.timeline import Period

_MAX_ALERTS = 20
_MAX_RULES = 50
_MAX_EVENTS = 20
_MAX_LANES = 15
_READ_ONLY = " To change rules and silences, start it with the daemon's admin token in SKETCHD_TOKEN."


def draw(screen: Screen) -> None:
    params, rules, may_change = st.query_params, screen.overview.rules, screen.overview.may_change
    name = params.get("edit") or params.get("delete") or params.get("silence")
    if name and name not in rules:  # It may be newer than the overview.
        screen.feed.survey()
        rules = (screen.feed.overview or screen.overview).rules
    if not may_change:
        st.html(notice("info", tag("b", "This dashboard can only read."), _READ_ONLY))
    if name and name not in rules:
        st.html(notice("warning", "There is no rule ", code(name), "."))
    elif name and "silence" not in params and rules[name].source == "config":
        st.html(
            notice("warning", "The rule ", code(name), " is in the daemon's config file. Change it there.")
        )
    elif "edit" in params or "new" in params:
        alert_form.draw(screen, rules[name] if name else None, params.get("new", ""))
        return
    elif may_change and name:
        (silences.begin if "silence" in params else _confirm_deletion)(screen, rules[name])
    elif may_change and "unsilence" in params:
        silences.end(screen, params["unsilence"])
    with st.container(
        horizontal=True, horizontal_alignment="distribute", vertical_alignment="bottom", key="controls"
    ):
        wanted = address.text("Find a rule by its name or query", "find")
        if may_change:
            st.html(links.to_form("New alert", "primary", new=""), width="content")
    refreshing(screen, partial(_body, wanted=wanted.strip().casefold()))


def _confirm_deletion(screen: Screen, rule: Standing) -> None:
    with st.container(border=True):
        st.html(tag("p", "Delete the rule ", tag("b", rule.name), "? It is ", code(rule.q), "."))
        confirm(screen, "Delete the rule", "Keep it", lambda: screen.feed.client.unregister(rule.name))


def _body(screen: Screen, wanted: str) -> Html:
    rules = [rule for rule in by_urgency(screen.overview) if wanted in f"{rule.name} {rule.q}".casefold()]
    active = active_alerts(screen, rules, ("firing", "pending"), _MAX_ALERTS)
    if not (active or wanted):
        active = notice("info", "No alert is firing.")
    if rules:
        rows = (_rule_row(rule, screen.overview.may_change) for rule in rules[:_MAX_RULES])
        rest = panels.more(len(rules), _MAX_RULES, "; find them by name")
        listing = join([table(["State", "Rule", "Query", ">Value now", ">"], rows, stacks=True), rest])
    elif wanted:
        listing = note("No rule matches.")
    else:
        listing = note("There are no rules yet. Make one with New alert, or from any chart.")
    # Without a search, the history also shows rules that have since been deleted.
    names = {rule.name for rule in rules}
    start, end, log = screen.span.start, screen.span.end, screen.overview.events
    spans = [one for one in screen.overview.spans if start <= one.end and one.start <= end]
    spans = [span for span in spans if not wanted or span.rule in names]
    events = [one for one in log if start <= one.time <= end and (not wanted or one.name in names)]
    caption = "A thick bar is firing, and a thin one pending."
    if log and log[0].seq > 1 and log[0].time > start:
        caption += f" Events before {screen.clock(log[0].time)} are not shown."
    timeline = card(heading("Timeline", caption), _lanes(screen, spans), _events(screen, events))
    return join([active, card(heading("Rules"), listing), silences.listing(screen), timeline])


def _rule_row(rule: Standing, may_change: bool) -> list[str]:
    rows = rule.last.results if rule.last else []
    value = number(figure(max(rows, key=height))) if rows else muted("no rows")
    options = [
        f"for {rule.for_}" if rule.for_ != "0s" else "",
        "only when sure" if rule.confident else "",
        f"notifies {', '.join(rule.notify)}" if rule.notify else "",
    ]
    trouble = panels.warnings([*([rule.error.message] if rule.error else []), *rule.warnings])
    actions = [link("alerts", "Silence", silence=rule.name)] * (may_change and rule.condition)
    if rule.source == "config":
        actions.append(muted("in the config file"))
    elif may_change:
        actions += [links.to_form("Edit", edit=rule.name), link("alerts", "Delete", delete=rule.name)]
    return [
        rule_badge(rule),
        tag("b", rule.name),
        join([links.to_console(rule.q), " ", muted(", ".join(filter(None, options))), trouble]),
        join([value, note(f"highest of {len(rows):,} rows") if len(rows) > 1 else ""]),
        tag("span.actions", *actions),
    ]


def _lanes(screen: Screen, spans: list[Period]) -> Html:
    names = list(dict.fromkeys(span.rule for span in sorted(spans, key=lambda span: -span.end)))[:_MAX_LANES]
    shown = [span for span in spans if span.rule in names]
    return lanes(shown, TimeAxis(screen.span.start, screen.span.end, screen.zone)) if shown else Html()


def _events(screen: Screen, events: list[Event]) -> Html:
    rows = [
        [
            tag("span.time", screen.clock(event.time)),
            badge(event.state),
            join([tag("b", event.name), " ", muted(row_name(event))]),
            number(figure(event)),
            chips(event.examples[:3]),
            _keys_then(screen, event) if event.state == "firing" else "",
        ]
        for event in reversed(events[-_MAX_EVENTS:])
    ]
    if not rows:
        return note("No alert changed its state in this time.")
    listed = table(["Time", "Became", "Alert", ">Value", "Examples", ">"], rows, stacks=True)
    return join([listed, panels.more(len(events), _MAX_EVENTS, "; drag across the timeline to zoom")])


def _keys_then(screen: Screen, event: Event) -> Html:
    rule = screen.overview.rules.get(event.name)
    found = links_to_keys(screen, rule, event.labels, event.time, is_over=True) if rule else []
    return tag("span.actions", *found)
