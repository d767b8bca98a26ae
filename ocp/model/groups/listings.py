"""What a model and its data have shown of the order in which each index lists its groups.

Values that have no labels are taken in that order, and `S[a+1]` follows it. So it must be the one
that the author has in mind, and a file does not always have that: a group-by leaves age bands
sorted as text, 0-4, 10-14, 5-9.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ocp.formatting import first_few
from ocp.model.groups.bands import in_order_of_age
from ocp.model.groups.families import Group

_SHOWN = 6  # labels in a message
_NO_FORMULAS = ("title", "source", "groups", "label", "unit", "file", "column", "where", "sheet")
_SUBSCRIPTS = re.compile(r"\[([^\[\]]*)\]")
_SUM = re.compile(r"\bsum\s*\((?:\s*\w+\s*,)+")


class Naming(NamedTuple):
    """The labels that `source` gives to groups which the model only counts, in the groups' order.

    They are not `certain` where they are numbers that may as well be values.
    """

    source: str
    group: Group
    certain: bool


@dataclass
class Listing:
    """One set of groups. Indices that run over the same set share the object."""

    order_matters: bool = False  # the formulas use a neighbour, or the position as a number
    typed: bool = False  # the labels are written out in the model
    column: str = ""  # from which the labels were read
    namings: tuple[Naming, ...] = ()
    doubt: str = ""  # why values without labels may be in another order than the groups
    unlabelled: str = ""  # the first source of such values

    def arranged(self, labels: list[str], source: str) -> list[str]:
        """Labels from data, in the groups' order: as they come, unless people would age in it."""
        by_age = in_order_of_age(labels)
        if by_age is None:
            return labels
        # Population pyramids list the oldest first, and a model of one may well age downwards.
        ordered = by_age if self.order_matters and by_age != labels[::-1] else labels
        self.doubt = f"{source} has them in the order {shown(labels)}"
        self.doubt += ", which is not that of their ages" * (ordered is labels)
        if ordered is not labels:
            self.doubt += f", and the model in the order {shown(ordered)}"
        return ordered


Listings = Mapping[str, Listing]  # by index


def shown(labels: Any) -> str:
    """The first few labels, for a message."""
    return first_few((label[:30] for label in labels), _SHOWN)


def copied(listings: Listings) -> dict[str, Listing]:
    """Listings that can learn from further data, and leave these as they are."""
    copies = {id(listing): replace(listing) for listing in listings.values()}
    return {index: copies[id(listing)] for index, listing in listings.items()}


def indices_in_order(tables: Mapping[str, Any], indices: Mapping[str, Any]) -> set[str]:
    """The indices that the model's text uses with an offset, `S[a+1]`, or as a number."""
    found: set[str] = set()
    for text in set(_formulas(tables)) if indices else ():
        for subscripts in _SUBSCRIPTS.findall(text):
            found.update(re.findall(r"(\w+)\s*[-+−–]\s*[0-9]", subscripts))
        found.update(re.findall(r"\w+", _SUM.sub("(", _SUBSCRIPTS.sub(" ", text))))
    return found & indices.keys()


def _formulas(raw: Any) -> Iterator[str]:
    """Every key and every text in the tables, but those that hold only words."""
    if isinstance(raw, str):
        yield raw
    elif isinstance(raw, Mapping):
        for key, item in raw.items():
            if "[" in str(key):
                yield str(key)
            yield from () if key in _NO_FORMULAS else _formulas(item)
    elif isinstance(raw, list | tuple):
        for item in raw:
            yield from _formulas(item)
