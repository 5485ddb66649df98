import re
from pathlib import Path

import pytest

from sketchd.query.functions import FUNCTIONS
from tests.query.scripting import Script

SCRIPTS = sorted((Path(__file__).parent / "scripts").glob("*.test"))
REFERENCE = Path(__file__).parents[2] / "docs" / "queries.md"


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.stem)
def test_script(path):
    if failures := Script().run(path):
        pytest.fail("\n".join(failures), pytrace=False)


def test_the_examples_of_the_reference_give_the_answers_that_it_shows():
    page, script = REFERENCE.read_text(), Script()
    script.do_engine('{"streams": [{"match": "ms", "numeric": true}]}')
    script.do_at("100")
    script.do_load("; ".join(re.search(r"```text\n(.*?)\n```", page, re.DOTALL)[1].splitlines()))
    examples = re.findall(r"\| `([^`]+)` \| `([^`]+)` \|$", page, re.MULTILINE)
    for query, answer in examples:
        script.do_eval(query.replace(r"\|", "|"), answer)
    shown = {name for query, _ in examples for name in re.findall(r"(\w+)\(", query)}
    assert shown == {*FUNCTIONS, "sqrt", "abs", "top", "bottom", "low", "high", "usual", "surprise"}
