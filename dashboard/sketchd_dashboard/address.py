"""The view is in the URL: controls that keep their value there."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import streamlit as st

from sketchd.model.display import printable
from sketchd_dashboard import queries

_CHART_SPANS = ("5m", "15m", "1h")
_PAGES = "pages"
_BOUND = "bound"


def remember_pages(pages: dict[str, Any]) -> None:
    st.session_state[_PAGES] = pages


def go(page: str) -> None:
    st.switch_page(st.session_state[_PAGES][page])


def current() -> dict[str, list[str]]:
    return {name: st.query_params.get_all(name) for name in st.query_params}


def number(name: str) -> float | None:
    try:
        value = float(st.query_params.get(name, ""))
    except ValueError:
        return None
    return value if math.isfinite(value) else None


def select(label: str, name: str, options: Sequence[str], *, keep_unknown: bool = False) -> str:
    """With `keep_unknown`, the URL may name something that is not there yet, such as a stream."""
    value = st.query_params.get(name, "")
    if value not in options and not (value and keep_unknown):
        value = options[0]
    st.selectbox(
        label, sorted({*options, value}), format_func=printable, width=260, **_bind(name, value, pin=True)
    )
    return value


def select_streams(label: str, name: str, streams: Sequence[str], default: list[str], most: int) -> list[str]:
    # An empty parameter stands for an empty choice, which is not the same as no choice yet.
    given = st.query_params.get_all(name) or default
    chosen = [stream for stream in dict.fromkeys(given) if stream][:most]
    st.multiselect(
        label,
        sorted({*streams, *chosen}),
        format_func=printable,
        max_selections=most,
        select_all=False,
        wrap=True,
        **_bind(name, chosen, lambda streams: streams or [""], pin=True),
    )
    return chosen


def switch(
    label: str, name: str, options: Sequence[str], default: str, explanation: str | None = None
) -> str:
    """The options are read as Markdown, so they must be the dashboard's own."""
    value = st.query_params.get(name, default)
    value = value if value in options else default
    st.segmented_control(label, options, required=True, help=explanation, **_bind(name, value))
    return value


def window(offered: Sequence[str]) -> str:
    """The URL may give any duration, as the link from an alert does."""
    given = st.query_params.get("window", "")
    options = queries.including(offered, given)
    explanation = "Each figure covers the updates of this much time. `all` is the whole stream."
    return switch("Window", "window", options, "1m" if "1m" in options else queries.ALL_TIME, explanation)


def chart_seconds() -> float:
    return queries.seconds(switch("Charts reach back", "span", _CHART_SPANS, "15m"))


def text(label: str, name: str, default: str = "") -> str:
    value = st.query_params.get(name, default)
    st.text_input(
        label, autocomplete="off", **_bind(name, value, lambda typed: [typed] if typed or default else [])
    )
    return value


def toggle(label: str, name: str) -> bool:
    value = name in st.query_params
    st.toggle(label, **_bind(name, value, lambda on: ["1"] if on else []))
    return value


def _bind(
    name: str, value: object, spell: Callable[[Any], list[str]] = lambda value: [value], *, pin: bool = False
) -> dict[str, Any]:
    """Give a control the URL's value, and return the arguments that tie it to `adopt_changes`.

    `pin` writes a default there too, for those that change with the traffic. Streamlit's own binding cannot,
    and it forgets a stream that is missing for a moment.
    """
    key = f"url-{name}"
    # Setting it every time would overwrite what someone is typing.
    if st.session_state.get(key) != value:
        st.session_state[key] = value
    st.session_state.setdefault(_BOUND, {})[name] = (key, value, spell)
    if pin:
        _write(name, spell(value))
    return {"key": key}


def adopt_changes() -> None:
    """Write to the URL what the reader has changed in any control. Call it before a run reads the URL.

    A callback would not do: it may fire in a refresh, and the run that follows then arrives with the old URL.
    """
    for name, (key, given, spell) in st.session_state.get(_BOUND, {}).items():
        # No control here can be emptied, so None is never the reader's choice.
        if (value := st.session_state.get(key)) not in (given, None):
            _write(name, spell(value))


def _write(name: str, spelled: list[str]) -> None:
    if not spelled:
        st.query_params.pop(name, None)
    elif spelled != st.query_params.get_all(name):
        st.query_params[name] = spelled
