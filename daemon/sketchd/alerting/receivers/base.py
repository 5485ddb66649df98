"""What every receiver shares: a backlog, posting JSON, retrying with back-off, and counting."""

import asyncio
import logging
import os
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from datetime import UTC
from email.utils import parsedate_to_datetime
from http import HTTPStatus
from typing import Generic, NamedTuple

import aiohttp
import msgspec

from sketchd.alerting.receivers.backlog import Backlog, Item
from sketchd.alerting.receivers.proxies import proxy_for
from sketchd.alerting.receivers.settings import ReceiverSettings
from sketchd.alerting.running_rule import RunningRule
from sketchd.model.durations import parse_duration, to_seconds
from sketchd.model.messages import Event, SketchdError
from sketchd.model.status import ReceiverStatus

logger = logging.getLogger(__name__)


class Delivery(NamedTuple):
    retry_delays: tuple[float, ...] = (0.5, 1, 2, 4, 8, 16, 30)
    max_queued: int = 200_000
    """Notifications that wait for one receiver."""
    resend_seconds: float = 60.0
    """How often Alertmanager is told of an alert that does not change."""
    report_seconds: float = 60.0
    """The least time between reports of a full queue."""
    longest_retry_after: float = 120.0
    """Short enough that the lease of a firing alert in Alertmanager outlasts it."""
    now: Callable[[], float] = time.time


class _Outcome(NamedTuple):
    error: str | None = None
    may_pass: bool = True
    retry_after: float = 0.0


class Receiver(ABC, Generic[Item]):
    """Each runs as a task of its own, so one that hangs delays nothing else."""

    def __init__(
        self, settings: ReceiverSettings, alerting: Callable[[], list[RunningRule]], delivery: Delivery
    ) -> None:
        self.settings = settings
        self._delivery = delivery
        self._alerting = alerting
        """The rules that have alerts now and notify this receiver."""
        self._backlog: Backlog[Item] = Backlog(delivery.max_queued, self._note_overflow)
        self._sending: list[Item] = []
        self._wake, self._overflowed = asyncio.Event(), asyncio.Event()
        self._unreported = Counter[str]()
        self.unsent_changes: dict[int, Event | None] = {}
        """For storage to take, by sequence number: events that wait, and None for those that went."""
        self._sent = self._failed = self._dropped = 0
        self._error: str | None = None
        self._quiet_until = 0.0
        """A Retry-After binds the next post, even if that is of another notification."""

    @abstractmethod
    def take(self, event: Event) -> None:
        """Note that an alert fired or resolved. Never blocks."""

    @abstractmethod
    async def run(self, session: aiohttp.ClientSession) -> None:
        """Deliver until cancelled."""

    async def serve(self) -> None:
        try:
            async with aiohttp.ClientSession() as session, asyncio.TaskGroup() as group:
                group.create_task(self._keep_reporting())
                await self.run(session)
        finally:
            self._report_overflow()
            if unsent := self.status().queued:
                logger.warning(
                    "receiver %s: stopped with %d notifications unsent", self.settings.name, unsent
                )

    def wake(self) -> None:
        self._wake.set()

    def status(self) -> ReceiverStatus:
        return ReceiverStatus(
            name=self.settings.name,
            type=self.settings.type,
            sent=self._sent,
            failed=self._failed,
            dropped=self._dropped,
            queued=len(self._backlog) + len(self._sending),
            error=self._error,
        )

    def _note_overflow(self, rule: str, items: list[Item]) -> None:
        self._dropped += len(items)
        self._unreported[rule] += len(items)
        self._overflowed.set()

    async def _keep_reporting(self) -> None:
        while await self._overflowed.wait():
            self._report_overflow()
            await asyncio.sleep(self._delivery.report_seconds)

    def _report_overflow(self) -> None:
        if self._unreported:
            losses = ", ".join(f"{count} of `{rule}`" for rule, count in self._unreported.most_common())
            logger.warning(
                "receiver %s: its queue is full, so notifications were dropped: %s",
                self.settings.name,
                losses,
            )
        self._unreported.clear()
        self._overflowed.clear()

    async def _deliver(
        self, session: aiohttp.ClientSession, url: Callable[[], str], body: Callable[[], object]
    ) -> bool:
        """Post, and retry what may pass later. Both arguments are built anew for each attempt."""
        for delay in (*self._delivery.retry_delays, None):
            if (wait := self._quiet_until - time.monotonic()) > 0:
                await asyncio.sleep(wait)
            error, may_pass, retry_after = await self._post(session, url(), body())
            self._quiet_until = time.monotonic() + min(retry_after, self._delivery.longest_retry_after)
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

    async def _post(self, session: aiohttp.ClientSession, url: str, body: object) -> _Outcome:
        """The URLs of the receiver and the proxy may be secrets, so they are never quoted."""
        try:
            proxy = proxy_for(url)
        except SketchdError as error:
            return _Outcome(error.message)
        route = " through the proxy" if proxy else ""
        try:
            async with session.post(
                url,
                data=msgspec.json.encode(body),
                headers={"Content-Type": "application/json"} | self.settings.headers,
                timeout=aiohttp.ClientTimeout(total=to_seconds(parse_duration(self.settings.timeout))),
                allow_redirects=False,
                proxy=proxy,
            ) as response:
                status, retry_after = response.status, response.headers.get("Retry-After", "")
        except TimeoutError:
            return _Outcome(f"no answer{route} within {self.settings.timeout}")
        except (aiohttp.ClientError, OSError, ValueError) as error:
            return _Outcome(f"the request{route} failed: {_cause(error)}")
        if HTTPStatus.OK <= status < HTTPStatus.MULTIPLE_CHOICES:
            return _Outcome()
        transient = status >= 500 or status in (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)
        wait = _seconds_asked(retry_after, self._delivery.now()) if transient else 0.0
        return _Outcome(f"it answered{route} with HTTP status {status}", transient, wait)


def _seconds_asked(retry_after: str, now: float) -> float:
    """Of a number of seconds or a date. One that cannot be read asks for none."""
    try:
        if retry_after[:1].isdecimal():
            return float(retry_after)
        date = parsedate_to_datetime(retry_after)
        return date.replace(tzinfo=date.tzinfo or UTC).timestamp() - now
    except (ValueError, OverflowError):
        return 0.0


def _cause(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientHttpProxyError):
        return f"the proxy answered with HTTP status {error.status}"
    if isinstance(error, aiohttp.ClientSSLError):
        return f"TLS: {error.__cause__}"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "the host's name was not found"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno)
    return type(error).__name__
