"""Standing queries, and the log of their alerts."""

from typing import cast

import msgspec

from sketchd.alerting.backtest import backtest
from sketchd.api.http.endpoints import named_body
from sketchd.api.operation import Body
from sketchd.api.operations.requests import Count, Named, Nothing, Since
from sketchd.api.services import Services
from sketchd.model.messages import Answer, Backtest, Events, Rule, RuleHistory, RuleList, Standing
from sketchd.model.times import Step, Time, seconds_of, seconds_of_step
from sketchd.model.validation import convert, keys_of
from sketchd.query.execution.ranges import times_between
from sketchd.work.pacing import paced

# So that what GET returned can be edited and put back.
_READ_ONLY = frozenset(keys_of(Standing)) - frozenset(keys_of(Rule))


class MaybeNamed(msgspec.Struct):
    name: str | None = None


class LogPlace(msgspec.Struct):
    after: Count = 0
    log: str | None = None
    limit: Count | None = None


class Trial(Rule, frozen=True, kw_only=True):
    start: Time
    end: Time
    step: Step = "1m"


def one(services: Services, named: Named) -> Standing:
    return services.rules.find(named.name).describe()


def list_all(services: Services, _: Nothing) -> RuleList:
    return RuleList([rule.describe() for _, rule in paced(sorted(services.rules.running.items()))])


def one_or_all(services: Services, wanted: MaybeNamed) -> Standing | RuleList:
    return list_all(services, Nothing()) if wanted.name is None else one(services, Named(wanted.name))


def register(services: Services, name: str, fields: Body) -> Standing:
    given = {key: value for key, value in fields.items() if key not in _READ_ONLY}
    return services.rules.register(name, convert(given, Rule, "bad_rule"))


def unregister(services: Services, rule: Named) -> Named:
    services.rules.unregister(rule.name)
    return rule


def test(services: Services, trial: Trial) -> Backtest:
    times = seconds_of(trial.start, "start"), seconds_of(trial.end, "end"), seconds_of_step(trial.step)
    return backtest(services.queries, trial, times_between(*times))


def history(services: Services, since: Since) -> RuleHistory:
    encoded = services.rules.find(since.name).history.after(since.after)
    return RuleHistory(cast(list[Answer], encoded))  # On the wire they are the same.


def events(services: Services, place: LogPlace) -> Events:
    log = services.rules.log
    after = log.resume_point(place.after, place.log)
    if place.limit is not None:
        after = max(after, log.last - place.limit)
    return Events(events=log.after(after), log=log.name, last=log.last, missed=max(0, log.forgotten - after))


REGISTER = named_body(Rule, register)
