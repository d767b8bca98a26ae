"""Users' tables, as people save them.

    table = read_table("cases.csv", expect=["date", "cases"])
    table.text("Date")                          # text cells; names match in any letter case
    table.numbers("cases")                      # floats, NaN where a value is missing
    table.where("Country Code", "ZAF")          # some of the rows

Every fault is a `ModelError` that names the file, the line, the value and the remedy.
"""

from __future__ import annotations

import os
import re
import statistics
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from ocp.datafiles.formats import SAMPLE, Grid, Hits, Line, as_cell, in_memory, read_file
from ocp.datafiles.labels import as_code, bracket, changes_the_numbers
from ocp.datafiles.numerals import (
    MARKS,
    Merged,
    Numeral,
    Uncalculated,
    is_missing,
    is_word,
    read_numeral,
)
from ocp.errors import ModelError, suggest
from ocp.numerics.batch import Array

_RULE = re.compile(r"```\w*|:?[-=]{3,}:?")  # in a table pasted from Markdown
# Agencies' marks for a value that they withhold. Among names they are names like any other.
_WITHHELD = {"x", ":", "*", "suppressed"}
UNCALCULATED = (
    "a formula has no saved result, because the program that wrote the workbook does not "
    "calculate. Open the workbook in a spreadsheet, recalculate it and save it; or write values."
)
_FOOTNOTE = re.compile(r"[*†‡]|(sources?|notes?|data from|last updated)\b.*:", re.IGNORECASE)


def folded(name: str) -> str:
    """One spelling for names that differ in letter case, or in spaces, hyphens and underscores."""
    return " ".join(re.sub(r"[_-]", " ", unicodedata.normalize("NFKC", name).casefold()).split())


def stem(name: str) -> str:
    """A folded column name without the unit after it: "Cost (US$)" gives "cost"."""
    return folded(re.sub(r"\s*(\([^()]*\)|\[[^\[\]]*\])$", "", name[:200]))


@dataclass(frozen=True)
class DataTable:
    """Trimmed text cells under a header. Every row is as long as the header.

    `lines` holds each row's line in the file. The dates of a workbook or a DataFrame are ISO text.
    `decimal` is the mark that the user named, if any. `notes` tell the user what was left out or
    guessed, and should be shown with any result. `title` is the text above the header.
    """

    source: str
    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    lines: tuple[int, ...]
    delimiter: str = ""
    decimal: str | None = None
    notes: tuple[str, ...] = ()
    title: str = ""

    def find(self, *names: str) -> str | None:
        """The header of the first of `names` that is a column, or None.

        Letter case does not matter, and neither does a unit in brackets after the header.
        """
        for spelling in (str, folded, stem):
            for name in names:
                wanted = name if spelling is str else folded(name)
                found = [header for header in self.header if spelling(header) == wanted]
                if len(found) > 1:
                    raise ModelError(
                        f"{self.source}: {len(found)} columns answer to '{name}' "
                        f"({', '.join(found[:5])}). Rename or remove all but one."
                    )
                if found:
                    return found[0]
        return None

    def column(self, name: str) -> str:
        """The header of the column `name`, which must exist."""
        header = self.find(name)
        if header is None:
            remedy = suggest(name, filter(None, self.header))
            if any(isinstance(cell, Uncalculated) for cell in self.header):
                remedy = f"In the header, {UNCALCULATED}"
            raise ModelError(f"{self.source}: there is no column '{name[:60]}'. {remedy}")
        return header

    def text(self, name: str) -> tuple[str, ...]:
        """The cells of a column."""
        index = self.header.index(self.column(name))
        cells = tuple(row[index] for row in self.rows)
        for row, cell in enumerate(cells):
            if isinstance(cell, Uncalculated):
                raise self.error(row, name, UNCALCULATED)
        return cells

    def numbers(self, name: str, withheld: bool = False) -> Array:
        """A column as floats, with NaN for missing values. "5 %" is 5, as "$5" is.

        The decimal mark is the one that the user named, or else the one that the column, or else
        the rest of the table, shows. Where nothing settles a value such as 1,234, it is refused.
        With `withheld`, marks such as X are missing values too, and a report in a merged cell
        counts once, for its first row. Show `remarks(name)` with any result.
        """
        cells, numerals = self.text(name), {}
        for row, cell in enumerate(cells):
            unreported = withheld and (cell.casefold() in _WITHHELD or isinstance(cell, Merged))
            if not (unreported or is_missing(cell)):
                if (numeral := read_numeral(cell)) is None:
                    remedy = "Write one number, or leave the cell empty."
                    raise self.error(row, name, f"'{cell[:40]}' is not a number. {remedy}")
                numerals[row] = numeral
        units = {numeral.unit: row for row, numeral in numerals.items() if numeral.unit}
        if len(units) > 1:
            first, second = list(units)[:2]
            fault = f"the column mixes {first} and {second}. Give all its values in one unit."
            raise self.error(units[second], name, fault)
        mark = self.decimal or self._mark(name, numerals)
        values = np.full(len(cells), np.nan)
        for row, numeral in numerals.items():
            if mark not in numeral.values:
                raise self.error(
                    row,
                    name,
                    f"'{cells[row]}' is not a number with a decimal {MARKS[mark]}, which "
                    + ("--decimal asks for" if self.decimal else "others in the column have")
                    + ". Use one decimal mark throughout.",
                )
            values[row] = numeral.values[mark]
        return values

    def remarks(self, name: str) -> list[str]:
        """Notes on what `numbers` drops from a column, where that could change their meaning."""
        header, notes = self.column(name), []
        if percent := next((cell for cell in self.text(name) if "%" in cell or "％" in cell), ""):
            notes.append(
                f"The per cent signs in '{header}' were dropped, and the numbers were not divided "
                f"by 100: '{percent[:20]}' is read as {percent[:20].strip('%％ ')}. If they are "
                "meant as fractions, write them so, or divide by 100 in the model."
            )
        elif folded(name) != folded(header) and changes_the_numbers(header):
            notes.append(
                f"'{name}' was read from the column '{header}' as it stands, with no allowance for "
                f"'{bracket(header)}'. If that is meant, name the column in full."
            )
        return notes

    def where(self, name: str, *values: Any) -> DataTable:
        """The rows whose column `name` holds one of `values`, in any case. Each must occur."""
        cells = self.text(name)
        wanted = {_spelling(as_cell(value)): as_cell(value) for value in values or [""]}
        spellings = {cell: _spelling(cell) for cell in dict.fromkeys(cells)}
        for absent in wanted.keys() - set(spellings.values()):
            same = {key: c for c, key in spellings.items() if as_code(key) == as_code(absent)}
            if len(same) != 1:
                value = wanted[absent]
                remedy = suggest(value, filter(None, spellings))
                raise ModelError(f"{self.source}: no row has {name} = '{value[:60]}'. {remedy}")
            wanted |= same
        letters = {_letters(key) for key in wanted if _is_word(key) and not key[0].isdigit()}
        codes = set(map(as_code, wanted))
        near = [
            cell
            for cell, key in spellings.items()
            if key not in wanted and (_letters(key) in letters or as_code(key) in codes)
        ]
        notes = [
            f"Rows with {name} = '{cell[:60]}' are spelt nearly alike, but were left out."
            for cell in near
        ]
        kept = [i for i, cell in enumerate(cells) if spellings[cell] in wanted]
        notes = notes[:3] + self._blanks_below(name, kept)
        return replace(self.take(kept), notes=(*self.notes, *notes))

    def _blanks_below(self, name: str, kept: Sequence[int]) -> list[str]:
        """A pivot table, and a merged cell saved as CSV, name only the first of a run of rows."""
        cells = self.text(name)
        below = [i + 1 for i in kept if i + 1 < len(cells) and cells[i] and not cells[i + 1]]
        if not (below and cells[0]) or any(a and a == b for a, b in pairwise(cells)):
            return []
        return [
            f"Rows with a blank in '{self.column(name)}', from line {self.lines[below[0]]} on, "
            f"were left out. If a blank means '{cells[below[0] - 1][:40]}' again, as under a "
            "merged cell, write that in each row."
        ]

    def labels(self, others: Collection[str] = ()) -> list[str]:
        """The columns of words that tell the rows apart, leaving out the columns `others`."""
        found = []
        for i, header in enumerate(self.header):
            if header and header not in others and self.header.count(header) == 1:
                cells = {row[i] for row in self.rows}
                if len(cells) > 1 and any(map(_is_word, cells)):
                    found.append(header)
        return found

    def example_choice(self, others: Collection[str] = ()) -> str | None:
        """A --where that picks some of the rows, if two of them have different words."""
        for header in self.labels(others):
            words = list(filter(_is_word, dict.fromkeys(self.text(header))))
            if len(words) > 1:
                return f'--where "{header}={words[0]}"'
        return None

    def take(self, kept: Sequence[int]) -> DataTable:
        """The rows at these positions, counted from 0."""
        rows, lines = tuple(self.rows[i] for i in kept), tuple(self.lines[i] for i in kept)
        return replace(self, rows=rows, lines=lines)

    def error(self, row: int, name: str, message: str) -> ModelError:
        """A `ModelError` that starts with the place of a cell; `row` counts from 0."""
        place = f"{'line' if self.delimiter else 'row'} {self.lines[row]}"
        return ModelError(f"{self.source}, {place}, column '{self.column(name)}': {message}")

    def _mark(self, name: str, numerals: Mapping[int, Numeral]) -> str:
        if shown := _marks_shown(numerals.values()):
            return shown[0]
        doubts = {row: numeral for row, numeral in numerals.items() if numeral.in_doubt}
        if not doubts:
            return "."
        row, numeral = next(iter(doubts.items()))
        cell, elsewhere = self.text(name)[row], self._marks_elsewhere
        if len(elsewhere) == 1:
            return elsewhere[0]
        # Where commas part the cells, a bare 1.234 is what every program writes for a fraction.
        plain = self.delimiter in (",", " ") and not any(n.unit.strip("%") for n in doubts.values())
        if not elsewhere and plain and not any("," in other for other in self.text(name)):
            return "."
        if not elsewhere and "," in cell and numeral.unit in ("$", "US$", "£", "¥", "₹"):
            return "."  # the countries of these signs group digits with commas
        point, comma = (f"{numeral.values[mark]:.10g}" for mark in MARKS)
        raise self.error(
            row,
            name,
            f"'{cell}' may be {point} or {comma}. Give --decimal point for the first, or "
            "--decimal comma for the second (in Python, decimal=).",
        )

    @cached_property
    def _marks_elsewhere(self) -> list[str]:
        shown: set[str] = set()
        for column in zip(*self.rows[: 10 * SAMPLE], strict=True):
            numerals = [read_numeral(cell) for cell in column if not is_missing(cell)]
            if all(numerals):  # a column of names may hold a "1.5" that says nothing
                shown.update(_marks_shown(filter(None, numerals)))
        return sorted(shown)


def _spelling(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).casefold()


def _letters(cell: str) -> str:
    """Without accents, spaces and punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", cell)))


def _is_word(cell: str) -> bool:
    return is_word(cell) and cell.casefold() not in _WITHHELD


def _marks_shown(numerals: Iterable[Numeral]) -> list[str]:
    """The decimal marks of the numerals that allow only one, the commoner first."""
    marks = [next(iter(numeral.values)) for numeral in numerals if len(numeral.values) == 1]
    return sorted(dict.fromkeys(marks), key=marks.count, reverse=True)


def read_table(
    source: Any,
    *,
    expect: Sequence[str] = (),
    needed: Sequence[str] = (),
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> DataTable:
    """Read a path (delimited text or xlsx), a DataFrame, a mapping of columns, or rows as mappings.

    `expect` lists names that the header may hold. None is required, but they are the surest guide
    to the header, the delimiter and the sheet, so give all that you know. A sheet could serve if it
    has one of the columns `needed`, or by default the first that is expected.

    `decimal` is "point" or "comma", `sheet` names a sheet and `encoding` a code page; messages call
    them --decimal, --sheet and --encoding.
    """
    marks = {spelling: mark for mark, word in MARKS.items() for spelling in (mark, word)}
    if decimal not in (None, *marks):
        raise ModelError(f"The decimal mark {decimal!r} is unknown. Give 'point' or 'comma'.")
    expected = {folded(name) for name in expect}

    def hits(cells: Iterable[str]) -> int:
        return len(expected & {spelling(cell) for cell in cells for spelling in (folded, stem)})

    def serves(grid: Grid) -> bool:
        """A sheet that only describes the columns has their names, but no numbers."""
        try:
            table = _under_header(grid, grid.lines[_header_index(grid, hits) :])
            has_numbers = any(read_numeral(cell) for row in table.rows[:SAMPLE] for cell in row)
            return has_numbers and table.find(*needed or expect[:1]) is not None
        except ModelError:
            return False

    if isinstance(source, str | os.PathLike):
        grid = read_file(source, sheet, encoding, hits, serves)
        index = _header_index(grid, hits)
    else:
        grid, index = in_memory(source), 0
    title = " ".join(cell for _, cells in grid.lines[:index] for cell in cells if cell)
    table = _under_header(grid, grid.lines[index:])
    return replace(table, decimal=decimal and marks[decimal], title=title)


def _is_value(cell: str) -> bool:
    return bool(cell) and (cell[0].isdigit() or is_missing(cell) or bool(read_numeral(cell)))


def _header_index(grid: Grid, hits: Hits) -> int:
    rows = [cells for _, cells in grid.lines[:SAMPLE]]
    if not rows:
        return 0
    filled = [sum(map(bool, cells)) + (not cells[0]) for cells in rows]
    usual = statistics.median_high(filled)
    found = [hits(cells) * (n >= min(2, usual)) for cells, n in zip(rows, filled, strict=True)]
    for i, cells in enumerate(rows):
        # An expected name may also be the label of a row of numbers, under a header of times.
        if found[i] == 1 and filled[i] <= max(filled[:i], default=0):
            found[i] = int(2 * sum(bool(read_numeral(cell)) for cell in cells) <= len(cells))
    wide = [i for i, count in enumerate(filled) if count >= usual]
    if max(found) > 1 or any(found[i] for i in wide):
        return max(range(len(rows)), key=lambda i: (found[i], filled[i]))
    # Titles may be as wide as the table, so the header is the last row of words above the values.
    words = [i for i in wide if not any(map(_is_value, rows[i]))]
    above = [i for i in words if i + 1 < len(rows) and i + 1 not in words]
    index = above[0] if above and filled[above[0]] >= filled[wide[0]] else wide[0]
    if all(map(_is_value, filter(None, rows[index]))):
        raise ModelError(
            f"{grid.source}: the table has no header. Add a first row that names the columns."
        )
    return index


def _under_header(grid: Grid, lines: list[Line]) -> DataTable:
    header = lines[0][1] if lines else ()
    body = [(n, cells) for n, cells in lines[1:] if cells != header and not _is_comment(cells)]
    asides = [body.pop(0)] if len(body) > 1 and _is_units(header, body[0][1], body[1][1]) else []
    while len(body) > 1 and len(header) > 1 and _is_footnote(body[-1], body[-2][0]):
        asides.append(body.pop())
    notes = grid.notes + tuple(
        f"Line {number} is not data, and was left out: {' '.join(filter(None, cells))[:80]}"
        for number, cells in sorted(asides)[:10]
    )
    if not body:
        raise ModelError(f"{grid.source}: the table has no rows. Put them under a header.")
    if all(len(c) == len(header) + 1 and c[0] == str(i + 1) for i, (_, c) in enumerate(body)):
        header = ("", *header)  # R numbers the rows, and gives that column no header
    for number, cells in body:
        if len(cells) > len(header) and grid.delimiter:
            raise ModelError(
                f"{grid.source}, line {number}: {len(cells)} cells under a header of "
                f"{len(header)}. Name every column, and put quotation marks around a value that "
                f"holds {grid.delimiter!r}."
            )
    rows = tuple((cells + ("",) * len(header))[: len(header)] for _, cells in body)
    numbers = tuple(number for number, _ in body)
    return DataTable(grid.source, header, rows, numbers, grid.delimiter, None, notes)


def _is_comment(cells: tuple[str, ...]) -> bool:
    if all(_RULE.fullmatch(cell) for cell in cells if cell):
        return True
    return cells[0].startswith("#") and not any(map(read_numeral, cells[1:]))


def _is_units(header: tuple[str, ...], cells: tuple[str, ...], below: tuple[str, ...]) -> bool:
    """Whether the first row holds words where the next has numbers, and has no name of its own."""
    over = [cell for cell, under in zip(cells, below, strict=False) if cell and read_numeral(under)]
    unnamed = cells[0] in ("", header[0]) or cells[0][0] in "([" or bool(read_numeral(below[0]))
    return unnamed and not any(map(read_numeral, over)) and not all(map(is_missing, over))


def _is_footnote(line: Line, previous: int) -> bool:
    number, cells = line
    first = next(filter(None, cells))
    if any(map(read_numeral, cells)) and not (_FOOTNOTE.match(first) and ":" in first):
        return False
    return bool(_FOOTNOTE.match(first)) or (number > previous + 1 and not _is_value(first))
