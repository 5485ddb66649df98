"""The parts of a daemon, wired together. Each is given all that it needs when it is made."""

import dataclasses
import time
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from msgspec.structs import asdict

from sketchd import __version__
from sketchd.alerting.checkpoints import EventCheckpoint, RuleCheckpoint, SilenceCheckpoint, UnsentCheckpoint
from sketchd.alerting.events import EventLog
from sketchd.alerting.receivers import Notifier
from sketchd.alerting.receivers.base import Delivery
from sketchd.alerting.rule_book import RuleBook
from sketchd.alerting.schedule import Job, Schedule
from sketchd.api.access import Access
from sketchd.api.http.bodies import Bodies
from sketchd.api.http.connections import HttpConnections
from sketchd.api.operation import Port
from sketchd.api.services import Services
from sketchd.api.table import OPERATIONS
from sketchd.api.vitals import Vitals
from sketchd.app.config import Config, place
from sketchd.cluster.node import IdentityCheckpoint, Node
from sketchd.cluster.replicas import ImportCheckpoint
from sketchd.db import jumps
from sketchd.db.budget import MemoryBudget
from sketchd.db.clock import WallClock
from sketchd.db.database import Database
from sketchd.db.rates import StreamRates
from sketchd.formats.lines import LineDecoder
from sketchd.formats.mappings import FlowSettings
from sketchd.ingest.captures import CaptureDecoders
from sketchd.ingest.pipeline import Pipeline
from sketchd.ingest.remarks import RemarkLog
from sketchd.ingest.sources.listeners.allowlist import Allowlist
from sketchd.ingest.sources.source import Addresses, Setup, Source
from sketchd.ingest.sources.table import SOURCES
from sketchd.ingest.uploads import Uploads, UploadSizes
from sketchd.model.durations import MINUTE, to_seconds
from sketchd.model.limits import LIMIT_BY_CODE
from sketchd.model.status import LimitStatus, Memory, Status
from sketchd.native.memory import allowed_bytes
from sketchd.query.execution.limits import QueryLimits
from sketchd.query.execution.runner import Queries
from sketchd.storage.changes import ChangeBuffer
from sketchd.storage.checkpoints import Checkpoint
from sketchd.storage.directory import Directory
from sketchd.storage.store import Store, Timing
from sketchd.storage.stream_warnings import BlindSpotCheckpoint, WarningCheckpoint
from sketchd.work.pacing import Work
from sketchd.work.queue import WorkQueue


class Overrides(NamedTuple):
    """What no setting reaches, for tests."""

    sources: Sequence[type[Source]] = SOURCES
    storing: Timing = Timing()
    delivery: Delivery = Delivery()
    uploads: UploadSizes = UploadSizes()


class Daemon:
    """It opens no socket and reads no file. The event loop's thread owns all of it."""

    def __init__(
        self, config: Config, directory: Directory | None = None, overrides: Overrides | None = None
    ) -> None:
        """Refuses, with a SketchdError, a config whose rules cannot be answered."""
        self.config, general, limits = config, config.general, config.limits
        overrides = overrides or Overrides()
        self.wall = WallClock()
        self.listening: Addresses = {}
        self.reload_error: str | None = None
        self._started, self._denied, refused = time.time(), Counter[str](), Counter[str]()

        memory = limits.bytes_of("max_memory") or allowed_bytes() // 2
        work, budget, changes = WorkQueue(), MemoryBudget(memory), ChangeBuffer()
        database = Database(
            seed=general.seed,
            streams=config.streams,
            timezone=general.timezone,
            clock=general.clock,
            max_series=limits.max_series,
            journal=changes if directory else None,
            budget=budget,
            history=directory.history if directory else None,
            wall=self.wall,
        )
        self.now: Callable[[], float] = (
            self.wall.seconds if general.clock == "wall" else lambda: to_seconds(database.now)
        )
        self.schedule = Schedule(staggered=general.clock == "wall")
        self.pipeline = Pipeline(database, self.schedule, work)
        cluster = Node(config.cluster, database, work, self.pipeline.reach)

        self._query_bytes = limits.bytes_of("max_query_memory") or memory // 4
        query_limits = QueryLimits(limits.max_rows, limits.query_seconds, self._query_bytes, refused, budget)
        queries = Queries(database, query_limits, cluster.warnings, cluster.blind_spots)
        log = EventLog(limits.max_events)
        rules = RuleBook(queries, self.schedule, log, self.now, partial(limits.check_count, refused))
        self.notifier = Notifier(rules, overrides.delivery._replace(now=self.wall.seconds))

        self._remarks, flows = RemarkLog(self.pipeline), FlowSettings(general.flow_time, general.tunnels)
        lines, uploads = (
            LineDecoder(general.seed, limits.max_line_bytes),
            Uploads(self.pipeline, self._remarks, overrides.uploads),
        )
        allowlist = Allowlist(config.auth.networks(), limits.max_connections, self._denied, refused)
        store: Store | None = None
        vitals = Vitals()

        async def synced() -> bool:
            return store is not None and await store.synced()

        setup = Setup(
            config.sources,
            config.listen,
            config.mappings,
            allowlist,
            lines,
            database,
            flows,
            self._remarks,
            config.followed,
            synced if directory else None,
        )
        self.sources = [source(setup) for source in overrides.sources]

        if directory:
            # The names are stored. Events and queues come first, since restoring the rules can add some.
            checkpoints: dict[str, Checkpoint] = {
                "events": EventCheckpoint(log),
                "unsent": UnsentCheckpoint(self.notifier),
                "cautions": WarningCheckpoint(database),
                "blind spots": BlindSpotCheckpoint(database.blind_spots),
                "silences": SilenceCheckpoint(rules.silences),
                "rules": RuleCheckpoint(rules),
                "uploads": uploads,
                "vitals": vitals,
                "site": IdentityCheckpoint(cluster),
                "imports": ImportCheckpoint(cluster.replicas),
                **{name: one for source in self.sources for name, one in source.checkpoints().items()},
            }
            mid_batch = self.pipeline.mid_batch
            store = Store(
                directory, config.storage, database, changes, checkpoints, work, mid_batch, overrides.storing
            )
            # An event that a client or a receiver has seen must not happen again after a crash.
            log.followers.add(lambda _: changes.due.set())

        self.services = Services(
            database=database,
            queries=queries,
            rules=rules,
            rates=StreamRates(database),
            vitals=vitals,
            cluster=cluster,
            uploads=uploads,
            lines=lines,
            captures=CaptureDecoders(database, config.mappings, flows),
            mirrors={mirror.name: mirror for source in self.sources for mirror in source.mirrors()},
            store=store,
            work=work,
            refused=refused,
            status=self.status,
        )
        self.port = Port(
            operations=OPERATIONS,
            services=self.services,
            access=Access(config.auth, config.listen.addresses("http"), self._denied),
            bodies=Bodies(limits.max_body_bytes, budget, refused),
            connections=HttpConnections(limits.max_connections, refused),
        )
        Work(partial(self.load, config)).finish()
        if general.clock == "event":
            # On a timer this would happen at other points of the input in each replay.
            self.schedule.add(Job(name="", every=MINUTE, run=lambda tick, _: database.advance(tick)), 0)

    def load(self, fresh: Config) -> list[str]:
        """Take the streams, rules and receivers of `fresh`: all of them, or none. Then `start_receivers`.

        Returns a warning for each setting of a stream that stays as it is.
        """
        rules, queries, general = self.services.rules, self.services.queries, self.config.general
        receivers, has_new_streams = (
            [one.name for one in fresh.receivers],
            fresh.streams != self.config.streams,
        )
        if has_new_streams:  # They cannot be taken back, so the rules are tried as at a start.
            history = self.services.database.history
            trial = Database(
                streams=fresh.streams,
                timezone=general.timezone,
                history=history.shelf.folder if history else None,
            )
            queries = Queries(trial, queries.limits)
        with place(str(fresh.path)):
            answers = rules.check(fresh.standing, receivers, queries)
        warnings = self.services.database.change_rules(fresh.streams) if has_new_streams else []
        rules.load(fresh.standing, receivers, [] if has_new_streams else answers)
        self.config = dataclasses.replace(
            self.config, streams=fresh.streams, standing=fresh.standing, receivers=fresh.receivers
        )
        return warnings

    def keep_up(self) -> None:
        """Call it about once a second."""
        database = self.services.database
        self.pipeline.sample_rate(time.monotonic())
        if jump := jumps.follow(database, self.wall):
            self.services.rules.silences.move(to_seconds(jump))
        database.maintain()
        if database.clock == "wall":
            database.advance(database.moment())
            self.services.vitals.note(self.now(), self.pipeline.accepted, database.budget.measure())
        self.notifier.review_silences()

    def start_receivers(self) -> None:
        """A replay pages nobody unless it is asked to."""
        if self.config.general.clock == "wall" or self.config.general.notify:
            self.notifier.configure(self.config.receivers)

    def status(self) -> Status:
        services, pipeline = self.services, self.pipeline
        database, budget, rules = services.database, services.database.budget, services.rules
        totals = database.totals()
        cluster = services.cluster.status()
        return Status(
            version=__version__,
            clock=database.clock,
            time=self.now(),
            started=self._started,
            timezone=self.config.general.timezone,
            clock_error=self.wall.trouble(),
            updates=pipeline.counts(),
            rate=pipeline.rate(),
            rate_by_stream=services.rates.latest,
            rejected_by_reason=dict(pipeline.rejected_by_reason),
            skipped_by_reason=dict(self._remarks.skipped_by_reason),
            dropped_by_reason=dict(pipeline.dropped_by_reason),
            recent_rejects=list(pipeline.recent_rejects),
            streams=len(totals.streams),
            series=database.series_count,
            memory=Memory(
                resident=budget.measure(),
                sketches=totals.bytes,
                limit=budget.limit,
                refusing_series=budget.refusing_series,
                refusing_updates=budget.full,
                reduced=database.reduced(),
            ),
            standing=rules.counts(),
            last_event=rules.log.last,
            ticks=self.schedule.counts(),
            receivers=self.notifier.status(),
            listeners=self.listening,
            connections=len(self.port.sessions),
            subscriptions=rules.subscriptions,
            reload_error=self.reload_error,
            cluster=cluster,
            storage=services.store.status() if services.store else None,
            sources=[mirror.status() for mirror in services.mirrors.values()],
            limits=self._limits(),
            denied=dict(self._denied),
        )

    def _limits(self) -> dict[str, LimitStatus]:
        services, limits = self.services, self.config.limits
        values = asdict(limits) | {
            "max_memory": services.database.budget.limit,
            "max_series": services.database.max_series,
            "max_events": services.rules.log.capacity,
            "max_query_time": limits.query_seconds,
            "max_query_memory": self._query_bytes,
        }
        counts = services.refused + Counter(max_events=services.rules.log.forgotten)
        counts.update(
            {limit: self.pipeline.rejected_by_reason[code] for code, limit in LIMIT_BY_CODE.items()}
        )
        return {name: LimitStatus(limit=value, refused=counts[name]) for name, value in values.items()}
