"""A data directory of each format opens whole, and its sketches still mean what they did.

If this fails, users' data would be lost or misread: change the code, and never the sample.
"""

import contextlib
import json
import re
import shutil

import msgspec
import pytest

from sketchd.alerting.checkpoints import _Alert, _Event, _Options, _Row, _Rule
from sketchd.db.database import Database
from sketchd.ingest.sources.statsd import StatsdSource
from sketchd.ingest.uploads import _StoredReceipt, _StoredReject, _StoredUpload
from sketchd.model.messages import Event, Receipt, Reject, Row, Rule, SketchdError
from sketchd.storage.codec import files, schema
from sketchd.storage.codec.frames import VERSION
from sketchd.storage.directory import Directory
from sketchd.storage.recovery import recover
from tests.storage.sample_directory import LEVELS_KEYS, OTHER_KEYS, PAST, SAMPLES, facts
from tests.storage.services import post, serving


def test_the_manual_names_every_stored_field():
    manual = (SAMPLES.parents[2] / "docs" / "storage.md").read_text()
    shapes = {
        shape for module in (schema, files) for shape in vars(module).values() if isinstance(shape, type)
    }
    fields = {
        field
        for shape in shapes - {schema.Array}
        if issubclass(shape, schema.Record)
        for field in shape.__struct_fields__
    }
    assert "fold_at" in fields
    assert fields - set(re.findall(r"\w+", " ".join(re.findall(r"`[^`\n]+`", manual)))) == set()


@pytest.mark.parametrize("version", range(1, VERSION + 1))
async def test_a_directory_of_each_format_opens(tmp_path, version):
    path = shutil.copytree(SAMPLES / str(version), tmp_path / "data")
    expected = json.loads((path / "expected.json").read_text())
    async with serving(path) as service:

        def value(query):
            return service.engine.query(query).results[0].value

        assert service.store.warnings == []
        assert facts(service) == expected["facts"]
        if version == 1:  # It recorded a wrong 0 here, so its cells are held to the true count.
            expected["values"]["distinct(published) using pfm"] = [OTHER_KEYS]
        for query, values in expected["values"].items():
            for row, then in zip(service.engine.query(query).results, values, strict=True):
                assert row.low <= then <= row.high, query
        for query, values in expected["past"].items() if version > 1 else ():
            for row, then in zip(service.engine.query(query, at=PAST).results, values, strict=True):
                assert 0 < row.low <= then <= row.high, query
        for stream in ("lean", "numbers"):
            assert service.engine.query(f"count({stream})").results[0].exact == (version == 1)
        for key in ("first", "second"):
            assert (await post(service, "", key)).accepted > 0

        # A deletion cancels only if today's code looks for the key where it was put.
        await post(service, "\n".join(f"levels k{key} -1" for key in range(3, LEVELS_KEYS)))
        assert {row.key for row in service.engine.query("sample(9, levels)").results} == {"k0", "k1", "k2"}
        await post(service, "\n".join(f"published k{key} -1" for key in range(OTHER_KEYS)))
        assert value("distinct(published) using two_level") == 0
        await post(service, "published new")
        if version == 1:
            with pytest.raises(SketchdError, match="stored before `worlds` kept counts"):
                value("count(published) using worlds")
        else:
            assert value("count(published) using worlds") == OTHER_KEYS + 1  # It takes no deletions.
        assert value("selfjoin(published)") < OTHER_KEYS / 4  # Not 2 * OTHER_KEYS, as from other cells.
        await post(service, "gated k1\ngated k2")
        assert value("count(gated)") == 2
        service.pipeline.apply(service.decoder_of(StatsdSource).feed(b"level:+1|g\n"), "test")
        assert value("sum(level[last 1])") == 11


@pytest.mark.parametrize("version", range(1, VERSION + 1))
async def test_rules_alerts_events_and_receipts_are_stored_again_as_they_were(tmp_path, version):
    path = shutil.copytree(SAMPLES / str(version), tmp_path / "data")
    with contextlib.closing(Directory(path, 0, "event")) as directory:
        entries = recover(directory, Database(clock="event")).entries
    twins = {"rules": _Rule, "uploads": _StoredUpload, "events": _Event}
    for name, twin in twins.items():
        stored = {key: value for key, value in entries[name].items() if key != b"log"}
        assert stored
        for key, value in stored.items():
            assert (
                msgspec.json.encode(msgspec.json.decode(value, type=_Alert if b"\n" in key else twin))
                == value
            )


@pytest.mark.parametrize(
    ("twin", "message"),
    [(_Options, Rule), (_Row, Row), (_Event, Event), (_StoredReceipt, Receipt), (_StoredReject, Reject)],
)
def test_no_field_of_a_message_is_left_unstored_by_accident(twin, message):
    assert twin.__struct_fields__ == message.__struct_fields__
