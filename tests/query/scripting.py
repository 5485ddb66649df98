"""Runs the plain-text scripts in scripts/. Each line is one command:

engine {"streams": [...]}      start afresh, with these arguments for `Engine`
at 70                          move the wall clock, in seconds or as an ISO time
load a x; a y p=0.5            send protocol lines
fill 0 5000 a k{i}             send one line for each i in the range
declare a {"k": 64}
reject LINE => CODE
eval QUERY => ROWS             as `render` writes them
about QUERY => NUMBER          an estimate whose interval holds this
warns QUERY => TEXT            or `nothing`
refuse QUERY => CODE POSITION TEXT
"""

import json
from datetime import datetime

import pytest
from msgspec import UNSET

from sketchd.model.messages import SketchdError
from tests.engines import OpenEngine
from tests.query.checking import load


def render(answer):
    """Rows such as `{dc=ams} ann: 2 true`. One that is not exact shows its interval, as in `[1, 3]`."""
    return "; ".join(map(_render_row, answer.results)) or "no rows"


def _render_row(row):
    labels = ", ".join(f"{name}={value}" for name, value in row.labels.items())
    figure = (
        "null"
        if row.value is None
        else f"{row.value:.6g}"
        if row.exact
        else f"[{row.low:.6g}, {row.high:.6g}]"
    )
    words = [
        labels and f"{{{labels}}}",
        row.key is not UNSET and f"{row.key}:",
        figure,
        row.holds is not UNSET and json.dumps(row.holds),
        row.warming_up and "warming up",
    ]
    return " ".join(filter(None, words))


class Script:
    def __init__(self):
        self.do_engine("{}")

    def run(self, path):
        """Returns a message for each line that fails."""
        failures = []
        for number, line in enumerate(path.read_text().splitlines(), 1):
            if line and not line.startswith("#"):
                command, _, rest = line.partition(" ")
                try:
                    getattr(self, f"do_{command}")(*rest.split(" => "))
                except (AssertionError, SketchdError, pytest.fail.Exception) as error:
                    failures.append(f"{path.name}:{number}: {line}\n    {error}")
        return failures

    def do_engine(self, arguments):
        self.engine, self.now = OpenEngine(seed=1, **json.loads(arguments)), 0.0

    def do_at(self, time):
        self.now = datetime.fromisoformat(time).timestamp() if "T" in time else float(time)
        self.engine.advance(self.now)

    def do_load(self, lines):
        self._load(lines.split("; "), rejects=[])

    def do_fill(self, arguments):
        start, stop, line = arguments.split(maxsplit=2)
        self._load([line.format(i=i) for i in range(int(start), int(stop))], rejects=[])

    def do_reject(self, line, code):
        self._load([line], rejects=[code])

    def do_declare(self, arguments):
        name, settings = arguments.split(maxsplit=1)
        self.engine.declare(name, json.loads(settings))

    def do_eval(self, query, expected):
        rows = render(self._ask(query))
        assert rows == expected, rows

    def do_about(self, query, truth):
        (row,) = self._ask(query).results
        assert not row.exact, row
        assert row.low <= float(truth) <= row.high, row

    def do_warns(self, query, text):
        warnings = self._ask(query).warnings
        assert not warnings if text == "nothing" else any(text in each for each in warnings), warnings

    def do_refuse(self, query, expected):
        code, position, text = expected.split(maxsplit=2)
        with pytest.raises(SketchdError) as refusal:
            self._ask(query)
        error = refusal.value
        assert (error.code, error.position, text in error.message) == (code, int(position), True), error.args

    def _load(self, lines, rejects):
        codes = load(self.engine, lines, self.now)
        assert codes == rejects, codes

    def _ask(self, query):
        # So high that `about` fails for a fault, and not for an unlucky seed.
        return self.engine.query(query, now=self.now, confidence=0.999)
