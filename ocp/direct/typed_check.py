"""The check of an answer against the problem as it was typed.

The solver sees slacks, rounded corners and other times. Here the policy is simulated afresh in
the formulas themselves, and its objective and constraints are compared with the solver's.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp.direct.delays.additions import replay_tied
from ocp.numerics.ode import IntegrationFailed
from ocp.optimality.conditions import at_end, path_violation
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.chain import Chain
from ocp.rewriting.trajectory import Trajectory


def typed_error(
    chain: Chain, answer: Callable[[], Trajectory], objective: float, tol: float
) -> float:
    """The larger of the objective's relative error and the worst relative miss of a constraint.

    `answer` gives the trajectory in the terms of `chain.original`.
    """
    # Logarithms are exact, and without them no simulation could follow a trough.
    typed = Chain(chain.original, chain.options.pools, slacks=False)
    if typed.form.bolza is chain.form.bolza:
        return 0.0  # the mesh loop has made this very simulation
    form, trajectory = typed.form, typed.forward(answer())
    sizes = sizes_of(form, trajectory)
    try:
        fresh = replay_tied(form, trajectory, sizes, tol)
    except IntegrationFailed:
        return np.inf
    q = fresh.gains.sum(axis=0)
    terminal, ends, *_ = at_end(form, trajectory, q)
    simulated = terminal[0] + fresh.costs.sum() - q @ trajectory.duals[1].integrals
    missed = np.append(
        path_violation(form, trajectory, sizes, tol), form.bolza.end_misses(ends) / sizes.ends
    )
    return float(
        np.nan_to_num(missed.max(initial=abs(simulated - objective) / sizes.objective), nan=np.inf)
    )
