"""What a rule's queries say of its rows at one tick, and which of that missing updates could explain."""

from collections.abc import Iterable, Iterator, Mapping

from msgspec import UNSET, UnsetType
from msgspec.structs import replace

from sketchd.alerting.outcomes import Outcome, ask, ask_doubting, rows_for_rule
from sketchd.alerting.rules import CheckedRule
from sketchd.alerting.states import verdict
from sketchd.model.batch import Labels
from sketchd.model.messages import Answer, Problem, Row
from sketchd.query import Query
from sketchd.query.execution.evaluate import EvenIfAbsent
from sketchd.query.execution.runner import Queries
from sketchd.query.execution.scope import Doubt
from sketchd.work.pacing import paced

RowId = tuple[Labels, str | UnsetType | None]


class Verdicts:
    """Asking may pause."""

    def __init__(self, queries: Queries, rule: CheckedRule, alerts: Mapping[RowId, Row], now: float) -> None:
        self._queries, self._rule, self._alerts, self._now = queries, rule, alerts, now
        self.answer = ask(queries, rule.query, now, rows_for_rule(rule.query))
        self.clear: Outcome | None = None
        self.causes: dict[str, None] = {}
        """Of the missing updates that `explained` has found."""
        if rule.clear and isinstance(self.answer, Answer):
            self.clear = ask(queries, rule.clear, now, [row.labels for row in alerts.values()])

    def each(self) -> Iterator[tuple[RowId, Row, bool | None, bool | None]]:
        """For each row and each alert, whether the condition holds, and whether `clear` does."""
        confident, clears, unseen, seen = (
            self._rule.given.confident,
            self._clears(),
            dict(self._alerts),
            set(),
        )
        for row in paced(self._rows()):
            # Keys whose text was not kept cannot be told apart, so the first stands for them all.
            if (row_id := identify(row)) not in seen:
                seen.add(row_id)
                unseen.pop(row_id, None)
                cleared = _paired(row_id, clears) if clears else True
                yield row_id, row, verdict(row, confident=confident), cleared
        for row_id, row in paced(unseen.items()):
            yield row_id, blank(row), False, _paired(row_id, clears)

    def explained(self, query: Query, rows: Iterable[RowId]) -> set[RowId]:
        """Those for which the query might say the opposite, had no update been missed."""
        wanted = set(rows)
        if not (wanted and (spots := self._queries.blind_spots(query, self._now))):
            return set()
        doubt = Doubt(spots, self._rule.given.confident)
        found = ask_doubting(self._queries, query, _labels_of(wanted), self._now, doubt)
        sure = {identify(row): row.holds_surely is not None for row in paced(found)}
        self.causes |= doubt.causes
        return {row_id for row_id in paced(wanted) if doubt.causes and not _paired(row_id, sure, False)}

    def _rows(self) -> list[Row]:
        """With those of alerts whose series have gone, or that an answer of too many rows left out."""
        assert isinstance(self.answer, Answer)
        rows = self.answer.results
        if lacking := self._alerts and set(self._alerts).difference(map(identify, paced(rows))):
            found = ask(self._queries, self._rule.query, self._now, EvenIfAbsent(_labels_of(lacking)))
            # A failure is no recovery.
            undecided = (replace(self._alerts[one], holds=None, holds_surely=None) for one in lacking)
            return [*rows, *(found.results if isinstance(found, Answer) else undecided)]
        return rows

    def _clears(self) -> dict[RowId, bool | None]:
        if isinstance(self.clear, Problem):
            return {((), UNSET): None}
        rows = [] if self.clear is None else self.clear.results
        return {identify(row): verdict(row, confident=self._rule.given.confident) for row in paced(rows)}


def why_unsure(rows: list[Row]) -> str | None:
    if not (unsure := [row for row in paced(rows) if row.holds_surely is None or row.warming_up]):
        return None
    why = "the interval allows both outcomes"
    if unsure[0].warming_up and unsure[0].holds is None:
        why = "a value does not exist yet, as where `usual` has too few earlier windows"
    elif unsure[0].warming_up:
        why = "an `offset` window reaches back before the first update"
    elif unsure[0].holds is None:
        why = "a value does not exist"
    where = f" for {len(unsure):,} of {len(rows):,} rows" if len(rows) > 1 else ""
    return f"it cannot tell{where}, since {why}"


def identify(row: Row) -> RowId:
    return tuple(sorted(row.labels.items())), row.key


def blank(row: Row) -> Row:
    return replace(row, value=None, low=None, high=None, stderr=None, exact=False)


def _labels_of(rows: Iterable[RowId]) -> list[dict[str, str]]:
    return list(map(dict, {labels for labels, _ in rows}))


def _paired(row_id: RowId, found: Mapping[RowId, bool | None], otherwise: bool = True) -> bool | None:
    """Of the row that goes with an alert: its own, that with its labels, or the only one."""
    for candidate in (row_id, (row_id[0], UNSET), ((), UNSET)):
        if candidate in found:
            return found[candidate]
    return otherwise
