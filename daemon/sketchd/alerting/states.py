"""How one alert moves between its states. Pure: the caller gives the tick and announces the changes."""

from typing import Literal, NamedTuple

import msgspec
from msgspec.structs import replace

from sketchd.model.messages import Row

Change = Literal["pending", "firing", "resolved", "inactive"]


class AlertState(msgspec.Struct, frozen=True, gc=False):
    """An alert that is neither pending nor firing has no state. Times are ticks, in microseconds."""

    phase: Literal["pending", "firing"]
    since: int
    recovered_since: int | None = None
    """Set while `keep_firing_for` runs."""


class Timers(NamedTuple):
    hold: int = 0
    keep_firing: int = 0


def verdict(row: Row, *, confident: bool) -> bool | None:
    """What a condition's row says. None is no verdict, and changes no state."""
    holds = row.holds_surely if confident else row.holds
    return holds if isinstance(holds, bool) and not row.warming_up else None


def step(
    state: AlertState | None, *, breached: bool | None, cleared: bool | None, tick: int, timers: Timers
) -> AlertState | None:
    """The state after a tick. `cleared` is the verdict of `clear`, or True for a rule without one."""
    if state and max(state.since, state.recovered_since or 0) > tick:  # The clock was set back.
        state = AlertState(state.phase, min(state.since, tick), state.recovered_since and tick)
    if breached is None:
        return state
    if state is None or state.phase == "pending":
        if not breached:
            return None
        since = tick if state is None else state.since
        return AlertState("firing", tick) if tick - since >= timers.hold else AlertState("pending", since)
    if breached or cleared is False:
        return state if state.recovered_since is None else replace(state, recovered_since=None)
    if cleared is None:
        return state
    recovered = tick if state.recovered_since is None else state.recovered_since
    return None if tick - recovered >= timers.keep_firing else replace(state, recovered_since=recovered)


def change(before: AlertState | None, after: AlertState | None) -> Change | None:
    """The event that a step calls for, if any."""
    if after is not None:
        return after.phase if before is None or before.phase != after.phase else None
    if before is None:
        return None
    return "resolved" if before.phase == "firing" else "inactive"


def deadline(state: AlertState, timers: Timers) -> int | None:
    """When the state would change if its verdicts stayed as they are."""
    if state.phase == "pending":
        return state.since + timers.hold
    return None if state.recovered_since is None else state.recovered_since + timers.keep_firing
