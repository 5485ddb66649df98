"""Silences."""

from sketchd.api.http.endpoints import named_body
from sketchd.api.operation import Body
from sketchd.api.operations.requests import Named, Nothing
from sketchd.api.services import Services
from sketchd.model.messages import Silence, SilenceList, SilenceOptions
from sketchd.model.validation import convert, keys_of

# So that what GET returned can be edited and put back.
_READ_ONLY = frozenset(keys_of(Silence)) - frozenset(keys_of(SilenceOptions))


class NamedSilence(SilenceOptions, frozen=True, kw_only=True):
    name: str


def list_all(services: Services, _: Nothing) -> SilenceList:
    return SilenceList(sorted(services.rules.silences.current(), key=lambda silence: silence.name))


def put(services: Services, silence: NamedSilence) -> Silence:
    return services.rules.silence(silence.name, silence)


def _put_body(services: Services, name: str, fields: Body) -> Silence:
    given = {key: value for key, value in fields.items() if key not in _READ_ONLY}
    return services.rules.silence(name, convert(given, SilenceOptions, "bad_silence"))


def remove(services: Services, silence: Named) -> Named:
    services.rules.silences.remove(silence.name)
    return silence


PUT = named_body(SilenceOptions, _put_body)
