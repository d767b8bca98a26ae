"""The classical indirect methods on one even grid, for a study of convergence."""

from __future__ import annotations

import numpy as np

from ocp.errors import SolveError
from ocp.indirect.grid import NotConverged
from ocp.indirect.passes import Passes
from ocp.indirect.sweep import Sweeper
from ocp.indirect.system import System
from ocp.model.events.switching import between, formula_switches
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Extremal


def on_even_grid(
    form: StandardForm, method: str, intervals: int, tol: float, converged: Extremal
) -> Extremal:
    """The method's result on that grid. Its error is measured against the `converged` one."""
    guess, (start, end) = converged.trajectory, converged.trajectory.breaks[[0, -1]]
    switches = formula_switches(form.equations, guess.inputs, start, end)
    grid = between(np.append(np.linspace(start, end, intervals + 1), switches), start, end)
    sizes = sizes_of(form, guess)
    try:
        if method == "sweep":
            sweeper = Sweeper(form, Passes(form.bolza), None)
            swept = sweeper.converge(sweeper.begin(grid, None), tol, np.inf)
            trajectory, objective = sweeper.trajectory(swept), swept.objective
        else:
            from ocp.indirect.bvp import Newton  # SciPy is slow to import

            trajectory, costs = Newton(form, System(form.bolza), grid, guess, sizes).solve(tol)
            objective = float(costs.sum())
    except NotConverged as failure:
        raise SolveError(f"On {intervals} intervals {failure}. Ask for more of them.") from None
    error = abs(objective - converged.objective) / sizes.objective + converged.error
    return Extremal(trajectory, objective, error, converged.iterations, approximate=error > tol)
