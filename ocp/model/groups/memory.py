"""A value for each member, from lists, mappings, arrays and pandas tables."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ocp.formulas.formula import FormulaError
from ocp.model.groups.arrays import Labelled, from_long, wrong_size
from ocp.model.groups.matching import Matcher, Side


def from_memory(given: Any, matcher: Matcher) -> list[Any]:
    """The values, with the last index running fastest."""
    if hasattr(given, "to_pandas") and hasattr(given, "dims") and given.ndim < 3:  # xarray
        given = given.to_pandas()
    if hasattr(given, "to_numpy") and hasattr(given, "axes"):
        return _from_pandas(given, matcher)
    if hasattr(given, "toarray"):  # a sparse matrix
        given = given.toarray()
    if isinstance(given, np.ndarray):
        values = plain_array(given).astype(object)
        if len(matcher.axes) == 1 and values.ndim == 2 and 1 in values.shape:
            values = values.ravel()
        return Labelled("the array", values, [None] * values.ndim).aligned(matcher)
    (index, group), *others = matcher.axes.items()
    inner = replace(matcher, axes=dict(others))
    if isinstance(given, Mapping):
        rows = [from_memory(row, inner) if others else [row] for row in given.values()]
        side = Side(_cells(given))
        if (places := matcher.places(index, side, len(rows), "`values`")) is None:
            raise wrong_size("`values`", [len(rows)], {index: group})
        found, absent = (
            dict(zip(places, rows, strict=True)),
            [matcher.fill] * math.prod(inner.shape),
        )
        return [value for i in range(len(group)) for value in found.get(i, absent)]
    if not isinstance(given, list | tuple | range):
        raise FormulaError(f"`values` has no list for '{index}'. Give one value for each group.")
    if len(given) != len(group):
        raise wrong_size("the list", [len(given)], {index: group})
    matcher.by_position(index, "the list", typed=True)
    return [value for row in given for value in from_memory(row, inner)] if others else list(given)


def plain_array(given: Any) -> Any:
    """An array without what a subclass adds. A masked entry holds some number, but no value."""
    if type(given) is not np.ndarray and np.ma.is_masked(given):
        where = ", ".join(map(str, np.argwhere(np.ma.getmaskarray(given))[0]))
        raise FormulaError(
            f"the array has a masked entry{f', at [{where}]' * bool(where)}, so a value is "
            "missing. Give it one, as with array.filled(0)."
        )
    return np.asarray(given)


def _cells(labels: Any) -> list[str]:
    from ocp.datafiles.formats import as_cell

    return [as_cell(label) for label in labels]


def _side(axis: Any) -> Side:
    """An index of pandas. Whole numbers with no name may be what sorting has left of 0, 1, 2."""
    name = "" if axis.name is None else str(axis.name)
    return Side(_cells(axis), name, certain=bool(name) or axis.dtype.kind not in "iu")


def _from_pandas(table: Any, matcher: Matcher) -> list[Any]:
    from ocp.datafiles.formats import in_memory
    from ocp.model.groups.columns import label_columns
    from ocp.model.groups.grids import from_grid

    source, index = "the table", table.index
    if index.nlevels > 1 and table.size == len(table):
        levels = [_side(index.get_level_values(i)) for i in range(index.nlevels)]
        found = label_columns(levels, matcher, source)
        sides = [side for side in found if side] if None not in found else levels
        if len(sides) != len(matcher.axes):
            raise wrong_size(source, index.levshape, matcher.axes)
        return from_long(source, sides, table.to_numpy(object).ravel().tolist(), matcher)
    if table.ndim == 2 and table.columns.nlevels > 1:  # a pivot table names its values there
        table = table.set_axis(table.columns.get_level_values(-1), axis=1)
    if table.ndim == 2 and len(matcher.axes) == 1 and table.shape[1] == 1:
        table = table.iloc[:, 0]
    is_whole = table.size == math.prod(matcher.shape) and table.ndim == len(matcher.axes)
    if table.ndim == 2 and not (is_whole and index.nlevels == 1):
        # Labels, notes or totals stand among its columns, as they do in a file.
        return from_grid(in_memory(table), matcher, None, is_frame=True)
    values = table.to_numpy(object)
    if matcher.fill is not None:
        values = np.where(table.isna(), matcher.fill, values)
    return Labelled(source, values, list(map(_side, table.axes))).aligned(matcher)
