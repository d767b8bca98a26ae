"""Labels that stand for numbers or for ranges of them, as age bands do, and their order."""

from __future__ import annotations

import math
import re
from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from ocp.model.groups.families import as_label

_NUMBER = r"[0-9]+(?:\.[0-9]+)?"
_UNIT = r"(?:years?|yrs?|y|months?|mos?|m|weeks?|wks?|w|days?|d|ans|jahre|años)(?: old)?"
_BELOW = r"<=?|under|less than|below|up to|lt|unter|moins de"
_ABOVE = r">=?|over|above|more than|ge|ab"
_UPWARDS = r"\+|plus|(?:and|or|&) (?:over|older|above|more|up)|(?:-|to) ?inf|-"
_BAND = re.compile(
    rf"(?P<name>\D*?) ?(?:(?P<below>{_BELOW})|(?P<above>{_ABOVE}))? ?(?P<low>{_NUMBER})"
    rf" ?(?P<first_unit>{_UNIT})?(?: ?(?:- ?<?|to|bis|à| ) ?(?P<high>{_NUMBER}))?"
    rf" ?(?P<unit>{_UNIT})? ?(?P<upwards>{_UPWARDS})? ?(?:{_UNIT})?"
)
_AGE = re.compile(r"(?:age[ds]?(?: group)?|[axy])?")  # a name that says no more than the numbers do
_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*"
_DATE = re.compile(
    rf"[0-9]{{1,2}}\.?[- ]{_MONTH}|{_MONTH}[- ][0-9]{{2}}|[0-9]{{4}}(?:-[0-9]{{2}}){{2}}"
)
_YEARS = {"m": 1 / 12, "w": 7 / 365.25, "d": 1 / 365.25}  # by the first letter of a unit


class Band(NamedTuple):
    """From `low` to `high`, which are equal for a single number. `name` is the text before them."""

    name: str
    low: float
    high: float


def read_band(label: str) -> Band | None:
    """0-4, "5 to 9 years", age_10_14, <1, 65+, "dose 2" and the like."""
    text = as_label(label[:80].replace("_", " ")).casefold()
    if mangled := re.fullmatch(r"x([0-9]+)\.([0-9]*)", text):  # R's names for 0-4 and 65+
        text = f"{mangled[1]}-{mangled[2]}"
    if (parts := _BAND.fullmatch(text)) is None:
        return None
    units = parts["first_unit"] or parts["unit"], parts["unit"] or parts["first_unit"]
    ends = parts["low"], parts["high"] or parts["low"]
    low, high = (float(n) * _YEARS.get((u or "y")[0], 1) for n, u in zip(ends, units, strict=True))
    name = parts["name"].strip(" -:")
    return Band(
        "" if _AGE.fullmatch(name) else name,
        0.0 if parts["below"] else low,
        math.inf if parts["above"] or parts["upwards"] else high,
    )


def in_order_of_age(labels: Sequence[str]) -> list[str] | None:
    """The labels from the lowest up, if they are out of order and plainly have one.

    Ranges always have an order. Single numbers may be codes, which can stand in any, so they count
    only if they are sorted as text: 1, 10, 2. One other label, such as "unknown", goes last.
    """
    bands = {label: band for label in labels if (band := read_band(label))}
    others = [label for label in labels if label not in bands]
    if len(others) > 1 or len({band.name for band in bands.values()}) != 1:
        return None
    if len({band.low for band in bands.values()}) < len(bands):
        return None
    ordered = sorted(bands, key=lambda label: bands[label].low)
    has_ranges = any(band.low < band.high for band in bands.values())
    if ordered == list(bands) or not (has_ranges or is_sorted_as_text(list(bands))):
        return None
    return ordered + others


def band_made_a_date(labels: Sequence[str]) -> str | None:
    """A label among bands such as 09-May or Oct-14, which a spreadsheet makes of 5-9 and 10-14."""
    dates = [label for label in labels if _DATE.fullmatch(label.casefold())]
    bands = filter(None, map(read_band, set(labels) - set(dates))) if dates else ()
    return dates[0] if any(band.low < band.high for band in bands) else None


def is_sorted_as_text(labels: Sequence[str]) -> bool:
    """Whether the labels stand as a group-by or a pivot table leaves them."""
    return list(labels) in (sorted(labels), sorted(labels, key=str.casefold))


def same_bands(labels: Sequence[str], known: Sequence[str]) -> list[int] | None:
    """Where each label's band stands among those `known`, if the two sets are the same.

    "0 to 4" and [0,5) are the band 0-4, and so is a single number in it, such as its lower limit.
    """
    if len(labels) != len(known):
        return None
    given, theirs = (list(filter(None, map(read_band, side))) for side in (labels, known))
    if len(given) + len(theirs) < 2 * len(known):
        return None
    order = sorted(range(len(theirs)), key=lambda i: theirs[i].low)
    lows = [theirs[i].low for i in order]
    found = [order[bisect_right(lows, band.low) - 1] for band in given]
    single = all(band.low == band.high for band in given)
    for band, other in zip(given, (theirs[i] for i in found), strict=True):
        inside = other.low <= band.low <= other.high
        # An upper limit may be the last age in the band, or the first beyond it.
        alike = band.low == other.low and other.high - 1 <= band.high <= other.high + 1
        if band.name != other.name or not (inside if single else alike):
            return None
    return found if len(set(found)) == len(known) else None
