import pytest
from streamlit.testing.v1 import AppTest


def page_with_a_control():
    import streamlit as st

    from sketchd_dashboard import address

    if "reported" in st.session_state:
        key, value = st.session_state.pop("reported")
        st.session_state[key] = value
    address.adopt_changes()
    st.text(address.window(["1m", "5m", "1h"]))


def opened():
    app = AppTest.from_function(page_with_a_control, default_timeout=60)
    app.query_params["window"] = "5m"
    return app.run(), app.button_group[0].key


@pytest.mark.parametrize(("reported", "shown"), [("1h", "1h"), (None, "5m")])
def test_only_a_choice_changes_the_address(reported, shown):
    app, control = opened()
    app.session_state["reported"] = control, reported
    assert app.run().text[0].value == shown
    assert app.query_params["window"] in (shown, [shown])
    assert (app.button_group[0].key == control) == bool(reported), "a chosen control must keep the focus"


def test_a_late_echo_of_a_control_is_no_choice():
    app, control = opened()
    app.query_params["window"] = "1h"
    app.run().session_state["reported"] = control, "5m"
    assert app.run().text[0].value == "1h"
