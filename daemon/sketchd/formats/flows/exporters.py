"""What exporters have said about themselves: their templates and their sampling rates."""

from typing import Annotated, Any, NamedTuple

import msgspec

from sketchd.formats.flows.data_sets import TemplateLayout
from sketchd.formats.flows.layouts import compile_layout
from sketchd.formats.flows.rates import HIGHEST_RATE, Scope
from sketchd.formats.flows.store import BoundedStore, Quota
from sketchd.formats.flows.table import UNSAMPLED
from sketchd.formats.flows.templates import Template

TEMPLATE_BYTES = Quota(each=2 << 20, total=32 << 20)
RATES = Quota(each=256, total=16_384)

_ANY = -1
_BYTES_A_TEMPLATE = 1024
_BYTES_A_FIELD = 96


class TemplateKey(NamedTuple):
    port: int
    version: int
    domain: int
    template_id: int


class _Saved(msgspec.Struct, omit_defaults=True):
    templates: list[tuple[str, TemplateKey, Template]]
    rates: list[tuple[str, int, int, Annotated[int, msgspec.Meta(ge=1)]]]
    """Exporter, domain, sampler and a whole rate. Only format 1 has any."""
    scoped_rates: list[tuple[str, Scope, Annotated[int, msgspec.Meta(ge=UNSAMPLED, le=HIGHEST_RATE)]]] = []

    def __post_init__(self) -> None:
        if not all(template.least_bytes() for *_, template in self.templates):
            raise ValueError("a template describes no bytes")


class Exporters:
    def __init__(self, columns: frozenset[int], template_bytes: Quota) -> None:
        self._columns = columns
        self._layouts: BoundedStore[TemplateKey, TemplateLayout] = BoundedStore(template_bytes)
        self._rates: BoundedStore[Scope, int] = BoundedStore(RATES)
        self.revision = 0
        """Rises when a template or a rate is new or changed, but not when one is repeated."""

    def learn_template(self, exporter: str, key: TemplateKey, template: Template) -> None:
        layout = None
        # The second entry answers for unknown ports. The third marks this port as known.
        for entry in (key, key._replace(port=_ANY), key._replace(template_id=_ANY)):
            known = self._layouts.use(exporter, entry)
            if known is None or (entry.template_id != _ANY and known.template != template):
                layout = layout or compile_layout(template, self._columns)
                self._put_layout(exporter, entry, layout)

    def layout(self, exporter: str, key: TemplateKey) -> TemplateLayout | None:
        """A port that has sent no template, as after a restart, borrows those of the other ports."""
        is_known_port = self._layouts.use(exporter, key._replace(template_id=_ANY)) is not None
        own = self._layouts.use(exporter, key)
        return own if own or is_known_port else self._layouts.use(exporter, key._replace(port=_ANY))

    def learn_rate(self, exporter: str, scope: Scope, rate: int) -> None:
        self.revision += self._rates.use(exporter, scope) != rate
        self._rates.put(exporter, scope, rate)

    def rates(self, exporter: str) -> list[tuple[Scope, int]]:
        """The latest last."""
        return self._rates.of(exporter)

    def export(self) -> dict[str, Any]:
        """Everything known, as plain data that JSON can carry."""
        saved = _Saved(
            [(exporter, key, known.template) for exporter, key, known in self._layouts],
            [],
            list(self._rates),
        )
        plain: dict[str, Any] = msgspec.to_builtins(saved)
        return plain

    def restore(self, plain: dict[str, Any]) -> None:
        """Add what `export` gave. Raises ValueError for anything else."""
        try:
            saved = msgspec.convert(plain, _Saved)
        except msgspec.ValidationError as error:
            raise ValueError(f"these are not saved flow templates: {error}") from None
        for exporter, key, template in saved.templates:
            self._put_layout(exporter, key, compile_layout(template, self._columns))
        for exporter, domain, sampler, rate in saved.rates:
            self.learn_rate(exporter, Scope(domain, sampler=sampler), min(rate * UNSAMPLED, HIGHEST_RATE))
        for stated in saved.scoped_rates:
            self.learn_rate(*stated)

    def _put_layout(self, exporter: str, key: TemplateKey, layout: TemplateLayout) -> None:
        cost = _BYTES_A_TEMPLATE + _BYTES_A_FIELD * len(layout.template.fields)
        self._layouts.put(exporter, key, layout, cost)
        self.revision += 1
