"""The library's front door: updates in, answers out. No sockets, and time as an argument."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from sketchd.db.database import Database
from sketchd.formats.columns import decode_columns
from sketchd.model.batch import Rejects, SeriesName, SeriesTable
from sketchd.model.columns import Fields, Keys, Numbers, Times, text_of, unicode_of
from sketchd.model.durations import to_seconds
from sketchd.model.messages import Answer, Explanation, Measure, Receipt, SketchdError, StreamInfo
from sketchd.native.hashing import DEFAULT_SEED
from sketchd.query.execution import warm_up
from sketchd.query.execution.evaluate import Kept
from sketchd.query.execution.runner import Queries


class Engine:
    """Sketches of named streams.

    Times are Unix seconds, and time never goes back. Where `now` is left out it is the system's
    time, or on the event clock the latest `t` seen. An engine belongs to one thread at a time.
    It does some of its own work on a second one, which changes no answer.
    """

    def __init__(
        self,
        *,
        seed: int = DEFAULT_SEED,
        streams: Sequence[Mapping[str, Any]] = (),
        timezone: str = "UTC",
        clock: Literal["wall", "event"] = "wall",
        max_series: int | None = None,
    ) -> None:
        """`streams` holds the `[[streams]]` entries of a config file."""
        self.seed, self.clock = seed, clock
        self._database = Database(
            seed=seed, streams=streams, timezone=timezone, clock=clock, max_series=max_series
        )
        self._queries = Queries(self._database)

    @property
    def now(self) -> float:
        """The latest time that it was given."""
        return to_seconds(self._database.now)

    def add(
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
        now: float | None = None,
    ) -> Receipt:
        """One update for each key. Each of `deltas`, `p`, `t` and `groups` is one value or a column.

        So is each value of `fields`. A stream that this call creates declares their names.
        """
        labels = {name: unicode_of(text_of(value)) for name, value in (labels or {}).items()}
        try:
            table = SeriesTable([SeriesName.checked(stream, labels)])
        except ValueError as error:
            raise SketchdError("bad_argument", str(error)) from None
        rejects, moment = Rejects(), self._database.moment(None if self.clock == "event" else now)
        updates = 0
        for batch, faults in decode_columns(table, self.seed, keys, deltas, p, t, groups, fields):
            updates += len(batch) + faults.counts.total()
            rejects.extend(faults)
            rejects.extend(self._database.append(batch, moment))
        rejected, errors = rejects.counts.total(), sorted(rejects.examples, key=lambda reject: reject.line)
        return Receipt(
            accepted=updates - rejected, rejected=rejected, errors=errors, reasons=dict(rejects.counts)
        )

    def advance(self, now: float) -> None:
        """Moves time on, and frees old panes and idle series. Call it about once a second."""
        self._database.advance(self._database.moment(now))

    def query(
        self,
        q: str,
        *,
        now: float | None = None,
        at: float | None = None,
        confidence: float = 0.95,
        missing_ok: bool = False,
        holding: bool = False,
    ) -> Answer:
        """With `missing_ok`, a stream that does not exist is empty. `holding` keeps the rows that hold.

        `at` asks as of a moment before `now`, as far back as the streams' `horizon`.
        """
        kept: Kept = "holding" if holding else "all"
        return self._queries.answer(
            q, now=now, at=at, confidence=confidence, missing_ok=missing_ok, kept=kept
        )

    def explain(
        self,
        q: str,
        *,
        now: float | None = None,
        at: float | None = None,
        against: str | None = None,
        measure: Measure = "distinct",
        confidence: float = 0.95,
    ) -> Explanation:
        """How the window of a selector, such as `src[5m]`, differs from earlier ones or from `against`."""
        return self._queries.explain(
            q, now=now, at=at, against=against, measure=measure, confidence=confidence
        )

    def declare(self, name: str, settings: Mapping[str, Any]) -> StreamInfo:
        """Creates a stream with these settings in place of its rule's, or changes those that can change."""
        return self._database.declare(name, settings)

    def drop(self, name: str) -> None:
        self._database.drop(name)

    def streams(self) -> list[StreamInfo]:
        return self._database.describe()

    def warm_up(self) -> None:
        """Compiles or loads the kernels now, so that no later update or query waits for that."""
        engine = Engine(streams=warm_up.STREAMS, clock="event")
        for updates in warm_up.updates():
            engine.add(**updates)
        engine.add("with_fields", "key", fields={"field": "value"})
        for query in warm_up.QUERIES:
            engine.query(query)
        engine.explain(warm_up.EXPLAINED)
        engine.advance(0)
        engine.streams()
        self._database.warm_up()
