"""What waits for one receiver. Rules take turns, so a storm delays and loses only its own notifications."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Item = TypeVar("Item")

# Finding the noisiest rule takes a look at every rule, so it loses this share of its queue at once.
_SHED_SHARE = 0.001


class Backlog(Generic[Item]):
    def __init__(self, capacity: int, dropped: Callable[[str, list[Item]], None]) -> None:
        """`dropped` is told a rule's name, and those of its items that made room."""
        self._capacity, self._dropped = capacity, dropped
        self._queues: OrderedDict[str, OrderedDict[Hashable, Item]] = OrderedDict()
        self._size = 0
        self._filled = asyncio.Event()

    def __len__(self) -> int:
        return self._size

    def put(self, rule: str, key: Hashable, item: Item) -> None:
        """It takes the place of the rule's waiting item with that key, if there is one."""
        if rule not in self._queues:
            self._queues[rule] = OrderedDict()
        self._size += key not in self._queues[rule]
        self._queues[rule][key] = item
        self._filled.set()
        if self._size > self._capacity:
            noisiest, queue = max(self._queues.items(), key=lambda entry: len(entry[1]))
            count = 1 + int(len(queue) * _SHED_SHARE)
            self._dropped(noisiest, [self._pop(noisiest) for _ in range(count)])

    async def take(self, most: int) -> list[Item]:
        """Waits for at least one. Each rule's come in the order in which they were put."""
        while not self._size:
            self._filled.clear()
            await self._filled.wait()
        items = []
        for _ in range(min(most, self._size)):
            rule = next(iter(self._queues))
            self._queues.move_to_end(rule)
            items.append(self._pop(rule))
        return items

    def _pop(self, rule: str) -> Item:
        _, item = self._queues[rule].popitem(last=False)
        if not self._queues[rule]:
            del self._queues[rule]
        self._size -= 1
        return item
