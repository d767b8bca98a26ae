"""Names such as S_h, and numbers such as 1e-08, as mathematics within the report's words."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from ocp.present.report.content import Heading, Item, Points, Remark
from ocp.present.report.tables import fit_to_print, number
from ocp.results.blocks import Math, Table

Symbol = Callable[[str], Math | None]

# A name with no underscore, such as I or b, could as well be a word.
_NAME, _POWER_OF_TEN = r"[^\W\d_]\w*_\w+", r"-?[0-9](?:\.[0-9]+)?e[-+][0-9]{1,2}"
_TYPESET = re.compile(rf"(?<![\w./])({_NAME}|{_POWER_OF_TEN})(?![\w\[]|\.\w)")


class Prose(str):
    """Text whose `pieces` are plain text and `Math`."""

    pieces: list[str]


def with_symbols(item: Item, symbol: Symbol) -> Item:
    """The item as it is to be printed. `symbol` typesets a name of the model."""

    def words(text: Any) -> Any:
        if type(text) is not str:
            return text
        pieces = _TYPESET.split(text)
        pieces[1::2] = [symbol(p) or (p if "_" in p else number(p)) for p in pieces[1::2]]
        if not any(isinstance(piece, Math) for piece in pieces):
            return text
        prose = Prose(text)
        prose.pieces = pieces
        return prose

    match item:
        case Table():
            table = fit_to_print(item, symbol)
            return Table(
                table.header, [[*map(words, row)] for row in table.rows], words(table.title)
            )
        case Points():
            return Points([(words(lead), words(text)) for lead, text in item.points])
        case Heading() | Remark():
            return replace(item, text=words(item.text))
        case str():
            text: str = words(item)
            return text
    return item
