"""Sizes that trade speed against memory. They are no settings: tests make them small, to reach every path."""

from typing import NamedTuple


class Tuning(NamedTuple):
    tail_rows: tuple[int, int] = (4096, 60_000)
    """The least and the most updates after which a tail folds."""
    arena_pages: int = 1 << 20
    """Places in the arena have 32 bits, so there can be no more."""
    rows_worth_a_thread: float = 2048
    piece_rows: int = 1 << 16
    """What a reader tallies or merges between two pause points."""
    exact_keys: int = 1 << 24
    """Past so many, even series that have lost no key are sampled, so that a query's memory has a bound."""
    few_rows: int = 16
    """Up to so many, each row of a `by` has a view, which later queries may share."""
    cohort_entries: int = 1 << 16
    """How many updates and sampled keys the rows of one cohort may have together."""
