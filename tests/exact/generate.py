"""Seeded streams, and seeded queries about them."""

import random
from collections import Counter
from dataclasses import replace
from datetime import UTC, datetime

from tests.exact.engine import ExactEngine
from tests.exact.functions import COMPARATORS
from tests.exact.language import (
    Calendar,
    Having,
    Key,
    Last,
    Operation,
    Selector,
    SetOperation,
    Sliding,
    Update,
    call,
)

SECOND, DAY = 1000, 86_400_000
STREAMS = "abc"
ZONES = ("UTC", "Europe/Amsterdam", "America/Santiago", "Australia/Lord_Howe", "Asia/Kathmandu")

_LABELS = [(), *((("app", app), ("dc", dc)) for app, dc in [("web", "ams"), ("db", "ams"), ("web", "fra")])]
_MATCHERS = [
    ("dc", "=", "ams"),
    ("dc", "!=", "fra"),
    ("app", "=~", "w.*"),
    ("app", "!~", "db|"),
    ("dc", "=", ""),
]
_FIELD_MATCHERS = [
    ("proto", "=", "tcp"),
    ("proto", "=", "udp"),
    ("proto", "!=", "tcp"),
    ("proto", "=", ""),
    ("proto", "!=", ""),
    ("proto", "=~", ".*p"),
    ("port", "=", "0"),
    ("port", "=~", "[1-3]|"),
    ("port", "!~", "1.*"),
    ("key", "=~", ".*[0-6]"),
]
_SET_OPERATORS = ("&", "|", "-", "&", "|", "-", "except all", "intersect", "union", "except")
_MOST_UNCERTAIN_TUPLES = 3  # Of one key in one stream. The exact engine visits every world of a key.


class Scenario:
    """Three numeric streams. Each seed picks its own mix of labels, deletions, probabilities and times."""

    fields = ()
    """Pairs of a stream and the names that it declares."""

    def __init__(self, seed, updates, keys):
        self.random = rng = random.Random(seed)
        self.timezone = rng.choice(ZONES)
        self.span = rng.choice([20 * SECOND, 3000 * SECOND, 45 * DAY])
        self.horizon = self.span * 9 // 10 if self.span < DAY else 70 * DAY
        # Times and windows share a coarse grid, so that updates often lie exactly on an edge.
        self.grid = self.span // rng.choice([400, 20_000])
        # Bursts crowd the updates into a few panes, which the windows then cut.
        self.bursts = [rng.random() for _ in range(rng.choice([2, 3, 50]))]
        # Clocks change in three of the zones in the days before.
        self.now = int(datetime(2026, 4, 6, tzinfo=UTC).timestamp()) * SECOND + rng.choice([0, 41_234_567])
        self.keys = [self._number() for _ in range(keys)]
        self.skewed = rng.random() < 0.5
        uncertain = rng.choice(["", "", "a", "ab"])
        streams = [
            self._stream(name, rng.randint(updates // 3, updates), name in uncertain) for name in STREAMS
        ]
        self.updates = [update for stream in streams for update in stream]

    def _number(self):
        rng = self.random
        return rng.choice(
            [str(rng.randint(-20, 5000)), f"{rng.lognormvariate(3, 2):.3f}", repr(rng.gauss(0, 50))]
        )

    def _key(self):
        return self.keys[int(len(self.keys) * self.random.random() ** (4 if self.skewed else 1))]

    def moment(self):
        age = 0.97 * self.random.choice(self.bursts) + 0.03 * self.random.random()
        return self.now - (self.random.random() > 0.02) * round(age * self.span / self.grid) * self.grid

    def _stream(self, name, size, uncertain):
        rng = self.random
        labels, deleting = rng.sample(_LABELS, rng.choice([1, 1, 1, 2, 4])), rng.choice([0, 0, 0.2, 0.45])
        overdrawing, late = rng.random() < 0.5, rng.choice([0, 0.1, 1])
        updates, standing, tuples = [], [], Counter()
        for t in sorted(self.moment() for _ in range(size)):
            t = self.moment() if rng.random() < late else t
            if standing and rng.random() < deleting:
                old = standing.pop(rng.randrange(len(standing)))
                # A retraction in another window than its tuple has no meaning, so most share its time.
                updates.append(
                    replace(old, delta=-old.delta, t=old.t if old.p < 1 and rng.random() < 0.98 else t)
                )
                continue
            group = rng.choice([None, "g0", "g0", "g1", f"g{rng.randrange(12)}"])
            update = Update(name, self._key(), t, rng.choice([1, 1, 1, 2, 7]), 1.0, group, rng.choice(labels))
            update = self._with_fields(update, len(updates) / size)
            if deleting and overdrawing and rng.random() < 0.2:
                update = replace(update, delta=-update.delta)
            elif uncertain and tuples[update.key] < _MOST_UNCERTAIN_TUPLES and rng.random() < 0.8:
                update = replace(update, delta=rng.choice([1, 1, 2]), p=rng.choice([0.5, 0.9, 0.03, 0.31]))
                tuples[update.key] += update.delta
            updates.append(update)
            standing.append(update)
        return updates

    def _with_fields(self, update, progress):
        return update

    @property
    def field_names(self):
        return {name for _, names in self.fields for name in names}

    def exact_engine(self):
        return ExactEngine(self.updates, self.timezone, self.fields)

    def rules(self, settings):
        """The `[[streams]]` of a config file."""
        return [*(settings | {"match": name, "fields": list(names)} for name, names in self.fields), settings]

    def window(self):
        rng = self.random
        kind = rng.random()
        if kind < 0.3:
            return None
        if kind < 0.4:
            return Last(rng.choice([1, 3, 20, 1000]))
        if kind < 0.7 and self.span > DAY:
            period = rng.choice(
                ["day", "week", "month", datetime.fromtimestamp(self.moment() / SECOND, UTC).date()]
            )
            return Calendar(period, rng.randint(0, {"day": 9, "week": 4, "month": 1}.get(period, 0)))
        offset, reach = sorted(min(self.now - self.moment(), self.horizon) for _ in range(2))
        offset *= offset < reach and rng.random() < 0.5
        return Sliding(max(reach - offset, 1), offset)

    def selector(self):
        rng = self.random
        return Selector(
            rng.choice(STREAMS), self.window(), tuple(rng.sample(_MATCHERS, rng.choice([0] * 7 + [1, 1, 2])))
        )

    def set(self, depth=2):
        rng = self.random
        kind = rng.random()
        if not depth or kind < 0.45:
            return self.selector()
        if kind < 0.55:
            return Having(self.set(depth - 1), rng.choice(list(COMPARATORS)), rng.randint(0, 4))
        return SetOperation(self.set(depth - 1), rng.choice(_SET_OPERATORS), self.set(depth - 1))

    def union(self):
        return (
            self.selector()
            if self.random.random() < 0.7
            else SetOperation(self.selector(), "|", self.selector())
        )

    def two_streams(self, *between):
        """Without windows, so that their levels can be subtracted."""
        left, right = (replace(self.selector(), window=None) for _ in range(2))
        return left, *between, right

    def figure(self):
        """A function with one number for each row."""
        rng = self.random
        additive = [
            lambda: call("distinct", self.set(3)),
            lambda: call("count", self.set()),
            lambda: call("selfjoin", self.set(1)),
            lambda: call("join", self.set(1), self.set(1)),
            lambda: call("frequency", self.set(1), Key(self._key())),
        ]
        others = [
            lambda: call("jaccard", self.set(1), self.set(1)),
            lambda: call("differing", self.set(1), self.set(1)),
            lambda: call("differing", *self.two_streams()),
            lambda: call(rng.choice(["distinct", "count"]), SetOperation(*self.two_streams("except all"))),
            lambda: call("moment", rng.randint(0, 4), self.set(1)),
            lambda: call("contains", self.set(), Key(self._key())),
            lambda: call(rng.choice(["sum", "avg", "stdvar"]), self.union()),
            lambda: call(rng.choice(["min", "max"]), self.union()),
            lambda: call("quantile", rng.choice([0, 0.07, 0.5, 0.99, 1]), self.union()),
            lambda: call("variance", rng.choice(additive)()),
            lambda: call("variance", rng.choice(additive)()),
            lambda: call("central", rng.randint(1, 6), call("count", self.union())),
            lambda: call("central", rng.randint(1, 3), call("distinct", self.set())),
        ]
        return rng.choice(additive + others)()

    def listing(self):
        rng = self.random
        limit = rng.choice([1, 5, 1000])
        return rng.choice(
            [
                call("topk", limit, self.set(1)),
                call("topk", limit, self.set(1), "variance"),
                call("changes", limit, self.set(1), self.set(1)),
                call("changes", limit, *self.two_streams()),
                call("sample", limit, self.set()),
                call("spreaders", limit, self.union()),
            ]
        )

    def query(self):
        rng = self.random
        by, kind = rng.choice([(), (), (), ("dc",), ("app", "dc")]), rng.random()
        if kind < 0.8:
            return replace(self.listing() if kind < 0.2 else self.figure(), by=by)

        def operand():
            return replace(
                call(rng.choice(["distinct", "count", "avg"]), self.selector()), by=rng.choice([(), by])
            )

        def comparison():
            # No count of these streams ends in these digits, so rounding cannot tip the outcome.
            return Operation(operand(), rng.choice(list(COMPARATORS)), rng.randint(0, 40) + 0.123456)

        if kind < 0.84:
            whole = self.set(1)
            part = SetOperation(whole, rng.choice(["&", "-"]), self.selector())
            return Operation(call("distinct", part, by=by), "/", call("distinct", whole, by=by))
        if kind < 0.92:
            return Operation(Operation(operand(), rng.choice("+-*/"), operand()), rng.choice("+*"), operand())
        return (
            comparison() if kind < 0.95 else Operation(comparison(), rng.choice(["and", "or"]), comparison())
        )


class FieldScenario(Scenario):
    """Two of the streams have fields. `dc` is one of them, and a label of some series too."""

    fields = (("a", ("proto", "port", "dc")), ("b", ("dc", "proto")))

    def __init__(self, seed, updates, keys):
        rng = random.Random(-1 - seed)
        self.ports, self.share_before_fields = rng.choice([2, 4, 30]), rng.choice([0, 0, 0, 0.4])
        super().__init__(seed, updates, keys)

    def _with_fields(self, update, progress):
        rng = self.random
        values = {
            "proto": rng.choice(["tcp", "tcp", "tcp", "udp", "udp", "gre", ""]),
            "port": str(int(self.ports * rng.random() ** 2)),
            "dc": rng.choice(["ams", "fra", "lon"]),
        }
        names = dict(self.fields).get(update.stream, ()) * (progress >= self.share_before_fields)
        given = [(name, values[name]) for name in rng.sample(names, len(names)) if rng.random() < 0.9]
        return replace(update, fields=tuple(given))

    def selector(self):
        rng = self.random
        matchers = rng.sample(_FIELD_MATCHERS + _MATCHERS, rng.choice([0, 1, 1, 1, 2]))
        stream = rng.choice("aaabbc")
        return Selector(stream, self.window(), tuple(matchers[: 2 if stream != "c" else rng.random() < 0.2]))

    def query(self):
        rng = self.random
        by = rng.choice(
            [(), (), (), (), ("proto",), ("port",), ("dc",), ("app",), ("proto", "app"), ("dc", "proto")]
        )
        limit = rng.choice([1, 5, 1000])

        def operand():
            keys = self.set(1) if rng.random() < 0.3 else self.selector()
            return call(rng.choice(["distinct", "count"]), keys, by=rng.choice([(), by[:1], by, by]))

        def share():
            whole = self.set(1)
            part = SetOperation(whole, rng.choice(["&", "-"]), self.selector())
            return Operation(call("distinct", part, by=by), "/", call("distinct", whole, by=by))

        return rng.choice(
            [
                lambda: call("distinct", self.selector(), by=by),
                lambda: call("count", self.selector(), by=by),
                lambda: call("distinct", self.set(), by=by),
                lambda: call("count", self.set(), by=by),
                lambda: call("jaccard", self.set(1), self.set(1), by=by),
                lambda: call("topk", limit, self.set(1), by=by),
                lambda: call("sample", limit, self.set(1), by=by),
                lambda: Operation(operand(), rng.choice("+-*/"), operand()),
                lambda: rng.choice(
                    [share(), Operation(operand(), rng.choice("<>"), rng.randint(0, 40) + 0.123456)]
                ),
            ]
        )()
