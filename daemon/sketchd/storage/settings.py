"""The `[storage]` table of a config file. Loads no numba."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec
import platformdirs
from msgspec import Meta

from sketchd.model.durations import parse_duration, to_seconds
from sketchd.model.limits import parse_size


class StorageSettings(msgspec.Struct, frozen=True, kw_only=True):
    persist: bool = True
    data_dir: Annotated[str, Meta(min_length=1)] | None = None
    fsync: Literal["always", "everysec"] = "always"
    snapshot_after_bytes: Annotated[int, Meta(ge=1024, le=1 << 50)] = 1 << 26
    max_replay_time: str = "2m"
    max_history: int | str | None = None

    def __post_init__(self) -> None:
        parse_size(self.max_history, "max_history")
        if not self.replay_seconds:
            raise ValueError("`max_replay_time` must be longer than 0s")

    @property
    def replay_seconds(self) -> float:
        try:
            return to_seconds(parse_duration(self.max_replay_time))
        except ValueError as error:
            raise ValueError(f"`max_replay_time`: {error}") from None

    @property
    def history_bytes(self) -> int | None:
        return parse_size(self.max_history, "max_history")

    def directory(self, clock: str) -> Path | None:
        """Where to store, if anywhere. A replay must not find an earlier one in the default place."""
        if not self.persist or (self.data_dir is None and clock == "event"):
            return None
        return Path(self.data_dir or platformdirs.user_data_dir("sketchd")).expanduser().absolute()
