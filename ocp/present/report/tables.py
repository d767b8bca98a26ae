"""Tables fit to print: names as symbols, and numbers to the digits that a reader can use."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from ocp.formatting import DIGITS, Precise, cell_text, digits_that_differ
from ocp.results.blocks import Math, Table

_DIGITS = 4  # unless more are needed to tell the rows of a column apart
_PLAIN = (1e-4, 1e9)  # the sizes that are written without a power of ten


def fit_to_print(table: Table, symbol: Callable[[str], Math | None]) -> Table:
    """`symbol` typesets a name of the model. Names stand in the header and in the first column."""

    def named(cell: Any) -> Any:
        return (symbol(cell) or cell) if type(cell) is str else cell

    columns = [_shortened(column) for column in zip(*table.rows, strict=True)]
    if list(table.header[:1]) != ["Strategy"]:  # strategy B is not the state B
        columns[0] = [named(cell) for cell in columns[0]]
    return Table([*map(named, table.header)], list(zip(*columns, strict=True)), table.title)


def _shortened(column: Sequence[Any]) -> list[Any]:
    """With the digits of each number that has none of its own. A whole part is never rounded."""
    numbers = [cell for cell in column if isinstance(cell, float) and math.isfinite(cell)]
    digits = min(digits_that_differ(numbers, _DIGITS), DIGITS)

    def short(cell: Any) -> Any:
        if not isinstance(cell, float) or getattr(cell, "digits", 0) > DIGITS:
            return cell
        number = Precise(cell)
        number.digits = max(digits, len(f"{abs(cell):.0f}") * (abs(cell) < 10**DIGITS))
        return number

    return [short(cell) for cell in column]


def printed(cell: Any) -> str:
    """A cell as text, or as `Math`."""
    if isinstance(cell, str):
        return cell
    text = cell_text(cell)
    return number(text) if isinstance(cell, float) and math.isfinite(cell) else text


def number(text: str) -> str:
    """A number with its thousands marked, a true minus, and no `e`."""
    value = float(text)
    if value == 0 or _PLAIN[0] <= abs(value) < _PLAIN[1]:
        return f"{value + 0.0:{',' * (abs(value) >= 1e4)}.15g}".replace("-", "−")
    lead, power = f"{value:.14e}".split("e")
    times = f"{float(lead):.15g} \\times " * (float(lead) != 1)
    return Math(text, f"{times}10^{{{int(power)}}}")
