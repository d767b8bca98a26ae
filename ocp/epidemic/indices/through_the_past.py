"""The derivatives of the optimal objective of a plan from today, by solving again.

A value acts on such a plan through the past as well: through today's state, the history, and what
the controls were. The multipliers price only the plan, so central differences take their place.
"""

from __future__ import annotations

import numpy as np

from ocp.epidemic.chain_rule import Chain
from ocp.errors import Error
from ocp.model.equations import END
from ocp.numerics.batch import Array
from ocp.solution.solution import Solution
from ocp.solving import solve

_STEP = 1e-3  # relative. The truncation error is about its square
_TOL = 1e-9  # of each solve, whose error the difference divides by the step


def objective_slopes(solution: Solution) -> tuple[Chain, Array]:
    """d objective / d log value for each name of the chain; NaN where a solve fails."""
    stated = solution.problem.stated
    chain, numbers = Chain(stated), stated.numbers
    values = dict(zip(stated.controls, numbers.lower, strict=False))
    values |= dict(zip(chain.flat.equations.inputs, chain.values, strict=True))

    def optimum(name: str, factor: float) -> float:
        try:
            changed = stated.with_values({"end" if name == END else name: factor * values[name]})
            return solve(changed, tol=min(solution.tol, _TOL), guess=solution).objective
        except Error:
            return np.nan

    def slope(name: str) -> float:
        return (optimum(name, 1 + _STEP) - optimum(name, 1 - _STEP)) / (2 * _STEP)

    return chain, np.array([slope(name) if values[name] else 0.0 for name in chain.names])
