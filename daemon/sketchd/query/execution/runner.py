"""Puts queries to a database. Each reads one version, so it may pause while updates go on."""

import contextlib
from collections.abc import Callable, Iterable, Iterator

from sketchd.db.database import Database
from sketchd.db.layout import TICK_LAG
from sketchd.model.durations import to_micros, to_seconds
from sketchd.model.messages import Answer, SketchdError
from sketchd.query.execution.evaluate import Kept, evaluate, example_keys
from sketchd.query.execution.limits import Cost, QueryLimits
from sketchd.query.execution.scope import Context
from sketchd.query.language.parser import Query, parse

EXAMPLES = 5


class Queries:
    """Times are Unix seconds. Standing queries give a `tick` in place of `now`: it may be a few seconds
    past, and all queries of one tick share their merged windows."""

    def __init__(
        self,
        database: Database,
        limits: QueryLimits | None = None,
        warnings: Callable[[], Iterable[str]] = tuple,
        *,
        rough: bool = False,
    ) -> None:
        """`warnings` gives those for every answer. `rough` is as in `Database.read`."""
        self._rough = rough
        self._database, self._limits, self._warnings = database, limits or QueryLimits(), warnings

    def answer(
        self,
        q: str | Query,
        *,
        now: float | None = None,
        confidence: float = 0.95,
        missing_ok: bool = False,
        tick: float | None = None,
        kept: Kept = "all",
    ) -> Answer:
        if not 0 < confidence < 1:
            raise SketchdError(
                "bad_argument", f"the confidence must be above 0 and below 1, not {confidence}"
            )
        query, general = parse(q) if isinstance(q, str) else q, list(self._warnings())
        if kept == "holding" and not query.is_condition:
            raise SketchdError(
                "bad_argument", "`holding` needs a condition, such as `distinct(a) by (x) > 10`"
            )
        with self._reading(query, now, tick, confidence, missing_ok) as context:
            rows = evaluate(context, query.root, kept)
        return Answer(
            query=query.text,
            time=to_seconds(context.now),
            confidence=confidence,
            warnings=[*context.warnings, *context.version.warnings, *general],
            results=rows,
        )

    def examples(
        self, query: Query, rows: list[dict[str, str]], *, tick: float | None = None
    ) -> Iterator[list[str]]:
        """Some keys behind each row with these labels. None where a function is numeric, or names keys."""
        with self._reading(query, None, tick, 0.95, True) as context:
            yield from example_keys(context, query.root, rows, EXAMPLES)

    @contextlib.contextmanager
    def _reading(
        self, query: Query, now: float | None, tick: float | None, confidence: float, missing_ok: bool
    ) -> Iterator[Context]:
        database, cost = self._database, Cost(self._limits)
        moment = database.moment(now) if tick is None else max(to_micros(tick), database.now - TICK_LAG)
        version = database.read(
            sorted(query.streams),
            now=moment,
            is_tick=tick is not None,
            with_blooms=query.uses_bloom,
            rough=self._rough,
        )
        with cost.counting():
            yield Context(version, moment, confidence, missing_ok, cost)
