"""Labels as Prometheus and Alertmanager take them."""

import re
from collections.abc import Mapping

from msgspec import UnsetType

# These mean something of their own to Prometheus.
_RESERVED = frozenset({"le", "quantile"})


def prometheus_labels(
    own: Mapping[str, str], labels: Mapping[str, str], key: str | UnsetType | None
) -> dict[str, str]:
    """sketchd's own labels, then a row's. A name that is taken or reserved gets `exported_` before it."""
    result = dict(own) | ({"key": key} if isinstance(key, str) else {})
    for given, value in sorted(labels.items()):
        name = re.sub(r"[^a-zA-Z0-9_]|^(?=[0-9])", "_", given)
        while name in result or name in _RESERVED or name.startswith("__"):
            name = f"exported_{name}"
        if value:
            result[name] = value
    return result
