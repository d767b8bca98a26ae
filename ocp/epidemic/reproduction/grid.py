"""`r0_grid`: R0 over two parameters or constant controls."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp import progress
from ocp.epidemic.reproduction.critical import varied_name
from ocp.errors import ModelError
from ocp.model.infection.compartments import infection_of
from ocp.model.infection.reproduction import reproduction_number
from ocp.model.problem import Problem
from ocp.named import ByName, Named
from ocp.numerics.batch import Array, frozen
from ocp.numerics.signals import passing_on_signals
from ocp.results.blocks import Block, Table
from ocp.results.result import Result, former_name
from ocp.solution.storage import Model, as_stated

MAX_POINTS = 50_000


@dataclass(frozen=True, eq=False, repr=False)
class R0Grid(Result, ByName):
    """R0 over two names: the result of `r0_grid`.

    `result[name]` is the values of one of them. The table has a row for each point.

    Attributes:
        problem: The model.
        grid: The values of the two names.
        r0: R0, with a row for each value of the first name and a column for each of the second. It
            is NaN where it is not defined.
        reason: Why it is not defined at the first such point; empty if there is none.

    Examples:
        >>> found = ocp.r0_grid("education", beta=[0.01, 0.02, 0.03], c=[1, 2])
        >>> found.r0.shape, found["c"].tolist()
        ((3, 2), [1.0, 2.0])
    """

    problem: Problem
    grid: Named[Array]
    r0: Array
    reason: str = ""

    values, failure = former_name("grid"), former_name("reason")

    def __getitem__(self, name: str) -> Array:
        return self.grid[name]

    def keys(self) -> list[str]:
        return list(self.grid)

    def blocks(self) -> list[Block]:
        spans = [f"{n} from {v[0]:g} to {v[-1]:g} ({len(v)})" for n, v in self.grid.items()]
        lines = [
            f"R0 over {' and '.join(spans)}",
            f"  from {np.nanmin(self.r0):.6g} to {np.nanmax(self.r0):.6g}; below 1 at "
            f"{int((self.r0 < 1).sum())} of {self.r0.size} points",
        ]
        if self.reason:
            lines.append(f"  not defined at {int(np.isnan(self.r0).sum())}: {self.reason}")
        return ["\n".join(lines)]

    def _data(self) -> dict[str, Any]:
        reasons = dict.fromkeys(("reason", "failure"), self.reason or None)
        return self._fields("grid", "values", "r0") | reasons

    def _table(self) -> Table:
        points = [axis.ravel() for axis in np.meshgrid(*self.grid.values(), indexing="ij")]
        return Table([*self.grid, "r0"], np.column_stack([*points, self.r0.ravel()]).tolist())


@passing_on_signals
def r0_grid(problem: Model, values: Mapping[str, Any] | None = None, /, **more: Any) -> R0Grid:
    """Find R0 at each pair of values of two parameters, constant controls or initial values.

    Args:
        problem: The model, with `[epidemic]`.
        values: For each of the two names, two or more numbers in rising or falling order.
        **more: The same, as keywords.

    Returns:
        R0 over the grid.

    Raises:
        ModelError: The names are not two, the grid has over 50,000 points, or R0 is defined nowhere
            on it.

    Examples:
        >>> ocp.r0_grid("education", beta=[0.01, 0.02], c=[1.5, 3]).r0.round(2).tolist()
        [[1.04, 2.09], [2.09, 4.18]]
    """
    problem = as_stated(problem, "r0_grid")
    infection_of(problem)
    axes = {
        varied_name(problem, name, ("parameters", "controls", "states")): _axis(name, given)
        for name, given in {**(values or {}), **more}.items()
    }
    if len(axes) != 2:
        raise ModelError(f"A grid of R0 takes two different names, not {len(axes)}. Give two.")
    (first, rows), (second, columns) = axes.items()
    check_size(len(rows) * len(columns))
    found, failure, base = np.full((len(rows), len(columns)), np.nan), "", problem
    for i, j in np.ndindex(found.shape):
        progress.report("R0 over the grid", i * len(columns) + j, found.size)
        try:
            # Each point starts from the last, so that a formula is cut loose only once.
            base = base.with_values({first: rows[i], second: columns[j]})
            found[i, j] = reproduction_number(base)
        except ModelError as error:
            failure = failure or f"At {first} = {rows[i]:g}, {second} = {columns[j]:g}: {error}"
    if np.isnan(found).all():
        raise ModelError(f"R0 is defined nowhere on the grid. {failure}")
    return R0Grid(problem, Named(axes), frozen(found), failure)


def check_size(points: float) -> None:
    """Refuse a grid past the limit."""
    if points > MAX_POINTS:
        raise ModelError(f"The grid passes the limit of {MAX_POINTS:,} points. Make it coarser.")


def _axis(name: str, given: Any) -> Array:
    check_size(len(given) if hasattr(given, "__len__") else 0)
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    sound = values.ndim == 1 and len(values) > 1 and np.isfinite(values).all()
    if not (sound and abs(np.sign(np.diff(values)).sum()) == len(values) - 1):
        raise ModelError(
            f"The values of {name} are not two or more finite numbers in order. "
            "Give, say, np.linspace(0, 1, 21)."
        )
    return frozen(values)
