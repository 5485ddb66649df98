"""The parts of a daemon, wired together. The event loop's thread owns all of them."""

import contextlib
import dataclasses
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Sized
from typing import Protocol

from sketchd import __version__
from sketchd.alerting.receivers import Notifier
from sketchd.alerting.rule_book import RuleBook
from sketchd.alerting.schedule import Job
from sketchd.api.access import Access
from sketchd.api.http.bodies import Bodies
from sketchd.api.http.connections import HttpConnections
from sketchd.api.limits import limit_statuses
from sketchd.api.stream_recorder import StreamRecorder
from sketchd.app.config import Config, place
from sketchd.cluster.node import Node
from sketchd.db.budget import MemoryBudget
from sketchd.engine import Engine, Internals
from sketchd.formats.lines import LineDecoder
from sketchd.formats.statsd import StatsdDecoder
from sketchd.ingest.packets import PacketIntake
from sketchd.ingest.pipeline import Pipeline
from sketchd.ingest.uploads import Uploads
from sketchd.model.durations import MINUTE, to_seconds
from sketchd.model.messages import SketchdError, Status
from sketchd.native.memory import allowed_bytes
from sketchd.storage.store import Store


class Connection(Protocol):
    @property
    def subscriptions(self) -> Sized: ...

    async def close(self) -> None: ...


class Service:
    """Refuses, with a SketchdError, a config whose rules the engine cannot answer."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.engine = engine = Engine(
            seed=config.general.seed,
            streams=config.streams,
            timezone=config.general.timezone,
            clock=config.general.clock,
            max_series=config.limits.max_series,
        )
        limits, query_limits = config.limits, Internals(engine).query_limits
        query_limits.max_rows, query_limits.max_seconds = limits.max_rows, limits.query_seconds
        self.refused = query_limits.refused
        """Requests and connections, by the name of the limit that turned them away."""
        self.denied: Counter[str] = Counter()
        self.access = Access(config, self.denied)
        self.budget = MemoryBudget(engine, limits.memory_bytes or allowed_bytes() // 2)
        self.bodies = Bodies(limits.max_body_bytes, self.budget, self.refused)
        self.http_connections = HttpConnections(limits.max_connections, self.refused)
        self.now: Callable[[], float] = time.time if engine.clock == "wall" else lambda: engine.now
        self.registry = RuleBook(engine, self.now, max_events=config.limits.max_events)
        self.pipeline = Pipeline(engine, self.registry.schedule, self.budget)
        self.cluster = Node(config.cluster, Internals(engine), self.pipeline.reach)
        self.uploads = Uploads(self.pipeline)
        self.lines = LineDecoder(engine.seed, config.limits.max_line_bytes)
        self.statsd = StatsdDecoder(engine.seed, config.limits.max_line_bytes, config.statsd.absolute_gauges)
        self.packets = PacketIntake(self.pipeline, config.mappings)
        self.recorder = StreamRecorder(engine, self.now)
        self.notifier = Notifier(self.registry)
        self.connections: set[Connection] = set()
        self.listening: dict[str, list[str]] = {}
        self.reload_error: str | None = None
        self.store: Store | None = None
        self._started = time.time()
        self._load_rules(config)
        if engine.clock == "event":
            # On a timer this would happen at other points of the input in each replay.
            expiry = Job(name="", every=MINUTE, run=lambda tick, _: engine.advance(to_seconds(tick)))
            self.registry.schedule.add(expiry, 0)

    @contextlib.asynccontextmanager
    async def acknowledging(self) -> AsyncIterator[None]:
        """Around a request that changes something: it is refused while nothing can be stored, and its
        reply waits until the change is."""
        if self.store:
            self.store.check()
        yield
        if self.store:
            await self.store.stored()

    @property
    def subscriptions(self) -> int:
        return sum(len(connection.subscriptions) for connection in self.connections)

    def check_count(self, limit: str, count: int) -> None:
        if count > (most := getattr(self.config.limits, limit)):
            self.refused[limit] += 1
            things = limit.removeprefix("max_")
            raise SketchdError("too_many", f"that makes {count} {things}, and the limit `{limit}` is {most}")

    def start_receivers(self) -> None:
        """A replay pages nobody unless it is asked to."""
        if self.engine.clock == "wall" or self.config.general.notify:
            self.notifier.configure(self.config.receivers)

    def reload(self, fresh: Config) -> None:
        """Take the rules and receivers of `fresh`: all of them, or none."""
        receivers = {receiver.name for receiver in fresh.receivers}
        replaced = {rule.name for rule in fresh.standing}
        for name, watch in self.registry.watches.items():
            lost = set(watch.rule.given.notify) - receivers
            if lost and watch.source == "api" and name not in replaced:
                raise SketchdError(
                    "bad_config", f"the rule `{name}` still notifies the receiver `{min(lost)}`"
                )
        self._load_rules(fresh)
        self.config = dataclasses.replace(self.config, standing=fresh.standing, receivers=fresh.receivers)
        self.start_receivers()

    def _load_rules(self, config: Config) -> None:
        with place(str(config.path)):
            registered = [name for name, watch in self.registry.watches.items() if watch.source == "api"]
            self.check_count("max_rules", len({*registered, *(rule.name for rule in config.standing)}))
            self.registry.load(config.standing)

    def status(self) -> Status:
        streams = self.engine.streams()
        refused = self.refused + Counter(max_events=self.registry.log.forgotten)
        return Status(
            version=__version__,
            clock=self.config.general.clock,
            time=self.now(),
            started=self._started,
            updates=self.pipeline.counts(),
            rate=self.pipeline.rate(),
            rate_by_stream=self.recorder.rates(),
            rejected_by_reason=dict(self.pipeline.rejected_by_reason),
            dropped_by_reason=dict(self.pipeline.dropped_by_reason),
            recent_rejects=list(self.pipeline.recent_rejects),
            streams=len(streams),
            series=sum(stream.series for stream in streams),
            memory=self.budget.status(sketches=sum(stream.bytes for stream in streams)),
            standing=self.registry.counts(),
            last_event=self.registry.log.last,
            ticks=self.registry.schedule.counts(),
            receivers=self.notifier.status(),
            listeners=self.listening,
            connections=len(self.connections),
            subscriptions=self.subscriptions,
            reload_error=self.reload_error,
            cluster=self.cluster.status(),
            storage=self.store.status() if self.store else None,
            limits=limit_statuses(
                self.config.limits, self.budget.limit, refused, self.pipeline.rejected_by_reason
            ),
            denied=dict(self.denied),
        )
