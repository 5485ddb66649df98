"""Sampling rates: how a record states one, and which flows a rate from an options record is for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from sketchd.formats.flows.slots import (
    DIRECTION,
    DOMAIN,
    DRAWN,
    INTERVAL,
    PASSED,
    POPULATION,
    PROBABILITY,
    PROBABILITY_REST,
    PROCESS,
    SAMPLER,
    TAKEN,
    TEMPLATE,
)
from sketchd.formats.flows.table import ABSENT, IN_IF, OUT_IF, UNSAMPLED, Numbers
from sketchd.native.jit import borrowing_kernel, inline_kernel

HIGHEST_RATE = UNSAMPLED << 42  # Any weight is too heavy by then.

_EGRESS = 1


class Scope(NamedTuple):
    """The flows of one exporter that a rate is for. ABSENT stands for any. It is stored."""

    domain: int
    template: int = ABSENT
    interface: int = ABSENT
    out_interface: int = ABSENT
    sampler: int = ABSENT


class RateRule(NamedTuple):
    """A scope, as far as the records of one template can be tested for it."""

    rate: int
    interface: int = ABSENT
    out_interface: int = ABSENT
    sampler: int = ABSENT
    is_sure: bool = True

    @property
    def is_narrow(self) -> bool:
        return max(self.interface, self.out_interface, self.sampler) != ABSENT


def scope_of(slots: Sequence[int], domain: int) -> Scope:
    """Of an options record that came in `domain`. That is its domain, unless it names a wider or another."""
    if slots[DOMAIN] > 0:
        domain = slots[DOMAIN]
    elif slots[DOMAIN] == ABSENT and slots[PROCESS] != ABSENT and not domain:
        domain = ABSENT
    # No interface has the index 0, so exporters write it for all of them.
    return Scope(domain, slots[TEMPLATE], slots[IN_IF] or ABSENT, slots[OUT_IF] or ABSENT, slots[SAMPLER])


def rules_for(
    stated: Sequence[tuple[Scope, int]], domain: int, template: int, filled: frozenset[int]
) -> list[RateRule]:
    """For records that fill these slots. The first rule that a record matches gives its rate."""
    own = [(scope, rate) for scope, rate in stated if scope.domain in (domain, ABSENT)]
    if not own and SAMPLER in filled:  # Some routers describe all their samplers in one domain.
        own = [(scope, rate) for scope, rate in stated if scope.sampler != ABSENT]
    ranked, guesses = [], set()
    for scope, rate in reversed(own):
        if scope.template not in (template, ABSENT):
            continue
        named = scope.interface, scope.out_interface, scope.sampler
        interface, out_interface, sampler = tested = tuple(
            value if slot in filled else ABSENT
            for slot, value in zip((IN_IF, OUT_IF, SAMPLER), named, strict=True)
        )
        is_guess = max(tested) == ABSENT != max(named)
        guesses |= {rate} if is_guess else set()
        narrowness = [value != ABSENT for value in (sampler, interface, out_interface, scope.template)]
        rank = not is_guess, *narrowness, scope.domain != ABSENT
        ranked.append((rank, RateRule(rate, interface, out_interface, sampler, not is_guess)))
    ranked.sort(key=lambda pair: pair[0], reverse=True)
    return [rule._replace(is_sure=True) if len(guesses) == 1 else rule for _, rule in ranked]


@inline_kernel
def rate_by_rules(slots: Numbers, rules: Numbers, first: int, last: int) -> tuple[int, bool]:
    """A record's rate, and whether that is sure."""
    for row in range(first, last):
        seen_at = slots[OUT_IF] if slots[DIRECTION] == _EGRESS and slots[OUT_IF] > 0 else slots[IN_IF]
        if (
            (rules[row, 1] == ABSENT or rules[row, 1] == seen_at)
            and (rules[row, 2] == ABSENT or rules[row, 2] == slots[OUT_IF])
            and (rules[row, 3] == ABSENT or rules[row, 3] == slots[SAMPLER])
        ):
            return rules[row, 0], rules[row, 4] != 0
    return UNSAMPLED, slots[SAMPLER] <= 0


@inline_kernel
def stated_rate(slots: Numbers) -> int:
    """The rate that a record itself states, or ABSENT."""
    if slots[INTERVAL] & slots[TAKEN] & slots[DRAWN] & slots[PROBABILITY] == ABSENT:
        return ABSENT
    return _stated_rate(slots)


@borrowing_kernel
def _stated_rate(slots: Numbers) -> int:
    chance = _float(slots[PROBABILITY], slots[PROBABILITY_REST]) if slots[PROBABILITY] > 0 else 0.0
    if slots[TAKEN] > 0 and slots[PASSED] != ABSENT:
        rate = 1 + slots[PASSED] / slots[TAKEN]
    elif slots[DRAWN] > 0 and slots[POPULATION] != ABSENT:
        rate = slots[POPULATION] / slots[DRAWN]
    elif 1e-30 < chance <= 1:
        rate = 1 / chance
        if abs(rate - math.floor(min(rate, 1e15) + 0.5)) < 1e-7 * rate:  # No float is quite 0.001.
            rate = float(math.floor(rate + 0.5))
    else:  # With no word of the packets passed over, their interval is the rate.
        rate = float(max(slots[INTERVAL], slots[TAKEN], slots[DRAWN]))
    return int(min(max(rate, 1.0) * UNSAMPLED + 0.5, float(HIGHEST_RATE)))


@borrowing_kernel
def _float(first: int, rest: int) -> float:
    """From the words of an IEEE 754 number. A negative one, like any above 1, comes out as 2 or more."""
    if rest == ABSENT:
        return math.ldexp(1 + (first & 0x7FFFFF) / 2**23, min(int(first >> 23) - 127, 1))
    return math.ldexp(1 + ((first & 0xFFFFF) << 32 | rest) / 2**52, min(int(first >> 20) - 1023, 1))
