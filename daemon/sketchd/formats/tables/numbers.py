"""Numbers as spreadsheets write them: either decimal mark, grouped thousands, other minus signs."""

import re
from collections import Counter
from collections.abc import Iterable
from decimal import Decimal

from sketchd.formats.tables.rows import AmbiguousError, CellError

_MAX_DELTA = 1 << 40
_OTHER_MARK = {".": ",", ",": "."}
_PLAIN_SIGNS = str.maketrans("\u2212\u2013\xa0\u202f\u2009'\u2019", "--     ")


def _spelling(mark: str) -> re.Pattern[str]:
    point, separator = re.escape(mark), f"[ {_OTHER_MARK[mark]}]"
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{separator}[0-9]{{2}})*(?:{separator}[0-9]{{3}})+"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][-+]?[0-9]{{1,3}})?")


_SPELLINGS = {mark: _spelling(mark) for mark in _OTHER_MARK}
_COMMA_NUMBER = re.compile(
    r"[-+]?(?:[0-9]+|[1-9][0-9]{0,2}(?:[. \xa0\u202f][0-9]{3})+),[0-9]+(?:[eE][-+]?[0-9]+)?"
)
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}(?:,[0-9]{3})+(?:\.[0-9]+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}\.[0-9]{3}")


def decimal_mark_of(cells: Iterable[str]) -> str | None:
    """The mark that most of these cells need in order to be numbers, if any needs one."""
    votes: Counter[str] = Counter()
    for cell in cells:
        readings = _readings(cell) if "," in cell or "." in cell else {}
        # Several separators are as likely an IP address as millions.
        if len(readings) == 1 and (mark := next(iter(readings))) in cell:
            votes[mark] += 1
    return None if votes["."] == votes[","] else max(votes, key=votes.__getitem__)


def with_decimal_point(cell: str, *, ungroup: bool) -> str:
    """`1.234,5` as `1234.5`, and with `ungroup` also `1.234` as `1234`. Any other cell stays as it is."""
    if _COMMA_NUMBER.fullmatch(cell) or (ungroup and _THOUSANDS.fullmatch(cell)):
        return _canonical(cell.translate(_PLAIN_SIGNS), ",")
    return cell


def has_grouped_thousands(cell: str) -> bool:
    """Whether this is such as `1,234.5`. Without its point it is as likely a list."""
    return "," in cell and "." in cell and without_commas(cell) != cell


def without_commas(cell: str) -> str:
    """`1,234.5` as `1234.5`. Any other cell stays as it is."""
    return cell.replace(",", "") if _GROUPED.fullmatch(cell) else cell


def parse_delta(cell: str, mark: str | None) -> int:
    if cell.isascii() and cell.isdigit() and len(cell) < 13:
        return int(cell)
    if not cell:
        raise CellError("bad_delta", "the delta has no value")
    readings = _readings(cell)
    if len(set(readings.values())) > 1 and mark is None:
        both = " or ".join(f"{reading.normalize():f}" for reading in readings.values())
        raise AmbiguousError(
            "bad_delta", f"{cell!r} is {both}; settle it with --decimal point or --decimal comma"
        )
    delta = readings.get(mark or "", next(iter(readings.values()), None))
    if delta is None or delta != delta.to_integral_value():
        raise CellError("bad_delta", f"the delta {cell[:40]!r} is not a whole number")
    if abs(delta) > _MAX_DELTA:
        raise CellError("bad_delta", f"the delta {cell[:40]!r} is larger than 2^40")
    return int(delta)


def parse_probability(cell: str) -> float:
    scale = 100 if cell.endswith("%") else 1
    # A probability has no thousands, so any separator is its decimal mark.
    number = _readings(cell.removesuffix("%").rstrip().replace(",", ".")).get(".")
    if number is None or not 0 < (probability := float(number / scale)) <= 1:
        raise CellError(
            "bad_probability", f"the probability {cell[:40]!r} is not a number above 0 and at most 1"
        )
    return probability


def _readings(cell: str) -> dict[str, Decimal]:
    """The cell's value under each decimal mark that makes it a number."""
    if len(cell) > 100:
        return {}
    text = cell.translate(_PLAIN_SIGNS).strip()
    if text.startswith("(") and text.endswith(")"):  # Accountants' minus signs.
        text = f"-{text[1:-1]}"
    elif text.endswith("-"):
        text = f"-{text[:-1]}"
    return {mark: Decimal(_canonical(text, mark)) for mark in _SPELLINGS if _SPELLINGS[mark].fullmatch(text)}


def _canonical(text: str, mark: str) -> str:
    return text.replace(" ", "").replace(_OTHER_MARK[mark], "").replace(mark, ".")
