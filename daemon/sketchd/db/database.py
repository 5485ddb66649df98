"""The one way to the series: `append`, `install` and `drop` change them, and `read` gives a version."""

import copy
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
from msgspec.structs import replace

from sketchd.db.blind_spots import AFTERMATH, BlindSpot, BlindSpots
from sketchd.db.budget import MEMORY_IS_FULL, REFUSED_LATELY, MemoryBudget
from sketchd.db.catalog import copies, declaring, expiry
from sketchd.db.catalog.admission import Admission
from sketchd.db.catalog.catalog import Catalog
from sketchd.db.catalog.freezing import freeze, freeze_all
from sketchd.db.catalog.reconcile import change_rules
from sketchd.db.catalog.rewind import rewind
from sketchd.db.catalog.shrinking import Shrinker
from sketchd.db.catalog.streams import Stream
from sketchd.db.clock import FARTHEST_EVENT, SystemClock
from sketchd.db.head.series import Head
from sketchd.db.history.contents import Keeping
from sketchd.db.history.index import Erasure
from sketchd.db.journal import Journal
from sketchd.db.panes import methods
from sketchd.db.panes.calendar import zone_named
from sketchd.db.reader.cache import ReaderCaches
from sketchd.db.reader.image import Image
from sketchd.db.reader.series import SeriesSet
from sketchd.db.reader.version import StreamVersion, Version, unknown_stream
from sketchd.db.refusals import RefusedLabels
from sketchd.db.rejected_lines import line_of
from sketchd.db.restorer import Restorer
from sketchd.db.settings import StreamRules, StreamSettings
from sketchd.db.sites import Provenance
from sketchd.db.stream_warnings import StreamWarnings
from sketchd.db.totals import Totals, totals_of
from sketchd.db.tuning import Tuning
from sketchd.db.values import SeriesContents, StreamDefinition
from sketchd.model.batch import MAX_SECONDS, Batch, Labels, Rejects, SeriesName
from sketchd.model.durations import MINUTE, to_micros
from sketchd.model.limits import MAX_SERIES, MAX_STREAM_SERIES
from sketchd.model.messages import Reject, SketchdError, StreamInfo
from sketchd.native.hashing import DEFAULT_SEED
from sketchd.work.pacing import paced

_TAILS_ARE_FULL = "updates are refused, since queries under way hold all the room for raw updates"


class Database:
    """One thread changes it, and any may use a version. Times are microseconds. Only `rewind` goes back."""

    def __init__(
        self,
        *,
        seed: int = DEFAULT_SEED,
        streams: Sequence[Mapping[str, Any]] = (),
        timezone: str = "UTC",
        clock: Literal["wall", "event"] = "wall",
        max_series: int | None = None,
        journal: Journal | None = None,
        budget: MemoryBudget | None = None,
        tuning: Tuning | None = None,
        history: Path | None = None,
        wall: SystemClock | None = None,
    ) -> None:
        """`history` is the folder of its files. Somebody else must seal its batches."""
        if clock not in ("wall", "event"):
            raise SketchdError("bad_settings", f"the clock is `wall` or `event`, not {clock!r}")
        if not 0 <= seed < 1 << 64:
            raise SketchdError("bad_settings", "the seed must be from 0 to 2^64 - 1")
        self.seed, self.clock, self.max_series = seed, clock, MAX_SERIES if max_series is None else max_series
        self.budget = budget or MemoryBudget(0)
        head, rules, zone = Head(tuning or Tuning(), self.budget), StreamRules(streams), zone_named(timezone)
        self._catalog = Catalog(
            rules, zone, self.max_series, head, journal or Journal(), self.budget.take_room, seed, history
        )
        self.zone, self.history = zone, self._catalog.history
        self._admission = Admission(
            self._catalog, clock == "event", MAX_STREAM_SERIES if max_series is None else None
        )
        self.wall = wall or SystemClock()
        self._warnings, self.blind_spots = StreamWarnings(), BlindSpots()
        self._caches = ReaderCaches(seed, head.tuning)
        self._shrinker = Shrinker(self._catalog, self.budget, self._caches.clear)

    @property
    def now(self) -> int:
        """The latest time that it was given."""
        return self._catalog.now

    @property
    def aged_to(self) -> int:
        """What decides which history is too old. A wrong clock has a day to be put right before it counts."""
        return max(0, self._catalog.now - self.blind_spots.time_absent())

    @property
    def series_count(self) -> int:
        return self._catalog.series_count

    @property
    def generation(self) -> int:
        """Goes up when a name may have stopped leading to the same series."""
        return self._catalog.generation

    @property
    def latest_time(self) -> int:
        """That an update may have."""
        return self.wall.now() + FARTHEST_EVENT if self.clock == "event" else self._catalog.now + MINUTE

    def moment(self, seconds: float | None = None) -> int:
        """That time, or else the present, and never one before `now`."""
        if seconds is None:
            return self._catalog.now if self.clock == "event" else max(self._catalog.now, self.wall.now())
        if not (math.isfinite(seconds) and seconds < MAX_SECONDS):
            raise SketchdError("bad_argument", f"the time must be Unix seconds, below 10^11, not {seconds}")
        return max(self._catalog.now, to_micros(seconds))

    def append(self, batch: Batch, now: int) -> Rejects:
        """Stamps and applies it. The event clock ignores `now`."""
        self._caches.note_change()
        self._catalog.now = self._catalog.now if self.clock == "event" else max(self._catalog.now, now)
        if not self.budget.started:
            return self._append(batch)
        # Near the memory limit in slices, so that series can shrink between them.
        rejects, start = Rejects(), 0
        while start < len(batch) and not self.budget.full:
            stop = start + self._shrinker.safe_updates(len(batch) - start)
            rejects.extend(self._append(batch.slice(start, stop)))
            self._shrinker.check()
            start = stop
        if start < len(batch):
            self.note_loss(REFUSED_LATELY, batch)
            rejects.extend(_for_lack_of_memory(batch, start, len(batch) - start, MEMORY_IS_FULL))
        return rejects

    def declare(self, name: str, settings: Mapping[str, Any]) -> StreamInfo:
        """Creates a stream with these settings in place of its rule's, or changes those that can change."""
        return self._configured(*declaring.declare(self._catalog, name, settings))

    def change(self, name: str, settings: Mapping[str, Any]) -> StreamInfo:
        """Those settings, and no other."""
        return self._configured(*declaring.change(self._catalog, name, settings))

    def change_rules(self, streams: Sequence[Mapping[str, Any]]) -> list[str]:
        """In place of the `streams` that it was made with. Returns a warning for each that cannot apply."""
        self._caches.clear()
        return change_rules(self._catalog, StreamRules(streams))

    def mirror(self, name: str, on_loss: Callable[[str], None]) -> None:
        """The stream follows a table. `on_loss` gets its name if it loses a series other than by `empty`."""
        self._catalog.mirrored[name] = on_loss

    def empty(self, name: str, defaults: Mapping[str, Any], fields: Sequence[str]) -> None:
        """Its history stays. Updates that follow must be later than `now`."""
        self._caches.clear()
        self._catalog.now = now = self.moment()
        stream = declaring.empty(self._catalog, name, defaults, fields)
        if stream.emptied_at == now:
            cause = f"`{name}` was emptied, as its table was truncated or copied"
            since = now if stream.layout.history else 0
            self.blind_spots.add(BlindSpot(cause, since, now + 1, name, kind="unsettled"))
        self._warnings.forget(name)

    def install(self, stream: StreamDefinition, series: SeriesContents, provenance: Provenance) -> None:
        """Adds a series that was made elsewhere, or replaces the earlier copy of it."""
        self._caches.note_change()
        if provenance != "broker":  # Sites send all the time, so what they send late waits for expiry.
            self._caches.note_updates_from(0)
        copies.install(self._catalog, stream, series, provenance)

    def check_installable(self, stream: StreamDefinition) -> None:
        """Refuses a stream whose series could not be combined with those here."""
        copies.settings_for(self._catalog, stream)

    def drop(self, name: str) -> None:
        """With its history."""
        if name in self._catalog.streams:
            self._catalog.drop(name)
        elif not self._catalog.former(name):
            raise unknown_stream(name, tuple(self._catalog.streams))
        self.erase_history(name)
        self._warnings.forget(name)
        self.blind_spots.forget(name)

    def erase_history(self, name: str, labels: Labels = ()) -> None:
        """Of the series that have these labels. They must have been removed."""
        self._caches.clear()
        if self.history:
            self.cut_history()
            self.history.erase(Erasure(self.history.number, {name}, labels=labels))
            if not labels:
                self.history.forget(name)

    def cut_history(self) -> None:
        """Makes a batch of all that history has not had yet."""
        if history := self.history:
            self._catalog.journal.history_cut(history.number, history.index.sealed)
            history.cut()

    def keeping_of(self, name: str, now: int) -> Keeping:
        """Any thread may call it."""
        assert self.history
        catalog = self._catalog
        layout = (catalog.known(name) or catalog.stream_for(name)).layout
        return Keeping(layout.step, layout.history, self.history.coarse_until(name, now))

    def drop_series(self, series: SeriesSet) -> None:
        """Those that still exist, and their stream too if nothing else keeps it."""
        catalog, slots = self._catalog, series.slots
        slots = slots[catalog.head.facts["identity"][slots] == series.fact("identity")]
        if len(slots):
            self._caches.clear()
            stream = catalog.numbered[int(catalog.head.stream_of[slots[0]])]
            catalog.remove_series(slots)
            if not stream.series and stream.declared is None:
                catalog.drop(stream.name)

    def read(
        self,
        names: Iterable[str] | None = None,
        *,
        now: int = 0,
        is_tick: bool = False,
        with_blooms: bool = False,
    ) -> Version:
        """These streams, or all. `now` says which warnings still hold.

        Readers of one tick share their streams and merged windows, whatever arrives in between.
        """
        catalog, cache = self._catalog, self._caches.of_tick(now) if is_tick else self._caches.latest
        names = list(catalog.streams if names is None else names)
        streams, missing = {}, {}
        if is_tick and not catalog.mirrored.keys().isdisjoint(names):
            # All at once, or a transaction could come between two of them.
            for name in (catalog.mirrored.keys() & catalog.streams.keys()) - cache.streams.keys():
                cache.streams[name] = freeze(catalog, catalog.streams[name])
        for name in names:
            if stream := catalog.streams.get(name):
                if name not in cache.streams:
                    cache.streams[name] = freeze(catalog, stream)
                streams[name] = cache.streams[name]
            elif former := catalog.former(name):
                missing[name] = replace(freeze(catalog, former), has_expired=True)
            else:
                missing[name] = freeze(catalog, catalog.stream_for(name))
        filtered = [name for name in catalog.filters.streams if name in streams] if with_blooms else []
        return Version(
            seed=self.seed,
            now=self._catalog.now,
            streams=streams,
            missing=missing,
            other_names=tuple(catalog.streams) if missing else (),
            blooms={name: catalog.filters.freeze(name) for name in filtered},
            warnings=[
                *catalog.wiring.overfull(names),
                *self._warnings.about(names, now or self._catalog.now),
            ],
            blind_spots=self.blind_spots.bearing_on(names),
            downtime=self.blind_spots.downtime(),
            views=cache,
        )

    def read_series(self, name: str, labels: Labels) -> StreamVersion | None:
        """The stream with only this series, if both exist."""
        if series := self._catalog.find(name, labels):
            return freeze(self._catalog, self._catalog.streams[name], np.array([series.slot], np.int32))
        return None

    def image(self) -> Image:
        return freeze_all(self._catalog)

    def provenance_of(self, name: str, labels: Labels) -> Provenance | None:
        series = self._catalog.find(name, labels)
        return series.provenance if series else None

    def has_series(self, name: SeriesName) -> bool:
        settings = self.settings_of(name.stream)
        return bool(settings and self._catalog.find(name.stream, settings.kept_labels(name.labels)))

    def settings_of(self, name: str) -> StreamSettings | None:
        stream = self._catalog.streams.get(name)
        return stream.settings if stream else None

    def refused_labels(self, name: str) -> RefusedLabels:
        """Those of the series that the stream had no room for, since the daemon started."""
        return copy.deepcopy(self._catalog.streams[name].refused) or RefusedLabels()

    def each_stream(self) -> Iterator[StreamVersion]:
        """By name, each as it is when its turn comes."""
        for name in paced(sorted(self._catalog.streams)):
            if stream := self._catalog.streams.get(name):
                yield freeze(self._catalog, stream)

    def totals(self) -> Totals:
        return totals_of(self._catalog)

    def describe(self) -> list[StreamInfo]:
        totals = self.totals()
        return sorted(totals.describe(range(len(totals.streams))), key=lambda stream: stream.name)

    def advance(self, now: int, *, expire: bool = True) -> None:
        """Moves time on, and frees old panes and idle series. Call it about once a second."""
        self._catalog.now = max(self._catalog.now, now)
        self._caches.note_change()
        if expire:
            expiry.expire(self._catalog, self._catalog.now)
            self._warnings.expire(self._catalog.now)
            self.blind_spots.expire(self._catalog.now, self.history.longest if self.history else 0)
            self._caches.expire(self._catalog.now)

    def rewind(self, by: int) -> None:
        """Sets the time back by whole seconds. Each live update keeps its age, and history its times."""
        self.cut_history()
        self._caches.clear()
        self._catalog.journal.rewound(by)
        rewind(self._catalog, by)
        self._warnings.move_back(by)
        self.blind_spots.move_back(by, self._catalog.now)

    def report_failed_folds(self) -> None:
        """To the journal and to history. A fold on the other thread can fail at any time."""
        self._catalog.report_failed_folds()

    def maintain(self) -> None:
        """What cannot wait for the event clock. Call it about once a second, on the wall clock."""
        if self.budget.started:
            self._caches.note_change()
            self._shrinker.review()

    def reduced(self) -> Counter[str]:
        """By stream, how many series keep a smaller k to save memory."""
        return self._shrinker.reduced()

    def warn(self, stream: str | None, text: str, until: int) -> None:
        """Puts a warning on answers over this stream, or over all of them."""
        self._warnings.add(stream, text, until)

    def note_loss(self, cause: str, batch: Batch | None = None, of_new_series_of: str | None = None) -> None:
        """Updates are being lost now. Any answer says so for a minute, and a window while it has them."""
        now, stream = self._catalog.now if batch else self.moment(), of_new_series_of
        self.warn(stream, cause, now + MINUTE)
        end = now + AFTERMATH
        if batch and self.clock == "event":  # Updates that are refused do not move it.
            times = batch.records["time"]
            end = int(times.max(initial=now, where=times <= self.latest_time)) + AFTERMATH
        self.blind_spots.add(BlindSpot(cause, now, end, stream, of_new_series=bool(stream)))

    def note_absence(self, cause: str, since: int, *, warns: bool = False) -> None:
        """No update could come from then until now, so that time makes no series idle."""
        now = self.moment()
        self.blind_spots.add(BlindSpot(cause, since, now, kind="absent", warns=warns))
        seen_at = self._catalog.head.facts["seen_at"]
        seen_at[seen_at <= since] += now - since

    def warnings_past(self, time: int) -> Iterator[tuple[str | None, str, int]]:
        return self._warnings.lasting_past(time)

    def restorer(self) -> Restorer:
        self._caches.clear()
        return Restorer(self._catalog)

    def warm_up(self) -> None:
        """Compiles or loads the kernels of the methods that its streams and its rules list."""
        catalog = self._catalog
        methods.warm_up(
            [*catalog.rules.settings(), *(stream.settings for stream in catalog.streams.values())]
        )

    def _configured(self, stream: Stream, warnings: list[str]) -> StreamInfo:
        self._caches.clear()
        return replace(totals_of(self._catalog, stream).describe([0])[0], warnings=warnings)

    def _append(self, batch: Batch) -> Rejects:
        slots, rejects, self._catalog.now = self._admission.admit(batch, self._catalog.now, self.latest_time)
        self._caches.note_updates_from(self._admission.oldest)
        done = self._catalog.append(batch, slots)
        if done < len(batch):
            self.note_loss(_TAILS_ARE_FULL, batch)
            rejects.extend(_for_lack_of_memory(batch, done, int((slots[done:] >= 0).sum()), _TAILS_ARE_FULL))
        for stream, limit in self._admission.refused_streams:
            text = f"new series of `{stream}` were refused lately, at the limit `{limit}`"
            self.note_loss(text, batch, stream)
        return rejects


def _for_lack_of_memory(batch: Batch, first: int, count: int, reason: str) -> Rejects:
    line = int(batch.records[first]["line"])
    example = Reject(line=line, code="memory_limit", reason=reason, text=line_of(batch, first))
    return Rejects(Counter(memory_limit=count), [example])
