"""`solve`: pick the method, and refuse to call anything optimal that is not."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ocp.direct.run import SCHEMES
from ocp.direct.solver import solve_direct
from ocp.direct.timing.search import solve_free_times
from ocp.errors import ModelError, SolveError, check_count, suggest
from ocp.indirect.newton.solver import REACH, WORK, newton_sweep
from ocp.indirect.solver import NAMES, obstacle, obstacle_on, solve_indirect
from ocp.model.events.switching import has_free_times, refuse_free_jumps
from ocp.model.features import refuse_features
from ocp.model.problem import Problem
from ocp.numerics.batch import used
from ocp.numerics.signals import signals_passed_on
from ocp.optimality.troughs import foreseen_pools, missed_pools, spared_pools, with_tail_costates
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.chain import Chain
from ocp.rewriting.controls import restatement
from ocp.rewriting.delays.shifts import Shifts
from ocp.rewriting.standard import standard_form
from ocp.rewriting.trajectory import Extremal, Pool, Trajectory
from ocp.scheduling.solver import solve_with_levels
from ocp.solution.admissibility import check_admissible
from ocp.solution.inheritance import inherited
from ocp.solution.notes import SEARCH
from ocp.solution.solution import Solution, check_tolerance
from ocp.solution.storage import Model, as_problem
from ocp.statements.endless import solve_for_ever
from ocp.statements.restating import solve_restated
from ocp.statements.searching import needs_search, search

log = logging.getLogger("ocp")

METHODS = (*SCHEMES, *NAMES)
MAX_STARTS = 1000
_SWEEP_AS_GUESS, _DIRECT_AS_GUESS = 1e-2, 1e-4  # tolerances that bring Newton's method near enough
# Problems with one graph share their compiled solvers, so threads solve one at a time.
turn = threading.RLock()


def solve(
    problem: Model,
    method: str = "collocation",
    tol: float = 1e-6,
    guess: Solution | None = None,
    *,
    starts: int = 1,
    seed: int = 0,
) -> Solution:
    """Find a locally optimal policy.

    Args:
        problem: The model, which must have an objective.
        method: "collocation" or "shooting" (direct), or "sweep" or "bvp" (indirect).
        tol: The relative error allowed in the objective, from 1e-11 to 0.1.
        guess: A solution or a simulation of the same model, to start from.
        starts: How many starts a direct method tries: the usual one, and then random ones.
        seed: The seed of the random starts.

    Returns:
        The best optimum that was found. Any worse ones are in its `others`.

    Raises:
        ModelError: The model has no objective, the method does not apply to it, or an argument is
            out of range.
        SolveError: No optimum was found, as when the constraints conflict.

    Examples:
        >>> solution = ocp.solve("education")
        >>> solution.status, round(solution.objective)
        ('optimal', 36009)
    """
    problem = as_problem(problem, "solve")
    check_request(problem, method, tol, guess, starts, seed)
    if problem.tables.time.endless:
        return solve_for_ever(
            problem, partial(solve, method=method, starts=starts, seed=seed), tol, guess
        )
    if needs_search(problem):
        with signals_passed_on(), turn, problem.tables.time.dating_errors():
            return search(problem, tol, guess, starts, seed)
    if rewrite := restatement(problem):
        return solve_restated(
            rewrite, lambda p, g: solve(p, method, tol, g, starts=starts, seed=seed), guess
        )
    # Trial points overflow as a matter of course; every result is checked for it.
    with signals_passed_on(), turn, np.errstate(all="ignore"), problem.tables.time.dating_errors():
        form = standard_form(problem)

        if form.numbers.levelled:
            solution = solve_with_levels(
                form, partial(_solve, seed=seed), method, tol, guess, starts
            )
        else:
            solution = _solve(form, method, tol, guess, starts, seed)
        check_admissible(solution)
    return solution


def check_request(
    problem: Problem, method: str, tol: float, guess: Solution | None, starts: int, seed: int
) -> None:
    """Refuse what `solve` cannot take. A verb that solves many times asks once, before any work."""
    if method not in METHODS and not (method == SEARCH and needs_search(problem)):
        raise ModelError(f"There is no method '{method}'. {suggest(str(method), METHODS)}")
    check_tolerance(tol)
    if not isinstance(guess, Solution | None):
        raise ModelError("The guess is not a solution. Give one from solve or from simulate.")
    check_count(starts, "starts", 1, MAX_STARTS)
    check_count(seed, "seed", 0)
    if starts > 1 and method in NAMES:
        raise ModelError("Several starts need a direct method. Use collocation or shooting.")
    if method in NAMES:
        refuse_features(problem, NAMES[method], "levels", "rules")
    if not problem.tables.objective:
        raise problem.origin.error(
            (),
            "the model has no objective, so it can be simulated but not solved. "
            'Add [objective] with minimize = "integral(...)".',
        )
    _refuse_with_delays(problem, method)
    if not problem.equations.rules:
        refuse_free_jumps(problem.equations)


def _refuse_with_delays(problem: Problem, method: str) -> None:
    """Raise a `ModelError` for what cannot be solved together with delays."""
    e = problem.equations
    if e.delays and problem.numbers.levelled and used(e.end, e.w).any():
        raise problem.origin.error(
            (),
            "a free final time does not apply to a model with both delays and levels. "
            "Fix it, and scan its values.",
        )
    if e.delays and method not in ("collocation", "sweep"):
        raise ModelError(
            f"The method {method} does not apply to a model with delays. Use collocation."
        )


def _solve(
    form: StandardForm, method: str, tol: float, guess: Solution | None, starts: int, seed: int
) -> Solution:
    """Solve with the foreseen logarithms; again, if the optimum shows that more are needed."""
    if method == "bvp" and (reason := obstacle(form, method)):
        raise ModelError(f"{NAMES[method]} does not apply: {reason}. Use sweep or collocation.")
    start = None if guess is None else inherited(form, guess)
    if method == "sweep" and obstacle(form, method):
        return by_newton_sweep(form, tol, start)
    pools = foreseen_pools(form) if start is None or start.costates is None else start.pools
    while True:
        try:
            if method in NAMES:
                solution = _solve_indirect(form, pools, method, tol, start)
            else:
                solution = _solve_direct(form, pools, method, tol, start, starts, seed)
        except SolveError:
            if method == "sweep" and (form.bolza.path_constraints or form.equations.kinks):
                return by_newton_sweep(form, tol, start)  # a limit or a corner binds
            if not (missed := spared_pools(form, pools)):
                raise
        else:
            if not (missed := missed_pools(form, solution.trajectory, tol)):
                return solution
        log.info("A state grows back from a trough, so its logarithm is taken")
        pools, start = (*pools, *missed), None


def _solve_direct(
    form: StandardForm,
    pools: tuple[Pool, ...],
    method: str,
    tol: float,
    guess: Trajectory | None,
    starts: int = 1,
    seed: int = 0,
) -> Solution:
    shifts = Shifts(form)
    guess = guess and shifts.forward(guess)
    if has_free_times(form.equations):
        with _in_the_users_terms(form, shifts.back, method, tol) as solution:
            best, *others = solve_free_times(shifts.form, pools, method, tol, guess, starts, seed)
            return replace(solution(best), others=tuple(map(solution, others)))
    chain = Chain(shifts.form, pools)

    def back(trajectory: Trajectory) -> Trajectory:
        return shifts.back(chain.back(trajectory))

    with _in_the_users_terms(form, back, method, tol) as solution:
        best, *others = solve_direct(
            chain.form, method, tol, guess and chain.forward(guess), starts, seed
        )
        return replace(solution(best), others=tuple(map(solution, others)))


def _solve_indirect(
    form: StandardForm, pools: tuple[Pool, ...], method: str, tol: float, guess: Trajectory | None
) -> Solution:
    if method == "sweep" or (guess is not None and guess.costates is not None):
        return by_indirect(form, pools, method, tol, guess, "cold" if guess is None else "guess")
    # Newton's method needs costates to start from.
    if obstacle(form, "sweep") is None:
        with suppress(SolveError):
            rough = by_indirect(form, pools, "sweep", _SWEEP_AS_GUESS, guess, "cold")
            return by_indirect(form, pools, method, tol, rough.trajectory, "sweep")
    rough = _solve_direct(form, pools, "collocation", max(tol, _DIRECT_AS_GUESS), guess)
    if reason := obstacle_on(form, rough.trajectory):
        raise SolveError(f"{NAMES[method]} found no optimum: {reason}. Use the method collocation.")
    return by_indirect(form, pools, method, tol, rough.trajectory, "direct")


def by_indirect(
    form: StandardForm,
    pools: tuple[Pool, ...],
    method: str,
    tol: float,
    guess: Trajectory | None,
    began: str,
) -> Solution:
    """One indirect solve. `began` says where the guess came from."""
    chain = Chain(form, pools, slacks=False)  # a slack's constraints would bind along the path
    with _in_the_users_terms(form, chain.back, method, tol) as solution:
        extremal = solve_indirect(chain.form, method, tol, guess and chain.forward(guess))
        return replace(solution(extremal), began=began)


def by_newton_sweep(
    form: StandardForm, tol: float, guess: Trajectory | None = None, work: float = WORK
) -> Solution:
    """The sweep for problems with no smooth control law. It takes no logarithms and no slacks."""
    with _in_the_users_terms(form, lambda same: same, "sweep", max(tol, REACH)) as solution:
        extremal = newton_sweep(form, tol, guess, work)
        return replace(solution(extremal), began="cold" if guess is None else "guess")


@contextmanager
def _in_the_users_terms(
    form: StandardForm, back: Callable[[Trajectory], Trajectory], method: str, tol: float
) -> Iterator[Callable[[Extremal], Solution]]:
    """Gives the way from an extremal to a solution, and takes a failure's last iterate that way."""

    def solution(extremal: Extremal, status: str = "optimal") -> Solution:
        trajectory = back(extremal.trajectory)
        if status == "optimal":
            trajectory = with_tail_costates(form, trajectory)
        objective, error = (
            None if np.isnan(v) else v for v in (extremal.objective, extremal.error)
        )
        return Solution(
            form.source,
            trajectory,
            method,
            tol if status != "optimal" else max(tol, extremal.error),
            objective and form.bolza.sense * objective,
            error,
            status,
            extremal.iterations,
        )

    try:
        yield solution
    except SolveError as error:
        raise SolveError(str(error), error.last and solution(error.last, "failed")) from None
