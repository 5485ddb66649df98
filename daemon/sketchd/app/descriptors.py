"""The file descriptors that connections need."""

import contextlib
import logging
import resource

_SPARE_DESCRIPTORS = 256

logger = logging.getLogger(__name__)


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
