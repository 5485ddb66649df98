"""No text may raise anything but a `SketchdError`."""

import random
import re

import msgspec
import pytest

from sketchd.model.messages import SketchdError
from tests.engines import OpenEngine
from tests.exact.generate import Scenario
from tests.query.checking import load

_WORDS = "and or having count except all union last day month offset by using akmv variance sqrt a b"
_FIGURES = "0 1e308 1e-320 99999999999999999999 0.0000001ms 5200w 9999-12-31 1970-01-01 10000"
PIECES = [*'()[]{},"\\-+*/&|<>=!~. \n\0é\ud800٣', *_WORDS.split(), *_FIGURES.split()]


@pytest.fixture(scope="module")
def scenario():
    return Scenario(seed=3, updates=30, keys=8)


@pytest.fixture(scope="module")
def engine(scenario):
    engine = OpenEngine(streams=[{"numeric": True, "horizon": "36500d"}], clock="event")
    load(engine, scenario.updates)
    return engine


def code_of(engine, text):
    try:
        msgspec.json.encode(engine.query(text))
    except SketchdError as error:
        position, message, code = error.position, error.message, error.code
    except Exception as error:
        error.add_note(ascii(text))
        raise
    else:
        return "answered"
    assert position is None or 0 <= position <= len(text)
    assert message.encode()
    return code


def test_mangled_queries_are_answered_or_refused(scenario, engine):
    rng, codes = random.Random(1), set()
    for _ in range(1500):
        words = re.findall(r"\w+|.", str(scenario.query()))
        for _ in range(rng.choice([1, 1, 2, 9])):
            place = rng.randrange(len(words) + 1)
            words[place : place + rng.choice([0, 1, 1, 4])] = rng.choices(
                rng.choice([PIECES, words or PIECES])
            )
        codes.add(code_of(engine, "".join(words[: rng.choice([999, 999, 999, rng.randrange(30)])])))
    assert codes >= {"answered", "syntax", "unknown_stream", "bad_argument"}


@pytest.mark.parametrize(
    ("outside", "level", "core"),
    [
        ("distinct({})", "a | b & ({}) having count > 0", "c"),
        ("count({})", "a[1s] except all b & ({}) having count > 0", "c"),
        ("({})", "1 + 2 * -abs({})", "1"),
        ("({})", "1 > 0 or 1 > 0 and ({})", "1 > 0"),
    ],
)
def test_64_levels_are_answered_and_65_refused(outside, level, core):
    engine = OpenEngine(streams=[{"k": 16}])
    for stream in "abc":
        engine.add(stream, range(5000))
    for _ in range(63):
        core = level.format(core)
    assert code_of(engine, outside.format(core)) == "answered"
    assert code_of(engine, outside.format(level.format(core))) == "query_too_large"


def test_16_kilobytes_are_answered_and_one_more_byte_refused(engine):
    text = "distinct(c" + "|c" * 8000 + '{x!="é"})'
    text += " " * (16 * 1024 - len(text.encode()))
    assert code_of(engine, text) == "answered"
    assert code_of(engine, text + " ") == "query_too_large"


def test_parentheses_in_strings_do_not_nest(engine):
    assert code_of(engine, f'contains(a, "{"(" * 99}")') == "answered"


def test_patterns_do_not_backtrack_and_huge_ones_are_refused():
    engine = OpenEngine()
    engine.add("a", ["key"], labels={"x": "a" * 190})
    assert engine.query('count(a{x=~"(a*)*(a|aa)+b"})').results[0].value == 0
    assert code_of(engine, 'count(a{x=~"(.{30}){30}"})') == "query_too_large"
