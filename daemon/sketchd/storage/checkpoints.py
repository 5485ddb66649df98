"""State from outside the database, such as alerts, stored in step with the updates that caused it."""

from collections.abc import Iterable, Mapping
from typing import Protocol

import msgspec

from sketchd.storage.codec.files import Entries, EntryChanges, apply_entries
from sketchd.storage.codec.frames import CorruptError

# A key may come from an HTTP header that is not UTF-8.
_KEY_ERRORS = "surrogatepass"


class Checkpoint(Protocol):
    """Values by key. They are stored as JSON, so their shapes are part of the format."""

    def changes(self) -> Iterable[tuple[str, object | None]]:
        """What may have changed since the last call. None removes a key."""

    def restore(self, values: Mapping[str, bytes]) -> None:
        """Called once, with the keys in the order in which they came. Raises ValueError for a bad value."""


class Checkpoints:
    """Keeps every value in its stored form, so that a snapshot has nothing to work out."""

    def __init__(self, checkpoints: Mapping[str, Checkpoint]) -> None:
        self._checkpoints = checkpoints
        self.entries: Entries = {}

    def restore(self, entries: Entries, names: Iterable[str]) -> None:
        self.entries = entries
        for name in names:
            checkpoint = self._checkpoints[name]
            try:
                values = entries.get(name, {})
                checkpoint.restore({key.decode(errors=_KEY_ERRORS): value for key, value in values.items()})
            except (ValueError, msgspec.DecodeError) as error:
                raise CorruptError(f"the stored {name} are malformed: {error}") from None

    def take_changes(self) -> EntryChanges:
        changes: EntryChanges = {}
        for name, checkpoint in self._checkpoints.items():
            kept = self.entries.get(name, {})
            for text, value in checkpoint.changes():
                key = text.encode(errors=_KEY_ERRORS)
                encoded = None if value is None else msgspec.json.encode(value)
                if encoded != kept.get(key):
                    changes.setdefault(name, {})[key] = encoded
        apply_entries(self.entries, changes)
        return changes
