"""History's index as entries of the journal's commits, which is what makes a file count or cease to."""

from collections.abc import Iterable, Iterator, Mapping

import msgspec

from sketchd.db.history.history import History
from sketchd.db.history.index import FOREVER, File, Former, Index
from sketchd.db.settings import StreamSettings
from sketchd.storage.codec.files import Entries
from sketchd.storage.codec.frames import CorruptError
from sketchd.storage.codec.schema import END_OF_TIME

HISTORY = "history"


def files_in(entries: Entries) -> list[File]:
    """Before the checkpoint is restored."""
    stored = entries.get(HISTORY, {})
    try:
        return [_load_file(stored[key]) for key in stored if key.startswith(b"file/")]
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
        history = self._history
        files = tuple(_load_file(value) for key, value in values.items() if key.startswith("file/"))
        index = _load_index(values.get("index", b"{}"))
        history.index = self._stored = msgspec.structs.replace(index, files=files)
        history.former = {
            key.removeprefix("former/"): _load_former(value)
            for key, value in values.items()
            if key.startswith("former/")
        }
        history.changed_former.take()
        history.renumber(max(history.number, index.sealed + 1))
        history.discard_sealed(index.sealed)


def _load_file(value: bytes) -> File:
    file = msgspec.json.decode(value, type=File)
    _check_times([file.first, file.last, file.late_to])
    _check_numbers([file.number, file.expires, file.entries, file.bytes, *file.largest.values()])
    if file.first > file.last or file.bytes <= 0 or not file.largest:
        raise ValueError(f"{file.name} is said to hold nothing")
    return file


def _load_index(value: bytes) -> Index:
    index = msgspec.json.decode(value, type=Index)
    _check_times(time for hole in index.holes for time in (hole.start, hole.end))
    _check_times([*index.coarse_until.values(), *index.followed_until.values()])
    _check_numbers(number for one in index.erasures for number in (one.number, one.before))
    if not -1 <= index.sealed < FOREVER // 2:
        raise ValueError("the number of a batch is out of range")
    return index


def _load_former(value: bytes) -> Former:
    former = msgspec.json.decode(value, type=Former)
    msgspec.convert(former.settings, StreamSettings)
    return former


def _check_times(times: Iterable[int]) -> None:
    """Each must have a date. One before 1970 is the start of a long history on a young event clock."""
    if not all(-FOREVER <= time <= 2 * END_OF_TIME for time in times):
        raise ValueError("a time is out of range")


def _check_numbers(numbers: Iterable[int]) -> None:
    if not all(abs(number) <= FOREVER for number in numbers):
        raise ValueError("a number is out of range")
