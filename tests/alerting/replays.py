"""A daemon's parts on the event clock, in this process and without sockets."""

from sketchd.api.operations import rules
from sketchd.app.config import load_config
from sketchd.app.daemon import Daemon, Overrides
from tests.engines import OpenEngine

START = 1_700_000_040  # A whole minute.


class Replay:
    def __init__(self, config=None, seed=None, **overrides):
        self.daemon = Daemon(
            load_config(config, {"clock": "event", "seed": seed}, {}), None, Overrides(**overrides)
        )
        self.services = self.daemon.services
        self.engine = OpenEngine(self.services.database, self.services.queries)
        self.rules = self.services.rules

    def register(self, name, q, **options):
        fields = {option.removesuffix("_"): value for option, value in options.items()}
        return rules.register(self.services, name, fields | {"q": q})

    def feed(self, chunk):
        receipt = self.daemon.pipeline.apply(self.services.lines.feed(chunk), "test")
        assert not receipt.rejected, receipt.errors

    def at(self, second, lines=("clock tick",)):
        """Send lines stamped this long after START. By default only time moves."""
        self.feed("".join(f"{line} t={START + second}\n" for line in lines).encode())

    def rule(self, name):
        return self.rules.find(name).describe()

    def events(self, name=None):
        return [event for event in self.rules.log.after(0) if name in (None, event.name)]

    def story(self, name=None):
        return [(event.time - START, event.state) for event in self.events(name)]


def keys(stream, numbers, rest=""):
    return [f"{stream} k{number} {rest}" for number in numbers]
