"""Makes the sample directory of today's format: `python -m tests.storage.sample_directory`.

Run it when `frames.VERSION` goes up. The sample of a released format never changes.
"""

import asyncio
import json
import shutil
import tempfile
from pathlib import Path

import msgspec

from sketchd.api.operations import rules
from sketchd.db.blind_spots import BlindSpot
from sketchd.formats.flows.exporters import TemplateKey
from sketchd.formats.flows.templates import Template
from sketchd.ingest.sources.flows import FlowSource
from sketchd.ingest.sources.statsd import StatsdSource
from sketchd.model.messages import SilenceOptions
from sketchd.storage.codec.frames import VERSION
from tests.storage.engines import SMALL_PUBLISHED, START
from tests.storage.services import post, serving

SAMPLES = Path(__file__).with_name("formats")
LEVELS_KEYS, OTHER_KEYS = 1100, 40

_SMALL = {"k": 16, "last": 3, "deletion_proof": "off"}
_STREAMS = {
    "old": _SMALL | {"horizon": "1m", "fields": ["path"]},
    "levels": {"k": 16, "last": 0, "horizon": "0s"},
    "long_keys": {"k": 16, "last": 0, "horizon": "0s", "key_bytes": 20},
    "plain": _SMALL,
    "fielded": _SMALL | {"fields": ["path"]},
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
    "sample(1, long_keys)",
    "count(fielded) by (path)",
    'distinct(fielded{status="401"}[1m])',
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
PAST = START - 86_400
"""Beyond every horizon, so that only history's files know what came then."""
PAST_QUERIES = [
    "count(old[1m]) by (dc)",
    "distinct(old[1m])",
    "spreaders(1, old[1m])",
    "count(old)",
    "distinct(old[1m]) by (path)",
]


def facts(service):
    """What stays true when an estimator improves."""
    found = {
        "updates": {stream.name: stream.updates for stream in service.engine.streams()},
        "events": [(event.seq, event.name, event.state) for event in service.rules.log.after(0)],
        "alerts": [(alert.labels, alert.state, alert.since) for alert in service.rules.find("busy").alerts()],
        "flows": service.decoder_of(FlowSource).exporters.export(),
        "cautions": service.database.read(["plain"]).warnings,
    }
    return json.loads(msgspec.json.encode(found))


def _lines(keys, second):
    for key in keys:
        yield f"plain,dc=dc{key % 2} k{key} g=g{key // 30} t={START + second + key % 2}"
        yield from (f"{stream} k{key}" for stream in ("published", "lean", "gated"))
        yield from (f"fielded k{key} path=/{key % 2}" + " status=401" * bool(second), f"long_keys {key:020}")
        yield from (f"numbers {key - 7.5} {1 + key % 2}", f"uncertain k{key % 9} {key % 3 - 1 or 3} p=0.5")


async def _fill(service):
    engine, catalog = service.engine, service.engine.catalog
    for name, settings in _STREAMS.items():
        engine.declare(name, settings)
    rules.register(service, "busy", {"q": "count(plain) by (dc) > 1", "for": "2s"})
    old = (f"old,dc=dc{key < 3} k{key} g=g path=/{key % 2} t={PAST - 60}" for key in range(OTHER_KEYS))
    await post(service, "\n".join(old))
    first = [f"allowed k1 t={START}", *_lines(range(OTHER_KEYS - 5), 0), "dropped k"]
    await post(service, "\n".join([*first, *(f"levels k{key}" for key in range(LEVELS_KEYS))]), "first")
    engine.fold_all()
    service.database.change("fielded", {"fields": ["status"]})
    service.rules.silences.put("quiet", SilenceOptions(rule="other*", for_="100w"))
    service.database.blind_spots.add(BlindSpot("a loss", 0, 1))
    catalog.find("lean", ()).mark_incomplete()
    await post(service, f"plain {'long' * 70} g={'long' * 70}")
    service.pipeline.apply(service.decoder_of(StatsdSource).feed(b"level:10|g\n"), "sample")
    template = Template(((8, 4), (12, 4)), options=False)
    service.decoder_of(FlowSource).exporters.learn_template(
        "192.0.2.1", TemplateKey(2055, 10, 0, 256), template
    )
    service.pipeline.warn("plain", "a lasting warning", lasting=10**15)
    await service.store.snapshot()
    await post(service, "\n".join(_lines(range(OTHER_KEYS - 5, OTHER_KEYS), 10)), "second")
    catalog.journal.series_incomplete(catalog.find("numbers", ()).slot)
    catalog.limit_k(catalog.find("uncertain", ()), 16)
    engine.drop("dropped")
    await service.store.stored()


async def make(sample):
    with tempfile.TemporaryDirectory() as folder:
        async with serving(Path(folder)) as service:
            await _fill(service)
            shutil.copytree(folder, sample)
            min(sample.glob("journal-*")).unlink()
            values = {q: [row.value for row in service.engine.query(q).results] for q in QUERIES}
            past = {q: [row.value for row in service.engine.query(q, at=PAST).results] for q in PAST_QUERIES}
            expected = {"facts": facts(service), "values": values, "past": past}
            (sample / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    asyncio.run(make(SAMPLES / str(VERSION)))
