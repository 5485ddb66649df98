"""Making or changing a rule. A field changes only when the user, or a picker that they moved, changes it."""

import re
import secrets
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields, replace
from functools import partial
from itertools import count, dropwhile
from typing import Any, NamedTuple

import streamlit as st

from sketchd.model.display import printable
from sketchd.model.messages import Outline, Rule, Standing
from sketchd_dashboard import drafts, queries, sources
from sketchd_dashboard.confirming import confirm
from sketchd_dashboard.drafts import AS_WRITTEN, COMPARISONS, UNUSUAL, Condition, Options
from sketchd_dashboard.markup import note
from sketchd_dashboard.pages.alert_preview import preview
from sketchd_dashboard.panels import heading
from sketchd_dashboard.refreshing import refreshing
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.timespan import HOUR

_FORM = "form"
_PATIENCE_SECONDS = 3


class _Picks(NamedTuple):
    """What the pickers show of a query that they could have written."""

    measure: str | None = None
    stream: str | None = None
    window: str | None = None
    by: tuple[str, ...] = ()
    matchers: tuple[str, ...] = ()


@dataclass
class _Form:
    """It holds the values itself, since Streamlit forgets the fields that a cut-off run did not reach."""

    opened_as: tuple[str | None, str]
    existing: Standing | None
    values: dict[str, Any]
    suggested: dict[str, str]
    """A suggestion is replaced by a better one, and what was typed never is."""
    key: str

    def field(self, name: str, then: Callable[[], None] = lambda: None) -> dict[str, Any]:
        key = f"form-{name}-{self.key}"
        if key not in st.session_state or st.session_state[key] != self.values[name]:
            st.session_state[key] = self.values[name]

        def adopt() -> None:
            self.values[name] = st.session_state.get(key, self.values[name])
            then()

        return {"key": key, "on_change": adopt}

    def suggest(self, name: str, text: str) -> None:
        if self.values[name] == self.suggested.get(name):
            self.values[name] = self.suggested[name] = text

    def condition(self) -> Condition:
        return Condition(**{field.name: self.values[field.name] for field in fields(Condition)})

    def options(self) -> Options:
        return Options(**{field.name: self.values[field.name] for field in fields(Options)})


def close() -> None:
    st.session_state.pop(_FORM, None)


def draw(screen: Screen, existing: Standing | None, query: str) -> None:
    """`query` is what a new alert starts from: a value, a whole condition, or nothing."""
    form: _Form | None = st.session_state.get(_FORM)
    if not form or form.opened_as != (existing.name if existing else None, query):
        form = st.session_state[_FORM] = _opened(screen, existing, query)
    with st.grid(2, min_column_width=340):
        with st.container(border=True, gap="xsmall"):
            st.html(heading(f"Edit {existing.name}" if existing else "New alert"))
            _pickers(screen, form)
            _condition(screen, form)
            _options(screen, form)
            confirm(screen, "Save", "Cancel", partial(_save, screen, form))
        with st.container():
            refreshing(screen, partial(preview, condition=form.condition(), options=form.options()))


def _opened(screen: Screen, existing: Standing | None, query: str) -> _Form:
    opened_as, streams = (existing.name if existing else None, query), screen.overview.streams
    if not existing and not query and streams:
        stream = streams.get(st.query_params.get("stream", "")) or next(iter(streams.values()))
        query = queries.DISTINCT.query(
            stream.name, "1m" if screen.overview.reach(stream) >= 60 else queries.ALL_TIME
        )
    rule = existing or Rule(q=query)
    values = asdict(Condition(rule.q, AS_WRITTEN if existing else ">")) | asdict(Options.of(rule))
    values["name"] = existing.name if existing else ""
    form = _Form(
        opened_as, existing, values, {} if existing else {"name": "", "threshold": ""}, secrets.token_hex(4)
    )
    _read_query(screen, form)
    return form


def _outline(screen: Screen, query: str) -> Outline | None:
    return screen.complete(lambda screen: screen.outline(query), _PATIENCE_SECONDS)


def _read_query(screen: Screen, form: _Form) -> None:
    """A whole condition is shared out among the fields."""
    if (outline := _outline(screen, form.values["value"])) and outline.condition:
        form.values |= asdict(Condition.of(outline))
    picks = _picks(screen, form.values["value"].strip())
    form.values |= picks._asdict() | {"by": list(picks.by)}
    stem = (
        re.sub(r"[^a-z0-9]+", "_", f"{picks.stream} {picks.measure}".lower()).strip("_")[:60]
        if picks.measure
        else "alert"
    )
    names = (f"{stem}_{number}".removesuffix("_1") for number in count(1))
    form.suggest("name", next(name for name in names if name not in screen.overview.rules))
    _suggest_threshold(screen, form)


def _picks(screen: Screen, value: str) -> _Picks:
    outline = _outline(screen, value)
    if outline and (subject := outline.subject) and (stream := screen.overview.streams.get(subject.stream)):
        window = subject.window or queries.ALL_TIME
        for measure in screen.overview.measures(stream):
            written = _outline(screen, measure.query(stream.name, window, subject.matchers, subject.by))
            if written and written.digest == outline.digest:
                return _Picks(measure.title, stream.name, window, tuple(subject.by), tuple(subject.matchers))
    return _Picks()


def _write_query(screen: Screen, form: _Form) -> None:
    values, streams = form.values, screen.overview.streams
    if values["value"].strip() and None in (values["measure"], values["stream"], values["window"]):
        _read_query(screen, form)  # A picker was cleared, which says nothing new.
        return
    stream = streams.get(values["stream"]) or next(iter(streams.values()))
    measure = next(
        (one for one in screen.overview.measures(stream) if one.title == values["measure"]), queries.DISTINCT
    )
    values["value"] = measure.query(stream.name, values["window"] or "1m", values["matchers"], values["by"])
    _read_query(screen, form)


def _suggest_threshold(screen: Screen, form: _Form) -> None:
    if form.values["threshold"] != form.suggested.get("threshold"):
        return
    if form.values["comparison"] == UNUSUAL:
        form.suggest("threshold", drafts.USUAL_SPREADS)
        return
    end = screen.span.at or screen.now
    hour = replace(screen, span=replace(screen.span, start=end - HOUR, end=end, over=None))
    history = hour.complete(lambda one: sources.follow(one, form.values["value"]), _PATIENCE_SECONDS).history
    levels = [[row.value for row in answer.results if row.value is not None] for answer in history]
    # The zeros before a stream began are not its usual level.
    peaks = list(dropwhile(lambda peak: peak == 0, (max(values) for values in levels if values)))
    form.suggest("threshold", drafts.spelled(drafts.suggest_threshold(peaks)))


def _pickers(screen: Screen, form: _Form) -> None:
    values, streams = form.values, screen.overview.streams
    if not (stream := streams.get(values["stream"]) or next(iter(streams.values()), None)):
        return
    is_custom = bool(values["value"].strip() and not values["measure"])

    def picker(name: str) -> dict[str, Any]:
        bound = form.field(name, partial(_write_query, screen, form))
        return {"format_func": printable, "disabled": is_custom, "placeholder": "Choose", **bound}

    def offering(options: list[str], *chosen: str | None) -> list[str]:
        return list(dict.fromkeys([*options, *filter(None, chosen)]))

    first, second = st.columns(2)
    titles = [measure.title for measure in screen.overview.measures(stream)]
    first.selectbox("Measure", offering(titles, values["measure"]), None, **picker("measure"))
    second.selectbox("Of the stream", offering(sorted(streams), values["stream"]), None, **picker("stream"))
    first, second = st.columns(2)
    windows = offering(screen.overview.windows([stream.name]), values["window"])
    first.selectbox("In the window", windows, None, **picker("window"))
    names = offering([*stream.labels, *stream.settings["fields"]], *values["by"])
    second.multiselect("For each", names, select_all=False, **picker("by"))
    if is_custom:
        st.html(note("The pickers cannot write this query, so they leave it alone. Clear it to use them."))


def _condition(screen: Screen, form: _Form) -> None:
    st.text_input(
        "Which is the query", autocomplete="off", **form.field("value", partial(_read_query, screen, form))
    )
    comparison = form.values["comparison"]
    first, second, third = st.columns([4, 2, 2])
    first.selectbox(
        "Fire when it",
        list(COMPARISONS),
        format_func=COMPARISONS.__getitem__,
        **form.field("comparison", partial(_suggest_threshold, screen, form)),
    )
    second.text_input(
        "Spreads above" if comparison == UNUSUAL else "Threshold",
        disabled=comparison == AS_WRITTEN,
        autocomplete="off",
        **form.field("threshold"),
    )
    third.text_input("For at least", help="How long it must hold first, such as `10s`.", **form.field("for_"))
    st.checkbox(
        "Only when the whole interval agrees, so that sampling noise cannot make it flap",
        **form.field("confident"),
    )
    st.checkbox("Say why it fired", **form.field("explain"))
    st.text_input("Name", disabled=form.existing is not None, autocomplete="off", **form.field("name"))


def _options(screen: Screen, form: _Form) -> None:
    receivers = {receiver.name for receiver in screen.overview.status.receivers}
    with st.expander("Notifications and more"):
        st.multiselect(
            "Notify",
            sorted(receivers.union(form.values["notify"])),
            format_func=printable,
            placeholder="Receivers from the config file",
            **form.field("notify"),
        )
        st.text_input("Summary", **form.field("summary"))
        st.text_input("Labels", placeholder='{"severity": "page"}', **form.field("labels"))
        first, second, third = st.columns(3)
        first.text_input("Check every", **form.field("every"))
        second.text_input("Keep firing for", **form.field("keep_firing_for"))
        third.text_input("It counts", placeholder="sources", **form.field("unit"))
        st.text_input("Resolve only when", placeholder="A second condition", **form.field("clear"))


def _save(screen: Screen, form: _Form) -> None:
    client = screen.feed.client
    rule = form.options().rule(form.condition().query(client))
    if form.existing:
        drafts.amend(client, form.existing.name, form.existing, rule)
    else:
        drafts.create(client, form.values["name"].strip(), rule)
