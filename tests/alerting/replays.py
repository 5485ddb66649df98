"""A daemon's parts on the event clock, in this process and without sockets."""

from sketchd.api import operations
from sketchd.api.service import Service
from sketchd.app.config import load_config

START = 1_700_000_040  # A whole minute.


class Replay:
    def __init__(self, config=None, seed=None):
        self.service = Service(load_config(config, {"clock": "event", "seed": seed}, {}))
        self.engine = self.service.engine
        self.registry = self.service.registry

    def register(self, name, q, **options):
        fields = {option.removesuffix("_"): value for option, value in options.items()}
        return operations.register(self.service, name, fields | {"q": q})

    def feed(self, chunk):
        receipt = self.service.pipeline.submit(self.service.lines.feed(chunk), "test")
        assert not receipt.rejected, receipt.errors

    def at(self, second, lines=("clock tick",)):
        """Send lines stamped this long after START. By default only time moves."""
        self.feed("".join(f"{line} t={START + second}\n" for line in lines).encode())

    def rule(self, name):
        return self.registry.find(name).describe()

    def events(self, name=None):
        return [event for event in self.registry.log.after(0) if name in (None, event.name)]

    def story(self, name=None):
        return [(event.time - START, event.state) for event in self.events(name)]


def keys(stream, numbers, rest=""):
    return [f"{stream} k{number} {rest}" for number in numbers]
