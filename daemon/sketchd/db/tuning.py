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
