"""The daemon's log: one line an entry on stderr, plain or JSON, with no message repeated without end."""

import json
import logging
from dataclasses import dataclass
from datetime import datetime

from sketchd.model.display import printable

BURST = 10
PERIOD_SECONDS = 60.0


def start_logging(log_format: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter() if log_format == "json" else PlainFormatter())
    handler.addFilter(RateLimit())
    logging.basicConfig(handlers=[handler])
    logging.captureWarnings(True)
    logging.getLogger("sketchd").setLevel(logging.INFO)


@dataclass
class _Period:
    began: float
    entries: int = 0


class RateLimit(logging.Filter):
    """Each place in the code gets BURST entries a period. Its next one tells how many were left out."""

    def __init__(self) -> None:
        super().__init__()
        self._periods: dict[tuple[str, int], _Period] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        period = self._periods.setdefault((record.pathname, record.lineno), _Period(record.created))
        if not 0 <= record.created - period.began < PERIOD_SECONDS:
            record.suppressed = max(0, period.entries - BURST)
            period.began, period.entries = record.created, 0
        period.entries += 1
        return period.entries <= BURST


class PlainFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        # A message may quote input, whose line breaks would forge entries.
        line = f"{_time_of(record)} {record.levelname} {printable(record.getMessage())}"
        if suppressed := getattr(record, "suppressed", 0):
            line += f" ({suppressed} like this were left out)"
        return f"{line}\n{self.formatException(record.exc_info)}" if record.exc_info else line


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": _time_of(record),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            "suppressed": getattr(record, "suppressed", 0),
            "exception": record.exc_info and self.formatException(record.exc_info),
        }
        return json.dumps({name: value for name, value in entry.items() if value})


def _time_of(record: logging.LogRecord) -> str:
    return datetime.fromtimestamp(record.created).astimezone().isoformat(timespec="milliseconds")
