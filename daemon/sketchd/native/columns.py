"""Arrays that grow."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Item = TypeVar("Item", bound=np.generic)


def lengthened(rows: NDArray[Item], least: int) -> NDArray[Item]:
    """The same array if it is long enough. New rows are zeros, which take no memory until they are used."""
    if len(rows) >= least:
        return rows
    longer = np.zeros(max(least, 2 * len(rows)), rows.dtype)
    longer[: len(rows)] = rows
    return longer
