"""A stream's settings, in the form that its series use."""

from zoneinfo import ZoneInfo

import msgspec

from sketchd.db.settings import StreamSettings
from sketchd.model.durations import SECOND, parse_duration
from sketchd.sketches.summary import Plan

TICK_LAG = 5 * SECOND
"""How far behind the clock a standing query's windows may end."""

_ROWS_PER_LIMITED_K = 4


class Layout(msgspec.Struct, frozen=True, kw_only=True):
    whole: Plan
    pane: Plan
    step: Plan
    horizon: int
    history: int
    """How long steps are kept."""
    resolution: int | None
    last: int
    zone: ZoneInfo
    seed: int

    @classmethod
    def of(cls, settings: StreamSettings, zone: ZoneInfo, seed: int, has_history: bool) -> "Layout":
        whole, pane = plans_of(settings)
        return cls(
            whole=whole,
            pane=pane,
            step=msgspec.structs.replace(pane.without_levels(), k=settings.step_k, step=True),
            history=parse_duration(settings.history_length) * has_history,
            seed=seed,
            horizon=parse_duration(settings.horizon),
            resolution=parse_duration(settings.resolution) if settings.resolution else None,
            last=0 if settings.lean else settings.last,
            zone=zone,
        )

    def limited_to(self, k: int | None) -> "Layout":
        if k is None or k >= self.pane.k:
            return self
        replace = msgspec.structs.replace
        last = min(self.last, _ROWS_PER_LIMITED_K * k)
        whole, pane, step = (replace(plan, k=min(k, plan.k)) for plan in (self.whole, self.pane, self.step))
        return replace(self, whole=whole, pane=pane, step=step, last=last)

    @property
    def kept_for(self) -> int:
        """How far back a window may reach."""
        return max(self.horizon, self.history)

    @property
    def reach(self) -> int:
        """How far back panes are kept."""
        return self.horizon and self.horizon + TICK_LAG


def plans_of(settings: StreamSettings) -> tuple[Plan, Plan]:
    """That of a whole series, and that of a pane."""
    proof = "off" if settings.lean else settings.deletion_proof
    plain = Plan(k=settings.k, whole=True, lean=settings.lean, numeric=settings.numeric, levels=False)
    with_levels = msgspec.structs.replace(plain, levels=True, key_bytes=settings.key_bytes)
    whole, pane = plain if proof == "off" else with_levels, with_levels if proof == "windows" else plain
    return whole, msgspec.structs.replace(pane, whole=False)
