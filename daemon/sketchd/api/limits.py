"""Each limit's value and count, for the status, and the descriptors that connections need."""

import contextlib
import logging
import resource
from collections import Counter
from collections.abc import Mapping

from msgspec.structs import asdict

from sketchd.model.limits import Limits
from sketchd.model.messages import LimitStatus

LIMIT_BY_CODE = {
    "series_limit": "max_series",
    "line_too_long": "max_line_bytes",
    "memory_limit": "max_memory",
}
_SPARE_DESCRIPTORS = 256

logger = logging.getLogger(__name__)


def limit_statuses(
    limits: Limits, memory_bytes: int, refused: Counter[str], rejected: Mapping[str, int]
) -> dict[str, LimitStatus]:
    """`refused` counts requests by their limit's name, and `rejected` counts updates by their code."""
    values = asdict(limits) | {"max_memory": memory_bytes, "max_query_time": limits.query_seconds}
    counts = refused + Counter({limit: rejected.get(code, 0) for code, limit in LIMIT_BY_CODE.items()})
    return {name: LimitStatus(limit=value, refused=counts[name]) for name, value in values.items()}


def reserve_descriptors(max_connections: int) -> None:
    """Connections must reach their limit before they leave storage without descriptors."""
    needed = 2 * max_connections + _SPARE_DESCRIPTORS
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    # Refused connections and TLS handshakes hold descriptors too, so all are taken where there is a cap.
    wanted = 2 * needed if hard == resource.RLIM_INFINITY else hard
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))
        soft = max(soft, wanted)
    if 0 <= soft < needed:
        logger.warning("`max_connections` needs %d open files, and `ulimit -n` allows %d", needed, soft)
