"""The latest failure of something that is tried again and again."""

import contextlib
import logging
from collections.abc import Iterator

from sketchd.model.display import printable
from sketchd.model.messages import SketchdError

logger = logging.getLogger(__name__)


class Trouble:
    """Logs only changes, so that an outage takes two lines."""

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self.error: str | None = None

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        try:
            yield
        except SketchdError as error:
            self.set(error.message)
        else:
            self.set(None)

    def set(self, error: str | None) -> None:
        if error and error != self.error:
            logger.warning("%s: %s", self._subject, printable(error))
        elif self.error and not error:
            logger.info("%s: working again", self._subject)
        self.error = error
