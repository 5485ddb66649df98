"""Which streams have a Bloom filter, and which read one."""

from collections.abc import Iterable, Iterator, Mapping

from sketchd.db.catalog.bloom_filters import NO_FILTER, BloomFilters
from sketchd.db.catalog.streams import Stream
from sketchd.db.settings import StreamSettings
from sketchd.model.messages import SketchdError
from sketchd.sketches import bloom


class Wiring:
    def __init__(self, filters: BloomFilters, streams: Mapping[str, Stream], sources: set[str]) -> None:
        """`streams` is the catalog's own mapping, and `sources` are those that the config's rules read."""
        self._filters, self._streams, self.sources = filters, streams, sources

    def connect(self, stream: Stream) -> Iterable[Stream]:
        """Adds the filters that it feeds or reads. Returns the streams whose `numbers` may have changed."""
        filters, before = self._filters, list(self._filters.streams)
        if not stream.series and stream.name in before:
            filters.remove(stream.name)  # Still empty, and its size may have changed.
        self.sources.update(_sources(stream.settings))
        for name in (stream.name, *_sources(stream.settings)):
            source = self._streams.get(name)
            if not source or source.series or name in filters.streams:
                continue
            if name in self.sources or "bloom" in source.settings.also:
                filters.add(name, source.settings.bloom_capacity, source.settings.bloom_false_positives)
        return self._streams.values() if filters.streams != before else [stream]

    def restore(self, stream: Stream, has_bloom: bool) -> Iterable[Stream]:
        """Like `connect`, with just the filter that the stream had when it was stored."""
        filters, name, settings = self._filters, stream.name, stream.settings
        self.sources.update(_sources(settings))
        had_bloom = name in filters.streams
        if had_bloom and not stream.series:
            filters.remove(name)
        if has_bloom and not stream.series:
            filters.add(name, settings.bloom_capacity, settings.bloom_false_positives)
        return self._streams.values() if had_bloom or has_bloom else [stream]

    def numbers(self, stream: Stream) -> list[int]:
        """The filter that it feeds, then those of `only_in` and `not_in`."""
        number_of, settings = self._filters.number_of, stream.settings
        read = [number_of(name) if name else NO_FILTER for name in (settings.only_in, settings.not_in)]
        return [max(NO_FILTER, number_of(stream.name)), *read]

    def new_bytes(self, name: str, settings: StreamSettings) -> int:
        """What `connect` would allocate. Adding a filter copies the others."""
        streams, sources = self._streams, _sources(settings)
        new = [
            streams[one].settings for one in sources if one in streams and one not in self._filters.streams
        ]
        feeds = "bloom" in settings.also or name in self.sources or name in sources
        if feeds and not (name in streams and streams[name].series):
            new.append(settings)
        words = sum(bloom.shape_for(each.bloom_capacity, each.bloom_false_positives)[0] for each in new)
        return 8 * (words + len(self._filters.bits)) if new else 0

    def check_sources(self, name: str, settings: StreamSettings) -> None:
        for source in _sources(settings):
            if (
                source in self._streams
                and self._streams[source].series
                and source not in self._filters.streams
            ):
                raise SketchdError(
                    "conflict",
                    f"`{name}` cannot be filtered by `{source}`, which has updates but no Bloom filter; "
                    f'drop `{source}` and send it again, or give it also = ["bloom"] from the start',
                )

    def overfull(self, names: Iterable[str]) -> Iterator[str]:
        """A warning for each Bloom filter that these streams feed or read, and that is past its capacity."""
        streams = self._streams
        asked = [streams[name] for name in names if name in streams] if self._filters.streams else []
        for name in dict.fromkeys(name for one in asked for name in (one.name, *_sources(one.settings))):
            if name in streams and self._filters.keys_in(name) > streams[name].settings.bloom_capacity:
                yield f"the Bloom filter of `{name}` is over its `bloom_capacity`, so it errs more often"


def _sources(settings: StreamSettings) -> list[str]:
    return [name for name in (settings.only_in, settings.not_in) if name]
