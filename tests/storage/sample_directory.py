"""Makes the sample directory of today's format: `python -m tests.storage.sample_directory`.

Run it when `frames.VERSION` goes up. The sample of a released format never changes.
"""

import asyncio
import json
import shutil
import tempfile
from pathlib import Path

import msgspec

from sketchd.api import operations
from sketchd.engine import Internals
from sketchd.formats.flows.exporters import TemplateKey
from sketchd.formats.flows.templates import Template
from sketchd.storage import store
from sketchd.storage.codec.frames import VERSION
from tests.storage.engines import SMALL_PUBLISHED, START
from tests.storage.services import post, serving

SAMPLES = Path(__file__).with_name("formats")
LEVELS_KEYS, OTHER_KEYS = 1100, 40

_SMALL = {"k": 16, "last": 3, "deletion_proof": "off"}
_STREAMS = {
    "levels": {"k": 16, "last": 0, "horizon": "0s"},
    "plain": _SMALL,
    "published": _SMALL | SMALL_PUBLISHED,
    "lean": {"k": 16, "lean": True},
    "numbers": _SMALL | {"numeric": True},
    "uncertain": _SMALL | {"deletion_proof": "windows", "k": 32},
    "allowed": _SMALL | {"also": ["bloom"], "bloom_capacity": 100},
    "gated": _SMALL | {"only_in": "allowed"},
}
QUERIES = [
    "distinct(levels)",
    "distinct(plain[1m]) by (dc)",
    "selfjoin(plain)",
    "count(plain[last 3])",
    "spreaders(1, plain)",
    "distinct(lean)",
    "quantile(0.5, numbers)",
    "variance(distinct(uncertain))",
    "count(gated)",
    "sum(level[last 1])",
    *(
        f"distinct(published) using {name}"
        for name in ("fm", "pfm", "two_level", "two_level_window", "worlds")
    ),
    "selfjoin(published) using pams",
]


def facts(service):
    """What stays true when an estimator improves."""
    found = {
        "updates": {stream.name: stream.updates for stream in service.engine.streams()},
        "events": [(event.seq, event.name, event.state) for event in service.registry.log.after(0)],
        "alerts": [
            (alert.labels, alert.state, alert.since) for alert in service.registry.find("busy").alerts()
        ],
        "flows": service.packets.exporters.export(),
        "cautions": list(Internals(service.engine).cautions.about(["plain"], 0)),
    }
    return json.loads(msgspec.json.encode(found))


def _lines(keys, second):
    for key in keys:
        yield f"plain,dc=dc{key % 2} k{key} g=g{key // 30} t={START + second + key % 2}"
        yield from (f"{stream} k{key}" for stream in ("published", "lean", "gated"))
        yield from (f"numbers {key - 7.5} {1 + key % 2}", f"uncertain k{key % 9} {key % 3 - 1 or 3} p=0.5")


async def _fill(service):
    engine, registry = service.engine, Internals(service.engine).registry
    for name, settings in _STREAMS.items():
        engine.declare(name, settings)
    operations.register(service, "busy", {"q": "count(plain) by (dc) > 1", "for": "2s"})
    first = [f"allowed k1 t={START}", *_lines(range(OTHER_KEYS - 5), 0), "dropped k"]
    await post(service, "\n".join([*first, *(f"levels k{key}" for key in range(LEVELS_KEYS))]), "first")
    for stream in registry.streams.values():
        for series in stream.series.values():
            series.fold()
    await post(service, f"plain {'long' * 70} g={'long' * 70}")
    service.pipeline.submit(service.statsd.feed(b"level:10|g\n"), "sample")
    template = Template(((8, 4), (12, 4)), options=False)
    service.packets.exporters.learn_template("192.0.2.1", TemplateKey(2055, 10, 0, 256), template)
    engine.caution("plain", "a lasting warning", lasting=1e9)
    await service.store.snapshot()
    await post(service, "\n".join(_lines(range(OTHER_KEYS - 5, OTHER_KEYS), 10)), "second")
    registry.limit_k(registry.streams["uncertain"], registry.streams["uncertain"].series[()], 16)
    engine.drop("dropped")
    await service.store.stored()


async def make(sample):
    store.REPLAY_SECONDS = 1e9  # Only the one snapshot, however long kernels take to compile.
    with tempfile.TemporaryDirectory() as folder:
        async with serving(Path(folder)) as service:
            await _fill(service)
            shutil.copytree(folder, sample)
            min(sample.glob("journal-*")).unlink()
            values = {q: [row.value for row in service.engine.query(q).results] for q in QUERIES}
            expected = {"facts": facts(service), "values": values}
            (sample / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    asyncio.run(make(SAMPLES / str(VERSION)))
