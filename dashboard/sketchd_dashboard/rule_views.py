"""Rules and their alerts, as more than one page shows them."""

from sketchd.model.messages import Alert, Standing
from sketchd_dashboard import queries
from sketchd_dashboard.figures import figure, row_name, span
from sketchd_dashboard.links import link
from sketchd_dashboard.markup import Html, badge, chips, code, join, muted, note, number, tag
from sketchd_dashboard.overview import Overview
from sketchd_dashboard.screen import Screen

_STATES = ("firing", "pending", "failing", "cannot tell", "ok", "recording")


def state_of(rule: Standing) -> str:
    quiet = "cannot tell" if rule.cannot_tell else "ok" if rule.condition else "recording"
    states = [alert.state for alert in rule.alerts]
    return min([*states, "failing" if rule.error else quiet], key=_STATES.index)


def rule_badge(rule: Standing) -> Html:
    return badge(state_of(rule))


def by_urgency(overview: Overview) -> list[Standing]:
    return sorted(overview.rules.values(), key=lambda rule: (_STATES.index(state_of(rule)), rule.name))


def main_stream(rule: Standing) -> str:
    """The stream that the rule names first, or "" if it reads none."""
    return min(rule.streams, key=rule.q.find, default="")


def keys_link(rule: Standing, at: float | None = None, kind: str = "link") -> Html:
    """To the keys behind an alert, now or at an earlier time."""
    if not rule.streams:
        return Html()
    view = {"stream": main_stream(rule), "window": queries.first_window(rule.q)}
    return link("stream", "See the keys", kind=kind, **view, **({} if at is None else {"at": f"{at:.0f}"}))


def active_alerts(screen: Screen, states: tuple[str, ...], most: int) -> Html:
    """A box for each alert in one of these states: firing ones first, and then the newest."""
    active = [
        (rule, alert)
        for rule in screen.overview.rules.values()
        for alert in rule.alerts
        if alert.state in states
    ]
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
        tag("span", muted("for example "), chips(alert.examples)) if alert.examples else "",
    ]
    return tag(f"div.alert.{alert.state}", tag("div.facts", *facts), keys_link(rule, kind="button"))
