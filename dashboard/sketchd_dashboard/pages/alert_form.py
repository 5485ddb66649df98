"""Making or changing a rule, beside a preview of what it would do now."""

import json
import re
from functools import partial
from itertools import dropwhile
from typing import Any

import msgspec
import streamlit as st

from sketchd.model.display import printable
from sketchd.model.messages import Rule, SketchdError, Standing
from sketchd_dashboard import address, conditions, panels, queries, sources
from sketchd_dashboard.conditions import COMPARISONS, Condition
from sketchd_dashboard.figures import counted
from sketchd_dashboard.links import link
from sketchd_dashboard.markup import Html, code, join, note, notice, tag
from sketchd_dashboard.panels import card, heading, rows_of
from sketchd_dashboard.screen import Screen
from sketchd_dashboard.time_card import Plot, time_card

_AS_WRITTEN = "none"
_COMPARISON_NAMES = COMPARISONS | {_AS_WRITTEN: "(no threshold)"}
_PREVIEW_SECONDS = 900
_OPENED = "form-opened"


def draw(screen: Screen, existing: Standing | None, query: str) -> None:
    """`query` is what a new alert starts from: a value, a whole condition, or nothing."""
    state = st.session_state
    # Streamlit forgets the fields when the form leaves the page.
    if state.get(_OPENED) != (opened := (existing and existing.name, query)) or "form-name" not in state:
        state[_OPENED] = opened
        _fill(screen, existing, query)
    preview = partial(
        _preview, value=state["form-value"].strip(), query=_query(), confident=state["form-confident"]
    )
    with st.grid(2, min_column_width=440):
        with st.container(border=True, gap="xsmall"):
            st.html(heading(f"Edit {existing.name}" if existing else "New alert"))
            _fields(screen, renamable=existing is None)
            _buttons(screen, existing)
        with st.container():
            screen.refreshing(preview)


def _fill(screen: Screen, existing: Standing | None, query: str) -> None:
    streams = screen.overview.streams
    if not existing and not query and streams:
        busiest = next(iter(streams.values()))
        query = queries.DISTINCT.query(
            busiest.name, "1m" if queries.reaches(busiest, 60) else queries.ALL_TIME
        )
    rule = existing or Rule(q=query)
    parts = conditions.split(rule.q)
    if parts is None:
        needs_threshold = not existing and not conditions.compares(rule.q)
        parts = Condition(rule.q, ">" if needs_threshold else _AS_WRITTEN, _suggestion(screen, rule.q))
    fields = {
        "value": parts.value,
        "comparison": parts.comparison,
        "threshold": parts.threshold,
        "for": rule.for_,
        "confident": rule.confident,
        "every": rule.every,
        "keep": rule.keep_firing_for,
        "clear": rule.clear or "",
        "summary": rule.summary,
        "labels": json.dumps(rule.labels, ensure_ascii=False) if rule.labels else "",
        "notify": rule.notify,
    }
    st.session_state.update({f"form-{name}": value for name, value in fields.items()})
    _match_pickers(screen)
    st.session_state["form-suggested"] = _free_name(screen)
    st.session_state["form-name"] = existing.name if existing else st.session_state["form-suggested"]


def _suggestion(screen: Screen, value: str) -> float:
    history = sources.follow(screen, value, _PREVIEW_SECONDS).history if value else ()
    levels = [[row.value for row in answer.results if row.value is not None] for answer in history]
    # The zeros before a stream began are not its usual level.
    peaks = dropwhile(lambda peak: peak == 0, (max(values) for values in levels if values))
    return conditions.suggest_threshold(list(peaks))


def _free_name(screen: Screen) -> str:
    measure, stream = st.session_state["form-measure"], st.session_state["form-stream"]
    stem = (
        re.sub(r"[^a-z0-9]+", "_", f"{stream} {measure}".lower() if measure else "").strip("_")[:60]
        or "alert"
    )
    names = (
        stem if number == 1 else f"{stem}_{number}" for number in range(1, len(screen.overview.rules) + 2)
    )
    return next(name for name in names if name not in screen.overview.rules)


def _match_pickers(screen: Screen) -> None:
    """Show what the value's query measures, or blanks if it is not one that the pickers write."""
    found = queries.recognise(st.session_state["form-value"].strip(), screen.overview.streams.values())
    picks = (found[0].title, found[1], found[2]) if found else (None, None, None)
    st.session_state.update(zip(("form-measure", "form-stream", "form-window"), picks, strict=True))


def _write_value(screen: Screen) -> None:
    state, streams = st.session_state, screen.overview.streams
    stream = streams.get(state["form-stream"]) or next(iter(streams.values()))
    measure = next(
        (each for each in queries.measures_of(stream) if each.title == state["form-measure"]),
        queries.DISTINCT,
    )
    state["form-value"] = measure.query(stream.name, state["form-window"] or "1m")
    _match_pickers(screen)
    if not st.query_params.get("edit"):
        state["form-threshold"] = _suggestion(screen, state["form-value"])
        if state["form-name"] == state["form-suggested"]:
            state["form-name"] = state["form-suggested"] = _free_name(screen)


def _fields(screen: Screen, *, renamable: bool) -> None:
    state, streams = st.session_state, screen.overview.streams
    stream = streams.get(state["form-stream"]) or next(iter(streams.values()), None)
    if stream:
        picker: dict[str, Any] = {
            "index": None,
            "placeholder": "Choose",
            "on_change": partial(_write_value, screen),
        }
        first, second, third = st.columns([3, 3, 2])
        first.selectbox(
            "Measure", [each.title for each in queries.measures_of(stream)], key="form-measure", **picker
        )
        second.selectbox("Of the stream", sorted(streams), format_func=printable, key="form-stream", **picker)
        windows = queries.including(queries.windows_of([stream]), state["form-window"] or "")
        third.selectbox("In the window", windows, key="form-window", **picker)
    st.text_input(
        "Which is the query", key="form-value", on_change=partial(_match_pickers, screen), autocomplete="off"
    )

    first, second, third = st.columns([3, 3, 2])
    first.selectbox(
        "Fire when it",
        list(_COMPARISON_NAMES),
        format_func=_COMPARISON_NAMES.__getitem__,
        key="form-comparison",
    )
    second.number_input(
        "Threshold",
        key="form-threshold",
        step=1.0,
        format="%.15g",
        disabled=state["form-comparison"] == _AS_WRITTEN,
    )
    third.text_input("For at least", key="form-for", help="How long it must hold first, such as `10s`.")
    st.checkbox(
        "Only when the whole interval agrees, so that sampling noise cannot make it flap",
        key="form-confident",
    )
    st.text_input("Name", key="form-name", disabled=not renamable, autocomplete="off")

    receivers = {receiver.name for receiver in screen.overview.status.receivers}
    with st.expander("Notifications and more"):
        st.multiselect(
            "Notify",
            sorted(receivers.union(state["form-notify"])),
            key="form-notify",
            format_func=printable,
            placeholder="Receivers from the config file",
        )
        st.text_input("Summary", key="form-summary")
        st.text_input("Labels", key="form-labels", placeholder='{"severity": "page"}')
        first, second = st.columns(2)
        first.text_input("Check every", key="form-every")
        second.text_input("Keep firing for", key="form-keep")
        st.text_input("Resolve only when", key="form-clear", placeholder="A second condition")


def _query() -> str:
    state = st.session_state
    value: str = state["form-value"].strip()
    if state["form-comparison"] == _AS_WRITTEN:
        return value
    return str(Condition(value, state["form-comparison"], state["form-threshold"] or 0.0))


def _buttons(screen: Screen, existing: Standing | None) -> None:
    with st.container(horizontal=True, vertical_alignment="center"):
        saving = st.button("Save", type="primary")
        st.html(link("alerts", "Cancel"), width="content")
    if not saving:
        return
    try:
        _save(screen, existing)
    except SketchdError as error:
        st.html(panels.problem(error))
        return
    screen.feed.survey()
    address.go("alerts")


def _save(screen: Screen, existing: Standing | None) -> None:
    state, client = st.session_state, screen.feed.client
    name = existing.name if existing else state["form-name"].strip()
    if not existing and any(rule.name == name for rule in client.standing()):
        raise SketchdError(
            "bad_argument", f"a rule named {name} exists already; choose another name, or edit that one"
        )
    client.register(
        name,
        _query(),
        every=state["form-every"].strip() or "1s",
        for_=state["form-for"].strip() or "0s",
        keep_firing_for=state["form-keep"].strip() or "0s",
        clear=state["form-clear"].strip() or None,
        confident=state["form-confident"],
        labels=_labels(state["form-labels"]),
        summary=state["form-summary"],
        notify=state["form-notify"],
        explain=bool(existing and existing.explain),
        unit=existing.unit if existing else "",
    )


def _labels(text: str) -> dict[str, str]:
    try:
        return msgspec.json.decode(text.strip() or "{}", type=dict[str, str])
    except msgspec.DecodeError:
        raise SketchdError("bad_argument", 'write the labels as JSON, such as {"severity": "page"}') from None


def _preview(screen: Screen, value: str, query: str, confident: bool) -> Html:
    if not value:
        return card(heading("Preview"), note("Write a query to see its value now."))
    now = screen.feed.ask(query)
    if now.error:
        return card(heading("Preview"), panels.problem(now.error, query))
    parts = conditions.split(query)
    found = queries.recognise(value, screen.overview.streams.values())
    outcomes: list[object] = [row.holds_surely if confident else row.holds for row in rows_of(now)]
    return time_card(
        screen,
        join([heading("Preview"), _verdict(outcomes, conditions.compares(query))]),
        [Plot(found[1] if found else "", sources.follow(screen, value, _PREVIEW_SECONDS))],
        seconds=_PREVIEW_SECONDS,
        thresholds={"threshold": parts.threshold} if parts else {},
        footer=join([tag("span.query", code(query)), panels.warnings_of(now)]),
    )


def _verdict(outcomes: list[object], is_condition: bool) -> Html:
    if not is_condition:
        return notice("info", "With no threshold this is recorded and charted, but never fires.")
    holding = outcomes.count(True)
    if not holding:
        return notice("info", tag("b", "It would not fire now."))
    which = f" It holds for {holding:,} of {counted(len(outcomes), 'row')}." if len(outcomes) > 1 else ""
    return notice("warning", tag("b", "It would fire now."), which)
