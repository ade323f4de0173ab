"""Numbers and missing values, as people and programs write them."""

import re
from collections.abc import Iterable
from typing import NamedTuple

#: These mean "no value" among numbers, in any letter case. Among words they may be categories.
GAP = re.compile(r"|#?n/?a|<na>|-?nan(\(ind\))?|null|\\n", re.IGNORECASE)
_GAP_AMONG_NUMBERS = re.compile(
    r"none|nil|n\.a\.?|[-.?\u2013\u2014]+|#(div/0!|value!|num!|ref!|nv|name\?)|-?1\.#(qnan|ind)\d*"
    r"|err:\d+",
    re.IGNORECASE,
)
DATE = re.compile(
    r"(\d{4}-\d\d-\d\d|\d{1,4}([./-])\d\d?\2\d{1,4})([ T,]+\d\d?:\d\d.*)?|\d\d?:\d\d(:\d\d.*)?"
)
# One value as Python and its libraries print it: [1.5], (1.5,), np.float64(1.5), array([1.5]).
_WRAPPED = re.compile(
    r"(?:[\[{]+|\((?=.*,\)$)|(?:np\.float\d+|np\.int\d+|array|tensor)\(\[*)"
    r"\s*([-+.\w]+)\s*(?:[\]}]+|,\)|\]*(?:, dtype=[\w.]+)?\))"
)
# An accountant's negative numbers: (1.5), $(1.5) and 1.5-.
_OWED = re.compile(r"([$€£¥₹]?)\s*\(([^()+-]+)\)|([^()+-]*\d)-")
_PLAIN = re.compile(r"-?\d+(\.\d+)?(e[+-]\d+)?")
_NUMBER = {
    mark: re.compile(
        r"(?P<sign>[+-]?)(?P<currency>[A-Z]{0,2}[$€£¥₹] ?|[A-Z]{3} )?(?P<second_sign>-?)"
        rf"(?P<digits>[1-9]\d{{0,2}}([{other} '\u2019\u00a0\u202f\u2009]\d{{3}})+([{mark}]\d*)?"
        # Fortran writes 1.0D+03, and drops the letter in 1.000-100.
        rf"|(\d+[{mark}]?\d*|[{mark}]\d+)([eEdD][+-]?\d+|(?<=[{mark}\d]\d{{3}})[+-]\d{{3}})?)"
        r"\s*(?P<unit>(/?[^\W\d_]|[%$€£¥₹°‰\[(])(?:[^<>=±,;\s]| (?!\d))*)?",
    )
    for mark, other in (".,", ",.")
}


class Quantity(NamedTuple):
    """A number, and its unit, currency or per cent sign if it has one."""

    value: float
    unit: str


def parse_number(cell: str, decimal: str) -> Quantity | None:
    """The number in a cell that has this decimal mark, or None if the cell holds none."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return Quantity(float(cell), "")
    text = cell.strip().replace("\N{MINUS SIGN}", "-")
    if found := _WRAPPED.fullmatch(text):
        text, decimal = found[1], "."
        if GAP.fullmatch(text):
            return Quantity(float("nan"), "")
    elif found := _OWED.fullmatch(text):
        text = f"-{found[1] or ''}{(found[2] or found[3]).strip()}"
    if re.fullmatch("[+-]?inf(inity)?", text, re.IGNORECASE):
        return Quantity(float(text), "")
    if not (found := _NUMBER[decimal].fullmatch(text)) or (found["sign"] and found["second_sign"]):
        return None
    digits = re.sub(rf"[^\d{decimal}eEdD+-]", "", found["digits"]).replace(",", ".")
    digits = re.sub(r"[dD]|(?<=\d)(?=[+-])", "e", digits)
    unit = f"{found['currency'] or ''}{found['unit'] or ''}".strip()
    value = float(found["sign"] + found["second_sign"] + digits)
    return Quantity(value / 100 if unit == "%" else value, unit)


def is_number(cell: str) -> bool:
    """Whether a cell holds a number under either decimal mark."""
    return bool(_PLAIN.fullmatch(cell) or parse_number(cell, ".") or parse_number(cell, ","))


def is_gap(cell: str) -> bool:
    """Whether a cell among numbers says that it has no value."""
    if _PLAIN.fullmatch(cell):
        return False
    return bool(GAP.fullmatch(cell.strip()) or _GAP_AMONG_NUMBERS.fullmatch(cell.strip()))


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that can only be decimal marks in some cell. That of 1.234 may group thousands."""
    marks = set()
    for cell in cells:
        readable = [mark for mark in ".," if parse_number(cell, mark)]
        if len(readable) == 1:
            marks.add(readable[0])
    return marks


def looks_grouped(cells: Iterable[str]) -> bool:
    """Whether 2.340 stands beside 876, as no writer of fractions would leave it."""
    texts = [cell.strip("+- ") for cell in cells]
    dotted = [text for text in texts if re.fullmatch(r"\d+\.\d{3}", text)]
    whole = [int(text) for text in texts if re.fullmatch(r"\d+", text)]
    if not (dotted and whole and 0 < max(whole) < 1000):
        return False
    return any(text.endswith("0") for text in dotted) or max(whole) > max(map(float, dotted)) + 1
