"""Silences. They change no alert's state, and only keep receivers from being told that it fires."""

from collections.abc import Callable, Mapping
from fnmatch import fnmatchcase

from msgspec.structs import asdict, replace

from sketchd.alerting.rules import check_name
from sketchd.model.changed_keys import ChangedKeys
from sketchd.model.durations import parse_duration, to_seconds
from sketchd.model.messages import Silence, SilenceOptions, SketchdError
from sketchd.model.validation import nearest


class Silences:
    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self.by_name: dict[str, Silence] = {}
        self.changed = ChangedKeys()
        self._has_changed = True

    def put(self, name: str, options: SilenceOptions) -> Silence:
        """It runs from now, in place of any that has this name."""
        check_name(name, "a silence", "bad_silence")
        try:
            length = to_seconds(parse_duration(options.for_))
        except ValueError as error:
            raise SketchdError("bad_silence", f"`for`: {error}") from None
        if not length:
            raise SketchdError("bad_silence", "`for` must be longer than 0s")
        now, fields = self._now(), asdict(options)
        fields.update(name=name, since=now, until=now + length)
        silence = self.by_name[name] = Silence(**fields)
        self._note(name)
        return silence

    def remove(self, name: str) -> None:
        if not self.by_name.pop(name, None):
            hint = nearest(name, list(self.by_name)) or "it may have ended"
            raise SketchdError("unknown_silence", f"there is no silence `{name}`; {hint}")
        self._note(name)

    def move(self, seconds: float) -> None:
        """With a jump of the clock, so that each lasts as long as was asked."""
        for name, one in self.by_name.items():
            self.by_name[name] = replace(one, since=one.since + seconds, until=one.until + seconds)
            self._note(name)

    def current(self) -> list[Silence]:
        now = self._now()
        return [silence for silence in self.by_name.values() if now < silence.until]

    def covers(self, rule: str, labels: Mapping[str, str]) -> bool:
        return bool(self.by_name) and any(
            fnmatchcase(rule, one.rule)
            and all(labels.get(name, "") == value for name, value in one.labels.items())
            for one in self.current()
        )

    def review(self) -> bool:
        """Removes those that have ended. Returns whether any has changed since the last call."""
        for name in self.by_name.keys() - {silence.name for silence in self.current()}:
            self.remove(name)
        has_changed, self._has_changed = self._has_changed, False
        return has_changed

    def _note(self, name: str) -> None:
        self.changed.add(name)
        self._has_changed = True
