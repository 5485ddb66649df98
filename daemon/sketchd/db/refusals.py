"""The labels of series that a stream had no room for, so that the label at fault can be found."""

import bisect
from dataclasses import dataclass, field

from sketchd.model.batch import Labels
from sketchd.native.hashing import HASH_RANGE, hash_key

EXAMPLES = 5
MOST_NAMES = 32
_MOST_HASHES = 1024


@dataclass
class RefusedValues:
    """Of one label: every hash below a threshold, in order."""

    hashes: list[int] = field(default_factory=list)
    threshold: int = HASH_RANGE
    examples: list[str] = field(default_factory=list)

    def add(self, value: str) -> None:
        if (number := hash_of(value)) < self.threshold:
            at = bisect.bisect_left(self.hashes, number)
            if self.hashes[at : at + 1] != [number]:
                self.hashes.insert(at, number)
                self.examples = [*self.examples, value][:EXAMPLES]
                if len(self.hashes) > _MOST_HASHES:
                    self.threshold = self.hashes.pop()


class RefusedLabels:
    def __init__(self) -> None:
        self.by_name: dict[str, RefusedValues] = {}
        self.has_every_name = True

    def add(self, labels: Labels) -> None:
        for name, value in labels:
            if name not in self.by_name and len(self.by_name) < MOST_NAMES:
                self.by_name[name] = RefusedValues()
            if name in self.by_name:
                self.by_name[name].add(value)
            else:
                self.has_every_name = False


def hash_of(value: str) -> int:
    return hash_key(value.encode(errors="surrogatepass"), 0)
