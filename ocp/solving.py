"""`solve`: pick the method, and refuse to call anything optimal that is not."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ocp.direct.nlp.ipopt import refusal
from ocp.direct.run import SCHEMES, Method
from ocp.direct.solver import solve_direct
from ocp.errors import ModelError, SolveError, check_count, suggest
from ocp.indirect.even_grid import on_even_grid
from ocp.indirect.newton.solver import REACH, WORK, newton_sweep
from ocp.indirect.solver import NAMES, obstacle, obstacle_on, solve_indirect
from ocp.model.events.switching import refuse_free_jumps
from ocp.model.features import refuse_features
from ocp.model.problem import Problem
from ocp.numerics.batch import used
from ocp.numerics.signals import passing_on_signals
from ocp.optimality.troughs import foreseen_pools, missed_pools, spared_pools, with_tail_costates
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.chain import Chain
from ocp.rewriting.controls import restatement
from ocp.rewriting.standard import standard_form
from ocp.rewriting.trajectory import Extremal, Pool, Trajectory
from ocp.scheduling.solver import solve_with_levels
from ocp.solution.admissibility import check_admissible
from ocp.solution.inheritance import inherited
from ocp.solution.notes import SEARCH
from ocp.solution.solution import (
    DEFAULT_TOL,
    DefaultTolerance,
    Solution,
    check_tolerance,
)
from ocp.solution.storage import Model, as_problem
from ocp.statements.endless import solve_for_ever
from ocp.statements.restating import solve_restated
from ocp.statements.searching import needs_search, search

log = logging.getLogger("ocp")

METHODS = (*SCHEMES, *NAMES)
MAX_STARTS, MAX_INTERVALS = 1000, 10_000
MAX_DEGREE = 9  # the curves' coefficients lose too many digits beyond it
_LEAST_ADAPTIVE_DEGREE = 4  # a singular arc needs a polynomial of lower degree than the state's
_SWEEP_AS_GUESS, _DIRECT_AS_GUESS = 1e-2, 1e-4  # tolerances that bring Newton's method near enough
_REFERENCE_TOL = 1e-9  # the tightest that is asked of a solve which only measures another's error
# Problems with one graph share their compiled solvers, so threads solve one at a time.
turn = threading.RLock()


@passing_on_signals
def solve(
    problem: Model,
    method: str = "collocation",
    tol: float = DEFAULT_TOL,
    guess: Solution | None = None,
    *,
    starts: int = 1,
    seed: int = 0,
    intervals: int | None = None,
    degree: int | None = None,
    ipopt: Mapping[str, Any] | None = None,
) -> Solution:
    """Find the best policy. Simple policies are screened, so that other optima are found too.

    Args:
        problem: The model, which must have an objective.
        method: "collocation" or "shooting" (direct), or "sweep" or "bvp" (indirect).
        tol: The relative error allowed in the objective, from 1e-11 to 0.1. If you set none,
            and 1e-6 is out of reach, a feasible policy within 1e-3 is returned as "approximate".
        guess: A solution or a simulation of the same model, to start from. Only the optimum
            near it is then sought.
        starts: How many starts a direct method tries: the usual one, and then random ones.
        seed: The seed of the random starts.
        intervals: Solve on this many even intervals, with no refinement. The result is
            "approximate" unless its error meets `tol`.
        degree: The nodes in each interval of a direct method.
        ipopt: Options of IPOPT, such as {"linear_solver": "ma57"}. IPOPT then works alone.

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
    chosen = check_method(method, intervals, degree, ipopt)
    if intervals is not None:
        refuse_features(problem, "A fixed mesh", "levels", "rules", "no end")
    return _solve_stated(problem, guess, chosen, tol, starts, seed)


def _solve_stated(
    problem: Problem, guess: Solution | None, method: Method, tol: float, starts: int, seed: int
) -> Solution:
    if problem.tables.time.endless:

        def over(finite: Problem, tol: float, guess: Solution | None) -> Solution:
            return _solve_stated(as_problem(finite, "solve"), guess, method, tol, starts, seed)

        return solve_for_ever(problem, over, tol, guess)
    if needs_search(problem):
        with turn, problem.tables.time.dating_errors():
            return search(problem, tol, guess, starts, seed)
    if rewrite := restatement(problem):
        again = partial(_solve_stated, method=method, tol=tol, starts=starts, seed=seed)
        return solve_restated(rewrite, again, guess)
    # Trial points overflow as a matter of course; every result is checked for it.
    with turn, np.errstate(all="ignore"), problem.tables.time.dating_errors():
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


def check_method(
    name: str, intervals: int | None, degree: int | None, ipopt: Mapping[str, Any] | None
) -> Method:
    """The method with the researcher's own choices, or a `ModelError` for one that cannot be."""
    if intervals is not None:
        check_count(intervals, "intervals", 1, MAX_INTERVALS)
    if name in NAMES and (degree is not None or ipopt is not None):
        raise ModelError("degree and ipopt need a direct method. Use collocation or shooting.")
    if degree is not None:
        check_count(degree, "degree", 1, MAX_DEGREE)
        if intervals is None and degree < _LEAST_ADAPTIVE_DEGREE:
            raise ModelError(f"The degree {degree} is too low for refinement. Give intervals too.")
    if ipopt is None:
        return Method(name, intervals, degree)
    if not isinstance(ipopt, Mapping):
        raise ModelError("ipopt is not a table of options. Give one such as {'max_iter': 500}.")
    for key, value in ipopt.items():
        plain = isinstance(key, str) and isinstance(value, str | int | float)
        if reason := refusal(((key, value),)) if plain else "it is not a number or a word":
            raise ModelError(
                f"IPOPT refuses the option {key} = {value!r}: {reason.rstrip('.')}. See the "
                "list of options in IPOPT's manual."
            )
    return Method(name, intervals, degree, tuple(ipopt.items()))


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
    form: StandardForm, chosen: Method, tol: float, guess: Solution | None, starts: int, seed: int
) -> Solution:
    """Solve with the foreseen logarithms; again, if the optimum shows that more are needed."""
    method = chosen.name
    if method in NAMES and chosen.intervals is not None:
        return _on_even_grid(form, chosen, tol, guess)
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
                solution = _solve_direct(form, pools, chosen, tol, start, starts, seed)
        except SolveError:
            if method == "sweep" and (form.bolza.path_constraints or form.equations.kinks):
                return by_newton_sweep(form, tol, start)  # a limit or a corner binds
            if not (missed := spared_pools(form, pools)):
                raise
        else:
            if chosen.intervals or not (
                missed := missed_pools(form, solution.trajectory, solution.tol)
            ):
                return solution
        log.info("A state grows back from a trough, so its logarithm is taken")
        pools, start = (*pools, *missed), None


def _solve_direct(
    form: StandardForm,
    pools: tuple[Pool, ...],
    method: Method,
    tol: float,
    guess: Trajectory | None,
    starts: int = 1,
    seed: int = 0,
) -> Solution:
    with _in_the_users_terms(
        form, lambda same: same, method.name, tol, bool(method.intervals)
    ) as solution:
        strict = not isinstance(tol, DefaultTolerance)
        best, *others = solve_direct(form, pools, method, tol, guess, starts, seed, strict)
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
    rough = _solve_direct(form, pools, Method(), max(tol, _DIRECT_AS_GUESS), guess)
    if reason := obstacle_on(form, rough.trajectory):
        raise SolveError(f"{NAMES[method]} found no optimum: {reason}. Use the method collocation.")
    return by_indirect(form, pools, method, tol, rough.trajectory, "direct")


def _on_even_grid(
    form: StandardForm, method: Method, tol: float, guess: Solution | None
) -> Solution:
    def refuse(reason: str | None) -> None:
        if reason:
            raise ModelError(f"A fixed grid needs a direct method here: {reason}. Use collocation.")

    refuse(obstacle(form, method.name) or ("a value is free" if form.equations.free else None))
    best = _solve(form, Method(), max(float(tol), _REFERENCE_TOL), guess, 1, 0)
    refuse(obstacle_on(form, best.trajectory))
    chain = Chain(form, best.trajectory.pools, slacks=False)
    converged = Extremal(
        chain.forward(best.trajectory), form.bolza.sense * best.objective, best.error or 0.0
    )
    with _in_the_users_terms(form, chain.back, method.name, tol, True) as solution:
        assert method.intervals is not None
        return solution(on_even_grid(chain.form, method.name, method.intervals, tol, converged))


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
    form: StandardForm,
    back: Callable[[Trajectory], Trajectory],
    method: str,
    tol: float,
    fixed_mesh: bool = False,
) -> Iterator[Callable[[Extremal], Solution]]:
    """Gives the way from an extremal to a solution, and takes a failure's last iterate that way.

    A solution on a `fixed_mesh` keeps the tolerance that was asked for, to be verified against.
    """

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
            float(tol) if status != "optimal" or fixed_mesh else max(float(tol), extremal.error),
            objective and form.bolza.sense * objective,
            error,
            "approximate" if extremal.approximate else status,
            extremal.iterations,
        )

    try:
        yield solution
    except SolveError as error:
        raise type(error)(str(error), error.last and solution(error.last, "failed")) from None
