"""The config file, and the durations in it."""

import contextlib
import tempfile
from pathlib import Path

from sketchd.app.config import load_config
from sketchd.model.durations import format_duration, parse_duration
from sketchd.model.messages import SketchdError

_EXAMPLES = Path(__file__).parents[2] / "config"


def seeds(_):
    for example in sorted(_EXAMPLES.glob("*.toml")):
        for paragraph in example.read_text().split("\n\n"):
            yield "\n".join(line.removeprefix("# ").split(" #")[0] for line in paragraph.split("\n")).encode()
    yield b'[[streams]]\nalso = ["fm"]\nonly_in = "a"\nresolution = "5m"\nexpire_after = "1d"\nlean = true'
    yield from (b"1h30m", b"0.5s250ms", b"2w1d")


def check(data):
    with contextlib.suppress(ValueError):
        micros = parse_duration(data.decode())
        assert parse_duration(format_duration(micros)) == micros - micros % 1000
    with tempfile.NamedTemporaryFile() as file, contextlib.suppress(SketchdError):
        file.write(data)
        file.flush()
        load_config(Path(file.name), {}, {})
