"""A site: claims its name on the broker, then sends what changed, round after round."""

import asyncio
import contextlib
import itertools
import secrets
import time
from collections import deque
from collections.abc import Callable, Iterator

import msgspec

from sketchd.cluster.broker import Broker, BrokerError, FullError
from sketchd.cluster.outgoing import Outgoing
from sketchd.cluster.parts import Shelf, all_of, fetch_record
from sketchd.cluster.settings import ClusterSettings
from sketchd.cluster.trouble import Trouble
from sketchd.cluster.wire import Head, Index, Part, Root, Wishes, seed_mark
from sketchd.db.database import Database
from sketchd.db.reader.series import SeriesVersion
from sketchd.model.durations import to_micros, to_seconds
from sketchd.model.messages import SketchdError
from sketchd.storage.codec import frames, schema
from sketchd.storage.codec.frames import CorruptError
from sketchd.storage.codec.series import store_stream

_SERIES_AT_ONCE = 8
_WISH_SECONDS = 30.0


class Publisher:
    def __init__(
        self,
        settings: ClusterSettings,
        site: str,
        identity: Callable[[], str],
        database: Database,
        broker: Broker,
        grace_seconds: float,
    ) -> None:
        self._settings, self._site, self._identity = settings, site, identity
        self._database, self._broker, self._grace = database, broker, grace_seconds
        self._run = secrets.token_hex(8)
        self._rounds = itertools.count()
        self._shelf: Shelf | None = None
        self._outgoing: dict[int, Outgoing] = {}
        """By the identity of their series."""
        self._index: Index | None = None
        self._index_part: Part | None = None
        self._stored_round = -1
        self._rival: tuple[int, float] | None = None
        """The sequence number of another process's root, and since when it has stood still."""
        self._wished_until: dict[str, float] = {}
        self._full_since: float | None = None
        self._resend = False
        self._resent = -_WISH_SECONDS
        self.trouble = Trouble("publishing")
        self.published: float | None = None
        broker.listen(broker.wishes, self._hear)

    async def run(self) -> None:
        await self._broker.tried.wait()
        while True:
            began = time.monotonic()
            with self.trouble.watching():
                try:
                    await self.publish()
                except BrokerError:
                    self._rival = None  # In an outage, its silence means nothing.
                    raise
            await asyncio.sleep(max(began + self._settings.every - time.monotonic(), 0.05))

    async def publish(self, *, all_levels: bool = False) -> None:
        """One round. After a failure, the next goes on from the parts that were stored, if there is room."""
        try:
            await self._round(all_levels)
        except FullError as full:
            self._shelf, self._full_since = None, self._full_since or time.monotonic()
            try:
                with contextlib.suppress(FullError):
                    await self._own_shelf()  # At once, so that a site which does not fit starves no other.
            except BrokerError as error:
                raise BrokerError(f"{full.message}, and deleting from it failed: {error.message}") from None
            raise
        self._full_since = None

    async def _round(self, all_levels: bool) -> None:
        shelf = await self._own_shelf()
        if self._resend and time.monotonic() - self._resent > _WISH_SECONDS:
            self._resend, self._resent, self._outgoing, self._index = False, time.monotonic(), {}, None
            shelf.forget()
        sent, (streams, waiting) = self._database.wall.seconds(), self._local_series()
        seed = self._database.seed
        self._outgoing = {one.identity: self._outgoing.get(one.identity) or Outgoing(seed) for one in waiting}
        self._wished_until = {name: end for name, end in self._wished_until.items() if end > time.monotonic()}

        async def send_some() -> None:
            while waiting:
                series = waiting.popleft()
                outgoing = self._outgoing[series.identity]
                if outgoing.is_due(series, all_levels or series.stream in self._wished_until):
                    await outgoing.send(series, shelf)

        await all_of(send_some() for _ in range(_SERIES_AT_ONCE))
        index = Index(streams, tuple(one.head for one in self._outgoing.values() if one.head))
        changed = index != self._index
        part = await shelf.put(frames.encode(index)) if changed else self._index_part
        await self._write_root(sent, part)
        self._index, self._index_part, self.published = index, part, sent
        if changed and part:
            shelf.keep([part, *(part for one in self._outgoing.values() for part in one.parts)])
        await shelf.tidy()

    def _local_series(self) -> tuple[tuple[schema.Stream, ...], deque[SeriesVersion]]:
        """Of one instant. A round lets go of each series once it is sent."""
        version = self._database.read()
        local = deque(series for series in version.all_series() if series.provenance == "local")
        names = dict.fromkeys(series.stream for series in local)
        return tuple(store_stream(version.streams[name]) for name in names), local

    async def _own_shelf(self) -> Shelf:
        """Starts afresh unless the root on the broker is the one that this process wrote last."""
        if self.trouble.error or not self._shelf:
            await self._broker.ensure_stream()
        sequence, frame = await self._broker.get(self._broker.root(self._site)) or (0, b"")
        root = None
        with contextlib.suppress(CorruptError):
            root = frames.decode(frame, Root)
        if self._shelf and root and root.run == self._run and root.round >= self._stored_round:
            return self._shelf
        self._shelf = None
        if root and root.run != self._run:
            self._yield_to(root, sequence)
        occupied = await self._broker.subjects(self._broker.slot(self._site, "*"))
        numbers = [int(word) for subject in occupied if (word := subject.rpartition(".")[2]).isdecimal()]
        live = await self._parts_of(root)
        if self._full_since:
            # Before any write: a full node of a cluster answers one by ceasing to lead the stream.
            numbers, live = [], await self._make_room(numbers, live, time.monotonic() - self._full_since)
        shelf = Shelf(self._broker, self._site, numbers, live, self._grace)
        # Until the first round ends, hubs keep seeing what was there, and how old it is.
        claim = root or self._root(self._database.wall.seconds(), None)
        index = claim.index if live else None
        claim = msgspec.structs.replace(claim, run=self._run, round=next(self._rounds), index=index)
        await self._broker.put(self._broker.root(self._site), bytes(frames.encode(claim)), after=sequence)
        self._shelf, self._outgoing, self._index, self._rival = shelf, {}, None, None
        self._stored_round = claim.round
        return shelf

    async def _make_room(self, occupied: list[int], live: list[Part], full_for: float) -> list[Part]:
        """Deletes all but the stored version, and returns the parts that are left.

        Once hubs call that version late it goes too, since it may be what leaves no room for the next.
        """
        kept = live if full_for <= self._settings.patience else []
        spare = set(occupied) - {number for part in kept for number in part.slots}
        await all_of(self._broker.delete(self._broker.slot(self._site, number)) for number in spare)
        return kept

    def _yield_to(self, root: Root, sequence: int) -> None:
        """Returns only if the process that wrote this root is gone."""
        if root.identity == self._identity() and self._stored_round < 0:
            return  # The lock on the data directory says so.
        if not self._rival or self._rival[0] != sequence:
            self._rival = sequence, time.monotonic()
        if time.monotonic() - self._rival[1] <= to_seconds(root.late_after):
            raise SketchdError(
                "conflict",
                f"another daemon publishes as `{self._site}`; give each site its own name. "
                f"This one takes over if the other is silent for {to_seconds(root.late_after):g} s",
            )

    async def _parts_of(self, root: Root | None) -> list[Part]:
        """As far as they can be read."""
        found: list[Part] = []

        async def add(part: Part) -> None:
            with contextlib.suppress(CorruptError):
                head = await fetch_record(self._broker, self._site, part, Head)
                found.extend(_parts_in(part, head))

        if root and root.index:
            with contextlib.suppress(CorruptError):
                index = await fetch_record(self._broker, self._site, root.index, Index)
                await all_of(map(add, index.heads))
                found.append(root.index)
        return found

    async def _write_root(self, sent: float, index: Part | None) -> None:
        root = self._root(sent, index)
        await self._broker.put(self._broker.root(self._site), bytes(frames.encode(root)))
        self._stored_round = root.round

    def _root(self, sent: float, index: Part | None) -> Root:
        return Root(
            seed=seed_mark(self._database.seed),
            identity=self._identity(),
            run=self._run,
            round=next(self._rounds),
            sent=to_micros(sent),
            now=self._database.now,
            late_after=to_micros(self._settings.patience),
            index=index,
        )

    def _hear(self, _: str, data: bytes) -> None:
        with contextlib.suppress(SketchdError):
            wishes: Wishes = frames.decode(data, Wishes)
            until = time.monotonic() + _WISH_SECONDS + self._settings.every
            self._wished_until |= dict.fromkeys(wishes.all_levels, until)
            self._resend = self._site in wishes.resend or self._resend


def _parts_in(part: Part, head: Head) -> Iterator[Part]:
    yield from (part, *head.panes, *head.tail)
    if head.body:
        yield head.body
