"""Indices that the model does not declare, and that only a sum in [claims] brings in."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ocp.model.groups.families import Families, Names

_SUMMED = re.compile(r"\bsum ?\(((?: ?\w+ ?,)+)")
_MEMBER = re.compile(r"\b(\w+) ?\[([^\[\]]*)\]")


def with_summation_indices(names: Names, table: Mapping[str, Any]) -> Families:
    """The families, with each index that only a sum in the `table` brings in.

    `derive` needs such a letter for a sum within sums. It runs over the groups of its place in a
    member: over those of `a` in sum(c, N[c]), where N is N[a].
    """
    families, text = names.families, " ".join(_texts(table))
    groups = dict(families.groups)
    summed = {index.strip() for over in _SUMMED.findall(text) for index in over.split(",")}
    for stem, subscripts in _MEMBER.findall(text):
        own = families.indices.get(stem) or families.indices.get(stem.removeprefix("lambda_"), ())
        for index, subscript in zip(own, subscripts.split(","), strict=False):
            letter = re.split("[-+]", subscript)[0].strip()
            if letter in summed and letter not in names and groups[index].find(letter) is None:
                groups.setdefault(letter, groups[index])
    return replace(families, groups=groups)


def _texts(raw: Any) -> list[str]:
    if isinstance(raw, Mapping):
        return [text for item in raw.values() for text in _texts(item)]
    return [raw] if isinstance(raw, str) else []
