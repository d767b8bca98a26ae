"""A table with indexed keys to a table with one entry for each member.

It works on entries as they were written, before they are read, so any table and any key of an
entry may carry indices.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp.formulas.formula import FormulaError
from ocp.model.groups.arrays import nested
from ocp.model.groups.families import Bound, Families, split_name
from ocp.model.groups.formulas import bind, for_all_members
from ocp.model.groups.listings import Listings
from ocp.model.groups.matching import Matcher
from ocp.model.groups.memory import from_memory
from ocp.model.groups.sources import FILE_KEYS, NOTES, Source, check_keys, reading, warn_of
from ocp.model.origin import Origin, Place

MAX_NAMES = 300_000


@dataclass(frozen=True)
class Statement:
    """An indexed entry as it was written, with the contents of its file in place of the path.

    `data` is None if it holds a Python object that no model file could.
    """

    key: str
    indices: tuple[str, ...]
    size: int
    data: Any


@dataclass
class Expanded:
    """`entries` has what is written for each scalar name, and `statements` where that came from."""

    entries: dict[str, Any] = field(default_factory=dict)
    statements: dict[str, Statement] = field(default_factory=dict)


Inline = Callable[[Any, Place, Matcher], Any]


@dataclass(frozen=True)
class Expander:
    """`inline_series` puts the contents of a series' file in the place of its path.

    The `listings` learn from each table that is read.
    """

    families: Families
    origin: Origin
    inline_series: Inline
    listings: Listings = field(default_factory=dict)

    def expand(self, table: Mapping[str, Any], place: Place, of_names: bool) -> Expanded:
        """Write out each key's members. Of two keys for one member, the narrower one holds.

        Where the keys are `of_names` that the model already has, `S` stands for `S[a]`.
        """
        families, expanded = self.families, Expanded()
        sizes: dict[str, tuple[float, str]] = {}
        for given, raw in table.items():
            with self.origin.at(*place, given):
                key = families.written(given) if of_names and given in families else given
                indices = families.free_in(key)
                statement, members = self.spread(key, indices, raw, (*place, given))
                indexed = indices or families.family_of(key)
                for bound, item in members:
                    if (name := families.member(key, bound) if indexed else key) is None:
                        continue
                    size, other = sizes.get(name, (math.inf, ""))
                    if size == statement.size:
                        raise FormulaError(f"{name[:60]} is given by '{other}' too. Keep one.")
                    if size > statement.size:
                        expanded.entries[name], sizes[name] = item, (statement.size, given)
                        expanded.statements.pop(name, None)
                        if indices:
                            expanded.statements[name] = statement
        expanded.entries = _by_family(expanded.entries, families)
        return expanded

    def spread(
        self, key: str, indices: tuple[str, ...], raw: Any, place: Place
    ) -> tuple[Statement, list[tuple[Bound, Any]]]:
        """What `raw` says for each way to place the indices."""
        if not indices:
            return Statement(key, (), 0, _data(raw)), [({}, raw)]
        families = self.families
        axes = {index: families.groups[index] for index in indices}
        shape = [len(group) for group in axes.values()]
        if (size := math.prod(shape)) > MAX_NAMES:
            raise FormulaError(
                f"{size:,} members pass the limit of {MAX_NAMES:,}. Use fewer groups."
            )
        table = families.tables.get(split_name(key)[0])
        if table == "series":
            raw = self.inline_series(raw, place, Matcher(axes, self.listings))
        raw = _as_values(raw, shape, may_be_free=table in ("parameters", "states"))
        bounds = list(families.each(indices))
        if isinstance(raw, Mapping) and {"file", "values"} & set(raw):
            # A series has been put in the order of the groups already.
            matcher = Matcher(axes, {} if table == "series" else self.listings, _fill(raw))
            values = _values(raw, matcher, self.origin)
            warn_of(matcher.notes, self.origin, place)
            read = ("values", "fill", *FILE_KEYS)
            notes = {name: item for name, item in raw.items() if name not in read}
            items = [_noted(value, notes) for value in values]
            data = _data({"values": nested(values, shape), **notes})
        else:
            items, data = [for_all_members(raw, indices)] * size, _data(raw)
        members = [(b, bind(item, b, families)) for b, item in zip(bounds, items, strict=True)]
        return Statement(key, indices, size, data), members


def _by_family(entries: dict[str, Any], families: Families) -> dict[str, Any]:
    """The entries with each family's members together, in the order of their groups."""
    ordered: dict[str, Any] = {}
    for name in entries:
        if name not in ordered:
            family = families.family_of(name)
            members = families.members(family) if family else [name]
            ordered |= {member: entries[member] for member in members if member in entries}
    return ordered


def _as_values(raw: Any, shape: list[int], may_be_free: bool) -> Any:
    """An array stands for `values`, and so does a list, unless it could be a range."""
    if hasattr(raw, "shape") and hasattr(raw, "ndim") and raw.ndim > 0:
        return {"values": raw}
    if isinstance(raw, Mapping) and getattr(raw.get("value"), "ndim", 0) > 0:
        return {"values" if name == "value" else name: item for name, item in raw.items()}
    if not isinstance(raw, list | tuple):
        return raw
    if len(raw) != 2 or any(isinstance(item, list | tuple) for item in raw):
        return {"values": raw}
    if may_be_free and shape == [2]:
        raise FormulaError(
            "two values could be one for each group, or a range for both. "
            "Write { values = [...] } or { range = [...] }."
        )
    return raw


def _fill(raw: Mapping[str, Any]) -> float | None:
    fill = raw.get("fill")
    if fill is None:
        return None
    if isinstance(fill, bool) or not (isinstance(fill, numbers.Real) and math.isfinite(fill)):
        raise FormulaError("`fill` is the value of the members that are absent. Write fill = 0.")
    return float(fill)


def _values(raw: Mapping[str, Any], matcher: Matcher, origin: Origin) -> list[Any]:
    if "file" not in raw:
        check_keys(raw, ("values", "fill", *NOTES, "every"))
        with reading():
            return from_memory(raw["values"], matcher)
    from ocp.model.groups.files import from_file

    check_keys(raw, (*FILE_KEYS, "fill", *NOTES, "every"))
    with reading():
        return from_file(Source(raw, origin.folder), matcher)


def _noted(value: Any, notes: Mapping[str, Any]) -> Any:
    if not notes:
        return value
    if isinstance(value, Mapping) and "steps" not in value:
        return {**notes, **value}
    return {"range" if isinstance(value, list | tuple) else "value": value, **notes}


def _data(raw: Any) -> Any:
    """`raw` as strict JSON holds it, or None."""
    if isinstance(raw, str | bool):
        return raw
    if isinstance(raw, int | float | np.integer | np.floating):
        return float(raw) if -1e308 < raw < 1e308 else str(raw)
    if isinstance(raw, Mapping):
        parts = {str(name): _data(item) for name, item in raw.items()}
        return None if None in parts.values() else parts
    items = [_data(item) for item in raw] if isinstance(raw, list | tuple) else [None]
    return None if None in items else items
