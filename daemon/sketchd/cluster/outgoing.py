"""One local series as parts. Only those that changed are encoded again."""

from collections.abc import Callable, Hashable, Iterator
from functools import partial

import msgspec

from sketchd.cluster.parts import Shelf, all_of
from sketchd.cluster.wire import Body, Head, Part
from sketchd.db.panes.folded import Folded
from sketchd.db.reader.series import SeriesVersion
from sketchd.native.hashing import HASH_RANGE
from sketchd.sketches import levels, table
from sketchd.sketches.levels import Levels
from sketchd.storage.codec import frames, schema
from sketchd.storage.codec.methods import store_methods
from sketchd.storage.codec.rows import store_rows
from sketchd.storage.codec.series import store_outline
from sketchd.storage.codec.summaries import store_summary

_SMALLEST_PIECE_ROWS = 128


class Outgoing:
    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._parts: dict[Hashable, Part] = {}
        self._sent: tuple[int, int] | None = None
        self._seen_updates = -1
        self._has_all_levels = False
        self._wants_all_levels = False
        self.head: Part | None = None

    @property
    def parts(self) -> Iterator[Part]:
        yield from self._parts.values()
        if self.head:
            yield self.head

    def is_due(self, series: SeriesVersion, all_levels: bool) -> bool:
        """Call once a round. Dense levels barely compress, so they wait for a round without updates."""
        updates = series.state.updates
        self._wants_all_levels = all_levels or updates == self._seen_updates
        self._seen_updates = updates
        changed = self._sent != (updates, series.revision)
        return changed or (self._wants_all_levels and not self._has_all_levels)

    async def send(self, series: SeriesVersion, shelf: Shelf) -> None:
        folded, state = series.folded, series.state
        fresh: dict[Hashable, bytearray] = {}

        def named(key: Hashable, store: Callable[[], schema.Record]) -> Hashable:
            if key not in self._parts:
                fresh[key] = frames.encode(store())
            return key

        def rows(start: int, end: int) -> schema.Rows:
            return store_rows(series.tail(slice(start, end)))

        whole, fed = folded.whole, folded.methods_fed
        complete = (
            self._wants_all_levels
            or (whole, fed, True) in self._parts
            or not any(len(one.cells) for one in whole.levels)
        )
        has_body = whole.last >= 0 or folded.methods
        body = named((whole, fed, complete), partial(self._body, folded, complete)) if has_body else None
        panes = [named(pane, partial(store_summary, pane)) for pane in folded.panes]
        *pieces, rest = _pieces(state.rows)
        tail = [named((state.updates - state.rows, *piece), partial(rows, *piece)) for piece in pieces]
        outline = msgspec.structs.replace(store_outline(series), tail=rows(*rest), seen=None)

        parts = self._parts | dict(zip(fresh, await all_of(map(shelf.put, fresh.values())), strict=True))
        head = Head(
            outline=outline,
            body=parts[body] if body else None,
            panes=tuple(parts[key] for key in panes),
            tail=tuple(parts[key] for key in tail),
        )
        self.head = await shelf.put(frames.encode(head))
        self._parts = {key: parts[key] for key in (body, *panes, *tail) if key}
        self._sent, self._has_all_levels = (state.updates, series.revision), complete

    def _body(self, folded: Folded, all_levels: bool) -> Body:
        whole = folded.whole
        if not all_levels:
            whole = msgspec.structs.replace(whole, levels=tuple(map(self._without_dense, whole.levels)))
        return Body(
            whole=store_summary(whole),
            recent=tuple(map(store_rows, folded.recent)),
            also=store_methods(folded.methods),
        )

    def _without_dense(self, sketch: Levels) -> Levels:
        """A level too full to decode here is fuller still on a hub, unless another site deletes its keys."""
        threshold = levels.decode([sketch], table.EMPTY, self._seed).threshold
        return msgspec.structs.replace(sketch, stale=(HASH_RANGE // threshold).bit_length() - 1)


def _pieces(rows: int) -> Iterator[tuple[int, int]]:
    """One for each binary digit of the count, then the rest. As a tail grows, most pieces stay the same."""
    start = 0
    while rows - start >= _SMALLEST_PIECE_ROWS:
        end = start + (1 << ((rows - start).bit_length() - 1))
        yield start, end
        start = end
    yield start, rows
