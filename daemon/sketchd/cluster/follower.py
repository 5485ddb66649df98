"""A hub's copy of one site. A series is swapped only once all the parts that its head names are here."""

import random
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import msgspec

from sketchd.cluster.broker import Broker, BrokerError
from sketchd.cluster.parts import MissingPartError, all_of, fetch_record
from sketchd.cluster.replicas import Replicas, SeriesId
from sketchd.cluster.wire import Body, Head, Index, Part, Root, Site, check_seed
from sketchd.db.sites import with_site
from sketchd.db.values import StreamDefinition
from sketchd.model.messages import SketchdError
from sketchd.sketches import weights
from sketchd.sketches.summary import Summary
from sketchd.storage.codec import frames, schema
from sketchd.storage.codec.frames import require
from sketchd.storage.codec.series import check_labels, load_series, load_stream
from sketchd.storage.codec.summaries import load_summary

_SERIES_AT_ONCE = 8


@dataclass
class _Copy:
    head: int | None = None
    panes: int = 0
    loaded: dict[int, Any] = field(default_factory=dict)
    """Its parts by digest. The summaries are those that the series itself uses."""
    has_negative_counts: bool = False


class Follower:
    def __init__(self, site: str, replicas: Replicas, broker: Broker) -> None:
        self.site = site
        self._replicas, self._database, self._broker = replicas, replicas.database, broker
        self._copies: dict[SeriesId, _Copy] = {}
        self._index: tuple[int, Index] | None = None
        self._settled: tuple[int, int] | None = None
        """The index that is held in full, and the database's generation then."""
        self._missed: set[int] = set()
        self.root: Root | None = None
        self.as_of: int | None = None
        """The site's time of the latest root that is held in full."""
        self.damaged = False

    @property
    def streams_with_negative_counts(self) -> set[str]:
        return {stream for (stream, _), copy in self._copies.items() if copy.has_negative_counts}

    async def catch_up(self) -> bool:
        """Returns False if the site replaced a part meanwhile. Raises the cause of a refusal."""
        found = await self._broker.get(self._broker.root(self.site))
        if found is None:
            return True
        self.root = root = frames.decode(found[1], Root)
        check_seed(root.seed, self._database.seed)
        if root.index is None:
            return True
        site = Site(name=self.site, identity=root.identity, as_of=root.sent)
        if rival := self._replicas.imported_rival(site):
            raise SketchdError("conflict", rival)
        self._replicas.sites[self.site] = "broker", site
        if self._settled != (root.index.digest, self._database.generation):
            self._settled, generation = None, self._database.generation
            if not self._judge(await self._apply(root.index)):
                return False
            self._settled = root.index.digest, generation
        self.as_of = root.sent
        return True

    def _judge(self, failures: list[SketchdError]) -> bool:
        """A part that was only replaced is not in the next root. One that is missed twice is damaged."""
        missed = {one.part.digest for one in failures if isinstance(one, MissingPartError)}
        lasting = [
            one
            for one in failures
            if not isinstance(one, MissingPartError) or one.part.digest in self._missed
        ]
        self.damaged, self._missed = bool(missed & self._missed), missed
        if lasting:
            more = f" (and {len(lasting) - 1} more of its series)" if len(lasting) > 1 else ""
            raise SketchdError(lasting[0].code, min(one.message for one in lasting) + more)
        return not failures

    async def _apply(self, part: Part) -> list[SketchdError]:
        try:
            if not self._index or self._index[0] != part.digest:
                self._index = part.digest, await fetch_record(self._broker, self.site, part, Index)
        except MissingPartError as error:
            return [error]
        index, failures = self._index[1], []
        streams = {stream.name: load_stream(stream) for stream in index.streams}
        self._drop_redefined(streams.values())
        held = {copy.head for name, copy in self._copies.items() if self._is_held(name)}
        wanted = [head for head in index.heads if head.digest not in held]
        random.shuffle(wanted)  # A hub that cannot keep up must not always miss the same series.
        current = {head.digest for head in index.heads}
        named = {name for name, copy in self._copies.items() if copy.head in current}
        unnamed = len(wanted)

        async def apply_some() -> None:
            nonlocal unnamed
            while wanted:
                head_part = wanted.pop()
                try:
                    head = await fetch_record(self._broker, self.site, head_part, Head)
                    named.add((head.outline.stream, head.outline.labels))
                    unnamed -= 1
                    await self._apply_series(head_part.digest, head, streams)
                except BrokerError:
                    raise
                except SketchdError as error:
                    failures.append(error)

        await all_of(apply_some() for _ in range(_SERIES_AT_ONCE))
        if not unnamed and (self._copies.keys() - named or self.as_of is None):
            self._keep_only(named)
        return failures

    def _drop_redefined(self, streams: Iterable[StreamDefinition]) -> None:
        """A stream that the site made anew, with other settings, must not clash with its old copy."""
        held = {name for name, _ in self._copies}
        for stream in streams:
            try:
                if stream.name in held:
                    self._database.check_installable(stream)
            except SketchdError:
                self._keep_only({name for name in self._copies if name[0] != stream.name})

    def _keep_only(self, names: set[SeriesId]) -> None:
        self._copies = {name: copy for name, copy in self._copies.items() if name in names}
        installed = [name for name, copy in self._copies.items() if copy.head is not None]
        self._replicas.keep_only(
            self.site, {(stream, with_site(labels, self.site)) for stream, labels in installed}
        )

    def _is_held(self, name: SeriesId) -> bool:
        return self._database.provenance_of(name[0], with_site(name[1], self.site)) == "broker"

    async def _apply_series(self, digest: int, head: Head, streams: dict[str, StreamDefinition]) -> None:
        outline = head.outline
        check_labels(outline.labels)
        require(outline.stream in streams, "a series has no stream")
        self._database.check_installable(streams[outline.stream])  # Refuse it before fetching it.
        copy = self._copies.setdefault((outline.stream, outline.labels), _Copy())
        if len(head.panes) > copy.panes and not self._database.budget.take_room(0):
            raise SketchdError(
                "memory_limit", f"there is no room for more of `{outline.stream}` in `max_memory`"
            )
        needs: list[tuple[Part, Any]] = [(part, schema.Summary) for part in head.panes]
        needs += [(part, schema.Rows) for part in head.tail] + ([(head.body, Body)] if head.body else [])
        # What arrives is kept even if another part fails, so each attempt needs less.
        copy.loaded = {
            part.digest: copy.loaded[part.digest] for part, _ in needs if part.digest in copy.loaded
        }
        await all_of(self._load(copy, part, shape) for part, shape in needs if part.digest not in copy.loaded)

        panes = [copy.loaded[part.digest] for part in head.panes]
        pieces = [*(copy.loaded[part.digest] for part in head.tail), outline.tail]
        body = copy.loaded[head.body.digest] if head.body else _Body(load_summary(outline.whole), (), {})
        kinds = [(panes, Summary), (pieces, schema.Rows), ([body], _Body)]
        require(
            all(isinstance(one, kind) for found, kind in kinds for one in found),
            "a part is of the wrong kind",
        )
        tail = schema.Rows(sum(one.count for one in pieces), memoryview(b"".join(one.data for one in pieces)))
        labels = with_site(outline.labels, self.site)
        stored = msgspec.structs.replace(
            outline, labels=labels, remote=True, tail=tail, recent=body.recent, also=body.also
        )
        stream = streams[outline.stream]
        contents = load_series(stored, stream.settings, self._database.seed, [body.whole, *panes])
        self._database.install(stream, contents, "broker")
        copy.head, copy.panes = digest, len(panes)
        counts = weights.net(body.whole.sample.sums)[:, 0]
        copy.has_negative_counts = body.whole.has_deletions and bool((counts < 0).any())

    async def _load(self, copy: _Copy, part: Part, shape: Any) -> None:
        record = await fetch_record(self._broker, self.site, part, shape)
        if shape is Body:
            # Copied, since the rows would keep the whole frame alive.
            recent = tuple(schema.Rows(one.count, memoryview(bytes(one.data))) for one in record.recent)
            record = _Body(load_summary(record.whole), recent, record.also)
        copy.loaded[part.digest] = load_summary(record) if shape is schema.Summary else record


class _Body(msgspec.Struct, frozen=True):
    whole: Summary
    recent: tuple[schema.Rows, ...]
    also: dict[str, schema.MethodSketch]
