"""The daemon's health, as clients get it. Each struct encodes to its JSON shape."""

from typing import Literal

import msgspec

from sketchd.model.messages import Reject


class UpdateCounts(msgspec.Struct, frozen=True, kw_only=True):
    accepted: int
    rejected: int
    dropped: int
    """Datagrams, not updates: nobody knows how many each held."""


class RecentReject(Reject, frozen=True, kw_only=True):
    time: float
    source: str
    """The listener, and then the sender if it is known."""


class Memory(msgspec.Struct, frozen=True, kw_only=True):
    """In bytes."""

    resident: int
    sketches: int
    limit: int | None = None
    refusing_series: bool = False
    refusing_updates: bool = False
    reduced: dict[str, int] = {}
    """By stream, how many of its series keep a smaller k to save memory."""


class LimitStatus(msgspec.Struct, frozen=True, kw_only=True):
    limit: int | float
    """In bytes, seconds or things."""
    refused: int
    """How often it turned something away."""


class TickCounts(msgspec.Struct, frozen=True, kw_only=True):
    run: int
    late: int
    skipped: int


class RuleCounts(msgspec.Struct, frozen=True, kw_only=True):
    rules: int
    unhealthy: int
    pending: int
    firing: int


class ReceiverStatus(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    type: str
    sent: int
    failed: int
    """Attempts that failed, retries included."""
    dropped: int
    """Notifications that were given up."""
    queued: int
    error: str | None
    """Why the latest attempt failed. None if it succeeded."""


class HistoryStatus(msgspec.Struct, frozen=True, kw_only=True):
    bytes: int
    limit: int
    files: int
    oldest: float | None
    """The time of the earliest update in a file."""
    days_that_fit: float | None
    """In the limit, with steps of an hour, at the recent rate. None until that is known."""
    warnings: list[str]


class StorageStatus(msgspec.Struct, frozen=True, kw_only=True):
    data_dir: str
    fsync: str
    journal_bytes: int
    """Since the latest snapshot."""
    snapshot_bytes: int
    snapshots: int
    """How many were written since the start."""
    error: str | None
    """Why nothing is being stored or acknowledged."""
    warnings: list[str]
    """What recovery repaired, settings that could not be applied, and a snapshot that failed."""
    history: HistoryStatus | None = None


class SiteStatus(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    source: Literal["broker", "import"]
    lag: float | None
    """The age in seconds of its latest version that is here in full. None before the first."""
    late: bool = False
    error: str | None = None
    """Why it is refused, in whole or in part."""
    series: int = 0
    updates: int = 0


class BrokerStatus(msgspec.Struct, frozen=True, kw_only=True):
    servers: list[str]
    connected: bool
    error: str | None
    published: float | None
    """When this site began its latest round that the broker stored."""
    sent_bytes: int
    received_bytes: int


class ClusterStatus(msgspec.Struct, frozen=True, kw_only=True):
    site: str | None
    hub: bool
    broker: BrokerStatus | None
    sites: list[SiteStatus]
    """The other sites that this daemon holds."""


class SourceStatus(msgspec.Struct, frozen=True, kw_only=True):
    name: str
    state: Literal["copying", "following", "failed"]
    lag: float | None
    """The age in seconds of the latest moment whose commits are all in. 0 if idle, and None until known."""
    error: str | None
    """With the remedy."""


class Vital(msgspec.Struct, frozen=True, kw_only=True):
    """Of the `step` seconds before `time`. It is stored, so its field names never change."""

    time: float
    step: int
    rate: float
    resident: int
    """At its highest."""


class VitalList(msgspec.Struct, frozen=True):
    points: list[Vital]


class Status(msgspec.Struct, frozen=True, kw_only=True):
    version: str
    clock: Literal["wall", "event"]
    time: float
    """Now, on the daemon's clock."""
    started: float
    """On the wall clock."""
    timezone: str = "UTC"
    clock_error: str | None = None
    """A jump of the system's clock, while it lasts and for an hour after it was adopted."""
    updates: UpdateCounts
    rate: float
    """Updates accepted a second, over the last few seconds."""
    rate_by_stream: dict[str, float]
    """The same for each of the busiest streams."""
    rejected_by_reason: dict[str, int]
    skipped_by_reason: dict[str, int] = {}
    """Flow records and packets that are not bad and gave no update, such as ARP."""
    dropped_by_reason: dict[str, int]
    dropped_unit: str = "datagrams"
    """What `dropped_by_reason` and `updates.dropped` count."""
    recent_rejects: list[RecentReject]
    """Oldest first."""
    streams: int
    series: int
    memory: Memory
    standing: RuleCounts
    last_event: int
    ticks: TickCounts
    receivers: list[ReceiverStatus]
    listeners: dict[str, list[str]]
    """The bound addresses, by the name of their flag. One that is off is absent."""
    connections: int
    """Open WebSockets."""
    subscriptions: int
    reload_error: str | None
    """Why the latest reload left the old rules running."""
    storage: StorageStatus | None = None
    """None where nothing is stored."""
    cluster: ClusterStatus | None = None
    """None with neither a broker nor an import."""
    sources: list[SourceStatus] = []
    limits: dict[str, LimitStatus] = {}
    """By their keys in the config file."""
    denied: dict[str, int] = {}
    """Requests, connections and datagrams that were not let in, by reason."""
