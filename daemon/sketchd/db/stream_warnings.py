"""Warnings about a stream's input, which answers over it carry for a while."""

from collections.abc import Iterable, Iterator


class StreamWarnings:
    def __init__(self) -> None:
        self._until: dict[str | None, dict[str, int]] = {}

    def add(self, stream: str | None, text: str, until: int) -> None:
        """With no stream, it is for all of them."""
        self._until.setdefault(stream, {})[text] = until

    def about(self, streams: Iterable[str], now: int) -> list[str]:
        found = (self._until.get(stream, {}) for stream in (None, *streams))
        return [text for texts in found for text, until in texts.items() if until >= now]

    def lasting_past(self, time: int) -> Iterator[tuple[str | None, str, int]]:
        for stream, texts in self._until.items():
            yield from ((stream, text, until) for text, until in texts.items() if until > time)

    def move_back(self, by: int) -> None:
        for texts in self._until.values():
            texts.update({text: until - by for text, until in texts.items()})

    def forget(self, stream: str) -> None:
        self._until.pop(stream, None)

    def expire(self, now: int) -> None:
        live = {
            stream: {text: until for text, until in texts.items() if until >= now}
            for stream, texts in self._until.items()
        }
        self._until = {stream: texts for stream, texts in live.items() if texts}
