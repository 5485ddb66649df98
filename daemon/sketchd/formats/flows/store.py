"""What is remembered about exporters, within bounds: anyone who can reach the port can add to it."""

from collections import OrderedDict
from collections.abc import Hashable, Iterator
from typing import Generic, NamedTuple, TypeVar

Key = TypeVar("Key", bound=Hashable)
Value = TypeVar("Value")


class Quota(NamedTuple):
    each: int
    """The most that one exporter's entries may cost."""
    total: int


class BoundedStore(Generic[Key, Value]):
    """Entries by exporter and key. Past a bound, those put or used longest ago give way."""

    def __init__(self, bounds: Quota) -> None:
        self._bounds = bounds
        self._entries: dict[str, OrderedDict[Key, Value]] = {}
        self._costs: OrderedDict[tuple[str, Key], int] = OrderedDict()
        self._spent: dict[str, int] = {}
        self.cost = 0

    def put(self, exporter: str, key: Key, value: Value, cost: int = 1) -> list[tuple[str, Value]]:
        """Returns the entries that had to go."""
        if (exporter, key) in self._costs:
            self.pop(exporter, key)
        entries = self._entries.setdefault(exporter, OrderedDict())
        entries[key] = value
        self._costs[exporter, key] = cost
        self._spent[exporter] = self._spent.get(exporter, 0) + cost
        self.cost += cost
        evicted = []
        while self._spent.get(exporter, 0) > self._bounds.each:
            evicted.append((exporter, self.pop(exporter, next(iter(entries)))))
        while self.cost > self._bounds.total:
            owner, oldest = next(iter(self._costs))
            evicted.append((owner, self.pop(owner, oldest)))
        return evicted

    def use(self, exporter: str, key: Key) -> Value | None:
        if (exporter, key) not in self._costs:
            return None
        self._costs.move_to_end((exporter, key))
        self._entries[exporter].move_to_end(key)
        return self._entries[exporter][key]

    def pop(self, exporter: str, key: Key) -> Value:
        cost = self._costs.pop((exporter, key))
        self.cost -= cost
        self._spent[exporter] -= cost
        value = self._entries[exporter].pop(key)
        if not self._entries[exporter]:
            del self._entries[exporter], self._spent[exporter]
        return value

    def of(self, exporter: str) -> list[tuple[Key, Value]]:
        """One exporter's entries, the oldest first."""
        return list(self._entries.get(exporter, {}).items())

    def __iter__(self) -> Iterator[tuple[str, Key, Value]]:
        """All entries, the oldest first."""
        return ((exporter, key, self._entries[exporter][key]) for exporter, key in self._costs)
