"""`scan`: the optimum over a grid of values.

The middle of the grid is solved first, and then each gap is halved in turn. So every point starts
from a near neighbour that is already solved, many points can be solved at once, and which neighbour
it is does not depend on the workers or on timing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ocp.economics import outcomes as economics
from ocp.ensembles.ensemble import Ensemble, Row
from ocp.ensembles.regret import NOISE
from ocp.ensembles.tables import LABELS, definitions_table, row_data, tally, warning_lines
from ocp.ensembles.trials import R0_ERROR
from ocp.ensembles.variants import (
    Variants,
    failed_fields,
    noted,
    r0_fields,
    row_warnings,
    settable,
)
from ocp.errors import ModelError
from ocp.files import PathLike
from ocp.formatting import telling
from ocp.model.events.instants import calendar_for
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array, column, used
from ocp.numerics.signals import passing_on_signals
from ocp.parallel.journal import Journal, digest, model_digest
from ocp.parallel.running import Failure, Runner, attempt, check_placement
from ocp.results.blocks import Block, Table
from ocp.results.result import heading
from ocp.rewriting.standard import standard_form
from ocp.solution.negatives import negative_notes
from ocp.solution.solution import Solution
from ocp.solution.storage import Model, as_problem, from_record

MAX_POINTS = 50_000
_MOST_ROWS = 200  # that are shown
OUTCOMES = ("objective", "r0", "cost", "burden")


@dataclass(frozen=True, eq=False)
class Point(Row):
    """A `Row` of a scan, with its `cost` and its `solution`, which is None if it failed."""

    cost: float = math.nan
    solution: Solution | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Scan(Ensemble):
    """The optimum over a grid of values: the result of `scan`.

    `result[name]` is a varied name, or "objective", "r0", "cost" or "burden", as an array with an
    axis for each varied name. The table has a row for each point.

    Attributes:
        problem: The model.
        grid: The values of each varied name.
        rows: The points, with the last name changing fastest.
        definitions: What cost and burden mean, where the model has them.
        resumed: How many rows were read from an earlier run.

    Examples:
        >>> found = ocp.scan("education", M3=[40, 80], workers=1)
        >>> found.failed, round(found.rows[1].solution.objective)
        (0, 36009)
    """

    problem: Problem
    grid: Named[tuple[float, ...]]
    rows: tuple[Point, ...]
    definitions: Named[str]
    resumed: int = 0

    _outputs, _noun = OUTCOMES, "scan"

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader of the rows must know."""
        negative = negative_notes((row.solution for row in self.rows), "points")
        return (*row_warnings(self.rows, "points"), *negative)

    @property
    def outcomes(self) -> list[str]:
        """Those of "objective", "r0", "cost" and "burden" that some row has."""
        return [name for name in OUTCOMES if np.isfinite(self[name]).any()]

    @property
    def repriced(self) -> bool:
        """Whether a varied parameter is among the prices, so that rows' costs differ in kind."""
        problem, equations = self.problem, self.problem.equations
        if not self.definitions:
            return False
        if "cost" in problem.tables.economics:
            formula = problem.tables.economics["cost"].formula
            cost = column(equations.scope.get(name, ca.SX(0)) for name in formula.names)
        else:
            cost = ca.gradient(standard_form(problem).bolza.running, equations.u)
        varied = [equations.scope[name] for name in self.grid if name in problem.parameters]
        return bool(used(cost, column(s for s in varied if s.is_symbolic())).any())

    def noise(self, outcome: str) -> float:
        """Estimate the numerical error of an outcome.

        Args:
            outcome: One of `outcomes`.

        Returns:
            The largest difference between two rows that may be mere numerical error.
        """
        solved = [row.solution for row in self.rows if row.solution is not None]
        if outcome == "objective":
            # A large grid is judged by a part of its rows, since each estimate takes an evaluation.
            some = solved[:: 1 + len(solved) // _MOST_ROWS]
            return NOISE * max((one.absolute_error for one in some), default=0.0)
        relative = R0_ERROR if outcome == "r0" or not solved else solved[0].tol
        return NOISE * relative * float(np.fmax.reduce(np.abs(self[outcome]), None, initial=0.0))

    def __getitem__(self, name: str) -> Array:
        return super().__getitem__(name).reshape([len(axis) for axis in self.grid.values()])

    def blocks(self) -> list[Block]:
        outcomes, rows = self.outcomes, self.rows
        columns: list[list[Any]] = []
        for name in self.grid:
            values, calendar = self[name].ravel(), calendar_for(self.problem.stated.tables, name)
            columns.append([*map(calendar.exact_text, values)] if calendar else telling(values))
        columns += [telling(self[name].ravel(), self.noise(name)) for name in outcomes]
        cells = list(zip(*columns, [row.status for row in rows], strict=True))
        table = Table([*self.grid, *(LABELS[n] for n in outcomes), "Status"], cells[:_MOST_ROWS])
        cut = f" The first {_MOST_ROWS} are shown; --out writes all." * (len(rows) > _MOST_ROWS)
        priced = "Each row's cost is at that row's values, so a scanned weight changes its prices."
        return [
            *heading(self.problem),
            table,
            tally(len(rows), "points", self.failed, self.resumed) + cut,
            definitions_table(self.definitions),
            priced * self.repriced,
            warning_lines(self.notes),
        ]

    def _data(self) -> dict[str, Any]:
        rows = [row_data(row, *OUTCOMES) for row in self.rows]
        return {"rows": rows} | self._fields(
            "grid", "failed", "resumed", "definitions", "notes", "warnings"
        )


@passing_on_signals
def scan(
    problem: Model,
    vary: Mapping[str, Sequence[float] | Array] | None = None,
    *,
    method: str = "collocation",
    tol: float = 1e-6,
    starts: int = 1,
    cost: Any = None,
    burden: Any = None,
    workers: int | None = None,
    executor: Any = None,
    scheduler: str | None = None,
    out: PathLike | None = None,
    **more: Sequence[float] | Array,
) -> Scan:
    """Solve at every combination of some values. A model with no objective is simulated.

    Args:
        problem: The model.
        vary: Lists of values, by the name of a parameter, a state, a control or `end`.
        method: That of `solve`.
        tol: That of `solve`.
        starts: That of `solve`.
        cost: A total, in place of that of `[economics]`.
        burden: The same, for what is to be averted.
        workers: How many local processes to use. By default every core, if there is enough work.
        executor: In place of those, a `concurrent.futures` executor or a Dask client.
        scheduler: In place of those, the address of a Dask scheduler.
        out: A folder in which rows are stored as they finish, so that the same call resumes.
        **more: The same as `vary`, as keywords.

    Returns:
        A row for each point. One with no optimum has its reason.

    Raises:
        ModelError: A name is unknown, values repeat, the grid has over 50,000 points, or `out`
            holds the rows of another study.
        SolveError: The workers cannot run.

    Examples:
        >>> ocp.scan("education", beta=[0.01, 0.02], workers=1)["r0"].round(2).tolist()
        [1.04, 2.09]
    """
    problem = as_problem(problem, "scan")
    check_placement(workers, executor, scheduler)
    problem = economics.with_economics(problem, cost=cost, burden=burden)
    grid = _read_grid(problem, vary, more)
    variants = Variants(problem, tuple(grid), method, tol, starts)
    definitions = _definitions(problem, asked=cost is not None or burden is not None)
    points = list(itertools.product(*grid.values()))
    depths, parents = _order(list(grid.values()))
    study: dict[str, Any] = {"model": model_digest(problem), "grid": digest(list(grid.items()))}
    study |= {"method": method, "tol": float(tol), "starts": int(starts)}
    # Variants of its own: a thread of the caller's executor may be using the job's.
    reader = Variants(problem, tuple(grid), method, tol)
    rows: dict[int, Point] = {}

    def start_of(index: int) -> Point | None:
        while (index := parents[index]) >= 0:
            if rows[index].solution is not None:
                return rows[index]
        return None

    with Journal(out, "scan", study) as journal:
        rows.update((i, _point(reader, points[i], fields)) for i, fields in journal.stored())
        resumed, job = len(rows), partial(_solve_point, variants, bool(definitions))
        with Runner(
            job, workers, executor, scheduler, step="Scanning", total=len(points), done=resumed
        ) as runner:
            for depth in range(depths.max() + 1):
                wave = [i for i in np.flatnonzero(depths == depth).tolist() if i not in rows]
                items = _Items([(points[i], start_of(i)) for i in wave])
                for position, fields in runner.each(items):
                    fields = failed_fields(fields) if isinstance(fields, Failure) else fields
                    index = wave[position]
                    journal.add(index, fields)
                    rows[index] = _point(reader, points[index], fields)
    return Scan(problem, grid, tuple(rows[i] for i in range(len(points))), definitions, resumed)


class _Items(list[Any]):
    """A guess travels as plain data, made only when it is sent: a Solution brings its problem."""

    def __getitem__(self, position: Any) -> Any:
        values, start = super().__getitem__(position)
        return values, start and (tuple(start.values.values()), start.solution.record())


def _read_grid(problem: Problem, vary: Any, more: Mapping[str, Any]) -> Named[tuple[float, ...]]:
    if not isinstance(vary, Mapping | None) or not (vary or more):
        raise ModelError('There is nothing to vary. Give values by name: {"beta": [0.1, 0.2]}.')
    given = [*(vary or {}).items(), *more.items()]
    grid: dict[str, tuple[float, ...]] = {}
    for name, (_, raw) in zip(settable(problem, [n for n, _ in given]), given, strict=True):
        try:
            room = MAX_POINTS // math.prod([len(axis) for axis in grid.values()])
            values = np.array(list(itertools.islice(raw, room + 1)), dtype=float)
        except (TypeError, ValueError, OverflowError):
            values = np.empty(0)
        if isinstance(raw, str) or values.ndim != 1 or not len(values):
            raise ModelError(f"The values of '{name}' are not a list of numbers. Give [0.1, 0.2].")
        if len(values) > room:
            raise ModelError(f"The grid is over the limit of {MAX_POINTS:,} points. Coarsen it.")
        if not np.isfinite(values).all() or len(np.unique(values)) < len(values):
            raise ModelError(
                f"The values of '{name}' repeat or are not finite. Give distinct finite numbers."
            )
        grid[name] = tuple(values.tolist())
    return Named(grid)


def _definitions(problem: Problem, asked: bool) -> Named[str]:
    try:
        words = economics.definitions(problem)
    except ModelError:
        if asked:
            raise
        return Named()
    return Named((name, words[name]) for name in ("cost", "burden", "discount"))


def _order(axes: Sequence[Sequence[float]]) -> tuple[Array, list[int]]:
    """Each point's wave, and the point of an earlier wave that it starts from (-1 for none)."""
    shape, halvings = [len(axis) for axis in axes], [_halving(axis) for axis in axes]
    at = np.indices(shape).reshape(len(shape), -1)
    depths = np.array([depth[i] for (depth, _), i in zip(halvings, at, strict=True)])
    nearer = np.array([parent[i] for (_, parent), i in zip(halvings, at, strict=True)])
    waves = depths.max(axis=0)
    parents = np.ravel_multi_index(tuple(np.where(depths == waves, nearer, at)), shape)
    return waves, np.where(waves > 0, parents, -1).tolist()


def _halving(axis: Sequence[float]) -> tuple[Array, Array]:
    """For each value of one axis, the halving that reaches it, and the value that it comes from."""
    order = np.argsort(axis)
    depth, parent = np.zeros(len(axis), dtype=int), np.zeros(len(axis), dtype=int)
    gaps = [(0, len(axis), 0, len(axis) // 2)]
    while gaps:
        low, high, level, source = gaps.pop()
        if low < high:
            middle = (low + high) // 2 if source >= high or not level else (low + high - 1) // 2
            depth[order[middle]], parent[order[middle]] = level, order[source]
            gaps += [(low, middle, level + 1, middle), (middle + 1, high, level + 1, middle)]
    return depth, parent


def _solve_point(variants: Variants, priced: bool, item: Any) -> dict[str, Any]:
    values, start = item
    guess = start and from_record(variants.make(start[0]), start[1])
    variant = variants.make(values)
    fields = r0_fields(variant)
    solution = attempt(variants.solve, variant, guess)
    if isinstance(solution, Failure):
        return fields | failed_fields(solution)
    fields |= {"status": solution.status, "solution": solution.record()}
    if variant.tables.objective:
        fields["objective"] = solution.objective
    if priced:
        # A control that the scan holds constant is in use, and is paid for.
        held = not set(variants.names).isdisjoint(variant.controls)
        reference = variants.problem if held else None
        for name, value in (
            ("cost", attempt(economics.cost, solution, reference)),
            ("burden", attempt(economics.burden, solution)),
        ):
            if not (isinstance(value, Failure) or math.isfinite(value)):
                value = Failure("it is not finite. Look in its formula for a division by 0.")
            fields |= noted(fields, name, value) if isinstance(value, Failure) else {name: value}
    return fields


def _point(variants: Variants, values: Sequence[float], fields: dict[str, Any]) -> Point:
    if "solution" in fields:
        fields = fields | {"solution": from_record(variants.make(values), fields["solution"])}
    return Point(Named(zip(variants.names, values, strict=True)), **fields)
