"""The direct solve: guesses are tried in turn until one leads to an optimum."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ocp.direct import guess as guesses
from ocp.direct.collocation import Collocation
from ocp.direct.estimate import Estimate
from ocp.direct.mesh import Mesh, first_mesh, graded
from ocp.direct.refinement import Run, Stalled
from ocp.direct.scheme import Scheme
from ocp.direct.shooting import Shooting
from ocp.direct.structure import solve_switching
from ocp.direct.transcription import Iterate
from ocp.model.hamiltonian import hamiltonian_of
from ocp.model.problem import Problem
from ocp.solution.activity import switching_controls
from ocp.solution.solution import Solution
from ocp.solution.trajectory import Trajectory

SCHEMES: dict[str, type[Scheme]] = {"collocation": Collocation, "shooting": Shooting}
INTERVALS = 12


def scheme_of(problem: Problem, method: str) -> Scheme:
    """The problem's scheme, built once."""
    kept = problem.bolza.kept
    if method not in kept:
        kept[method] = SCHEMES[method](problem.bolza)
    scheme: Scheme = kept[method]
    return scheme


def solve_direct(problem: Problem, method: str, tol: float, guess: Solution | None) -> Solution:
    """Solve by collocation or by shooting, or raise a `SolveError` that says why not."""
    failures = []
    for start in _starts(problem, guess):
        try:
            return solve_from(problem, method, tol, start)
        except Stalled as stalled:
            failures.append(stalled)
            if sum(failure.found is not None for failure in failures) > 1:
                break
    from ocp.direct.diagnosis import explain

    raise explain(problem, method, tol, failures)


def _starts(problem: Problem, guess: Solution | None) -> Iterator[Trajectory]:
    if guess is not None:
        yield guesses.inherited(problem, guess)
    yield guesses.simulated(problem, graded(INTERVALS))
    yield guesses.simulated(problem, graded(3 * INTERVALS), 0.6, constant=True)
    yield guesses.simulated(problem, graded(4 * INTERVALS), 0.95, hints=False)
    yield guesses.simulated(problem, graded(8 * INTERVALS), 0.05, hints=False)


def solve_from(problem: Problem, method: str, tol: float, start: Trajectory) -> Solution:
    """Solve from one guess, on its mesh at first. Raises `Stalled` if that leads nowhere."""
    run = Run(problem, scheme_of(problem, method), tol)
    shares = (start.breaks - start.breaks[0]) / np.ptp(start.breaks)
    if len(shares) > 150 or start.states.coefficients.shape[1] not in (5, 6):
        shares = np.interp(np.linspace(0, 1, 25), np.linspace(0, 1, len(shares)), shares)
    mesh = first_mesh(problem, start.inputs, shares, run.scheme.degree)
    iterate, found = _optimise(run, mesh, start)
    return as_solution(run, iterate, found.error)


def as_solution(
    run: Run, iterate: Iterate, error: float | None, status: str = "optimal"
) -> Solution:
    """An iterate as the user sees it."""
    objective = run.problem.bolza.sense * iterate.objective
    return Solution(
        run.problem,
        iterate.trajectory,
        run.scheme.name,
        run.tol,
        objective,
        error,
        status,
        run.iterations,
    )


def _optimise(run: Run, mesh: Mesh, guess: Trajectory) -> tuple[Iterate, Estimate]:
    problem, numbers, bolza = run.problem, run.problem.numbers, run.problem.bolza
    # An equality fixes its controls at every node, which steps could not satisfy.
    tied = bolza.path_controls[[row.equality for row in bolza.path_rows]].any(axis=0)
    choosable = numbers.movable & (numbers.every == 0) & ~tied
    switching = hamiltonian_of(bolza).linear & choosable
    if not switching.any():
        rough = guess.costates is None
        iterate = run.solve(mesh, guess, rough)
        switching = switching_controls(problem, iterate.trajectory) & choosable
        if not switching.any():
            return run.refine(iterate, rough)
    return solve_switching(run, mesh, guess, switching)
