"""What is computed for one sample of the uncertain values."""

from __future__ import annotations

import base64
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocp.economics import outcomes as economics
from ocp.ensembles.ensemble import Row
from ocp.ensembles.indices.requested import Requested
from ocp.ensembles.neighbours import Neighbours
from ocp.ensembles.regret import NOISE, broken_constraint, with_regret
from ocp.ensembles.variants import Variants, failed_fields, noted, r0_fields
from ocp.errors import SolveError
from ocp.model.levers import levers
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array
from ocp.parallel.running import Failure, Stages, attempt
from ocp.solution.negatives import counted, negative_note
from ocp.solution.simulation import simulate
from ocp.solution.solution import Solution

SHARES = np.linspace(0, 1, 101)  # of the horizon, at which curves are kept
R0_ERROR = 1e-10  # relative; it comes from the disease-free state


@dataclass(frozen=True, eq=False, slots=True)
class Sample(Row):
    """One row of an uncertainty analysis.

    `regret` is how much worse the nominal policy is than this row's optimum; it is NaN if that
    policy breaks the constraint named in `breaks`. `costs` and `effects` are by strategy.
    `burden` is that of no control, and `idle_breaks` a constraint that no control breaks. `error`
    is the estimated absolute error of `objective`. `totals` are those asked for with `of`. `curves`
    is internal.
    """

    regret: float = math.nan
    breaks: str = ""
    start: float = math.nan
    end: float = math.nan
    idle_breaks: str = ""
    costs: Named[float] = field(default_factory=Named)
    effects: Named[float] = field(default_factory=Named)
    error: float = math.nan
    totals: Named[float] = field(default_factory=Named)
    curves: Array | None = field(default=None, repr=False)  # (curve names, SHARES)


def noise_of(rows: Sequence[Sample], output: str, tol: float) -> float:
    """The largest difference between the rows' objectives, or R0, that may be numerical error."""
    sizes = np.abs([getattr(row, output) for row in rows])
    errors = R0_ERROR * sizes
    if output == "objective":  # rows from a journal of release 0.1.0 have no estimate
        errors = np.array([row.error for row in rows])
        errors = np.where(np.isnan(errors), tol * sizes, errors)
    return NOISE * float(np.fmax.reduce(errors, initial=0.0))


def curve_names(problem: Problem) -> tuple[str, ...]:
    """What a sample keeps over time."""
    return (*problem.controls, *problem.states, *problem.definitions)


def negative_warnings(problem: Problem, rows: Sequence[Sample], tol: float) -> list[str]:
    """In how many samples a compartment turns negative."""
    states = slice(len(problem.controls), len(problem.controls) + len(problem.states))
    notes = [
        ""
        if row.curves is None
        else negative_note(
            problem, row.start + SHARES * (row.end - row.start), row.curves[states].T, tol
        )
        for row in rows
    ]
    return counted(notes, "samples")


def read_sample(names: Sequence[str], values: Array, fields: Mapping[str, Any]) -> Sample:
    """The row that a trial's plain fields stand for."""
    fields = dict(fields)
    if "curves" in fields:
        curves = np.frombuffer(base64.b64decode(fields["curves"]), dtype="<f4")
        fields["curves"] = curves.reshape(-1, len(SHARES))
    fields |= {key: Named(fields[key]) for key in ("costs", "effects", "totals") if key in fields}
    return Sample(Named(zip(names, values.tolist(), strict=True)), **fields)


@dataclass
class Trial:
    """The job for one sample. `restricted` has the starts of each strategy."""

    variants: Variants
    nominal: Solution | None
    strategies: Mapping[str, tuple[str, ...]]
    starts: Neighbours
    restricted: Mapping[str, Neighbours]
    requested: Requested = field(default_factory=Requested)

    def __call__(self, item: tuple[Array, bool]) -> Stages[dict[str, Any]]:
        """A row's fields as JSON can hold them. Rows for Sobol indices are not `whole`."""
        values, whole = item
        variant = self.variants.make(values.tolist())
        yield
        fields = r0_fields(variant)
        yield
        solution = self._optimum(self.starts, values, variant)
        yield
        if isinstance(solution, Failure):
            return fields | failed_fields(solution)
        if whole and self.nominal is not None and variant.tables.objective:
            found = attempt(with_regret, self.variants, solution, self.nominal)
            if isinstance(found, Failure):
                fields |= noted(fields, "regret", found)
            else:
                solution, regret = found
                fields |= regret
        yield
        fields |= {"status": solution.status, "start": solution.start, "end": solution.end}
        if variant.tables.objective:
            fields |= {"objective": solution.objective, "error": solution.absolute_error}
        t = solution.start + SHARES * (solution.end - solution.start)
        asked = self.requested.along(solution, t)
        if totals := {n: float(asked[n]) for n in self.requested.totals if np.isfinite(asked[n])}:
            fields["totals"] = totals
        if whole:
            at = solution.at(t)
            curves = [*at.controls.values(), *at.states.values(), *at.definitions.values()]
            curves += [asked[name] for name in self.requested.courses]
            fields["curves"] = base64.b64encode(np.array(curves, dtype="<f4").tobytes()).decode()
        if whole and self.strategies:
            yield
            found = idle = attempt(lambda: simulate(variant, tol=self.variants.tol))
            yield
            if not isinstance(idle, Failure):
                found = attempt(self._economics, solution, idle, values, variant)
            failed = isinstance(found, Failure)
            fields |= noted(fields, "costs and effects", found) if failed else found
        return fields

    def _optimum(
        self, starts: Neighbours, values: Array, variant: Problem, used: Sequence[str] | None = None
    ) -> Solution | Failure:
        """Of the `variant` that has these values, with all its controls or only those `used`."""

        def solve(at: Array, guess: Solution | None) -> Solution:
            problem = variant if np.array_equal(at, values) else self.variants.make(at.tolist())
            problem = problem if used is None else economics.restricted(problem, used)
            return self.variants.solve(problem, guess)

        return starts.solve(values, solve)

    def _economics(
        self, optimum: Solution, idle: Solution, values: Array, variant: Problem
    ) -> dict[str, Any]:
        costs, effects = {economics.NO_CONTROL: economics.cost(idle)}, {economics.NO_CONTROL: 0.0}
        burden = economics.burden(idle)
        for name, used in self.strategies.items():
            solution: Solution | Failure = optimum
            if leaves_out(variant, used):
                solution = self._optimum(self.restricted[name], values, variant, used)
            if isinstance(solution, Failure):
                raise SolveError(f"strategy '{name}' failed. {solution.reason}")
            costs[name] = economics.cost(solution)
            effects[name] = burden - economics.burden(solution)
        if not np.isfinite([*costs.values(), *effects.values()]).all():
            raise SolveError("a cost or a burden is not finite. Check [economics].")
        broken = broken_constraint(idle)
        return {"costs": costs, "effects": effects, "burden": burden, "idle_breaks": broken}


def leaves_out(problem: Problem, used: Sequence[str]) -> bool:
    """Whether a strategy switches off anything that the problem itself may use."""
    return not set(levers(problem.equations, problem.numbers)) <= set(used)
