"""Numbers as people type them: 1,234.5, 1.234,5, $1 234, (12), 5 %."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import dataclass

MARKS = {".": "point", ",": "comma"}

_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "none", "nd", "n.d."}
_MISSING |= {"missing", "no data", ".", "..", "...", "…", "-", "--", "–", "—", "?", "\\n"}
_CODES = "USD|EUR|GBP|ZAR|GHS|NGN|KES|UGX|TZS|ETB|XOF|XAF|INR|CNY|JPY|BRL|CAD|AUD|NZD|CHF|SEK|NOK"
_CODES += r"|DKK|PLN|MXN|IDR|THB|FCFA|CFA|KSh|Ksh|Rs\.?|Rp|kr\.?|zł|Kč|R"
_CURRENCY = rf"(?:[A-Z]{{1,3}}|Int)? ?[$¢£¤¥\u20a0-\u20c0฿]|{_CODES}"
_SHAPE = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{_CURRENCY})? ?(?P<inner>[-+]?) ?"
    r"(?P<digits>[0-9.,](?:[0-9.,' ]*[0-9.,])?)(?P<power>[eE][-+]?[0-9]+)?"
    rf" ?(?P<after>{_CURRENCY}|%)?(?P<last>-?)"
)
_BRACKETS = re.compile(rf"((?:{_CURRENCY})?) ?\(([^-+()]+)\)")
_LOOKALIKES = str.maketrans("−–‐‑’٫٬", "----'.'")


def _digits(decimal: str) -> re.Pattern[str]:
    mark, groups = re.escape(decimal), "[, ']" if decimal == "." else "[. ']"
    western = rf"[1-9]\d{{0,2}}({groups})\d{{3}}(?:\1\d{{3}})*"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" * (decimal == ".")
    return re.compile(rf"(?:\d+|{western}{indian})(?:{mark}\d*)?|{mark}\d+")


_DIGITS = {mark: _digits(mark) for mark in MARKS}


class Stored(str):
    """A number that a workbook or a DataFrame held as one, so that its spelling is not in doubt."""

    __slots__ = ()


class Merged(Stored):
    """The number of a merged cell, repeated in one of the other cells that it covers."""

    __slots__ = ()


class Uncalculated(Stored):
    """A workbook's formula that has no result. It passes for a number until its column is read."""

    __slots__ = ()


@dataclass(frozen=True)
class Numeral:
    """`values` has the number under each decimal mark that fits; `unit` is a currency or %."""

    values: dict[str, float]
    unit: str = ""

    @property
    def in_doubt(self) -> bool:
        """Whether the value depends on which mark is the decimal one."""
        return len(set(self.values.values())) > 1


def is_missing(cell: str) -> bool:
    """Whether the cell is empty, or one of the usual ways to say that there is no value."""
    return cell.casefold() in _MISSING


def is_word(cell: str) -> bool:
    """Whether the cell holds something, and that is no number."""
    return not is_missing(cell) and read_numeral(cell) is None


def read_numeral(cell: str) -> Numeral | None:
    """The readings of a cell, or None if it is no finite number."""
    if isinstance(cell, Stored):
        return Numeral(dict.fromkeys(MARKS, float(cell))) if math.isfinite(float(cell)) else None
    if len(cell) > 400:
        return None
    text = cell if cell.isascii() else "".join(map(_plain, cell.translate(_LOOKALIKES)))
    text = " ".join(text.removeprefix("'").split())
    if owed := _BRACKETS.fullmatch(text):  # an accountant's minus
        text = f"-{owed[1]}{owed[2]}"
    parts = _SHAPE.fullmatch(text)
    if parts is None or len(sign := parts["sign"] + parts["inner"] + parts["last"]) > 1:
        return None
    values = {}
    for mark, pattern in _DIGITS.items():
        if pattern.fullmatch(parts["digits"]):
            digits = re.sub(rf"[^0-9{mark}]", "", parts["digits"]).replace(",", ".")
            values[mark] = float(sign + digits + (parts["power"] or "")) + 0.0
    if parts["power"] and len(values) == 2:  # nobody groups the digits of 1.234e5
        values = {m: v for m, v in values.items() if m in parts["digits"]} or values
    if not values or not all(map(math.isfinite, values.values())):
        return None
    return Numeral(values, parts["before"] or parts["after"] or "")


def _plain(character: str) -> str:
    if character.isdecimal():
        return str(unicodedata.decimal(character))
    # Only the full-width forms: the general rule would turn 10² into 102.
    wide = "\uff00" <= character <= "\uffef"
    return unicodedata.normalize("NFKC", character) if wide else character
