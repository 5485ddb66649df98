"""What every receiver shares: posting JSON, retrying with back-off, and counting."""

import asyncio
import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from http import HTTPStatus
from typing import NamedTuple

import aiohttp
import msgspec

from sketchd.alerting.receivers.settings import ReceiverSettings
from sketchd.model.durations import parse_duration, to_seconds
from sketchd.model.messages import Event, ReceiverStatus, Standing

logger = logging.getLogger(__name__)


class Delivery(NamedTuple):
    retry_delays: tuple[float, ...] = (0.5, 1, 2, 4, 8, 16, 30)
    max_queued: int = 1000
    """Events that wait for a webhook."""
    resend_seconds: float = 60.0
    """Between posts to Alertmanager while nothing changes."""


class Receiver(ABC):
    """Each runs as a task of its own, so one that hangs delays nothing else."""

    def __init__(
        self, settings: ReceiverSettings, alerting: Callable[[], list[Standing]], delivery: Delivery
    ) -> None:
        self.settings = settings
        self._delivery = delivery
        self._alerting = alerting
        """The rules that have alerts now and notify this receiver."""
        self._wake = asyncio.Event()
        self._sent = self._failed = self._dropped = 0
        self._error: str | None = None

    @abstractmethod
    def take(self, event: Event) -> None:
        """Note that an alert fired or resolved. Never blocks."""

    @abstractmethod
    async def run(self, session: aiohttp.ClientSession) -> None:
        """Deliver until cancelled."""

    @property
    @abstractmethod
    def queued(self) -> int:
        """How many notifications wait for their first successful delivery."""

    def wake(self) -> None:
        self._wake.set()

    def status(self) -> ReceiverStatus:
        return ReceiverStatus(
            name=self.settings.name,
            type=self.settings.type,
            sent=self._sent,
            failed=self._failed,
            dropped=self._dropped,
            queued=self.queued,
            error=self._error,
        )

    async def _deliver(
        self, session: aiohttp.ClientSession, url: Callable[[], str], body: Callable[[], object]
    ) -> bool:
        """Post, and retry what may pass later. Both arguments are built anew for each attempt."""
        for delay in (*self._delivery.retry_delays, None):
            error, may_pass = await self._post(session, url(), body())
            if error is not None and error != self._error:
                logger.warning("receiver %s: %s", self.settings.name, error)
            self._error = error
            if error is None:
                self._sent += 1
                return True
            self._failed += 1
            if delay is None or not may_pass:
                break
            await asyncio.sleep(delay)
        return False

    async def _post(self, session: aiohttp.ClientSession, url: str, body: object) -> tuple[str | None, bool]:
        """What went wrong, and whether to try again. The URL may be a secret, so it is never quoted."""
        try:
            async with session.post(
                url,
                data=msgspec.json.encode(body),
                headers={"Content-Type": "application/json"} | self.settings.headers,
                timeout=aiohttp.ClientTimeout(total=to_seconds(parse_duration(self.settings.timeout))),
                allow_redirects=False,
            ) as response:
                status = response.status
        except TimeoutError:
            return f"no answer within {self.settings.timeout}", True
        except (aiohttp.ClientError, OSError, ValueError) as error:
            return f"the request failed: {_cause(error)}", True
        if HTTPStatus.OK <= status < HTTPStatus.MULTIPLE_CHOICES:
            return None, False
        transient = status >= 500 or status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
        return f"it answered with HTTP status {status}", transient


def _cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientSSLError):
        return f"TLS: {error.__cause__}"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "the host's name was not found"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return type(error).__name__
