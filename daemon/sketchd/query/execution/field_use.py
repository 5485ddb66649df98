"""Which of a selector's matchers, and of the names after `by`, are for fields."""

from dataclasses import replace
from typing import NamedTuple

from sketchd.db.reader.edges import Extent, TimeSpan
from sketchd.db.reader.series import SeriesSet
from sketchd.db.reader.version import KEY_NAME, StreamVersion
from sketchd.model.messages import SketchdError
from sketchd.model.times import format_time
from sketchd.query.functions import FUNCTIONS
from sketchd.query.language.syntax import Call, Matcher, Selector
from sketchd.sketches.field_table import KEY


class FieldUse(NamedTuple):
    matchers: tuple[Matcher, ...]
    by: tuple[str, ...]

    @classmethod
    def of(
        cls, call: Call, selector: Selector, stream: StreamVersion, series: SeriesSet
    ) -> "FieldUse | None":
        """Refuses what fields cannot answer."""
        if not stream.settings.fields:
            return None
        asked = {*call.by, *(one.label for one in selector.matchers)}.intersection(stream.settings.fields)
        # Where all series have a label of that name, nothing is left for the field to decide.
        needed = {name for name in asked if name not in series.index.labels or not series.codes(name).all()}
        matchers = [one for one in selector.matchers if one.label in needed]
        if KEY_NAME in stream.field_names and KEY_NAME not in stream.settings.fields:
            matchers += [replace(one, label=KEY) for one in selector.matchers if one.label == KEY_NAME]
        use = cls(tuple(matchers), tuple(name for name in call.by if name in needed))
        if use.names and (reason := _refusal(call, stream, use.names[0])):
            raise SketchdError("unsupported", reason, selector.position)
        return use if use.names else None

    @property
    def names(self) -> list[str]:
        return [*(matcher.label or KEY_NAME for matcher in self.matchers), *self.by]

    def gaps_in(self, stream: StreamVersion, extent: Extent) -> list[str]:
        """A warning for each field that the window reaches back before."""
        return [
            f"`{stream.name}` gained the field `{name}` at {format_time(since)}, and earlier updates lack it"
            for name, since in stream.fields_since
            if name in self.names and (not isinstance(extent, TimeSpan) or extent.start <= since)
        ]


def _refusal(call: Call, stream: StreamVersion, field: str) -> str | None:
    if stream.settings.lean:
        return f"`{stream.name}` is `lean`, so it does not keep the field `{field}`; set `lean = false`"
    if call.using or not FUNCTIONS[call.name].takes_fields:
        what = f"using {call.using}" if call.using else call.name
        others = ", ".join(f"`{name}`" for name, function in FUNCTIONS.items() if function.takes_fields)
        return (
            f"`{what}` has no sound estimator over the field `{field}`; send it as a label, or use {others}"
        )
    return None
