"""Finds the `SKETCHD_*` variables that nothing reads. Every command runs this, so it loads little."""

import re
from collections.abc import Iterator, Mapping

PREFIX = "SKETCHD_"

_OUTSIDE_THE_CONFIG = {"CA_FILE", "CONFIG", "DASHBOARD_PASSWORD", "NO_PERSIST", "TOKEN", "URL"}
# The config's tables take a second to load. That is spared for the keys that a shell is likely to hold.
_USUAL_KEYS = {
    *("READ_TOKEN", "WRITE_TOKEN", "ADMIN_TOKEN", "NO_AUTH", "TLS_CERT", "TLS_KEY", "ALLOW_HOSTS"),
    *("ALLOW_NETWORKS", "HTTP", "UDP", "TCP", "UNIX", "STATSD", "FLOWS", "SOCKET_MODE", "DATA_DIR", "SEED"),
    *("TIMEZONE", "LOG_FORMAT", "MAX_MEMORY", "MAX_SERIES", "MAX_HISTORY", "NATS", "SITE", "HUB"),
}
# Those of the tests, and those that Kubernetes sets for a service whose name starts with sketchd.
_NOT_OURS = re.compile(
    r"TEST_.*|(\w+_)?(SERVICE_(HOST|PORT\w*)=.*|PORT_\d+_.*|PORT=(tcp|udp)://.*)", re.DOTALL
)


def unknown_variables(environ: Mapping[str, str]) -> Iterator[str]:
    """A warning for each. It never shows the value, which may be a token."""
    spared = {PREFIX + key for key in _OUTSIDE_THE_CONFIG | _USUAL_KEYS}
    for name in sorted(environ.keys() - spared):
        key = name[len(PREFIX) :]
        if not name.upper().startswith(PREFIX) or _NOT_OURS.fullmatch(f"{key}={environ[name]}"):
            continue
        from sketchd.app.config import KEYS_WITH_VARIABLES
        from sketchd.model.validation import near_names

        known = _OUTSIDE_THE_CONFIG | {key.upper() for key in KEYS_WITH_VARIABLES}
        if name.removeprefix(PREFIX) not in known:
            # Without the prefix, which would make every name look near.
            hint = "".join(f"; did you mean {PREFIX}{near}?" for near in near_names(key.upper(), known, 1))
            yield f"the variable {name} is unknown, and is ignored{hint}"
