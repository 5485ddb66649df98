"""Which files to rewrite, and what gives way when the disk's budget is full. It reads only the index."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from sketchd.db.history.edges import fine_since
from sketchd.db.history.index import Erasure, File, Index, is_among
from sketchd.model.durations import DAY, HOUR, MINUTE
from sketchd.storage.history.writing import QUIET_SPAN, QUIET_TIER, Sizes, bucket_of

_FRESH_FILES = 10
_GRACE = 2 * MINUTE  # For the last seal of an hour.
_LEAST_SHARE = 0.1  # Where no stream has this much, all give way together.


class Rewrite(NamedTuple):
    files: list[File]
    tier: int


class Sacrifice(NamedTuple):
    stream: str
    """Empty for every stream."""
    until: int
    erases: bool
    """Or else it makes steps coarse."""


def next_rewrite(
    files: Sequence[File], erasures: Sequence[Erasure], now: int, sizes: Sizes
) -> Rewrite | None:
    return _of_quiet_hours(files, now, sizes) or _within_a_bucket(files, erasures, now, sizes)


def _of_quiet_hours(files: Sequence[File], now: int, sizes: Sizes) -> Rewrite | None:
    spans = defaultdict(list)
    for file in files:
        if fine_since(now) <= (start := file.first - file.first % QUIET_SPAN) <= now - QUIET_SPAN - _GRACE:
            spans[start, file.kind].append(file)
    for held in spans.values():
        # A short window reads all that its stream has in a file, so no stream may have much.
        largest = sum(file.entries * max(file.largest.values()) // file.bytes for file in held)
        is_quiet = 2 * largest < sizes.row_group and 2 * sum(file.entries for file in held) < sizes.file
        if is_quiet and len(held) > 1 and any(file.tier < QUIET_TIER for file in held):
            return Rewrite(held, QUIET_TIER)
    return None


def _within_a_bucket(
    files: Sequence[File], erasures: Sequence[Erasure], now: int, sizes: Sizes
) -> Rewrite | None:
    buckets, coarse_until = defaultdict(list), fine_since(now)
    for file in files:
        buckets[bucket_of(file.first, now)].append(file)

    def is_stale(file: File) -> bool:
        is_too_fine = not file.coarse and file.first < coarse_until
        return is_too_fine or file.expires <= now or any(erasure.touches(file) for erasure in erasures)

    for start, held in sorted(buckets.items()):
        is_over = start + HOUR + _GRACE <= now
        small = [one for one in held if 2 * one.entries < sizes.file]
        if stale := list(filter(is_stale, held)):
            return Rewrite(list({*stale, *small}), 1 + is_over)
        unmerged = small if is_over else [file for file in small if file.tier == 0]
        most = max(Counter(file.kind for file in unmerged).values(), default=0)
        if most >= (2 if is_over else _FRESH_FILES) and any(file.tier < 2 for file in unmerged):
            return Rewrite(unmerged, 1 + is_over)
    return None


def next_sacrifice(index: Index, now: int) -> Sacrifice:
    """Of the largest stream: its oldest hour of fine steps, or if it has none its oldest file's span."""
    sizes = Counter[str]()
    for file in index.files:
        sizes.update(file.largest)
    stream, size = sizes.most_common(1)[0]
    if size < _LEAST_SHARE * sum(file.bytes for file in index.files):
        stream = ""
    files = [file for file in index.files if not stream or stream in file.largest]
    done = max(fine_since(now), index.coarse_until.get(stream, 0), index.coarse_until.get("", 0))
    if fine := [max(file.first, done) for file in files if file.last >= done]:
        least = Sacrifice(stream, min(fine) // HOUR * HOUR + HOUR, erases=False)
        # Hours that share a file go together, so that it is rewritten once.
        last = max([min(fine), *(file.last for file in files_to_coarsen(index, least))])
        return least._replace(until=last // HOUR * HOUR + HOUR)
    oldest = min(files, key=lambda file: file.first)
    return Sacrifice(stream, oldest.last + 1, erases=True)


def files_to_coarsen(index: Index, sacrifice: Sacrifice) -> list[File]:
    stream, until, _ = sacrifice
    done = index.coarse_until.get(stream, 0)
    files = (file for file in index.files if not file.coarse and done <= file.last and file.first < until)
    return [file for file in files if not stream or is_among(stream, file.streams)]


def days_that_fit(index: Index, limit: int, now: int) -> float | None:
    """With coarse steps, at the rate of the last day. None until that is known."""
    files = [file for file in index.files if file.last >= now - DAY and file.first >= fine_since(now)]
    span = max((file.last for file in files), default=0) - min((file.first for file in files), default=0)
    if span < 5 * MINUTE:
        return None
    coarse = [file for file in index.files if file.coarse]
    if days := len({file.first // DAY for file in coarse}):
        return limit * days / sum(file.bytes for file in coarse)
    made_coarse = max(index.coarse_until.values(), default=0)
    shrinking = (MINUTE / HOUR if file.kind == "steps" and file.first >= made_coarse else 1 for file in files)
    return limit * span / DAY / sum(file.bytes * share for file, share in zip(files, shrinking, strict=True))
