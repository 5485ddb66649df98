"""Which entries of some state have changed since its checkpoint last looked."""


class ChangedKeys:
    """It notes nothing before the first `take`, so it stays empty in a daemon that stores nothing."""

    def __init__(self) -> None:
        self._keys: dict[str, None] | None = None

    def add(self, key: str) -> None:
        if self._keys is not None:
            self._keys[key] = None

    def take(self) -> list[str]:
        keys, self._keys = list(self._keys or ()), {}
        return keys
