"""The view is in the URL: controls that keep their value there."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import streamlit as st

from sketchd.model.display import printable
from sketchd_dashboard import queries
from sketchd_dashboard.overview import Overview
from sketchd_dashboard.timespan import Timespan

_PAGES, _VIEW, _BOUND = "pages", "view", "bound"

Params = dict[str, list[str]]


class _View(NamedTuple):
    """As the latest full run had it. A refresh that was already on its way still carries an earlier URL."""

    page: str
    params: Params
    default_span: str


def open_view(pages: Mapping[str, Any], page: str, default_span: str) -> None:
    params = {name: st.query_params.get_all(name) for name in st.query_params}
    st.session_state[_PAGES], st.session_state[_VIEW] = pages, _View(page, params, default_span)


def page() -> str:
    return _view().page


def current() -> Params:
    return _view().params


def timespan(overview: Overview) -> Timespan:
    params = {name: values[-1] for name, values in current().items()}
    return Timespan.of(params, overview.status, _view().default_span)


def go(page: str, keeping: Sequence[str] = ("stream", "window")) -> None:
    params = {name: values for name, values in current().items() if name in keeping}
    st.switch_page(st.session_state[_PAGES][page], query_params=params)


def select(
    label: str, name: str, options: Sequence[str], *, keep_unknown: bool = False, clears: Sequence[str] = ()
) -> str:
    """With `keep_unknown`, the URL may name something that is not there yet, such as a stream."""
    value = next(iter(st.query_params.get_all(name)), "")
    if value not in options and not (value and keep_unknown):
        value = options[0]
    key = _bind(name, value, lambda chosen: {name: [chosen]} | {other: [] for other in clears})
    options = sorted({*options, value})
    st.selectbox(label, options, options.index(value), format_func=printable, width=220, key=key)
    return value


def select_stream(names: Sequence[str]) -> str:
    """The default goes into the URL, since it would change with the traffic."""
    chosen = select("Stream", "stream", names, keep_unknown=True, clears=("where", "by"))
    if not any(st.query_params.get_all("stream")):
        write({"stream": [chosen]})
    return chosen


def select_streams(label: str, name: str, streams: Sequence[str], default: list[str], most: int) -> list[str]:
    # An empty parameter stands for an empty choice, which is not the same as no choice yet.
    given = st.query_params.get_all(name) or default
    chosen = [stream for stream in dict.fromkeys(given) if stream][:most]
    st.multiselect(
        label,
        sorted({*streams, *chosen}),
        chosen,
        format_func=printable,
        max_selections=most,
        select_all=False,
        wrap=True,
        key=_bind(name, chosen, lambda streams: {name: streams or [""]}),
    )
    return chosen


def switch(
    label: str,
    name: str,
    options: Sequence[str],
    default: str,
    explanation: str | None = None,
    clears: Sequence[str] = (),
) -> str:
    """The options are read as Markdown, so they must be the dashboard's own."""
    value = st.query_params.get(name, default)
    value = value if value in options else default
    key = _bind(name, value, lambda chosen: {name: [chosen]} | {other: [] for other in clears})
    st.segmented_control(label, options, default=value, required=True, help=explanation, key=key)
    return value


def window(offered: Sequence[str]) -> str:
    """The URL may give any duration, as the link from an alert does."""
    options = queries.including(offered, st.query_params.get("window", ""))
    explanation = (
        "Each figure covers the updates of this much time. `all` is the whole stream. "
        "Over a long range it widens to the time between a chart's points."
    )
    default = "1m" if "1m" in options else options[-1]
    return switch("Window", "window", options, default, explanation, clears=["over"])


def text(label: str, name: str, default: str = "") -> str:
    value = st.query_params.get(name, default)
    key = _bind(name, value, lambda typed: {name: [typed] if typed or default else []})
    st.text_input(label, value, autocomplete="off", key=key)
    return value


def pause(moment: Callable[[], float]) -> None:
    """A pause is a moment, so that its link shows the same to everybody."""

    def spell(is_on: bool) -> Params:
        if is_on:
            return {"paused": ["1"], "at": [str(moment())]}
        return {"paused": [], "at": [], "over": []}

    if (is_on := "paused" in st.query_params) and "at" not in st.query_params:
        write(spell(True))
    st.toggle("Pause", is_on, key=_bind("paused", is_on, spell))


def adopt_changes() -> None:
    """Write to the URL what the reader has changed in any control. Call it before a run reads the URL.

    A callback would not do: it may fire in a refresh, and the run that follows then arrives with the old URL.
    """
    for key, given, spell in st.session_state.get(_BOUND, {}).values():
        # No control here can be emptied, so None is never the reader's choice.
        if (value := st.session_state.get(key)) not in (given, None):
            write(spell(value))


def write(changes: Params) -> None:
    """In one step of the browser's history. An empty list takes a parameter out."""
    params = {name: st.query_params.get_all(name) for name in st.query_params} | changes
    params = {name: values for name, values in params.items() if values}
    st.query_params.from_dict(params)
    st.session_state[_VIEW] = _view()._replace(params=params)


def _bind(name: str, value: object, spell: Callable[[Any], Params]) -> str:
    """The key that ties a control to `adopt_changes`. The control must have `value` as its default.

    Streamlit's own binding forgets a stream that is missing for a moment.
    """
    bound = st.session_state.setdefault(_BOUND, {})
    key: str = bound[name][0] if name in bound else ""
    if not key or st.session_state.get(key) != value:
        # A new control, since a refresh may echo the old one's value, which would pass for a choice.
        key = f"url-{name}-{uuid.uuid4().hex}"
    bound[name] = (key, value, spell)
    return key


def _view() -> _View:
    view: _View = st.session_state.get(_VIEW) or _View("", {}, "15m")
    return view
