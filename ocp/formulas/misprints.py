"""Text that is valid arithmetic, but is far more likely a number that pasting has spoilt.

Reading it would give a wrong value in silence, so it is refused, with both readings spelt out.
"""

from __future__ import annotations

import re
from typing import Any

from ocp.formulas.formula import FormulaError

_POWER = "may be a power of ten that lost its superscript."
DATE_AS_TIME = (
    "{0} looks like a date, but here time is a number. Dates need one as the start of [time], as "
    "in start = 2024-01-08, and are days that exist, written in that way."
)
_DATE = DATE_AS_TIME + " For arithmetic, put spaces around the signs."
# Each pattern with its message, in which {0} is the match and {1}, {2} are its groups.
_PASTED = (
    # Medical journals print 0.05 as 0·05. In 2·10⁻³ and 2·0.5 the dot can only be a product.
    (
        r"(?<![\w.^])([0-9]++)[·⋅∙](?!10[-−–\^⁻⁺⁰¹²³⁴-⁹]|10\*\*)([0-9]++)(?!\.)",
        "the dot in {1}·{2} could be a decimal point or a product. Write {1}.{2} or {1}*{2}.",
    ),
    (
        r"(?:(?<![\w.^])10[−–]|(?<=[×·⋅∙]) ?10 ?[-−–])([0-9][0-9]?)(?![\w.])",
        f"10−{{1}} {_POWER} Write 10^-{{1}}, or 10 - {{1}} for a difference.",
    ),
    (
        r"(?<=[0-9]) ?× ?10([1-9])(?![\w.^])",
        f"×10{{1}} {_POWER} Write *10^{{1}}, or *10{{1}} for that product.",
    ),
    (
        r"(?<!\w)([^\W\d][^\W⁰¹²³⁴-⁹]*+)⁰(?![⁰¹²³⁴-⁹])",
        "{0} would be a power, and so 1. Name the value {1}0 or {1}_0.",
    ),
)
_TYPED = (
    (
        r"\.[0-9]++ ?\* ?10-([0-9][0-9]?)(?![\w.])",
        f"10-{{1}} {_POWER} Write 10^-{{1}}, or 10 - {{1}} for a difference.",
    ),
    (r"(?<![\w.])(?:19|20)[0-9][0-9]-[01][0-9]-[0-3][0-9](?![0-9.])", _DATE),
    (r"\A[0-3]?[0-9]([-/])[0-3]?[0-9]\1(?:19|20)[0-9][0-9]\Z", _DATE),
    (r"\A(?:19|20)[0-9][0-9]([-/])[01]?[0-9]\1[0-3]?[0-9]\Z", _DATE),
)
_SPAN = re.compile(r"([0-9]++(?:\.[0-9]++)?)( ?[-−–—] ?)([0-9]++(?:\.[0-9]++)?)")


def refuse_pasted(text: str) -> None:
    """Refuse 0·05, 3.4×10−7, 2×106 and S⁰, before their signs are made plain."""
    _refuse(text, _PASTED)


def refuse_typed(text: str) -> None:
    """Refuse dates and 3.4*10-7."""
    if "10-" in text or "19" in text or "20" in text:  # most formulas compile no pattern
        _refuse(text, _TYPED)


def _refuse(text: str, patterns: tuple[tuple[str, str], ...]) -> None:
    for pattern, message in patterns:
        if match := re.search(pattern, text):
            raise FormulaError(message.format(*(part[:20] for part in (match[0], *match.groups()))))


def refuse_span(raw: Any, even_spaced: bool = False, form: str = "[{}, {}]") -> None:
    """Refuse 0.1–0.3, which a table in a paper means as a range, before it is read as -0.2.

    `form` is how a range is written in this place, if one can be.
    """
    span = _SPAN.fullmatch(raw.strip()) if isinstance(raw, str) else None
    if not (span and float(span[1]) < float(span[3])):
        return
    if even_spaced or span[2] not in (" - ", " − "):
        as_range = form and f"{form.format(span[1][:20], span[3][:20])}, or "
        raise FormulaError(
            f"{span[0][:40]} could be a range or a difference. "
            f"Write {as_range}the one number that is meant."
        )


def refuse_comma_in_number(text: str, commas: list[int]) -> None:
    """Refuse min(x, 10,000) and max(0,5, x). `commas` are the places of one call's commas."""
    spaced = any(text[place + 1] == " " for place in commas)
    for place in commas:
        before = re.search(r"[(,] ?(-?[0-9]{1,9})\Z", text[max(0, place - 12) : place])
        after = re.match(r"([0-9]{1,9}) ?[,)]", text[place + 1 : place + 12])
        if before and after and (spaced or len(after[1]) == 3):
            raise FormulaError(
                f"{before[1]},{after[1]} could be one number or two. Write decimals and "
                "thousands as 1.5 and 1500, and a space after each comma."
            )
