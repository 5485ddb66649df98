"""What an editor offers while a query is written: streams as `__name__`, and the labels of live series.

Names are as a query spells them, even where Prometheus 2 would not allow that.
"""

import heapq
import re
import sys
from collections.abc import Iterable, Iterator
from itertools import groupby

import msgspec
import numpy as np

from sketchd.api.operations.requests import Count
from sketchd.api.prometheus.envelopes import Success, limited
from sketchd.api.services import Services
from sketchd.db.database import Database
from sketchd.db.reader.series import SeriesSet
from sketchd.model.messages import SketchdError
from sketchd.query.execution.selection import accepted
from sketchd.query.language.matches import STREAM_LABEL, Match, parse_match
from sketchd.work.pacing import paced

_AT_ONCE = 4096
_EVERYTHING = Match((), ())


class Picking(msgspec.Struct, kw_only=True):
    match: tuple[str, ...] = msgspec.field(name="match[]", default=())
    limit: Count = 0


class PickingValues(Picking, kw_only=True):
    name: str = ""
    """The path gives it, so a form need not."""


class PickingMetadata(msgspec.Struct):
    metric: str | None = None
    limit: Count = 0


class Metadata(msgspec.Struct):
    type: str = "unknown"
    help: str = "A stream of keys. Put it in a function, such as distinct() or count()."
    unit: str = ""


def labels(services: Services, asked: Picking) -> Success[list[str]]:
    names = (
        [STREAM_LABEL, *piece.index.values_in(piece.fact("row"))]
        for _, piece in _pieces(services.database, _matches(asked))
    )
    return Success(*limited(_in_order(names), asked.limit))


def values(services: Services, asked: PickingValues) -> Success[list[str]]:
    database, label, matches = services.database, _unescaped(asked.name), _matches(asked)
    found: Iterable[list[str]]
    if label != STREAM_LABEL:
        found = (_values_of(label, piece) for _, piece in _pieces(database, matches))
    elif any(match.of_labels for match in matches):
        found = ([name] for name, _ in _pieces(database, matches))
    else:
        found = ([name] for name, _ in _streams(database, matches))
    return Success(*limited(_in_order(found), asked.limit))


def series(services: Services, asked: Picking) -> Success[list[dict[str, str]]]:
    if not asked.match:
        raise SketchdError("bad_request", '`match[]` is missing; {__name__=~".+"} matches every series')
    found = (
        dict(pairs) | {STREAM_LABEL: name}
        for name, piece in _pieces(services.database, _matches(asked))
        for pairs in piece.index.labels_of(piece.fact("row"))
    )
    return Success(*limited(found, asked.limit))


def metadata(services: Services, asked: PickingMetadata) -> Success[dict[str, list[Metadata]]]:
    streams = _streams(services.database, [_EVERYTHING])
    names, cut = limited((name for name, _ in streams if asked.metric in (None, name)), asked.limit)
    return Success({name: [Metadata()] for name in paced(names)}, cut)


def _matches(asked: Picking) -> list[Match]:
    return [parse_match(text) for text in paced(asked.match)] or [_EVERYTHING]


def _streams(database: Database, matches: list[Match]) -> Iterator[tuple[str, list[Match]]]:
    """In order, each with the matches that accept its name."""
    for name in _in_order([stream.name] for stream in database.totals().streams):
        if own := [one for one in paced(matches) if all(each.accepts(name) for each in one.of_stream)]:
            yield name, own


def _pieces(database: Database, matches: list[Match]) -> Iterator[tuple[str, SeriesSet]]:
    """The series that any of the matches accepts, a few at a time and with pauses in between."""
    for name, own in _streams(database, matches):
        if stream := database.read([name]).streams.get(name):  # It may have gone during a pause.
            rows = stream.series.fact("row")
            is_wanted = np.zeros(len(rows), np.bool_)
            for match in paced(own):
                is_wanted |= accepted(stream.series.index, rows, match.of_labels)
            wanted = stream.series[is_wanted]
            for start in paced(range(0, len(wanted), _AT_ONCE)):
                yield name, wanted[start : start + _AT_ONCE]


def _values_of(name: str, piece: SeriesSet) -> list[str]:
    label = piece.index.labels.get(name)
    return list(filter(None, label.values[np.unique(piece.codes(name))])) if label else []


def _in_order(lists: Iterable[list[str]]) -> Iterator[str]:
    """Each text once. Sorting them all in one call would outlast a slice."""
    runs: list[list[str]] = [[]]
    for texts in paced(lists):
        if len(runs[-1]) >= _AT_ONCE:
            runs.append([])
        runs[-1] += texts
    merged = heapq.merge(*(sorted(run) for run in paced(runs)))
    return (text for text, _ in groupby(paced(merged)))


def _unescaped(name: str) -> str:
    """In a path, Grafana spells `pod.name` as `U__pod_2e_name`."""

    def character(escape: re.Match[str]) -> str:
        return chr(min(int(escape[1], 16), sys.maxunicode)) if escape[1] else "_"

    return re.sub(r"_([0-9a-fA-F]{0,6})_", character, name[3:]) if name.startswith("U__") else name
