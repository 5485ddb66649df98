"""Compiles a template into the steps that read its records."""

import numpy as np

from sketchd.formats.flows import slots, table
from sketchd.formats.flows.data_sets import Step, TemplateLayout
from sketchd.formats.flows.slots import NO_SLOT
from sketchd.formats.flows.templates import REVERSE, VARIABLE, Field, Template

# For each slot, the IANA information elements that can fill it, the best first.
_COLUMNS = {
    table.SRC_PORT: (7, 182, 180),
    table.DST_PORT: (11, 183, 181),
    table.PROTOCOL: (4,),
    table.TCP_FLAGS: (6,),
    table.SRC_AS: (16,),
    table.DST_AS: (17,),
}
_WEIGHTS = {
    table.PACKETS: {
        table.PACKETS: (2, 298, 24, 86),
        slots.POST_PACKETS: (24,),
        slots.REPLY_PACKETS: (REVERSE + 2, 299, REVERSE + 24, REVERSE + 86),
        slots.REPLY_FLAGS: (REVERSE + 6,),
    },
    table.BYTES: {
        table.BYTES: (1, 231, 23, 85),
        slots.POST_BYTES: (23,),
        slots.REPLY_BYTES: (REVERSE + 1, 232, REVERSE + 23, REVERSE + 85),
        slots.REPLY_FLAGS: (REVERSE + 6,),
    },
}
_SAMPLING = {
    slots.INTERVAL: (34, 50),
    slots.TAKEN: (305,),
    slots.PASSED: (306,),
    slots.DRAWN: (309,),
    slots.POPULATION: (310,),
    slots.SAMPLER: (48, 302),
    slots.DIRECTION: (61,),
    table.IN_IF: (10,),
    table.OUT_IF: (14,),
}
_SCOPES = {slots.DOMAIN: (149,), slots.TEMPLATE: (145,), slots.PROCESS: (144, 130)}
_CONNECTIONS = {slots.EVENT: (233, 40005), slots.CONNECTION: (148,)} | {
    port: _COLUMNS[port] for port in (table.SRC_PORT, table.DST_PORT)
}
_FRAMES = {slots.FRAME_SIZE: (312, 103), slots.FRAME_TYPE: (408,)}
_SECTIONS = {315: slots.FRAME, 104: slots.FRAME, 313: slots.IP_PACKET}

_ADDRESSES = {(8, 4): table.SRC, (12, 4): table.DST, (27, 16): slots.SRC_6, (28, 16): slots.DST_6}
_IN_WORDS = _ADDRESSES | {(311, 4): slots.PROBABILITY, (311, 8): slots.PROBABILITY}
_PLAIN_SLOTS = {*range(table.WIDTH), slots.DIRECTION}  # That matters only to the rate of an interface.
_BY_INITIATOR = {231, 232, 298, 299}
_RUNNING_TOTALS = {85, 86, REVERSE + 85, REVERSE + 86}


def compile_layout(template: Template, columns: frozenset[int]) -> TemplateLayout:
    """Reads the addresses, what bears on the sampling rate and these columns, and passes over the rest."""
    fields = template.fields
    # Of an element that repeats, the first is the outer header's.
    in_words = {fields.index(field): slot for field, slot in _IN_WORDS.items() if field in fields}
    if columns & _WEIGHTS.keys():
        columns = columns.union(*(pair for pair in table.OPPOSITES if columns.intersection(pair)))
    wanted = {slot: elements for slot, elements in _COLUMNS.items() if slot in columns} | _SAMPLING
    for weight in columns & _WEIGHTS.keys():
        wanted |= _WEIGHTS[weight]
    whole = _positions(fields, wanted | _SCOPES if template.options else wanted)
    elements = {fields[position][0] for position in whole}
    if elements & _BY_INITIATOR:
        whole |= _positions(fields, _CONNECTIONS)
    sections = [position for position, (element, _) in enumerate(fields) if element in _SECTIONS]
    if sections and not any(field in fields for field in _ADDRESSES):
        whole |= _positions(fields, _FRAMES) | {sections[0]: _SECTIONS[fields[sections[0]][0]]}
    filled = frozenset([*in_words.values(), *whole.values()])
    marks = table.RUNNING_TOTAL if elements & _RUNNING_TOTALS else 0
    is_plain = filled <= _PLAIN_SLOTS and all(length != VARIABLE for _, length in fields)
    steps = _steps(fields, in_words, whole)
    return TemplateLayout(template, steps, template.least_bytes(), filled, marks, is_plain)


def _positions(fields: tuple[Field, ...], wanted: dict[int, tuple[int, ...]]) -> dict[int, int]:
    """The slot for each position that has one. The slot that is listed first keeps an element."""
    firsts = {element: position for position, (element, _) in reversed(list(enumerate(fields)))}
    found: dict[int, int] = {}
    for slot, elements in wanted.items():
        present = [firsts[element] for element in elements if element in firsts]
        if usable := [position for position in present if 0 < fields[position][1] <= 8]:
            found.setdefault(usable[0], slot)
    return found


def _steps(fields: tuple[Field, ...], in_words: dict[int, int], whole: dict[int, int]) -> table.Numbers:
    steps, gap = [], 0
    for position, (_, length) in enumerate(fields):
        if position in in_words:
            steps += [Step(0 if word else gap, 4, in_words[position] + word) for word in range(length // 4)]
        elif position in whole or length == VARIABLE:
            steps.append(Step(gap, length, whole.get(position, NO_SLOT)))
        else:
            gap += length
            continue
        gap = 0
    return np.array([*steps, Step(gap, 0, NO_SLOT)], np.int64)
