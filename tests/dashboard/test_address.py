import pytest
from streamlit.testing.v1 import AppTest


def page_whose_control_reports(reported):
    import streamlit as st

    from sketchd_dashboard import address

    if "url-window" in st.session_state:
        st.session_state["url-window"] = reported
    address.adopt_changes()
    st.text(address.window(["1m", "5m", "1h"]))


@pytest.mark.parametrize(("reported", "shown"), [("1h", "1h"), (None, "5m")])
def test_only_a_choice_changes_the_address(reported, shown):
    app = AppTest.from_function(page_whose_control_reports, args=(reported,), default_timeout=60)
    app.query_params["window"] = "5m"
    assert app.run().run().text[0].value == shown
