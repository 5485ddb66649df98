"""Posting updates in batches and at the chosen pace, and keeping count of what became of them."""

import time
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from urllib.parse import quote

import msgspec

from sketchd.client.transport import Transport, encode_json
from sketchd.formats.table_mappings import WHOLE_ROW_KEY_BYTES
from sketchd.model.display import printable
from sketchd.model.messages import Receipt, Reject, SketchdError
from sketchd.model.status import Status

_EXAMPLES = 20
_OLD_SECONDS = 3600  # The default horizon.
_SHORTEST_SLEEP = 0.005


class Pacer:
    """Maps recorded time to the wall clock, from the first time that it is given."""

    def __init__(self, speed: float) -> None:
        self.speed = speed
        self._origin: tuple[float, float] | None = None

    def delay(self, recorded: float) -> float:
        """Seconds until this recorded time is due. Negative once it has passed."""
        now = time.monotonic()
        first, began = self._origin = self._origin or (recorded, now)
        return began + (recorded - first) / self.speed - now


class Delivery:
    def __init__(self, transport: Transport, speed: float | None, fields: Mapping[str, list[str]]) -> None:
        """A stream that its lines create declares its `fields`."""
        self._transport = transport
        self._source, self._names_source = "", False
        self._fields = fields
        # A request has one list of fields for all the streams that it creates.
        lists = list(fields.values())
        self._common_fields = lists[0] if lists and lists.count(lists[0]) == len(lists) else []
        self._to_create = {stream for stream in fields if fields[stream] != self._common_fields}
        self.pacer = None if speed is None else Pacer(speed)
        # Asked first, so that a missing daemon is an error at once and not after the retries.
        self.clock = transport.call("GET", "/v1/status", Status).clock
        self.unit = "line"
        self.accepted = 0
        self.reasons: Counter[str] = Counter()
        self.skipped: Counter[str] = Counter()
        self.examples: dict[str, list[Reject]] = {}
        """The first few rejects of each code."""
        self.notes: list[str] = []
        self.tables: defaultdict[str, set[str]] = defaultdict(set)
        """Those whose change events each stream has had."""
        self._lines: list[bytes] = []
        self._origins: list[int] = []
        self._own_counts: Counter[str] = Counter()
        self._own_examples: list[Reject] = []

    @property
    def rejected(self) -> int:
        return self.reasons.total()

    @property
    def has_created_all(self) -> bool:
        return not self._to_create

    def begin(self, source: str, *, is_one_of_several: bool) -> None:
        self._source, self._names_source = printable(source), is_one_of_several

    def make_room_for_whole_rows(self, stream: str) -> None:
        try:
            self._empty(stream, only_if_new=True, defaults={"key_bytes": WHOLE_ROW_KEY_BYTES})
        except SketchdError as error:
            remedy = f"to have its rows named, give it `key_bytes = {WHOLE_ROW_KEY_BYTES}` in [[streams]]"
            self.note(f"`key_bytes` of {stream} was left as it is ({error.message}); {remedy}")

    def empty(self, stream: str) -> None:
        self.flush()
        self._empty(stream)

    def _empty(self, stream: str, **options: object) -> None:
        path = f"/v1/streams/{quote(stream, safe='', errors='backslashreplace')}/empty"
        self._transport.call("POST", path, dict, json={"fields": self._fields[stream], **options})

    def add_for(self, stream: str, lines: Sequence[bytes], origin: int) -> None:
        """Hold the lines that one row gives a stream, or post them at once if they may have to create it."""
        if stream not in self._to_create:
            self._lines += lines
            self._origins += [origin] * len(lines)
        elif lines:
            self.flush()
            receipt = self.post(b"\n".join(lines), lambda _: origin, self._fields[stream])
            if receipt.accepted or "bad_field" in receipt.reasons:
                self._to_create.remove(stream)

    def add(self, lines: Sequence[bytes], origins: Sequence[int]) -> None:
        """Hold protocol lines until `flush`. `origins` are their line numbers in the file."""
        self._lines += lines
        self._origins += origins

    def wait_for(self, recorded: float) -> None:
        """When replaying, post what is held and sleep until this recorded time is due."""
        if self.pacer is not None and self.pacer.delay(recorded) > _SHORTEST_SLEEP:
            self.flush()
            while (delay := self.pacer.delay(recorded)) > 0:
                time.sleep(min(delay, 3600))

    def reject(self, reject: Reject) -> None:
        """Count what was never sent, here and at the next `flush` in the daemon's status."""
        self.reasons[reject.code] += 1
        self._keep(reject)
        self._own_counts[reject.code] += 1
        if len(self._own_examples) < _EXAMPLES:
            self._own_examples.append(reject)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def note_age(self, recorded: float) -> None:
        """Warn if an update that keeps this time is too old for the daemon's windows."""
        if self.clock == "wall" and recorded < time.time() - _OLD_SECONDS:
            self.note(
                "some recorded times are over an hour old, so windows that end now may not hold them; "
                "`sketchd query --from` shows them where history is kept, "
                "and `sketchd serve --clock event` replays the past"
            )

    def packets(self, body: bytes, exporter: str, packets_before: int) -> None:
        self.unit = "packet"
        content_type = "application/octet-stream"
        receipt = self._transport.deliver("/v1/packets", body, Receipt, content_type, exporter=exporter)
        self._tally(receipt, lambda packet: packets_before + packet)

    def post(self, body: bytes, place_in_file: Callable[[int], int], fields: Sequence[str] = ()) -> Receipt:
        declared = fields or self._common_fields or None
        receipt = self._transport.deliver("/v1/updates", body, Receipt, "text/plain", fields=declared)
        self._tally(receipt, place_in_file)
        return receipt

    def flush(self) -> None:
        lines, self._lines = self._lines, []
        origins, self._origins = self._origins, []
        if lines:
            body = b"\n".join(lines)
            if body.lstrip().startswith(b"["):  # It must not pass for a JSON array.
                body, origins = b"#\n" + body, [0, *origins]
            self.post(body, lambda line: origins[line - 1])
        if self._own_counts:
            report = {
                "source": self._source,
                "counts": dict(self._own_counts),
                "examples": self._own_examples,
            }
            self._own_counts, self._own_examples = Counter(), []
            self._transport.deliver("/v1/rejects", encode_json(report), dict, "application/json")

    def _tally(self, receipt: Receipt, place_in_file: Callable[[int], int]) -> None:
        self.accepted += receipt.accepted
        self.reasons.update(receipt.reasons)
        self.skipped.update(receipt.skipped)
        for warning in receipt.warnings:
            self.note(warning)
        for reject in receipt.errors:
            self._keep(msgspec.structs.replace(reject, line=place_in_file(reject.line)))

    def _keep(self, reject: Reject) -> None:
        kept = self.examples.setdefault(reject.code, [])
        if len(kept) < _EXAMPLES:
            whose = f"in {self._source}, " if self._names_source else ""
            kept.append(msgspec.structs.replace(reject, reason=whose + reject.reason))
