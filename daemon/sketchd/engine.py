"""The library's front door: updates in, answers out. No sockets, and time as an argument."""

import math
import time
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike

from sketchd.db.catalog.admission import Admission
from sketchd.db.catalog.streams import Catalog
from sketchd.db.layout import TICK_LAG
from sketchd.db.panes import methods
from sketchd.db.panes.calendar import zone_named
from sketchd.db.reader.interiors import Interiors
from sketchd.db.settings import StreamRules
from sketchd.db.stream_warnings import StreamWarnings
from sketchd.formats.column_text import Keys
from sketchd.formats.columns import decode_columns
from sketchd.model.batch import MAX_SECONDS, Batch, Rejects, SeriesName, SeriesTable
from sketchd.model.durations import MINUTE, SECOND, to_micros, to_seconds
from sketchd.model.messages import Answer, Receipt, SketchdError, StreamInfo
from sketchd.native.hashing import DEFAULT_SEED
from sketchd.query import Query, parse
from sketchd.query.execution import warm_up
from sketchd.query.execution.evaluate import evaluate, example_keys
from sketchd.query.execution.limits import QueryLimits
from sketchd.query.execution.scope import Context, ViewCache

_MOST_CACHED_TICKS = 3


class Engine:
    """Sketches of named streams.

    Times are Unix seconds, and time never goes back. Where `now` is left out it is the system's
    time, or on the event clock the latest `t` seen. An engine belongs to one thread at a time.
    It does some of its own work on a second one, which changes no answer.

    `ingest`, `examples`, `caution` and the argument `tick` serve the daemon, and may change in any release.
    """

    def __init__(
        self,
        *,
        seed: int = DEFAULT_SEED,
        streams: Sequence[Mapping[str, Any]] = (),
        timezone: str = "UTC",
        clock: Literal["wall", "event"] = "wall",
        max_series: int = 10_000,
    ) -> None:
        """`streams` holds the `[[streams]]` entries of a config file."""
        if clock not in ("wall", "event"):
            raise SketchdError("bad_settings", f"the clock is `wall` or `event`, not {clock!r}")
        if not 0 <= seed < 1 << 64:
            raise SketchdError("bad_settings", "the seed must be from 0 to 2^64 - 1")
        self.seed = seed
        self.clock = clock
        self._now = 0
        self._registry = Catalog(StreamRules(streams), zone_named(timezone), max_series)
        self._admission = Admission(self._registry, event_clock=clock == "event")
        self._cautions = StreamWarnings()
        self._limits = QueryLimits()
        self._interiors = Interiors()
        self._views = ViewCache(seed, self._interiors)
        self._views_by_tick: dict[int, ViewCache] = {}

    @property
    def now(self) -> float:
        """The latest time that it was given."""
        return to_seconds(self._now)

    def add(
        self,
        stream: str,
        keys: Keys,
        *,
        deltas: ArrayLike | None = None,
        p: ArrayLike | None = None,
        t: ArrayLike | None = None,
        groups: Keys | None = None,
        labels: Mapping[str, str] | None = None,
        now: float | None = None,
    ) -> Receipt:
        """One update for each key. `deltas`, `p` and `t` are each a number or a column."""
        try:
            table = SeriesTable([SeriesName.checked(stream, labels or {})])
        except ValueError as error:
            raise SketchdError("bad_argument", str(error)) from None
        rejects, now = Rejects(), time.time() if now is None else now
        for batch, faults in decode_columns(table, self.seed, keys, deltas, p, t, groups):
            rejects.extend(faults)
            rejects.extend(self.ingest(batch, now=now))
        rejected, errors = rejects.counts.total(), sorted(rejects.examples, key=lambda reject: reject.line)
        return Receipt(
            accepted=len(keys) - rejected, rejected=rejected, errors=errors, reasons=dict(rejects.counts)
        )

    def ingest(self, batch: Batch, *, now: float | None = None) -> Rejects:
        """Stamps and applies a decoder's batch. The event clock ignores `now`."""
        registry = self._registry
        slots, rejects, self._now = self._admission.admit(
            batch, self._time(None if self.clock == "event" else now)
        )
        registry.append(batch, slots)
        self._views.trim(0)
        for stream, limit in self._admission.refused_streams:
            text = f"new series of `{stream}` were refused lately, at the limit `{limit}`"
            self._cautions.add(stream, text, self._now + MINUTE)
        return rejects

    def advance(self, now: float) -> None:
        """Moves time on, and frees old panes and idle series. Call it about once a second."""
        self._now = self._time(now)
        self._registry.expire(self._now)
        self._cautions.expire(self._now)
        self._interiors.expire(self._now)
        self._forget_ticks(before=self._now - SECOND)

    def query(
        self,
        q: str | Query,
        *,
        now: float | None = None,
        confidence: float = 0.95,
        missing_ok: bool = False,
        tick: float | None = None,
    ) -> Answer:
        """With `missing_ok`, a stream that does not exist is empty.

        `tick` is for standing queries, in place of `now`. It may be a few seconds past, and all queries
        of one tick share their merged windows, whatever arrives in between.
        """
        if not 0 < confidence < 1:
            raise SketchdError(
                "bad_argument", f"the confidence must be above 0 and below 1, not {confidence}"
            )
        query = parse(q) if isinstance(q, str) else q
        context = self._context(now, tick, confidence, missing_ok)
        rows = evaluate(context, query.root)
        streams = sorted(query.streams)
        warnings = [
            *context.warnings,
            *self._registry.overfull_filters(streams),
            *self._cautions.about(streams, context.now),
            *self._registry.failed_folds(streams),
        ]
        return Answer(
            query=query.text,
            time=to_seconds(context.now),
            confidence=confidence,
            warnings=warnings,
            results=rows,
        )

    def examples(
        self,
        q: str | Query,
        labels: Mapping[str, str],
        *,
        now: float | None = None,
        limit: int = 5,
        tick: float | None = None,
    ) -> list[str]:
        """Some keys behind the row with these labels. None for numeric functions, or those that name keys."""
        query = parse(q) if isinstance(q, str) else q
        return example_keys(
            self._context(now, tick, 0.95, True), query.root, tuple(sorted(labels.items())), limit
        )

    def declare(self, name: str, settings: Mapping[str, Any]) -> StreamInfo:
        """Creates a stream with these settings in place of its rule's, or changes those that can change."""
        self._forget_views()
        return self._registry.describe(self._registry.declare(name, settings))

    def drop(self, name: str) -> None:
        self._registry.drop(name)
        self._cautions.forget(name)
        self._forget_views()

    def streams(self) -> list[StreamInfo]:
        return [self._registry.describe(stream) for _, stream in sorted(self._registry.streams.items())]

    def caution(
        self, stream: str | None, text: str, *, now: float | None = None, lasting: float = 60.0
    ) -> None:
        """Puts a warning on answers over this stream, or over all of them, for some seconds."""
        self._cautions.add(
            stream, text, self._time(None if self.clock == "event" else now) + to_micros(lasting)
        )

    def warm_up(self) -> None:
        """Compiles or loads the kernels now, so that no later update or query waits for that."""
        engine = Engine(streams=warm_up.STREAMS, clock="event")
        for updates in warm_up.updates():
            engine.add(**updates)
        for query in warm_up.QUERIES:
            engine.query(query)
        registry = self._registry
        methods.warm_up(
            [*registry.rules.settings(), *(stream.settings for stream in registry.streams.values())]
        )

    def _time(self, now: float | None) -> int:
        if now is None:
            return self._now if self.clock == "event" else max(self._now, to_micros(time.time()))
        if not (math.isfinite(now) and now < MAX_SECONDS):
            raise SketchdError("bad_argument", f"the time must be Unix seconds, below 10^11, not {now}")
        return max(self._now, to_micros(now))

    def _context(self, now: float | None, tick: float | None, confidence: float, missing_ok: bool) -> Context:
        if tick is None:
            moment, views = self._time(now), self._views
        else:
            moment = max(to_micros(tick), self._now - TICK_LAG)
            # Put back last, so that the tick which was used longest ago is the one to go.
            views = self._views_by_tick.pop(moment, ViewCache(self.seed, self._interiors))
            self._views_by_tick[moment] = views
            if len(self._views_by_tick) > _MOST_CACHED_TICKS:
                self._views_by_tick.pop(next(iter(self._views_by_tick))).trim(0)
        views.trim()
        self._limits.begin()
        return Context(self._registry, views, moment, confidence, missing_ok, self._limits)

    def _forget_views(self) -> None:
        self._interiors.clear()
        self._forget_ticks(before=math.inf)

    def _forget_ticks(self, before: float) -> None:
        self._views.trim(0)
        for tick in [tick for tick in self._views_by_tick if tick < before]:
            self._views_by_tick.pop(tick).trim(0)


class Internals:
    """The state of an engine, for the parts of sketchd that store or move it. No part of the library."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.seed, self.clock = engine.seed, engine.clock
        self.registry = engine._registry
        self.cautions = engine._cautions
        self.query_limits = engine._limits
        self.forget_views = engine._forget_views

    @property
    def now(self) -> int:
        return self._engine._now

    def resume_at(self, now: int) -> None:
        """Moves time on, and unlike `Engine.advance` expires nothing."""
        self._engine._now = max(self.now, now)
        self.forget_views()
