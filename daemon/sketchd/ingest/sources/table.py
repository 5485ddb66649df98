"""Every source."""

from sketchd.ingest.sources import flows, lines, statsd
from sketchd.ingest.sources.postgres.source import PostgresSource
from sketchd.ingest.sources.source import Source

SOURCES: tuple[type[Source], ...] = (
    lines.LineSource,
    statsd.StatsdSource,
    flows.FlowSource,
    PostgresSource,
)
