"""The alert form in Chromium: it changes what the user changed, and nothing else."""

import pytest
from playwright.sync_api import expect

from tests.daemons import Daemon, wait_until
from tests.dashboard.browsing import card, choose, legend, type_in, visit


@pytest.fixture(scope="module")
def daemon():
    with Daemon(config='[[standing]]\nname = "filed"\nq = "count(web) > 1e9"') as running:
        running.send(["web,dc=ams a", *["busier a"] * 100])
        yield running


def field(page, label):
    return page.get_by_label(label, exact=True)


def save(page):
    page.get_by_role("button", name="Save").click()


def saved(page):
    save(page)
    expect(card(page, "Rules")).to_be_visible()


def open_form(page, **params):
    """By way of the list, so that no field is that of the form before."""
    visit(page, "alerts")
    expect(page.get_by_role("button", name="Save")).to_have_count(0)
    visit(page, "alerts", **params)
    expect(card(page, "Preview")).to_be_visible()


def edit(page, name):
    open_form(page, edit=name)
    page.get_by_text("Notifications and more").click()


def test_a_rule_is_edited_without_losing_anything_and_deleted(page, client):
    client.send("sales", "a")
    options = {
        "every": "2s",
        "for_": "1m",
        "clear": "count(sales) < 1",
        "labels": {"a": 'b, "c"'},
        "summary": "s",
    }
    client.register("edited", "count(sales) >= 100", confident=True, keep_firing_for="5s", **options)
    visit(page, "alerts", find="edited")
    page.get_by_role("link", name="Edit", exact=True).click()
    type_in(page, "Threshold", "0.5")
    expect(page.get_by_text("It would fire now.")).to_be_visible()
    page.get_by_role("button", name="Save").click()
    expect(card(page, "Rules")).to_contain_text("count(sales) >= 0.5")
    rule = client.rule("edited")
    assert {name: getattr(rule, name) for name in options} == options
    assert (rule.confident, rule.keep_firing_for) == (True, "5s")

    page.get_by_role("link", name="New alert").click()
    type_in(page, "Name", "edited")
    page.get_by_role("button", name="Save").click()
    expect(page.get_by_text("a rule named edited exists already")).to_be_visible()

    page.get_by_role("link", name="Cancel").click()
    page.get_by_role("row").filter(has_text="edited").get_by_role("link", name="Delete").click()
    page.get_by_role("button", name="Delete the rule").click()
    wait_until(lambda: "edited" not in [rule.name for rule in client.standing()], "the rule to go")


def test_refreshes_leave_a_half_typed_form_alone(page, client):
    client.send("typing", "a")
    open_form(page, new="count(typing)")
    expect(legend(page, "Preview")).to_have_text("typing1")
    name = page.get_by_label("Name", exact=True)
    name.fill("half-ty")
    client.send("typing", "a")
    client.send("a_new_stream_redraws_the_controls", "a")
    expect(legend(page, "Preview")).to_have_text("typing2")
    expect(page.locator(".sk-status")).to_contain_text(f"{len(client.streams())} streams")
    page.keyboard.type("ped")
    expect(name).to_have_value("half-typed")


def test_cancelling_in_the_middle_of_typing_leaves_a_fresh_form(page):
    open_form(page, new="")
    page.get_by_text("Notifications and more").click()
    field(page, "Summary").fill("half a thought")
    page.get_by_role("link", name="Cancel").click()
    page.get_by_role("link", name="New alert").click()
    expect(card(page, "Preview")).to_contain_text("It would not fire now.")
    expect(field(page, "Summary")).to_have_value("")


def test_a_picker_changes_its_own_part_alone(page):
    open_form(page, new='distinct(web{dc!="p q"}[15m]) by (dc)')
    type_in(page, "Threshold", "77")
    choose(page, "In the window", "5m")
    expect(card(page, "Preview")).to_contain_text('distinct(web{dc!="p q"}[5m]) by (dc) > 77')
    type_in(page, "Which is the query", "distinct(web[1m] - busier[1m])")
    expect(page.get_by_role("combobox", name="In the window")).to_be_disabled()
    expect(card(page, "Preview")).to_contain_text("distinct(web[1m] - busier[1m]) > 77")


def test_a_threshold_that_is_no_number_is_refused(page, client):
    open_form(page, new="count(web)")
    for typed, said in (("10k", "`10k` is not a number"), ("0,5", "`0,5` is not"), ("", "it is empty")):
        type_in(page, "Threshold", typed)
        expect(card(page, "Preview")).to_contain_text(said)
        save(page)
        expect(page.get_by_text(said)).to_have_count(2)
    assert [rule.name for rule in client.standing()] == ["filed"]


def test_a_whole_condition_can_be_pasted_even_for_a_stream_to_come(page, client):
    open_form(page, new="count(web) + 0")
    type_in(page, "Which is the query", "count(to_come[5m])<=12")
    expect(field(page, "Threshold")).to_have_value("12")
    expect(card(page, "Preview")).to_contain_text("It would fire now.")
    type_in(page, "Which is the query", both := "count(to_come) > 1 and count(web) > 0")
    expect(field(page, "Threshold")).to_be_disabled()
    saved(page)
    assert client.rule("alert").q == both
    client.unregister("alert")


def test_an_edit_keeps_the_query_its_alert_and_what_others_changed(page, client):
    client.register("shared", "distinct(web)>0")
    wait_until(lambda: client.rule("shared").alerts)
    edit(page, "shared")
    client.register("shared", "distinct(web)>0", every="2s")
    type_in(page, "Summary", "mine")
    saved(page)
    rule = client.rule("shared")
    assert (rule.q, rule.every, rule.summary) == ("distinct(web)>0", "2s", "mine")
    assert [event.state for event in client.events().events if event.name == "shared"] == ["firing"]

    edit(page, "shared")
    client.register("shared", "distinct(web)>0", summary="theirs")
    type_in(page, "Summary", "mine again")
    save(page)
    expect(page.get_by_text("somebody else has changed its `summary` to `theirs`")).to_be_visible()
    assert client.rule("shared").summary == "theirs"
    client.unregister("shared")


def test_a_rule_of_the_config_file_has_no_form(page):
    visit(page, "alerts", edit="filed")
    expect(page.get_by_text("is in the daemon's config file")).to_be_visible()
    expect(page.get_by_role("button", name="Save")).to_have_count(0)


def test_a_search_narrows_the_alerts_too(page, client):
    for name in ("sought", "noisy"):
        client.register(name, "count(busier) > 1")
    visit(page, "alerts")
    expect(page.locator(".sk-alert").filter(has_text="noisy")).to_be_visible()
    visit(page, "alerts", find="sought")
    expect(page.locator(".sk-alert")).to_contain_text(["sought"])
    expect(page.locator(".sk-alert")).to_have_count(1)


def test_a_link_opens_a_rule_that_was_made_just_now(page, client):
    open_form(page, new="count(web)")
    for name in ("young", "younger", "youngest"):
        client.register(name, "count(web) > 1e9")
        visit(page, "alerts", edit=name)
        expect(page.get_by_role("heading", name=f"Edit {name}", exact=True)).to_be_visible()
