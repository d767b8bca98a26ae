"""A vector or a matrix that fills a file, with or without a header, row labels and notes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.datafiles.formats import Grid, Line
from ocp.datafiles.labels import (
    as_code,
    bracket,
    changes_the_numbers,
    direction,
    is_total,
    names_labels,
    names_notes,
)
from ocp.datafiles.numerals import MARKS, Merged, Uncalculated, is_word, read_numeral
from ocp.datafiles.tables import UNCALCULATED, DataTable
from ocp.datafiles.time_names import plain
from ocp.formulas.formula import FormulaError
from ocp.model.groups.arrays import Labelled, wrong_size
from ocp.model.groups.columns import label_columns
from ocp.model.groups.matching import Matcher, Side

_HEADER_LINES = 3  # pandas writes the names of the two sides on lines of their own

Cells = tuple[str, ...]


def complete(table: DataTable, column: str, matcher: Matcher) -> list[float]:
    """The numbers of a column. None may be missing, unless the entry says what to fill in."""
    values = table.numbers(column)
    if matcher.fill is not None:
        values[np.isnan(values)] = matcher.fill
    if np.isnan(values).any():
        row = int(np.isnan(values).argmax())
        raise table.error(row, column, "the value is missing. Give a number.")
    matcher.notes.extend(table.remarks(column))
    if merged := [row for row, cell in enumerate(table.text(column)) if isinstance(cell, Merged)]:
        matcher.notes.append(
            f"In {table.source}, the value of a merged cell was taken for each cell that it "
            f"covers, as in row {table.lines[merged[0]]}. If it is their sum, share it out."
        )
    return list(values.tolist())


def from_grid(
    grid: Grid, matcher: Matcher, decimal: str | None, is_frame: bool = False
) -> list[Any]:
    """A number for each member. The first line of a frame is known to be its header."""
    header, body = (grid.lines[0][1], grid.lines[1:]) if is_frame else _split(grid, matcher)
    if not body:
        raise wrong_size(grid.source, [0], matcher.axes)
    layout = _Layout.of(header, body, matcher)
    kept, rows = layout.values_and_labels(grid.source)
    values = _numbers(grid, body, kept, decimal, matcher)
    names = _corner(layout.header[0]) if layout.header and rows else None
    columns = layout.header and Side([layout.header[i] for i in kept], names[1] if names else "")
    if len(matcher.axes) == 1 and 1 in values.shape:
        if columns and len(kept) == 1 and changes_the_numbers(name := columns.labels[0]):
            matcher.notes.append(
                f"The column '{name}' was read as it stands, with no allowance for "
                f"'{bracket(name)}'. If that is meant, add column = \"{name}\"."
            )
        side = columns if values.shape[1] > 1 else rows
        return Labelled(grid.source, values.ravel(), [side or None]).aligned(matcher)
    is_long = len(values) == np.prod(matcher.shape) > matcher.shape[0] and len(kept) < 3
    if len(matcher.axes) == 1 or is_long or {-1, 1} <= set(map(direction, layout.header)):
        raise FormulaError(
            f'{grid.source} has several columns. Name that of the values: column = "...".'
        )
    if rows and not names and _names_second_side(rows.header, matcher):
        first, second = matcher.axes
        matcher.notes.append(
            f"In {grid.source}, the rows were taken for '{first}' and the columns for '{second}', "
            f"though '{rows.header[:40]}' above the rows' labels suggests the reverse. To choose, "
            f"write {first}/{second} or {second}/{first} in that cell: the rows' index comes first."
        )
    rows = rows and rows._replace(header=names[0] if names else rows.header)
    return Labelled(grid.source, values, [rows, columns or None]).aligned(matcher)


def _corner(cell: str) -> tuple[str, str] | None:
    """The names of the rows and of the columns, in a corner such as "from\\to"."""
    parts = re.split(r" ?[\\/] ?", cell)
    return (parts[0], parts[1]) if len(parts) == 2 else None


def _names_second_side(corner: str, matcher: Matcher) -> bool:
    """Whether a corner such as `age_to` says that the rows are those met, or gone to."""
    first, second = matcher.axes.values()
    is_title = re.search(r"^contacts?$|contacts|matrix|rate|per\b|^work", plain(corner))
    return first == second and direction(corner) > 0 and not is_title


def _reach(cells: Cells) -> int:
    """How many cells there are up to the last number."""
    return next((i + 1 for i in reversed(range(len(cells))) if read_numeral(cells[i])), 0)


def _split(grid: Grid, matcher: Matcher) -> tuple[Cells, list[Line]]:
    """The header, which is empty if there is none, and the lines of numbers below it."""
    lines = [line for line in grid.lines if not line[1][0].startswith("#") or _is_error(line)]
    for number, cells in lines:
        if any(isinstance(cell, Uncalculated) for cell in cells):
            raise FormulaError(f"{grid.source}, row {number}: {UNCALCULATED}")
    reaches = [_reach(cells) for _, cells in lines]
    width = max(reaches, default=0)
    # A title may hold a year, and a header may lack the corner above the rows' labels.
    numeric = [
        i
        for i, (_, (first, *_)) in enumerate(lines)
        if reaches[i] and (reaches[i] >= width - 1 or not is_word(first) or matcher.knows(first))
    ]
    if not numeric:
        raise FormulaError(f"{grid.source} holds no numbers. Check the file.")
    body = lines[numeric[0] : numeric[-1] + 1]
    if len(body) > 1 and _is_header_of_numbers(body[0][1], body[1:], matcher):
        return body[0][1], [line for line in body[1:] if len(line[1]) > 1 or _reach(line[1])]
    above = [cells for number, cells in grid.lines if number < body[0][0]][-_HEADER_LINES:]
    own = {cell for _, cells in body for cell in cells if is_word(cell)}
    for cells in reversed(above):
        if 2 * sum(cell in own or matcher.knows(cell) for cell in cells) > max(len(cells), 2):
            return cells, body
    last = above[-1] if above else ()
    count = sum(bool(read_numeral(cell)) for cell in body[-1][1])
    fewest = max(count - body[-1][1][0].isdecimal(), min(width, 2))
    most = max(len(cells) for _, cells in body) + sum(map(names_notes, last[width:]))
    return (last if fewest <= len(last) <= most else ()), body


def _is_error(line: Line) -> bool:
    """Whether the # that opens a line is that of a spreadsheet's error, such as #REF!."""
    return bool(re.fullmatch(r"#[A-Z/0]+[!?]?", line[1][0]))


def _is_header_of_numbers(first: Cells, below: list[Line], matcher: Matcher) -> bool:
    """Whether the first line that holds numbers is a header, as `age,0,1,2,3+` is.

    Bare numbers are one only where there is a line too many, and they count or are labels.
    """
    across = len(matcher.axes) == 1 and len(below) == 1 and len(first) > 2
    extra = across or len(below) >= matcher.shape[0]
    strange = [cell for cell in first if cell and not matcher.knows(cell)]
    has_fractions = any(read_numeral(cell) and not _is_whole(cell) for cell in strange)
    if (has_fractions and not extra) or (is_word(first[0]) and matcher.knows(first[0]) and strange):
        return False  # a row of values, in which a stray word or a blank is refused with its line
    columns = _columns(below)
    over_numbers = [
        cell for cell, under in zip(first[1:], columns[1:], strict=False) if _holds_values(under)
    ]
    if any(map(is_word, over_numbers)):
        return True
    if not first[0]:
        return extra or matcher.fill is None
    index = list(matcher.axes)[-1]
    cells = [cell for cell in first if not is_word(cell) and cell][-matcher.shape[-1] :]
    if not (extra and len(cells) == matcher.shape[-1] > 1 and all(map(_is_whole, cells))):
        return False
    if len(matcher.axes) == 1 and not across:
        return False
    codes = {as_code(cell) for cell in cells}
    return (
        matcher.only_counts(index, Side(cells, certain=False))
        or matcher.share(index, cells) == 1
        or (len(codes) == len(cells) and codes == set(map(as_code, columns[0])))
        or (is_word(first[0]) and not any(map(is_word, columns[0])))
    )


def _is_whole(cell: str) -> bool:
    return as_code(cell).isdecimal()


def _columns(lines: Sequence[Line]) -> list[Cells]:
    width = max(len(cells) for _, cells in lines)
    return list(zip(*((cells + ("",) * width)[:width] for _, cells in lines), strict=True))


def _holds_values(column: Cells) -> bool:
    """Whether most of what a column holds is numbers. A stray word is refused with its line."""
    numbers = sum(bool(read_numeral(cell)) for cell in column)
    return numbers > 0 and numbers >= sum(map(is_word, column))


@dataclass(frozen=True)
class _Layout:
    """The columns of a grid, each under its own cell of the header if there is one."""

    header: Cells
    columns: list[Cells]
    matcher: Matcher

    @classmethod
    def of(cls, header: Cells, body: list[Line], matcher: Matcher) -> _Layout:
        columns = _columns(body)
        if not header:
            return cls((), columns, matcher)
        # R leaves out the corner above the rows' labels.
        lacking = max(_reach(cells) for _, cells in body) - len(header)
        if header[0] in columns[0] and is_word(header[0]):
            lacking = max(lacking, 1)
        header = ("",) * lacking + header
        blank = ("",) * len(body)
        columns += [blank] * (len(header) - len(columns))
        return cls(header + ("",) * (len(columns) - len(header)), columns, matcher)

    def values_and_labels(self, source: str) -> tuple[list[int], Side | None]:
        """The positions of the columns that hold values, and the labels of the rows."""
        numeric = [i for i in range(len(self.columns)) if self._is_numeric(i)]
        is_across = len(self.matcher.axes) == 1 and len(self.columns[0]) == 1
        surplus = [] if is_across else self._surplus(numeric)
        others = [i for i in range(len(self.columns)) if i in surplus or i not in numeric]
        rows = None if is_across and len(numeric) > 1 else self._labels(others, source)
        # In a square table, the column of a further group would come with a row.
        groups = list(self.matcher.axes.values())
        is_square = rows is not None and len(groups) == 2 and groups[0] == groups[1]
        dropped = {
            i
            for i in surplus
            if (rows and rows.labels is self.columns[i]) or is_square or self._is_labelling(i)
        }
        return [i for i in numeric if i not in dropped], rows

    def _name(self, i: int) -> str:
        return self.header[i] if self.header else ""

    def _is_numeric(self, i: int) -> bool:
        column, name = self.columns[i], self._name(i)
        if i == 0 and any(map(is_word, column)):
            is_needed = not self.header and self.matcher.shape[1:] == (len(self.columns),)
            return is_needed and _holds_values(column)
        if name and self.matcher.knows(name):
            return True
        return _holds_values(column) and not (i and names_notes(name) and len(self.columns) > 2)

    def _is_labelling(self, i: int) -> bool:
        """Whether the header says that a column of numbers holds no values."""
        return bool(self.header) and (not self.header[i] or names_labels(self.header[i]))

    def _surplus(self, numeric: list[int]) -> list[int]:
        """The columns of numbers that may hold something other than the values."""
        matcher = self.matcher
        if self.header and len(matcher.axes) == 2:
            names = {as_code(self.header[i]) for i in numeric}
            # Counted groups have no labels yet, but those of a square table stand on both sides.
            own = [set(map(as_code, column)) for column in self.columns]
            own = [cells for cells in own if len(cells) == matcher.shape[1] and cells <= names]
            labels = {name for name in names if matcher.knows(name) or (own and name in own[0])}
            if len(labels) == matcher.shape[1]:
                return [i for i in numeric if as_code(self.header[i]) not in labels]
        width = matcher.shape[1] if len(matcher.axes) == 2 else 1
        counted = [i for i in numeric if not is_total(self._name(i))]
        unnamed = [i for i in counted if self.header and not self.header[i]]
        if unnamed and len(unnamed) < len(counted):
            return unnamed
        is_turned = len(matcher.axes) == 2 and len(self.columns[0]) == width != matcher.shape[0]
        too_many = len(counted) > (matcher.shape[0] if is_turned else width)
        if too_many and len(matcher.axes) == 1:
            return [i for i in counted if self._is_labelling(i)][: len(counted) - 1] or counted[:1]
        return counted[:1] * too_many

    def _labels(self, others: list[int], source: str) -> Side | None:
        """Those of the first index or, in a table that lies the other way round, of the second."""
        matcher = self.matcher
        sides = [Side(self.columns[i], self._name(i)) for i in others]
        shares = {
            index: max((matcher.share(index, side.labels) for side in sides), default=0)
            for index in matcher.axes
        }
        index = max(shares, key=shares.__getitem__)
        if len(self.columns[0]) == matcher.shape[-1] != matcher.shape[0] and not shares[index]:
            index = list(matcher.axes)[-1]
        alone = Matcher({index: matcher.axes[index]}, matcher.listings, matcher.fill, matcher.notes)
        (found,) = label_columns(sides, alone.on_trial(), source)
        if found is None:
            # Numbers that name no group are labels still, if the header has them too.
            names = set(map(as_code, self.header))
            return next((side for side in sides if set(map(as_code, side.labels)) <= names), None)
        is_plain = self.header or matcher.share(index, found.labels) == 1 or found.certain
        return found if is_plain or matcher.only_counts(index, found) else None


def _numbers(
    grid: Grid, body: list[Line], kept: list[int], decimal: str | None, matcher: Matcher
) -> Any:
    mark = {word: mark for mark, word in MARKS.items()}.get(decimal or "", decimal)
    if mark not in (None, *MARKS):
        raise FormulaError(f"the decimal mark {decimal!r} is unknown. Give 'point' or 'comma'.")
    if not kept:
        raise FormulaError(f"{grid.source} holds no column of numbers. Check the file.")
    header = tuple(str(i + 1) for i in kept)
    rows = tuple(tuple(cells[i] if i < len(cells) else "" for i in kept) for _, cells in body)
    lines = tuple(number for number, _ in body)
    table = DataTable(grid.source, header, rows, lines, grid.delimiter, mark)
    noted = len(matcher.notes)
    values = [complete(table, column, matcher) for column in header]
    del matcher.notes[noted + 1 :]  # what holds for one column holds for all
    return np.array(values, dtype=object).T
