"""The `where` of a mapping, as rows of numbers that one kernel tests."""

import struct

import numpy as np
from numpy.typing import NDArray

from sketchd.formats.flows.spelling import masked
from sketchd.formats.flows.table import ABSENT, ADDRESS_WORDS, COLUMNS, DST, Numbers, is_ipv4
from sketchd.formats.mappings import Filter, Network, ValueRange
from sketchd.native.jit import borrowing_kernel, inline_kernel

Series = NDArray[np.int32]
"""For each flow its series under one mapping, or ABSENT if it gives no update."""


class FlowFilter:
    def __init__(self, where: Filter) -> None:
        self._column = COLUMNS[where.column]
        self._choices = np.array([_choice_row(choice) for choice in where.choices], np.int64)

    def narrow(self, flows: Numbers, series: Series) -> None:
        """Take away the series of the flows that fail."""
        _narrow(flows, self._column, self._choices, series)


def _choice_row(choice: Network | ValueRange) -> tuple[int, ...]:
    """Low, high and mask; or IP version, prefix length and the words of the network."""
    if isinstance(choice, ValueRange):
        return choice
    words = struct.unpack(">4I", choice.network_address.packed.ljust(16, b"\0"))
    return choice.version, choice.prefixlen, *words


@borrowing_kernel
def _narrow(flows: Numbers, column: int, choices: Numbers, series: Series) -> None:
    for row in range(len(flows)):
        if series[row] != ABSENT:
            choice = 0
            while choice < len(choices) and not _matches(flows, row, column, choices, choice):
                choice += 1
            if choice == len(choices):
                series[row] = ABSENT


@inline_kernel
def _matches(flows: Numbers, row: int, column: int, choices: Numbers, choice: int) -> bool:
    if column > DST:
        value = flows[row, column]
        return bool(
            value != ABSENT and choices[choice, 0] <= value & choices[choice, 2] <= choices[choice, 1]
        )
    version = 4 if is_ipv4(flows, row, column) else 6
    if flows[row, column] == ABSENT or version != choices[choice, 0]:
        return False
    for word in range(1 if version == 4 else ADDRESS_WORDS):
        if masked(flows[row, column + word], word, choices[choice, 1]) != choices[choice, 2 + word]:
            return False
    return True
