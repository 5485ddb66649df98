"""Compiles a template into the steps that read its records."""

import numpy as np

from sketchd.formats.flows import data_sets, table
from sketchd.formats.flows.data_sets import NO_SLOT, Step, TemplateLayout
from sketchd.formats.flows.templates import VARIABLE, Field, Template

# For each slot, the IANA information elements that can fill it, the best first.
_NUMBERS = {
    table.SRC_PORT: (7, 182, 180),
    table.DST_PORT: (11, 183, 181),
    table.PROTOCOL: (4,),
    table.TCP_FLAGS: (6,),
    table.SRC_AS: (16,),
    table.DST_AS: (17,),
    table.IN_IF: (10,),
    table.OUT_IF: (14,),
    table.PACKETS: (2, 298, 24, 86),
    table.BYTES: (1, 231, 23, 85),
    table.RATE: (34, 50),
    data_sets.SAMPLER: (48, 302),
    data_sets.SAMPLED: (305, 309),
    data_sets.PASSED: (306,),
    data_sets.POPULATION: (310,),
}
_ADDRESS_PAIRS = (
    {(8, 4): table.SRC, (12, 4): table.DST},
    {(27, 16): data_sets.SRC_6, (28, 16): data_sets.DST_6},
)


def compile_layout(template: Template, columns: frozenset[int]) -> TemplateLayout:
    """Reads the addresses, the sampling rate and these columns, and passes over the rest."""
    addresses = _address_slots(template.fields)
    numbers = _number_slots(template.fields, columns)
    steps, gap = [], 0
    for position, (_, length) in enumerate(template.fields):
        if position in addresses:
            steps += [Step(0 if word else gap, 4, addresses[position] + word) for word in range(length // 4)]
        elif position in numbers or length == VARIABLE:
            steps.append(Step(gap, length, numbers.get(position, NO_SLOT)))
        else:
            gap += length
            continue
        gap = 0
    steps.append(Step(gap, 0, NO_SLOT))
    return TemplateLayout(template, np.array(steps, np.int64), template.least_bytes(), bool(addresses))


def _address_slots(fields: tuple[Field, ...]) -> dict[int, int]:
    """By position. Of an element that repeats, the first is the outer header's."""
    pairs = [pair for pair in _ADDRESS_PAIRS if all(field in fields for field in pair)]
    return {fields.index(field): slot for pair in pairs for field, slot in pair.items()}


def _number_slots(fields: tuple[Field, ...], columns: frozenset[int]) -> dict[int, int]:
    positions = {element: position for position, (element, _) in reversed(list(enumerate(fields)))}
    slots = {}
    for slot, elements in _NUMBERS.items():
        present = [positions[element] for element in elements if element in positions]
        usable = [position for position in present if 0 < fields[position][1] <= 8]
        if usable and (slot in columns or slot >= table.RATE):
            slots[usable[0]] = slot
    return slots
