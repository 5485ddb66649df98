"""Rules and their alerts, as more than one page shows them."""

import json
from collections.abc import Iterable

from sketchd.model.messages import Alert, Standing
from sketchd_dashboard import links, queries
from sketchd_dashboard.figures import figure, row_name, span
from sketchd_dashboard.links import link
from sketchd_dashboard.markup import Html, badge, chips, code, join, muted, note, number, tag
from sketchd_dashboard.overview import Overview
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.timespan import NOW

_STATES = ("firing", "pending", "failing", "cannot tell", "ok", "recording")


def state_of(rule: Standing) -> str:
    quiet = "cannot tell" if rule.cannot_tell else "ok" if rule.condition else "recording"
    states = [alert.state for alert in rule.alerts]
    return min([*states, "failing" if rule.error else quiet], key=_STATES.index)


def rule_badge(rule: Standing) -> Html:
    return badge(state_of(rule))


def by_urgency(overview: Overview) -> list[Standing]:
    return sorted(overview.rules.values(), key=lambda rule: (_STATES.index(state_of(rule)), rule.name))


def links_to_keys(
    screen: Screen, rule: Standing, labels: dict[str, str], at: float, *, is_over: bool
) -> list[Html]:
    """To the incident at that time, and to the keys behind it: then if it `is_over`, or else now."""
    if not (subject := (found := screen.outline(rule.q)) and found.subject):
        return []
    kind, window = "link" if is_over else "button", subject.window or queries.ALL_TIME
    moment = {**NOW, "at": str(at)}
    keys = link(
        "stream",
        "See the keys",
        kind=kind,
        stream=subject.stream,
        window=window,
        **(moment if is_over else NOW),
    )
    stream = screen.overview.streams.get(subject.stream)
    if not subject.window or (stream and stream.settings["numeric"]):
        return [keys]
    view = {**links.incident_of(subject, labels), **moment, "window": window}
    return [link("incident", "Explain", kind=kind, **view), keys]


def active_alerts(screen: Screen, rules: Iterable[Standing], states: tuple[str, ...], most: int) -> Html:
    """A box for each alert in one of these states: firing ones first, and then the newest."""
    active = [(rule, alert) for rule in rules for alert in rule.alerts if alert.state in states]
    active.sort(key=lambda pair: (_STATES.index(pair[1].state), -pair[1].since))
    rest = note(link("alerts", f"and {len(active) - most:,} more")) if len(active) > most else ""
    return join([*(_box(screen, rule, alert) for rule, alert in active[:most]), rest])


def _box(screen: Screen, rule: Standing, alert: Alert) -> Html:
    which = row_name(alert)
    facts = [
        badge(alert.state),
        badge("silenced") if alert.silenced else "",
        tag("b", rule.name),
        code(which) if which else "",
        number(figure(alert)),
        muted(f"for {span(screen.now - alert.since)}"),
        alert.summary and tag("span", alert.summary),
        tag("span", alert.explanation) if isinstance(alert.explanation, str) else "",
        tag("span", muted("for example "), chips(alert.examples)) if alert.examples else "",
    ]
    actions = links_to_keys(screen, rule, alert.labels, alert.since, is_over=False)
    if screen.overview.may_change and not alert.silenced:
        row = json.dumps(alert.labels, ensure_ascii=False)
        actions.append(link("alerts", "Silence", kind="button", silence=rule.name, labels=row))
    return tag(f"div.alert.{alert.state}", tag("div.facts", *facts), tag("span.actions", *actions))
