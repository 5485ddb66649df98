"""What a stream keeps, and how rules in a config file choose it. Loads no numba."""

from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Annotated, Any, Literal, get_args

import msgspec
from msgspec import Meta

from sketchd.model.durations import SECOND, parse_duration
from sketchd.model.fields import check_field_names
from sketchd.model.messages import SketchdError
from sketchd.model.validation import require_known

MIN_K = 16
MAX_K = 1 << 20
MIN_KEY_BYTES = 15
# The others decide what a sketch means, so they cannot change under its data.
CHANGEABLE_SETTINGS = (
    "k",
    "horizon",
    "last",
    "resolution",
    "keep_labels",
    "expire_after",
    "only_in",
    "not_in",
    "max_series",
    "history",
    "history_k",
    "fields",
)
OVER_RULE = "over_rule"
"""Among a stream's declared settings, this says that the others come from its rule. It is stored."""

Fraction = Annotated[float, Meta(gt=0, lt=1)]
Copies = Annotated[int, Meta(ge=16, le=16_384)]
KeyBytes = Annotated[int, Meta(ge=MIN_KEY_BYTES, le=255)]
SignatureBits = Annotated[int, Meta(ge=8, le=32)]
MethodName = Literal["bloom", "fm", "pams", "pfm", "two_level", "two_level_window", "worlds"]
"""Each but `bloom` is the module of that name in `sketches.methods`."""

_STEP_K = 1024
_METRIC = {"k": 256, "deletion_proof": "off", "expire_after": "1d"}
_DEFAULTS_BY_KIND: dict[str, dict[str, Any]] = {
    "set": {"expire_after": "1d"},
    "counter": _METRIC,
    "gauge": _METRIC | {"numeric": True},
    "timer": _METRIC | {"numeric": True},
}


class StreamSettings(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    k: Annotated[int, Meta(ge=MIN_K, le=MAX_K)] = 4096
    horizon: str = "1h"
    last: Annotated[int, Meta(ge=0, le=1_000_000)] = 1000
    resolution: str | None = None
    keep_labels: tuple[str, ...] | None = None
    deletion_proof: Literal["stream", "windows", "off"] = "stream"
    key_bytes: KeyBytes = MIN_KEY_BYTES
    lean: bool = False
    numeric: bool = False
    also: tuple[MethodName, ...] = ()
    only_in: str | None = None
    not_in: str | None = None
    bloom_capacity: Annotated[int, Meta(ge=1, le=10**9)] = 1_000_000
    bloom_false_positives: Fraction = 0.01
    fm_copies: Copies = 256
    pams_width: Annotated[int, Meta(ge=16, le=1 << 18)] = 1024
    pams_samplers: Copies = 1024
    pfm_copies: Copies = 512
    two_level_copies: Copies = 512
    two_level_pairs: SignatureBits = 32
    two_level_window_copies: Copies = 512
    two_level_window_bits: SignatureBits = 32
    worlds_count: Annotated[int, Meta(ge=8, le=1024)] = 32
    worlds_copies: Annotated[int, Meta(ge=16, le=1024)] = 64
    worlds_width: Annotated[int, Meta(ge=16, le=4096)] = 128
    expire_after: str | None = None
    max_series: Annotated[int, Meta(ge=1, le=10**9)] | None = None
    history: str | None = None
    history_k: Annotated[int, Meta(ge=MIN_K, le=MAX_K)] | None = None
    fields: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_field_names(self.fields)
        for name in ("horizon", "resolution", "expire_after", "history"):
            text = getattr(self, name)
            try:
                micros = SECOND if text is None else parse_duration(text)
            except ValueError as error:
                raise ValueError(f"{name}: {error}") from None
            if name == "resolution" and (micros < SECOND or micros % SECOND):
                raise ValueError("resolution must be a whole number of seconds, at least 1s")
        if self.lean and self.numeric:
            raise ValueError("a lean stream keeps no values, so it cannot be numeric")
        if self.lean and self.deletion_proof == "windows":
            raise ValueError('a lean stream keeps no levels, so it cannot have deletion_proof = "windows"')

    @property
    def history_length(self) -> str:
        return self.history or ("90d" if parse_duration(self.horizon) else "0s")

    @property
    def step_k(self) -> int:
        return self.history_k or min(_STEP_K, self.k)

    def with_fields(self, names: Sequence[str]) -> "StreamSettings":
        """After those that it has."""
        fields = tuple(dict.fromkeys([*self.fields, *names]))
        try:
            check_field_names(fields)
        except ValueError as error:
            raise SketchdError("bad_settings", f"{error}; only dropping a stream removes any") from None
        return msgspec.structs.replace(self, fields=fields)

    def kept_labels(self, labels: tuple[tuple[str, str], ...]) -> tuple[tuple[str, str], ...]:
        keep = self.keep_labels
        return labels if keep is None else tuple(label for label in labels if label[0] in keep)


def parse_settings(given: Mapping[str, Any], kind: str = "") -> StreamSettings:
    """Settings from what a user wrote, over the defaults for a stream of this StatsD kind."""
    require_known(given, [*StreamSettings.__struct_fields__, "error"], "setting", "bad_settings")
    _check_also(given.get("also"))
    chosen = _DEFAULTS_BY_KIND.get(kind, {}) | dict(given)
    if given.get("lean") is True:
        chosen["numeric"] = given.get("numeric", False)
    if "error" in given:
        if "k" in given:
            raise SketchdError("bad_settings", "set `k` or `error`, not both")
        chosen["k"] = _k_for_setting(chosen.pop("error"))
    try:
        return msgspec.convert(chosen, StreamSettings)
    except msgspec.ValidationError as error:
        raise SketchdError("bad_settings", str(error).replace("`$.", "`")) from None


def overlaid(given: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`k` and `error` are two ways to write one setting."""
    replaced = ("k", "error") if changes.keys() & {"k", "error"} else ()
    return {name: value for name, value in given.items() if name not in replaced} | dict(changes)


def follows_rule(declared: Mapping[str, Any] | None) -> bool:
    return declared is None or OVER_RULE in declared


def k_for_error(error: float, confidence: float = 0.95) -> int:
    """The least k whose distinct count is within `error` of the truth, with this confidence.

    The k-th smallest of D hashes follows Beta(k, D - k + 1). The error is largest as D grows, where
    D times that hash tends to Gamma(k).
    """
    from scipy.special import gammainc  # Slow to load, and most configs never need it.

    low, high = MIN_K, 1 << 40
    while low < high:
        k = (low + high) // 2
        within = gammainc(k, (k - 1) / (1 - error)) - gammainc(k, (k - 1) / (1 + error))
        low, high = (low, k) if within >= confidence else (k + 1, high)
    return low


def _check_also(names: object) -> None:
    for name in names if isinstance(names, list | tuple) else ():
        if name not in get_args(MethodName):
            hint = (
                "every stream keeps it" if name == "akmv" else f"it takes {', '.join(get_args(MethodName))}"
            )
            raise SketchdError("bad_settings", f"`also` cannot list `{name}`; {hint}")


def _k_for_setting(error: object) -> int:
    if not isinstance(error, float) or not 0.002 <= error < 1:
        raise SketchdError("bad_settings", f"`error` must be at least 0.002 and below 1, not {error!r}")
    return k_for_error(error)


class StreamRules:
    """The `[[streams]]` entries of a config file. The first whose glob matches a name applies."""

    def __init__(self, entries: Sequence[Mapping[str, Any]] = ()) -> None:
        self._rules: list[tuple[str, dict[str, Any]]] = []
        for number, entry in enumerate(entries, 1):
            given = dict(entry)
            glob = given.pop("match", "*")
            try:
                if not isinstance(glob, str):
                    raise SketchdError("bad_settings", "`match` must be a string")
                parse_settings(given)
            except SketchdError as error:
                raise SketchdError(error.code, f"[[streams]] entry {number}: {error}") from None
            self._rules.append((glob, given))

    def given_for(self, stream: str, declared: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """All that users wrote for it."""
        rules = self._rules if follows_rule(declared) else []
        given = next((given for glob, given in rules if fnmatchcase(stream, glob)), {})
        return overlaid(given, {name: value for name, value in (declared or {}).items() if name != OVER_RULE})

    def settings(self) -> list[StreamSettings]:
        return [parse_settings(given) for _, given in self._rules]

    def filter_sources(self) -> set[str]:
        """The streams whose Bloom filter some rule reads."""
        return {given[name] for _, given in self._rules for name in ("only_in", "not_in") if given.get(name)}
