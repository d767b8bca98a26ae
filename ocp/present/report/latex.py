"""The report as LaTeX: a whole document, and its equations and its tables by themselves."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import Any

from ocp.present.report.content import Formulas, Heading, Item, Picture, Points, Remark, Section
from ocp.present.report.symbols import Prose
from ocp.present.report.tables import printed
from ocp.results.blocks import Math, Table
from ocp.symbolic.printing.lettering import prose

_PREAMBLE = r"""\documentclass[10pt,a4paper]{article}
\usepackage[margin=2cm]{geometry}
\usepackage{amsmath,amssymb,array,booktabs,graphicx,longtable}
\allowdisplaybreaks
\setlength{\parindent}{0pt}
\setlength{\parskip}{6pt}
\sloppy
\makeatletter % a figure shrinks to fit, and is never enlarged
\def\fitted{\ifdim\Gin@nat@width>\linewidth\linewidth\else\Gin@nat@width\fi}
\makeatother
"""
_ROOM = 100  # characters across a page, in a table's small type
_MOST_COLUMNS = 8
_MOST_LINES = 40


def files(title: str, source: str, sections: Sequence[Section]) -> dict[str, str]:
    """The text of each file, by its name."""
    body = [f"{{\\LARGE {_text(title)}\\par}}", _text(source)]
    for section in sections:
        body += [f"\\section*{{{_text(section.title)}}}", *map(_item, section.items)]

    def only(kind: type, packages: str) -> str:
        parts = [f"% To \\input or to copy from. Needs {packages}."]
        for section in sections:
            heading = section.title
            for item in section.items:
                heading = item.text if isinstance(item, Heading) else heading
                if isinstance(item, kind):
                    parts.append(f"% {_text(heading)}\n{_item(item)}")
        return "\n\n".join(parts) + "\n"

    document = "\n\n".join([_PREAMBLE + r"\begin{document}", *body, "\\end{document}\n"])
    return {
        "report.tex": document,
        "equations.tex": only(Formulas, "amsmath and amssymb"),
        "tables.tex": only(Table, "array, booktabs and longtable"),
    }


def _text(text: str) -> str:
    if isinstance(text, Prose):
        return "".join(f"${p.latex}$" if isinstance(p, Math) else _text(p) for p in text.pieces)
    # A long formula has no spaces, so it needs other places to break.
    return re.sub(r"(?<=[*/])(?=\S)", r"\\allowbreak{}", prose(text))


def _cell(cell: str) -> str:
    if isinstance(cell, Math):
        return f"${cell.latex}$"
    return f"$-${_text(cell[1:])}" if cell.startswith("−") else _text(cell)


def _item(item: Item) -> str:
    match item:
        case Heading():
            return f"\\subsection*{{{_text(item.text)}}}"
        case Remark():
            return f"\\textbf{{{_text(item.lead)}}} {_text(item.text)}"
        case Points():
            points = (f"\\item \\textbf{{{_text(a)}}} {_text(b)}" for a, b in item.points)
            return "\n".join([r"\begin{itemize}", *points, r"\end{itemize}"])
        case Formulas():
            rows = (f"{left} {{}}& " + " \\\\\n  &\\quad ".join(right) for left, right in item.rows)
            return "\\begin{align*}\n" + " \\\\\n".join(rows) + "\n\\end{align*}"
        case Picture():
            size = r"width=\fitted,height=0.7\textheight,keepaspectratio"
            return (
                f"\\begin{{center}}\n\\includegraphics[{size}]{{../figures/{item.name}}}\\\\*\n"
                f"\\small {_text(item.caption)}\n\\end{{center}}"
            )
        case Table():
            return "\n\n".join(map(_table, _split(item)))
    pieces = item.pieces if isinstance(item, Prose) else [item]
    return "".join(
        _cell(piece) if isinstance(piece, Math) else "\n\n".join(map(_text, piece.split("\n")))
        for piece in pieces
    )


def _split(table: Table) -> list[Table]:
    """A wide table as several, each of which repeats the first column."""

    columns = max(len(table.rows[0]) - 1, 1)
    each = math.ceil(columns / math.ceil(columns / (_MOST_COLUMNS - 1)))

    def part(row: Sequence[Any], i: int) -> list[Any]:
        return [*row[:1], *row[i : i + each]]

    starts = range(1, columns + 1, each)
    return [
        Table(part(table.header, i), [part(row, i) for row in table.rows], table.title)
        for i in starts
    ]


def _table(table: Table) -> str:
    cells = [[printed(cell) for cell in row] for row in table.rows]
    everything = [list(table.header)] * bool(table.header) + cells
    widths = [max(map(len, column)) + 3 for column in zip(*everything, strict=True)]
    columns = ["r" if numeric else "l" for numeric in table.numeric]
    if sum(widths) > _ROOM:  # the long columns share what the short ones leave, and wrap
        long = [i for i, width in enumerate(widths) if width > _ROOM / len(widths)]
        left = 1 - sum(w for i, w in enumerate(widths) if i not in long) / _ROOM
        for i in long:
            share = left * widths[i] ** 0.5 / sum(widths[j] ** 0.5 for j in long) - 0.03
            columns[i] = f">{{\\raggedright\\arraybackslash}}p{{{share:.2f}\\linewidth}}"

    def line(row: Sequence[str]) -> str:
        # The braces keep a leading [ or * from being read as an argument of the line break above.
        return " & ".join(f"{{{_cell(cell)}}}" for cell in row) + r" \\"

    # A longtable needs a second run of LaTeX, so it is only for what may not fit on a page.
    tall = sum(1 + 2 * len("".join(row)) // _ROOM for row in cells) > _MOST_LINES
    kind, place = ("longtable", "[l]") if tall else ("tabular", "")
    lines = [f"\\textbf{{{_text(table.title)}}}\\par\\nopagebreak"] * bool(table.title)
    lines += [f"{{\\small\\begin{{{kind}}}{place}{{{''.join(columns)}}}", r"\toprule"]
    lines += [line(table.header), r"\midrule" + r"\endhead" * tall] * bool(table.header)
    lines += [*map(line, cells), r"\bottomrule", f"\\end{{{kind}}}}}\\par\\medskip"]
    return "\n".join(lines)
