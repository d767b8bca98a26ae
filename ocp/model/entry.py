"""One entry of a model: a number, a formula or a range, with its label and unit."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from decimal import Decimal
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from ocp.errors import suggest
from ocp.formulas.formula import (
    AGGREGATES,
    Formula,
    FormulaError,
    combined,
    constant,
    from_steps,
    to_steps,
)
from ocp.formulas.lags import with_delays_named
from ocp.formulas.misprints import DATE_AS_TIME, refuse_span
from ocp.formulas.parser import MAX_LENGTH
from ocp.model.groups.families import Families, Names
from ocp.model.groups.formulas import Element, as_arrays, read_formula
from ocp.model.groups.memory import plain_array

Quantity = float | Formula

_KEYS = (
    "value",
    "range",
    "label",
    "unit",
    "source",
    "assumed",
    "every",
    "past",
    "levels",
    "change",
)
# What goes when an entry gets another value or range.
_REPLACED = {"value": None, "range": None, "levels": (), "assumed": False, "source": ""}
_INFINITE = re.compile(r"([+−-]?)\s*+(?:inf|infinity|∞)", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """A `value` or a `range`. `source` says where it comes from, and `assumed` that none gives it.

    Only in a scenario can both be missing: that entry changes a unit, a label or `every`.
    A control that may take only its `levels` has their span as its range. Its `change` is how far
    it may fall and rise in a unit of time or, with `every`, from one period to the next.
    """

    value: Quantity | None = None
    range: tuple[Quantity, Quantity] | None = None
    label: str = ""
    unit: str = ""
    assumed: bool = False
    every: Quantity | None = None
    levels: tuple[Quantity, ...] = field(default=(), repr=False)
    change: tuple[Quantity, Quantity] | None = field(default=None, repr=False, kw_only=True)
    source: str = field(default="", repr=False, kw_only=True)
    past: Quantity | None = field(default=None, repr=False, kw_only=True)  # before today

    @property
    def formula(self) -> Formula:
        """The value as a formula, even where it is a number. Internal."""
        if self.value is None:
            raise FormulaError("a range cannot stand here. Give a number or a formula.")
        return as_formula(self.value)

    @property
    def bounds(self) -> tuple[Quantity, Quantity]:
        """The range; a fixed value is both of its bounds."""
        if self.value is not None:
            return self.value, self.value
        assert self.range is not None
        return self.range

    def to_data(self) -> Any:
        """The entry as JSON can hold it and `read_entry` reads it."""
        data = self.to_table()
        return next(iter(data.values())) if set(data) in ({"value"}, {"range"}) else data

    def to_table(self) -> dict[str, Any]:
        """The same, always with its keys."""
        data: dict[str, Any] = {}
        if self.value is not None:
            data["value"] = _to_data(self.value)
        if self.levels:
            data["levels"] = [_to_data(level) for level in self.levels]
        elif self.range is not None:
            data["range"] = [_to_data(bound) for bound in self.range]
        if self.every is not None:
            data["every"] = _to_data(self.every)
        if self.past is not None:
            data["past"] = _to_data(self.past)
        if self.change is not None:
            data["change"] = [_to_data(limit) for limit in self.change]
        notes = {"label": self.label, "unit": self.unit, "assumed": self.assumed}
        notes["source"] = self.source
        return data | {key: note for key, note in notes.items() if note}

    def __str__(self) -> str:
        def show(quantity: Quantity) -> str:
            return f"{quantity:.10g}" if isinstance(quantity, float) else str(quantity)

        if self.value is None and self.range is None:
            return "unchanged"
        if self.levels:
            return f"{{{', '.join(map(show, self.levels))}}}"
        low, high = map(show, self.bounds)
        return low if self.range is None else f"[{low}, {high}]"


def as_formula(quantity: Quantity) -> Formula:
    """A number or a formula, as a formula."""
    return quantity if isinstance(quantity, Formula) else constant(quantity)


def read_entry(
    raw: Any, names: Collection[str], base: Entry | None = None, may_be_infinite: bool = False
) -> Entry:
    """Read any way of writing an entry. What `raw` leaves unsaid is kept from `base`."""
    if isinstance(raw, Entry):
        return raw
    if type(raw) is float and math.isfinite(raw):  # as for each value of each row of an ensemble
        fields: dict[str, Any] = _REPLACED | {"value": raw}
        return replace(base or Entry(), **fields)
    if not isinstance(raw, Mapping) or "steps" in raw:
        raw = _bracketed(raw)
        is_range = isinstance(raw, list | tuple) or (isinstance(raw, np.ndarray) and raw.ndim > 0)
        raw = {"range" if is_range else "value": raw}
    if {"file", "values"} & set(raw):
        raise FormulaError(
            'this gives a value for each group, but the name has no index. Write, say, "N[a]", '
            "with `a` in [groups]. A function of time belongs in [series]."
        )
    for key in raw:
        if key not in _KEYS:
            remedy = suggest(str(key), _KEYS)
            raise FormulaError(f"'{str(key)[:40]}' is not a key of an entry. {remedy}")
    given = [key for key in ("value", "range", "levels") if key in raw]
    if "levels" in given and len(given) > 1:
        raise FormulaError(f"`levels` say which values there are. Remove `{given[0]}`.")
    if len(given) == 2 or (not given and base is None):
        raise FormulaError("an entry needs either a value or a range. Give one of the two.")
    changes: dict[str, Any] = {k: read_words(raw[k], k) for k in ("label", "unit") if k in raw}
    if given:
        changes |= _REPLACED
    if "source" in raw:
        changes["source"] = read_words(raw["source"], "source")
    if "value" in raw:
        refuse_span(raw["value"])
        changes["value"] = read_quantity(raw["value"], names)
        if changes["value"] in (-math.inf, None if may_be_infinite else math.inf):
            raise FormulaError("the value is not finite. Give a finite number.")
    if "range" in raw:
        changes["range"] = _read_range(_bracketed(raw["range"]), names)
    if "levels" in raw:
        changes |= _read_levels(raw["levels"], names)
    if "every" in raw:
        changes["every"] = None if raw["every"] is None else read_quantity(raw["every"], names)
    if "past" in raw:
        changes["past"] = None if raw["past"] is None else read_quantity(raw["past"], names)
    if "change" in raw:
        changes["change"] = None if raw["change"] is None else _read_change(raw["change"], names)
    if "assumed" in raw:
        changes["assumed"] = read_flag(raw["assumed"], "assumed")
    return replace(base or Entry(), **changes)


def read_flag(raw: Any, key: str) -> bool:
    """True or false, also as text."""
    if str(raw).lower() not in ("true", "false"):
        raise FormulaError(f"`{key}` is neither true nor false. Write {key} = true.")
    return str(raw).lower() == "true"


def read_list(raw: Any, key: str) -> list[Any]:
    """The items of a list, an array or a list typed in quotes. Anything else is one item."""
    raw = plain_array(raw) if isinstance(raw, np.ndarray) else _listed(raw)
    raw = raw.tolist() if hasattr(raw, "tolist") else raw
    items = list(raw) if isinstance(raw, list | tuple | range) else [raw]
    if not items:
        raise FormulaError(f"`{key}` is empty. Write, say, {key} = [1, 2].")
    return items


def read_words(raw: Any, what: str) -> str:
    """Text, such as a label. A number counts, as in `unit = 1`."""
    if isinstance(raw, bool) or not isinstance(raw, str | int | float):
        raise FormulaError(f'the {what} must be text. Write it in "quotes".')
    return str(raw)


def read_quantity(raw: Any, names: Collection[str]) -> Quantity:
    """A number, or a formula given as text or as a function. One with no names becomes a number."""
    if isinstance(raw, np.ndarray | ca.DM) and math.prod(raw.shape) == 1:
        raw = plain_array(raw).item() if isinstance(raw, np.ndarray) else float(raw)
    if isinstance(raw, numbers.Real | Decimal) and not isinstance(raw, bool):
        try:
            return _not_nan(float(raw))
        except (OverflowError, ValueError):
            raise FormulaError("the number is too large. Give a finite number.") from None
    families = names.families if isinstance(names, Names) else Families()
    if isinstance(raw, str):
        if (infinite := _INFINITE.fullmatch(raw.strip())) and raw.strip(" +−-") not in names:
            return math.inf if infinite[1] in "+" else -math.inf
        formula = with_delays_named(read_formula(raw, families))
    elif isinstance(raw, Element) and isinstance(names, Names):
        formula = raw.formula(names)
    elif isinstance(raw, Formula):
        formula = raw
    elif isinstance(raw, Mapping) and "steps" in raw:
        formula = from_steps(raw["steps"])
    elif isinstance(raw, ca.SX) or callable(raw):
        from ocp.formulas.tracing import trace

        formula = trace(raw, names, as_arrays(families))
    elif isinstance(raw, list | tuple):
        raise FormulaError("a list cannot stand here. Give a number, or use range = [low, high].")
    elif isinstance(raw, date | np.datetime64):
        raise FormulaError(DATE_AS_TIME.format(raw))
    else:
        raise FormulaError(
            f"{str(raw)[:40]} is neither a number nor a formula. Write a number, or a formula "
            "in quotes."
        )
    if formula.names or any(step[0] in AGGREGATES for step in formula.steps):
        return formula
    value = _not_nan(formula.number({}))
    if math.isinf(value):
        raise FormulaError(f"{str(formula)[:40]} is not finite. Give a finite number.")
    return value


def _not_nan(value: float) -> float:
    if math.isnan(value):
        raise FormulaError("the value is not a number (NaN). Give a finite number.")
    return value


def _bracketed(raw: Any) -> Any:
    """The two bounds of a range typed in quotes, "[0, 1]". Anything else is returned as it is."""
    items = _listed(raw)
    return items if isinstance(items, list) and len(items) == 2 else raw


def _listed(raw: Any) -> Any:
    """The items of a list typed in quotes. Anything else is returned as it is."""
    text = raw.strip() if isinstance(raw, str) and len(raw) <= MAX_LENGTH else ""
    if not (text.startswith("[") and text.endswith("]")):
        return raw
    depth, commas = 0, []
    for mark in re.finditer(r"[()\[\]{},]", text[:-1]):
        depth += (mark[0] in "([{") - (mark[0] in ")]}")
        if depth == 0:
            return raw  # a formula, such as [a + b]*[c + d]
        if depth == 1 and mark[0] == ",":
            commas.append(mark.start())
    return [text[a + 1 : b].strip(" \"'") for a, b in pairwise([0, *commas, len(text) - 1])]


def _read_levels(raw: Any, names: Collection[str]) -> dict[str, Any]:
    levels = tuple(read_quantity(level, names) for level in read_list(raw, "levels"))
    if len(set(levels)) != len(levels) or len(levels) < 2:
        raise FormulaError(
            "`levels` lists two or more different values. Write, say, [0, 0.3, 0.6]."
        )
    plain = [level for level in levels if isinstance(level, float)]
    if len(plain) == len(levels):
        return {"levels": levels, "range": (min(plain), max(plain))}
    formulas = [as_formula(level) for level in levels]
    return {"levels": levels, "range": (combined("min", formulas), combined("max", formulas))}


def _read_change(raw: Any, names: Collection[str]) -> tuple[Quantity, Quantity]:
    limits = [read_quantity(limit, names) for limit in read_list(raw, "change")]
    if len(limits) > 2:
        raise FormulaError("`change` is one limit, or two. Write change = 0.1, or [down, up].")
    return limits[0], limits[-1]


def _read_range(raw: Any, names: Collection[str]) -> tuple[Quantity, Quantity]:
    raw = plain_array(raw).tolist() if isinstance(raw, np.ndarray) else raw
    if not isinstance(raw, list | tuple) or len(raw) != 2:
        raise FormulaError("a range has two bounds. Write [low, high], with a point for decimals.")
    return read_quantity(raw[0], names), read_quantity(raw[1], names)


def _to_data(quantity: Quantity) -> Any:
    if isinstance(quantity, Formula):
        return quantity.text or {"steps": to_steps(quantity)}
    return quantity if math.isfinite(quantity) else str(quantity)
