"""Vectors and matrices in data files: one column of a table, or a grid of numbers."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from ocp.datafiles.formats import Grid, read_file
from ocp.datafiles.labels import is_total
from ocp.datafiles.numerals import is_missing, is_word
from ocp.datafiles.tables import DataTable
from ocp.errors import ModelError
from ocp.formulas.formula import FormulaError
from ocp.model.groups.arrays import Labelled, from_long
from ocp.model.groups.columns import label_columns
from ocp.model.groups.grids import complete, from_grid
from ocp.model.groups.matching import Matcher, Side
from ocp.model.groups.memory import from_memory
from ocp.model.groups.sources import Source


def from_file(source: Source, matcher: Matcher) -> list[Any]:
    """A number for each member, with the last index running fastest."""
    if column := source.word("column"):
        table = source.table([column, *matcher.axes])
        matcher.notes.extend(table.notes)
        return _from_column(table, column, matcher)
    if "where" in source.keys or len(matcher.axes) > 2:
        raise FormulaError('the column of the values is not named. Add column = "...".')
    if not isinstance(source.file, str | os.PathLike):
        return from_memory(source.file, matcher)

    def hits(cells: Iterable[str]) -> int:
        return sum(is_word(cell) and matcher.knows(cell) for cell in cells)

    def serves(grid: Grid) -> bool:
        try:
            return bool(from_grid(grid, matcher.on_trial(), source.word("decimal")))
        except (FormulaError, ModelError):
            return False

    grid = read_file(source.file, source.word("sheet"), source.word("encoding"), hits, serves)
    matcher.notes.extend(grid.notes)
    return from_grid(grid, matcher, source.word("decimal"))


def labels_of_rows(table: DataTable, taken: Collection[str], matcher: Matcher) -> list[Side | None]:
    """The labels of each index, from the columns that are not `taken` for something else."""
    columns = zip(table.header, zip(*table.rows, strict=True), strict=True)
    others = [Side(cells, header) for header, cells in columns if header not in taken]
    sides = label_columns(others, matcher, table.source)
    for side in filter(None, sides):
        if table.header.count(side.header) == 1:
            table.text(side.header)  # which refuses a formula that has no result
    return sides


def _without_closing_total(table: DataTable, matcher: Matcher) -> DataTable:
    """A last row of totals has blanks under rates, and under the other labels of a long table."""
    *above, last = table.rows
    own = [cell for i, cell in enumerate(last) if all(cell != row[i] for row in above)]
    is_closing = any(is_total(cell) and not matcher.knows(cell) for cell in own)
    has_labels = any(is_word(cell) and not is_total(cell) for cell in last)
    is_surplus = len(above) >= np.prod(matcher.shape) or matcher.fill is not None
    if is_closing and is_surplus and any(map(is_missing, last)) and not has_labels:
        return table.take(range(len(above)))
    return table


def _from_column(table: DataTable, column: str, matcher: Matcher) -> list[Any]:
    table = _without_closing_total(table, matcher)
    values = complete(table, column, matcher)
    sides = labels_of_rows(table, [table.column(column)], matcher)
    if len(sides) == 1:
        return Labelled(table.source, np.array(values, dtype=object), sides).aligned(matcher)
    if None in sides:
        index = list(matcher.axes)[sides.index(None)]
        raise FormulaError(
            f"{table.source} has no column with the labels of '{index}'. Name one '{index}'; "
            "or, for a matrix, remove `column`."
        )
    return from_long(table.source, list(filter(None, sides)), values, matcher)
