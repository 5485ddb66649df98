"""The databases that the daemon follows."""

from sketchd.api.operations.requests import Named
from sketchd.api.services import Services
from sketchd.model.status import SourceStatus
from sketchd.model.validation import require_known


def recopy(services: Services, source: Named) -> SourceStatus:
    require_known([source.name], services.mirrors, "source", "unknown_source")
    mirror = services.mirrors[source.name]
    mirror.forget("it was told to")
    return mirror.status()
