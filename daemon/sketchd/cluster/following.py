"""Makes history of the series that are copied from other sites, from the panes and tails that they have.

A site's panes are at most a minute wide until they are eight minutes old. So each minute, those of a couple
of minutes ago become steps. What reaches the site later than that is missed, and leaves a hole.
"""

import numpy as np

from sketchd.cluster.replicas import Replicas
from sketchd.db.history.edges import minute_of
from sketchd.db.history.history import History
from sketchd.db.history.index import Hole
from sketchd.db.reader.series import SeriesSet, SeriesVersion
from sketchd.model.durations import MINUTE
from sketchd.sketches import weights
from sketchd.work.pacing import paced

_PATIENCE = 2 * MINUTE
_AWAY = 3 * MINUTE
_SILENT = 10 * MINUTE
"""After so long, all that a site has sent becomes steps."""


class Following:
    def __init__(self, replicas: Replicas, history: History) -> None:
        self._replicas, self._history = replicas, history
        self._weights: dict[str, dict[int, float]] = {}
        """By site and identity, what each series had from before the time that it is followed to."""

    def catch_up(self, followed: dict[str, int]) -> None:
        """`followed` has the sites on the broker, each with the time of its latest version that is whole."""
        replicas, history = self._replicas, self._history
        imported = {name: site for name, (source, site) in replicas.sites.items() if source == "import"}
        for site, streams in replicas.by_site().items() if followed or imported else ():
            if site is None or not (site in followed or site in imported):
                continue
            latest = max(int(series.state("last_time").max()) for series in streams)
            now = replicas.database.now
            reached = min(followed.get(site, 0), now) if replicas.database.clock == "wall" else latest
            is_final = site in imported or now - reached > _SILENT
            until = latest + 1 if is_final else minute_of(reached - _PATIENCE)
            since = history.version().followed_until.get(site, 0)
            identities = {one for series in streams for one in series.fact("identity").tolist()}
            if until <= since and self._weights.get(site, {}).keys() == identities:
                continue
            until = max(since, until)
            names = dict.fromkeys(series.columns.stream for series in streams)
            is_back = since and site in followed and site not in self._weights
            holes = self._late(site, streams, since, until)
            if is_back and until - since > _AWAY:
                holes.append(Hole(names, since, until, f"this hub was not following `{site}`"))
            history.note(holes)
            if until > since:
                history.follow(site, streams, until)

    def _late(self, site: str, streams: list[SeriesSet], since: int, until: int) -> list[Hole]:
        before, now, holes = self._weights.get(site), {}, []
        for series in (one for stream in streams for one in paced(stream)):
            name = series.identity
            earlier, now[name] = _weights_before(series, since, until)
            if before is not None and earlier > before.get(name, 0) * (1 + 1e-9):
                cause = f"some reached `{site}` late"
                holes.append(Hole.of(series.stream, _earliest(series, name in before, since), since, cause))
        self._weights[site] = now
        return holes


def _earliest(series: SeriesVersion, is_known: bool, since: int) -> int:
    """From when its late updates may be."""
    forgotten = series.folded.forgotten_until
    return (
        max(series.state.first_time, forgotten) if is_known and forgotten < since else series.state.first_time
    )


def _weights_before(series: SeriesVersion, *times: int) -> list[float]:
    """Without the panes that a time cuts."""
    folded, records = series.folded, series.tail().records
    tail, whole = np.abs(records["delta"]) * records["p"], weights.gross(folded.whole.totals[None])[0]
    panes = [
        (pane.last, weights.gross(pane.totals[None])[0]) for pane in folded.panes if pane.last >= min(times)
    ]
    return [
        float(
            whole - sum(weight for last, weight in panes if last >= time) + tail[records["time"] < time].sum()
        )
        for time in times
    ]
