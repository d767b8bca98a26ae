"""`sensitivity`: normalised indices of R0, of an endemic state, or of the optimal objective."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.epidemic.result import indices_table
from ocp.errors import ModelError, suggest
from ocp.model.features import refuse_features
from ocp.model.problem import Problem
from ocp.named import ByName, Named, normal_name
from ocp.numerics.signals import passing_on_signals
from ocp.results.blocks import Block, Table
from ocp.results.result import Result
from ocp.solution.solution import DEFAULT_TOL, Solution
from ocp.solution.storage import Model, opened


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Result, ByName):
    """The per cent change in a quantity for a 1% rise in each value: the result of `sensitivity`.

    `result[name]` is one index, which is NaN where the derivative does not exist. The table has a
    row for each that is not 0.

    Attributes:
        problem: The model.
        of: The quantity: "r0", "objective", or a state.
        value: Its value.
        indices: The index of every fixed parameter.
        other_indices: Those of the constant controls, the initial values and `end`, where they
            matter.

    Examples:
        >>> found = ocp.sensitivity("education")
        >>> found.of, list(found.ranked())[3:5]
        ('r0', ['eta1', 'rho'])
    """

    problem: Problem
    of: str
    value: float
    indices: Named[float]
    other_indices: Named[float]

    @property
    def subject(self) -> str:
        """What the indices are of, in words."""
        words = {"r0": "R0", "objective": "the optimal objective"}
        return words.get(self.of, f"{self.of} at the endemic equilibrium")

    def ranked(self) -> Named[float]:
        """Sort the indices.

        Returns:
            Those that are not 0, the largest in size first.
        """
        pairs = [pair for pair in {**self.indices, **self.other_indices}.items() if pair[1] != 0]
        return Named(sorted(pairs, key=lambda p: 0 if math.isnan(p[1]) else -round(abs(p[1]), 9)))

    def __getitem__(self, name: str) -> float:
        return Named({**self.indices, **self.other_indices})[name]

    def keys(self) -> list[str]:
        return [*self.indices, *self.other_indices]

    def blocks(self) -> list[Block]:
        subject = f"{self.subject} ({self.value:.8g})"
        return [indices_table(self.problem, self.ranked(), subject)]

    def _data(self) -> dict[str, Any]:
        return self._fields("of", "value", "indices", "other_indices")

    def _table(self) -> Table:
        return Table(("name", "index"), list(self.ranked().items()))


@passing_on_signals
def sensitivity(subject: Model, of: str | None = None) -> Sensitivity:
    """Find the normalised indices (p/y) dy/dp, from exact derivatives.

    Args:
        subject: A model; or a solution. That is solved again only if it has delays, for the
            indices of the lags and other times.
        of: "r0", "objective", or a state, for its value at the stable endemic equilibrium. By
            default "r0" for a model and "objective" for a solution.

    Returns:
        An index for each parameter.

    Raises:
        ModelError: `of` is unknown, or its value is 0 and is not R0. For R0, `r0` refuses the
            model; for the objective, the solution is not optimal or has levels; for a state, there
            is not exactly one stable endemic equilibrium.
        SolveError: No optimum was found, or the disease-free state could not be differentiated.

    Examples:
        >>> round(ocp.sensitivity("education", of="S")["beta"], 6)
        -1.0
    """
    subject = opened(subject, "sensitivity")
    problem = subject.problem if isinstance(subject, Solution) else subject
    default = "r0" if subject is problem else "objective"
    name = default if of is None else normal_name(str(of))
    if name == "objective":
        return _of_objective(subject)
    if name == "r0" or (name == "R0" and name not in problem.states):
        from ocp.epidemic.reproduction.number import r0

        found = r0(problem)
        return Sensitivity(problem, "r0", found.r0, found.indices, found.other_indices)
    if name not in problem.states:
        remedy = suggest(name, ["r0", "objective", *problem.states])
        raise ModelError(f"There are no indices of '{name[:40]}'. {remedy}")
    return _of_state(problem, name)


def _of_objective(subject: Problem | Solution) -> Sensitivity:
    from ocp.epidemic.indices import of_objective, through_the_past
    from ocp.solving import solve

    problem = subject if isinstance(subject, Problem) else subject.problem
    refuse_features(problem, "The sensitivity of the objective", "levels", "rules")
    solution = solve(subject, tol=float(DEFAULT_TOL)) if isinstance(subject, Problem) else subject
    if solution.status == "optimal" and solution.trajectory.costates is None:
        raise ModelError("The indices need costates, and a search gives none. Scan the parameter.")
    if solution.status != "optimal":
        raise ModelError(
            f"The indices of the objective need an optimum, and this solution is "
            f"{solution.status}. Give the result of ocp.solve."
        )
    if solution.objective == 0:
        raise ModelError("The objective is 0, so it has no relative change. Add a constant to it.")
    with np.errstate(all="ignore"):
        way = of_objective if solution.problem.stated is solution.problem else through_the_past
        chain, slopes = way.objective_slopes(solution)
    indices = chain.split(slopes / solution.objective)
    return Sensitivity(solution.problem, "objective", solution.objective, *indices)


def _of_state(problem: Problem, name: str) -> Sensitivity:
    from ocp.epidemic.stability.equilibrium import equilibria

    found = [one for one in equilibria(problem) if one.stable and not one.disease_free]
    if len(found) != 1:
        raise ModelError(
            f"The search found {len(found)} stable endemic equilibria, not one. "
            "Use ocp.equilibria, which gives the indices of each equilibrium."
        )
    (one,) = found
    if name not in one.indices:
        raise ModelError(
            f"{name} is 0 at the endemic equilibrium, or a counter, so it has no relative change. "
            f"Choose from: {', '.join(one.indices)}."
        )
    return Sensitivity(problem, name, one[name], one.indices[name], one.other_indices[name])
