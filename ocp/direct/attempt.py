"""One direct solve from one guess."""

from __future__ import annotations

from functools import partial

import numpy as np

from ocp.direct.collocation import Collocation
from ocp.direct.estimate import Estimate
from ocp.direct.horizon import over_windows
from ocp.direct.mesh import Mesh
from ocp.direct.refinement import Run, Stalled
from ocp.direct.scheme import Scheme
from ocp.direct.shooting import Shooting
from ocp.direct.structure import resolve_states, solve_switching, stepped
from ocp.direct.transcription import Iterate
from ocp.model.batch import Array, call
from ocp.model.hamiltonian import hamiltonian_of
from ocp.model.problem import Problem
from ocp.solution.activity import switching_controls
from ocp.solution.sizes import sizes_of
from ocp.solution.solution import Solution
from ocp.solution.trajectory import Trajectory

SCHEMES: dict[str, type[Scheme]] = {"collocation": Collocation, "shooting": Shooting}


def start_run(problem: Problem, method: str, tol: float) -> Run:
    """A run with the problem's scheme, which is built once."""
    kept = problem.bolza.kept
    if method not in kept:
        kept[method] = SCHEMES[method](problem.bolza)
    return Run(problem, kept[method], tol)


def breaks_of(problem: Problem, guess: Trajectory, most: int = 250) -> Array:
    """The guess's breaks, thinned to `most` intervals and stretched over the problem's horizon."""
    start, end = call(problem.equations.constants, guess.inputs)[1]
    breaks = guess.breaks[np.append(np.diff(guess.breaks) > 1e-6 * np.ptp(guess.breaks), True)]
    shares = (breaks - breaks[0]) / np.ptp(breaks)
    if len(shares) > most + 1:
        shares = shares[np.linspace(0, len(shares) - 1, most + 1).round().astype(int)]
    return np.append(start + shares[:-1] * (end - start), end)


def solve_from(problem: Problem, method: str, tol: float, guess: Trajectory) -> Solution:
    """Solve, on the guess's mesh at first. Raises `Stalled` if that leads nowhere."""
    run = start_run(problem, method, tol)
    # The cubics of an indirect method need several times the intervals that we do.
    most = 25 if guess.states.coefficients.shape[1] <= 4 else 250
    iterate, found = over_windows(
        run, breaks_of(problem, guess, most), guess, partial(_optimise, run)
    )
    objective = problem.bolza.sense * iterate.objective
    return Solution(
        problem, iterate.trajectory, method, tol, objective, found.error, iterations=run.iterations
    )


def kept_positive(problem: Problem, method: str, guess: Trajectory) -> Trajectory | None:
    """A better guess, from solves in which no state that `guess` keeps positive may fall below 0.

    On a coarse mesh a nearly empty compartment can turn negative, and then grows without limit
    to the objective's gain. The bound is only a scaffold: it would falsify the costates.
    """
    lowest = guess.states.local(np.array([0.0, 0.5, 1.0])).min(axis=(0, 1))
    size = sizes_of(problem, guess).states
    run = start_run(problem, method, 1e-4)
    run.floor = np.where(lowest > -1e-6 * size, -1e-12 * size, -np.inf)

    def optimise(mesh: Mesh, guess: Trajectory) -> tuple[Iterate, None]:
        mesh = stepped(mesh, hamiltonian_of(problem.bolza).linear & choosable(problem), 1)
        return resolve_states(run, run.solve(mesh, guess)), None

    try:
        return over_windows(run, breaks_of(problem, guess), guess, optimise)[0].trajectory
    except Stalled:
        return None


def choosable(problem: Problem) -> Array:
    """The controls that may be surveyed as steps. An equality at every node would forbid that."""
    bolza, numbers = problem.bolza, problem.numbers
    tied = bolza.path_controls[[row.equality for row in bolza.path_rows]].any(axis=0)
    return np.asarray(numbers.movable & ~numbers.held & ~tied)


def _optimise(run: Run, mesh: Mesh, guess: Trajectory) -> tuple[Iterate, Estimate]:
    problem = run.problem
    switching = hamiltonian_of(problem.bolza).linear & choosable(problem)
    if not switching.any():
        rough = guess.costates is None
        iterate = run.solve(mesh, guess, rough)
        switching = switching_controls(problem, iterate.trajectory) & choosable(problem)
        if not switching.any():
            return run.refine(iterate, rough)
    return solve_switching(run, mesh, guess, switching)
