"""How a series of another site is named here."""

import re
from typing import Literal

from sketchd.model.batch import Labels

Provenance = Literal["local", "import", "broker"]
"""A series that is not local is a copy of another site's. It takes no updates, and is replaced whole."""

SITE = "site"
_PREFIX = "exported_"
_IN_THE_WAY = re.compile(f"({_PREFIX})*{SITE}")


def with_site(labels: Labels, site: str) -> Labels:
    """A `site` label of its own becomes `exported_site`, and so on, so two series never get one name."""
    moved = [(_PREFIX + name if _IN_THE_WAY.fullmatch(name) else name, value) for name, value in labels]
    return tuple(sorted([*moved, (SITE, site)]))


def without_site(labels: Labels) -> Labels:
    """The labels that it has at its own site."""
    return tuple(
        sorted(
            (name.removeprefix(_PREFIX) if _IN_THE_WAY.fullmatch(name) else name, value)
            for name, value in labels
            if name != SITE
        )
    )
