import pytest

from sketchd.model.messages import Subject
from sketchd.query.language.outline import outline_of
from tests.alerting.replays import Replay


@pytest.mark.parametrize(
    ("query", "parts"),
    [
        ("distinct(a[1m]) > 9000", ("distinct(a[1m])", ">", 9000, True)),
        ('count(a{x!="1>2"}) by (x)<=-1.5e3', ('count(a{x!="1>2"}) by (x)', "<=", -1500, True)),
        ("distinct(a having count >= 2) != 0", ("distinct(a having count >= 2)", "!=", 0, True)),
        (" distinct(a having count >= 2)", ("distinct(a having count >= 2)", None, None, False)),
        ("count(a) > 1 and count(b) > 2", (None, None, 1, True)),
        ("(count(a) > 1) or count(b) > 2", (None, None, 1, True)),
        ("top(3, count(a) by (x) > 1)", (None, None, 1, True)),
        ("count(a) > 2 * count(b)", (None, None, None, True)),
    ],
)
def test_only_a_plain_comparison_is_split(query, parts):
    found = outline_of(query)
    assert (found.value, found.comparator, found.threshold, found.condition) == parts


def test_a_plain_surprise_gives_its_operand():
    queries = ["surprise( count(a[5m]) by (x) ) > 6", "surprise(count(a), 1w) > 6", "surprise(1) + sqrt(2)"]
    assert [outline_of(query).surprise_of for query in queries] == ["count(a[5m]) by (x)", None, None]


def test_the_subject_is_the_first_selector():
    found = outline_of('2 * variance(distinct(("z y"{a=~"b.*", "c d"!="e"} & a)[90s]) by (n)) > 1').subject
    assert found == Subject(
        function="distinct", stream="z y", matchers=['a=~"b.*"', '"c d"!="e"'], window="1m30s", by=["n"]
    )
    assert (outline_of("count(a[day])").subject.window, outline_of("1 > 0").subject) == (None, None)


@pytest.mark.parametrize(
    ("first", "second", "are_alike"),
    [
        ('distinct(web{x=~"a"}[60s])>5', 'distinct( "web"{ x=~"a" }[1m] ) > 5.0', True),
        ('count(a{x="p q"})', 'count(a{x="pq"})', False),
        ('count(a{x="p"})', 'count(a{x=~"p"})', False),
        ("count(a - b)", "count(a-b)", False),
    ],
)
def test_a_digest_heeds_meaning_and_not_spelling(first, second, are_alike):
    assert (outline_of(first).digest == outline_of(second).digest) == are_alike


def test_a_rule_that_is_spelled_anew_keeps_its_alerts():
    replay = Replay()
    replay.at(0, ["a k"])
    replay.register("r", "count(a)>0")
    replay.at(2)
    assert replay.register("r", "count( a ) > 0.0").q == "count( a ) > 0.0"
    replay.at(4)
    assert [state for _, state in replay.story()] == ["firing"]
