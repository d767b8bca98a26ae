"""Paragraphs and tables, which a terminal, a notebook and the report all show."""

from __future__ import annotations

import html
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cache
from typing import Any

import numpy as np

from ocp.files import PathLike, write_csv
from ocp.formatting import cell_text, printable
from ocp.model.tables import Time


class Math(str):
    """A formula as text, which a report typesets from its `latex`."""

    latex: str

    def __new__(cls, text: str, latex: str = "") -> Math:
        formula = super().__new__(cls, text)
        formula.latex = latex
        return formula


@dataclass(frozen=True)
class Table:
    """Cells are text, numbers, dates or None. With no header, each row is a label and its value."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    title: str = ""

    @classmethod
    def of_columns(cls, columns: Mapping[str, Any], title: str = "") -> Table:
        """From columns of numbers, all of one length."""
        return cls(list(columns), np.column_stack(list(columns.values())).tolist(), title)

    @property
    def numeric(self) -> list[bool]:
        """Whether each column holds only numbers, and so is set flush right."""
        return [
            bool(self.header) and not any(isinstance(cell, str | date) and cell for cell in column)
            for column in zip(*self.rows, strict=True)
        ]

    def with_dates(self, time: Time) -> Table:
        """With a column `date` after the column `t`, if the model has dates."""
        if time.calendar is None or "t" not in self.header or "date" in self.header:
            return self
        i, text = list(self.header).index("t") + 1, cache(time.calendar.exact_text)
        rows = [[*row[:i], text(row[i - 1]), *row[i:]] for row in self.rows]
        return replace(self, header=[*self.header[:i], "date", *self.header[i:]], rows=rows)

    def to_csv(self, path: PathLike) -> None:
        """Write it, with an empty cell for a missing number."""
        write_csv(path, self.header, [["" if c != c else c for c in row] for row in self.rows])


Block = str | Table


def reworded(block: Block, change: Callable[[str], str]) -> Block:
    """A paragraph, or a table, with a change to all its text but `Math`."""
    if isinstance(block, str):
        return change(block)
    rows = [[change(c) if type(c) is str else c for c in row] for row in block.rows]
    return replace(block, rows=rows, title=change(block.title))


def filled(blocks: Sequence[Block]) -> list[Block]:
    """The blocks that have something to show."""
    return [block for block in blocks if (block if isinstance(block, str) else block.rows)]


def as_text(blocks: Sequence[Block], width: int = sys.maxsize) -> str:
    """Plain text. Paragraphs, and a last column of prose, are wrapped at `width`."""
    parts = [
        _table(block, width)
        if isinstance(block, Table)
        else "\n".join("\n".join(_wrapped(line, width)) for line in block.split("\n"))
        for block in filled(blocks)
    ]
    return printable("\n\n".join(parts))


def _wrapped(text: str, width: int) -> list[str]:
    """The lines of a paragraph, none of which ends inside the likes of `t = 14`."""
    tied = printable(text).replace(" = ", "\0=\0")
    lines = textwrap.wrap(tied, width, break_long_words=False, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines]


def _table(table: Table, width: int) -> str:
    rows = [[cell_text(cell).replace("\n", " ") for cell in row] for row in table.rows]
    numeric = table.numeric
    rows = [list(table.header)] * bool(table.header) + rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    indent = 2 * bool(table.title)
    last = indent + sum(widths[:-1]) + 2 * (len(widths) - 1)
    lines = [table.title] * bool(table.title)
    for row in rows:
        cells = [
            c.rjust(w) if n else c.ljust(w) for c, w, n in zip(row, widths, numeric, strict=True)
        ]
        line = (" " * indent + "  ".join(cells)).rstrip()
        if len(line) > width and not numeric[-1] and width - last >= 24:
            wrapped = _wrapped(row[-1], width - last)
            line = line[:last] + ("\n" + " " * last).join(wrapped)
        lines.append(line)
    return "\n".join(lines)


def as_html(blocks: Sequence[Block]) -> str:
    """For a notebook. The classes keep its MathJax away from a `$` in users' text."""
    parts = [
        _html_table(block) if isinstance(block, Table) else _element("p", block)
        for block in filled(blocks)
    ]
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _element(tag: str, cell: Any, numeric: bool = False) -> str:
    style = f"text-align: {'right' if numeric else 'left'}; white-space: pre-wrap"
    return f'<{tag} style="{style}">{html.escape(printable(cell_text(cell)))}</{tag}>'


def _html_table(table: Table) -> str:
    numeric = table.numeric

    def row(tag: str, cells: Sequence[Any]) -> str:
        elements = (_element(tag, *pair) for pair in zip(cells, numeric, strict=True))
        return f"<tr>{''.join(elements)}</tr>"

    # Not a caption, which a browser squeezes into the width of a narrow table.
    title = _element("p", table.title) if table.title else ""
    head = f"<thead>{row('th', table.header)}</thead>" if table.header else ""
    return f"{title}<table>{head}{''.join(row('td', cells) for cells in table.rows)}</table>"
