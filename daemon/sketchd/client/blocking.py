"""Every request that a client can make. `AsyncClient` runs these same methods off the event loop."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import TYPE_CHECKING, Any, BinaryIO, Self
from urllib.parse import quote

import msgspec

from sketchd.client import columns
from sketchd.client.transport import Transport
from sketchd.model.columns import Fields, Keys, Numbers, Times, field_names
from sketchd.model.messages import (
    Answer,
    Backtest,
    Dropped,
    Event,
    Events,
    Explanation,
    Imported,
    Measure,
    Range,
    Receipt,
    Reject,
    Rule,
    RuleHistory,
    RuleList,
    Silence,
    SilenceList,
    SilenceOptions,
    SketchdError,
    Standing,
    StreamHistory,
    StreamInfo,
    StreamLabels,
    StreamList,
)
from sketchd.model.status import SourceStatus, Status
from sketchd.model.times import Step, Time

if TYPE_CHECKING:
    from sketchd.client.background import BlockingFeed

_MAX_ERRORS = 100


class Client:
    """A blocking client, safe to share between threads. Every failure is a `SketchdError`.

    `url`, `token` and `ca_file` default to SKETCHD_URL, SKETCHD_TOKEN and SKETCHD_CA_FILE.
    `timeout` bounds each wait for the daemon.
    While it cannot be reached, updates are retried for `retry_for` seconds; other requests fail at once.
    """

    def __init__(
        self,
        url: str | None = None,
        *,
        token: str | None = None,
        timeout: float = 30,
        retry_for: float = 30,
        ca_file: str | None = None,
    ) -> None:
        self._transport = Transport(url, token, timeout, retry_for, ca_file)

    @property
    def url(self) -> str:
        return self._transport.url

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the idle connections. A subscription has its own, and its own `close`."""
        self._transport.close()

    def send(
        self,
        stream: str,
        keys: Keys,
        *,
        deltas: "Numbers | None" = None,
        p: "Numbers | None" = None,
        t: "Times | None" = None,
        groups: Keys | None = None,
        labels: Mapping[str, str] | None = None,
        fields: Fields | None = None,
    ) -> Receipt:
        """Send one update for each key, in batches. The next query sees what was accepted.

        Each of `deltas`, `p`, `t` and `groups` is one value for all keys, or a value for each.
        So is each value of `fields`. A stream that this call creates declares their names.
        In the receipt's errors, `line` is the key's position, from 1.
        """
        bodies = columns.bodies(stream, labels or {}, fields, keys, deltas, p, t, groups)
        return self._post(bodies, field_names(fields))

    def send_lines(self, lines: str | bytes | Iterable[str]) -> Receipt:
        """Send protocol lines, given as one text or one by one."""
        if isinstance(lines, bytes):
            lines = lines.decode("utf-8", "surrogateescape")
        if isinstance(lines, str):
            lines = lines.split("\n")
        return self._post(columns.in_batches(line.removesuffix("\n") for line in lines))

    def query(
        self,
        q: str,
        *,
        at: Time | datetime | None = None,
        confidence: float = 0.95,
        missing_ok: bool = False,
        holding: bool = False,
    ) -> Answer:
        """With `missing_ok`, a stream that does not exist is empty. `holding` keeps the rows that hold.

        `at` asks as of a past moment: Unix seconds, RFC 3339 or a `datetime`.
        """
        request = {"q": q, "confidence": confidence, "missing_ok": missing_ok}
        # An older daemon would refuse these keys.
        request |= {"holding": True} if holding else {}
        request |= {} if at is None else {"at": _time(at)}
        return self._transport.call("POST", "/v1/query", Answer, json=request)

    def explain(
        self,
        q: str,
        *,
        at: Time | datetime | None = None,
        against: str | None = None,
        measure: Measure = "distinct",
        confidence: float = 0.95,
    ) -> Explanation:
        """How the window of a selector, such as `src[5m]`, differs from the usual or from `against`."""
        request = {"q": q, "against": against, "measure": measure, "confidence": confidence}
        request |= {} if at is None else {"at": _time(at)}
        return self._transport.call("POST", "/v1/explain", Explanation, json=request)

    def range(
        self,
        q: str,
        start: Time | datetime,
        end: Time | datetime,
        step: Step,
        *,
        confidence: float = 0.95,
        missing_ok: bool = False,
    ) -> Range:
        """The answers at `start`, `start + step` and so on up to `end`. `step` is seconds, or like "5m"."""
        request = {"q": q, "start": _time(start), "end": _time(end), "step": step}
        request |= {"confidence": confidence, "missing_ok": missing_ok}
        return self._transport.call("POST", "/v1/range", Range, json=request)

    def subscribe(
        self, q: str | None = None, *, every: str | None = None, name: str | None = None
    ) -> "BlockingFeed[Answer]":
        """The answer to `q` now and at each tick, or those of the registered query `name`."""
        from sketchd.client.background import BlockingFeed
        from sketchd.client.feeds import Answers

        return BlockingFeed(Answers(self._transport, q, every, name))

    def alerts(self, after: int | None = None) -> "BlockingFeed[Event]":
        """Each alert event once and in order, from now or from after a sequence number."""
        from sketchd.client.background import BlockingFeed
        from sketchd.client.feeds import AlertEvents

        return BlockingFeed(AlertEvents(self._transport, after))

    def register(
        self,
        name: str,
        q: str,
        *,
        every: str = "1s",
        for_: str = "0s",
        keep_firing_for: str = "0s",
        clear: str | None = None,
        confident: bool = False,
        labels: Mapping[str, str] | None = None,
        summary: str = "",
        notify: Sequence[str] = (),
        explain: bool = False,
        unit: str = "",
    ) -> Standing:
        """Add or replace a standing query. If `q` is a condition, each of its rows is an alert."""
        rule = Rule(
            q=q,
            every=every,
            for_=for_,
            keep_firing_for=keep_firing_for,
            clear=clear,
            confident=confident,
            labels=dict(labels or {}),
            summary=summary,
            notify=[notify] if isinstance(notify, str) else list(notify),
            explain=explain,
            unit=unit,
        )
        return self._transport.call("PUT", _path("standing", name), Standing, json=_options_of(rule))

    def backtest(
        self,
        q: str,
        start: Time | datetime,
        end: Time | datetime,
        step: Step = "1m",
        *,
        for_: str = "0s",
        keep_firing_for: str = "0s",
        clear: str | None = None,
        confident: bool = False,
        labels: Mapping[str, str] | None = None,
        summary: str = "",
        explain: bool = False,
        unit: str = "",
    ) -> Backtest:
        """What a rule with these options would have done, with a tick at each step. It changes nothing."""
        rule = Rule(
            q=q,
            for_=for_,
            keep_firing_for=keep_firing_for,
            clear=clear,
            confident=confident,
            labels=dict(labels or {}),
            summary=summary,
            explain=explain,
            unit=unit,
        )
        request = _options_of(rule) | {"start": _time(start), "end": _time(end), "step": step}
        return self._transport.call("POST", "/v1/backtest", Backtest, json=request)

    def unregister(self, name: str) -> None:
        self._transport.call("DELETE", _path("standing", name), dict)

    def standing(self) -> list[Standing]:
        """Every registered query, with its latest answer and its alerts."""
        return self._transport.call("GET", "/v1/standing", RuleList).standing

    def rule(self, name: str) -> Standing:
        return self._transport.call("GET", _path("standing", name), Standing)

    def history(self, name: str, *, after: float | None = None) -> list[Answer]:
        """A registered query's recent answers, oldest first. `after` is in Unix seconds."""
        path = f"{_path('standing', name)}/history"
        return self._transport.call("GET", path, RuleHistory, after=after).history

    def events(self, after: int = 0, *, log: str | None = None, limit: int | None = None) -> Events:
        """The alert log after a sequence number, or its newest `limit` events.

        Pass the `log` of the previous reply, and a daemon that began a new log gives that from its start.
        """
        return self._transport.call("GET", "/v1/events", Events, after=after, log=log, limit=limit)

    def silence(
        self, name: str, rule: str, *, for_: str, labels: Mapping[str, str] | None = None, comment: str = ""
    ) -> Silence:
        """Tell no receiver that alerts with these labels fire, of the rules that match the glob `rule`."""
        options = SilenceOptions(rule=rule, for_=for_, labels=dict(labels or {}), comment=comment)
        return self._transport.call("PUT", _path("silences", name), Silence, json=options)

    def unsilence(self, name: str) -> None:
        self._transport.call("DELETE", _path("silences", name), dict)

    def silences(self) -> list[Silence]:
        return self._transport.call("GET", "/v1/silences", SilenceList).silences

    def streams(self) -> list[StreamInfo]:
        return self._transport.call("GET", "/v1/streams", StreamList).streams

    def declare(self, /, name: str, **settings: Any) -> StreamInfo:
        """Create a stream with the settings of a `[[streams]]` entry."""
        return self._transport.call("PUT", _path("streams", name), StreamInfo, json=settings)

    def change(self, /, name: str, **settings: Any) -> StreamInfo:
        """Change these settings of a stream, and no other."""
        return self._transport.call("PATCH", _path("streams", name), StreamInfo, json=settings)

    def drop(self, name: str) -> None:
        self._transport.call("DELETE", _path("streams", name), dict)

    def drop_series(self, name: str, labels: Mapping[str, str]) -> int:
        """Drop those that have all these labels, and return how many they were."""
        if not labels or any("=" in label for label in labels):
            raise SketchdError("bad_argument", "give at least one label, and none with `=` in its name")
        chosen = [f"{label}={value}" for label, value in labels.items()]
        return self._transport.call("DELETE", _path("streams", name), Dropped, label=chosen).series or 0

    def recopy(self, name: str) -> SourceStatus:
        """Have a source empty its streams and copy its tables again. Their history stays."""
        return self._transport.call("POST", f"{_path('sources', name)}/recopy", SourceStatus)

    def labels(self, name: str) -> StreamLabels:
        """How many values each label of the stream has, those of refused series included."""
        return self._transport.call("GET", f"{_path('streams', name)}/labels", StreamLabels)

    def stream_history(self, name: str, *, after: float | None = None) -> StreamHistory:
        """Its rate, cardinality and variance over the last hour."""
        return self._transport.call("GET", f"{_path('streams', name)}/history", StreamHistory, after=after)

    def status(self) -> Status:
        return self._transport.call("GET", "/v1/status", Status)

    def backup(self, file: str | os.PathLike[str] | BinaryIO) -> int:
        """Write all that the daemon has acknowledged to a path or an open file. Returns its size.

        A path is replaced only by a backup that is whole. Trouble with the file is an OSError.
        """
        from sketchd.client.backups import download

        return download(self._transport, file)

    def export_sketches(self, *, site: str | None = None) -> bytes:
        """An export file. `site` names the daemon's own series in it, in place of its --site."""
        return self._transport.download("/v1/export", site=site)

    def import_sketches(self, file: bytes, *, restore: bool = False) -> Imported:
        """With `restore`, the exporter's series become the daemon's own. A repeat counts once."""
        return self._transport.upload("/v1/import", file, Imported, restore=str(restore).lower())

    def _post(self, bodies: Iterable[bytes], fields: Sequence[str] = ()) -> Receipt:
        accepted = rejected = lines_before = 0
        errors: list[Reject] = []
        reasons: Counter[str] = Counter()
        for body in bodies:
            receipt = self._transport.deliver(
                "/v1/updates", body, Receipt, "text/plain", fields=fields or None
            )
            accepted += receipt.accepted
            rejected += receipt.rejected
            reasons.update(receipt.reasons)
            for error in receipt.errors[: _MAX_ERRORS - len(errors)]:
                errors.append(msgspec.structs.replace(error, line=lines_before + error.line))
            lines_before += body.count(b"\n") + 1
        return Receipt(accepted=accepted, rejected=rejected, errors=errors, reasons=dict(reasons))


def _options_of(rule: Rule) -> dict[str, Any]:
    """An older daemon would refuse the last two, even at their defaults."""
    options = msgspec.to_builtins(rule)
    return {name: value for name, value in options.items() if value or name not in ("explain", "unit")}


def _time(time: Time | datetime) -> Time:
    if isinstance(time, datetime):
        return time.timestamp()
    return time if isinstance(time, str) else float(time)


def _path(collection: str, name: str) -> str:
    if not name:
        raise SketchdError("bad_argument", "the name is empty")
    return f"/v1/{collection}/{quote(name, safe='', errors='backslashreplace')}"
