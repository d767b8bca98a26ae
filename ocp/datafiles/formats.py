"""The cells of a text file, a workbook or a DataFrame, before anything is known of their header."""

from __future__ import annotations

import csv
import datetime
import io
import numbers
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import islice
from typing import Any

from ocp.datafiles.numerals import Stored
from ocp.datafiles.workbooks import open_sheets
from ocp.errors import ModelError
from ocp.files import PathLike, read_text
from ocp.formatting import first_few

MAX_BYTES = 20_000_000
MAX_CELLS = 2_000_000
SAMPLE = 200  # the rows that decide the delimiter and the header

# In order of preference: a comma also stands inside numbers, and a space inside anything.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\u202a\u202c\u00ad"))
_COLOUR = re.compile(r"\x1b\[[0-9;]*m")  # in a table saved from a terminal
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}

Line = tuple[int, tuple[str, ...]]  # a row's number in its file, and its cells
Hits = Callable[[Iterable[str]], int]  # how many of the expected column names a row holds


@dataclass(frozen=True)
class Grid:
    """The rows that are not empty. `delimiter` is that of a text file, and otherwise empty."""

    source: str
    lines: list[Line]
    delimiter: str = ""
    notes: tuple[str, ...] = ()


Serves = Callable[[Grid], bool]  # whether a sheet could be the one that is wanted


def as_cell(value: Any) -> str:
    """Any value as trimmed text. A date is in ISO form, and a missing value is empty."""
    if isinstance(value, Stored):
        return value
    if isinstance(value, str):
        if not value.isascii():
            value = unicodedata.normalize("NFC", value.translate(_INVISIBLE))
        text: str = " ".join(_COLOUR.sub("", value).split())
        return text[2:-1] if re.fullmatch(r'="[^"]*"', text) else text  # Excel's quoted text
    if value is None or str(value) in ("nan", "NaN", "NaT", "<NA>"):
        return ""
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        whole = isinstance(value, numbers.Integral)
        return Stored(value if whole else repr(float(value)).removesuffix(".0"))
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return as_cell(str(value))


def collect(source: str, rows: Iterable[tuple[int, Iterable[Any]]]) -> list[Line]:
    """Numbered rows as text, without the empty ones and without empty cells at their ends."""
    lines, count = [], 0
    for number, values in rows:
        cells = [as_cell(value) for value in values]
        count += len(cells) + 1
        if count > MAX_CELLS:
            raise ModelError(
                f"{source}: more than the limit of {MAX_CELLS:,} cells. "
                "Keep only the rows and columns that are needed."
            )
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append((number, tuple(cells)))
    return lines


def read_file(
    path: PathLike, sheet: str | None, encoding: str | None, hits: Hits, serves: Serves
) -> Grid:
    """The cells of a file, whose kind is told by its content and not by its name."""
    data = b""
    with suppress(OSError, ValueError):  # read_text gives the message
        if os.path.isfile(path):  # a pipe can be read only once
            with open(path, "rb") as file:
                data = file.read(MAX_BYTES + 1)
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(path, sheet, hits, serves)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError(f"{path}: an old or protected Excel file. Save it as .xlsx or as CSV.")
    if data and sheet is not None:
        raise ModelError(f"{path}: not a workbook, so it has no sheets. Remove --sheet.")
    if not 0 < len(data) <= MAX_BYTES or (b"\0" in data and encoding is None):
        return _split_text(str(path), read_text(path, MAX_BYTES), hits)
    text, guessed = _decode(path, data, encoding)
    text = re.sub(r"\r\n?", "\n", text).lstrip("\ufeff").rstrip("\x1a")
    note = (
        "The file is not UTF-8, and was read as Western European. If names look wrong, give "
        "its code page, as in --encoding cp1251."
    )
    return replace(_split_text(str(path), text, hits), notes=(note,) * guessed)


def _decode(path: PathLike, data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text, and whether its code page is a guess: a file does not record one."""
    if encoding is not None:
        try:
            return data.decode(str(encoding)), False
        except (LookupError, ValueError):
            raise ModelError(
                f"{path}: cannot be read in the encoding {encoding!r}. Give the one that it was "
                "saved in, such as cp1250, cp1251, gbk or shift_jis."
            ) from None
    text = data.decode("utf-8", "surrogateescape")
    strays = len(re.findall("[\udc80-\udcff]", text))
    if not strays:
        return text, False
    # Mostly UTF-8 is a file into which something was pasted; in a code page that is an accident.
    if len(re.findall("[^\0-\x7f]", text)) < 2 * strays:
        text = data.decode("ascii", "surrogateescape")
    return text.translate(_WESTERN), True


def _split_text(source: str, text: str, hits: Hits) -> Grid:
    if declared := re.match(r'"?sep=(.)"?[,;\t ]*\n', text, re.IGNORECASE):
        delimiter, text = declared[1], text[declared.end() - 1 :]
    else:
        delimiter = _delimiter(source, text, hits)
    try:
        return Grid(source, collect(source, _records(text, delimiter)), delimiter)
    except csv.Error as error:
        raise ModelError(f"{source}, {error}") from None


def _records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # The extra line is a record of its own unless a quotation mark is still open.
    reader = csv.reader(io.StringIO(text + "\n\0"), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            if record and record[-1].endswith("\0"):
                if record != ["\0"]:
                    raise csv.Error
                return
            yield line, record
            line = reader.line_num + 1
    except csv.Error:
        raise csv.Error(
            f"line {line}: a quotation mark is never closed, or a cell is far too long. "
            "Close the quotation mark, or remove it."
        ) from None


def _delimiter(source: str, text: str, hits: Hits) -> str:
    found, even = {}, {}
    for delimiter in _DELIMITERS:
        rows: list[list[str]] = []
        with suppress(csv.Error):  # reported later, if this delimiter is chosen
            rows.extend(islice((r for _, r in _records(text, delimiter) if any(r)), SAMPLE))
        rows = [row for row in rows if len(row) > 1]
        found[delimiter] = max((hits(map(as_cell, row[:SAMPLE])) for row in rows), default=0)
        even[delimiter] = max(Counter(map(len, rows)).values(), default=0)
    marks = _DELIMITERS[:-1]
    if found[" "] > 1 and not any(found[mark] for mark in marks):
        return " "
    best = max(found[mark] for mark in marks)
    fitting = [mark for mark in marks if found[mark] == best]
    most = max(even[mark] for mark in fitting)
    first_lines = text.split("\n", SAMPLE)[:SAMPLE]
    is_one_column = not found[" "] and hits(map(as_cell, first_lines))  # of labels with spaces
    if not best and most < 2 and even[" "] > 1 and not is_one_column:
        return " "
    return next(mark for mark in fitting if even[mark] >= 0.7 * most) if most else ","


def _read_workbook(path: PathLike, sheet: str | None, hits: Hits, serves: Serves) -> Grid:
    """The sheet with the most expected names, among those that could serve if there are any."""
    with open_sheets(path, sheet) as sheets:
        grids = {one.title: Grid(one.source, collect(one.source, one.rows)) for one in sheets}
    grids = {title: grid for title, grid in grids.items() if grid.lines}
    serving = [title for title, grid in grids.items() if len(grids) > 1 and serves(grid)]
    found = {
        title: max(hits(cells) for _, cells in grids[title].lines[:SAMPLE])
        for title in serving or grids
    }
    best = [title for title, count in found.items() if count == max(found.values())]
    if len(best) > 1:
        raise ModelError(
            f"{path}: the table could be on any of the sheets {', '.join(best[:20])}. "
            "Name one with --sheet."
        )
    if not best:
        return Grid(str(path), [])
    if others := [f"'{title}'" for title in serving if title != best[0]]:
        note = (
            f"The sheet '{best[0]}' was read, but {first_few(others, 5)} could hold the table too. "
            "Name one with --sheet."
        )
        return replace(grids[best[0]], notes=(note,))
    return grids[best[0]]


def in_memory(source: Any) -> Grid:
    """The cells of a DataFrame, a mapping of columns or rows as mappings, under their header."""
    lines = collect("The table", enumerate(_rows_in_memory(source)))
    if lines:  # the last column may have no header
        width = max(len(cells) for _, cells in lines)
        lines[0] = lines[0][0], (lines[0][1] + ("",) * width)[:width]
    return Grid("The table", lines)


def has_row_numbers(frame: Any) -> bool:
    """Whether the index of a pandas table is the 0, 1, 2 that it gets when it is given none."""
    index = frame.index
    return _has_bare_integers(frame) and index.tolist() == list(range(len(index)))


def _has_bare_integers(frame: Any) -> bool:
    return list(frame.index.names) == [None] and frame.index.dtype.kind in "iu"


def _rows_in_memory(source: Any) -> Iterable[Iterable[Any]]:
    if hasattr(source, "to_frame") and getattr(source, "ndim", 0) == 1:
        source = source.to_frame("value" if source.name is None else source.name)
    if hasattr(source, "itertuples"):
        if not _has_bare_integers(source):
            source = source.reset_index(allow_duplicates=True)
        elif not has_row_numbers(source):
            # These may be codes, or what a filter has left of the row numbers. As in the frame's
            # CSV file they have no header, but they do not take the place of the first column.
            rows = source.itertuples(name=None)
            return [source.columns, *((*row, label) for label, *row in rows)]
        return [source.columns, *source.itertuples(index=False, name=None)]
    try:
        if isinstance(source, Mapping):
            return [source, *zip(*_columns(list(source.values())), strict=True)]
        records = list(source)
        header = list(dict.fromkeys(key for row in records for key in row.keys()))  # noqa: SIM118
        return [header, *([row.get(key) for key in header] for row in records)]
    except (TypeError, ValueError, AttributeError, KeyError):
        raise ModelError(
            f"This {type(source).__name__} is not a table. Give a path, a DataFrame, a dict of "
            "columns of one length, or a list of dicts."
        ) from None


def _columns(columns: list[Any]) -> list[Any]:
    """Columns that label their rows, as those of `DataFrame.to_dict()` do, are paired by label."""
    keyed = [column for column in columns if hasattr(column, "keys")]
    rows = list(keyed[0].keys()) if keyed else []
    if len(set(rows)) < len(rows) or any(set(column.keys()) != set(rows) for column in keyed):
        if any(isinstance(column, Mapping) for column in keyed):
            raise KeyError
        return columns
    by_row = [dict(column.items()) if hasattr(column, "keys") else None for column in columns]
    return [
        column if cells is None else [cells[row] for row in rows]
        for column, cells in zip(columns, by_row, strict=True)
    ]
