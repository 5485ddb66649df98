"""History's index as entries of the journal's commits, which is what makes a file count or cease to."""

from collections.abc import Iterator, Mapping

import msgspec

from sketchd.db.history.history import History
from sketchd.db.history.index import File, Former, Index
from sketchd.storage.codec.files import Entries
from sketchd.storage.codec.frames import CorruptError

HISTORY = "history"


def files_in(entries: Entries) -> list[File]:
    """Before the checkpoint is restored."""
    stored = entries.get(HISTORY, {})
    try:
        return [msgspec.json.decode(stored[key], type=File) for key in stored if key.startswith(b"file/")]
    except (ValueError, msgspec.DecodeError) as error:
        raise CorruptError(f"the index of the history is malformed: {error}") from None


class IndexCheckpoint:
    """`file/NAME`, `former/STREAM`, and the rest under `index`."""

    def __init__(self, history: History) -> None:
        self._history, self._stored = history, Index()

    def changes(self) -> Iterator[tuple[str, object | None]]:
        history = self._history
        for stream in history.changed_former.take():
            yield f"former/{stream}", history.former.get(stream)
        if history.index is not self._stored:
            before, self._stored = set(self._stored.files), history.index
            yield "index", msgspec.structs.replace(history.index, files=())
            yield from ((f"file/{file.name}", None) for file in before.difference(history.index.files))
            yield from ((f"file/{file.name}", file) for file in history.index.files if file not in before)

    def restore(self, values: Mapping[str, bytes]) -> None:
        history, decode = self._history, msgspec.json.decode
        files = tuple(decode(value, type=File) for key, value in values.items() if key.startswith("file/"))
        index = decode(values.get("index", b"{}"), type=Index)
        history.index = self._stored = msgspec.structs.replace(index, files=files)
        history.former = {
            key.removeprefix("former/"): decode(value, type=Former)
            for key, value in values.items()
            if key.startswith("former/")
        }
        history.changed_former.take()
        history.renumber(max(history.number, index.sealed + 1))
        history.discard_sealed(index.sealed)
