"""The one way into the direct solver.

    solve -> rewrite -> search over starts -> adapt the mesh -> settle -> nonlinear program
             `Chain`    `search`              `adapting.loop`   `settling`   `back_ends`

This module has the plan of the search: a first optimum; the optima of other valleys; any random
starts; and last the `incumbent`, which no answer may be worse than.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ocp import progress
from ocp.direct import run
from ocp.direct.even_mesh import on_even_mesh
from ocp.direct.feasibility import check_fixed_start
from ocp.direct.incumbent import approximate, no_worse_than_seen
from ocp.direct.outcomes import Abnormal
from ocp.direct.run import Method, Work
from ocp.direct.search import Found, Plan, Search, Start
from ocp.direct.starting import guess as guesses
from ocp.direct.starting.starts import INTERVALS, first_optimum
from ocp.direct.starting.valleys import descended, other_valleys
from ocp.direct.timing.orders import from_places, in_a_feasible_order, nearest_to_feasible, walk
from ocp.direct.timing.screening import promising
from ocp.direct.transcription.mesh import graded
from ocp.errors import Infeasible, SolveError
from ocp.model.events.switching import has_free_times
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Extremal, Pool, Trajectory

_BUDGET = 3  # in units of `MAX_WORK`: one for a first optimum, and the rest for better ones
_DISTINCT = 4  # optima are the same if their objectives are within this many tolerances
_ROUGH_TOL = 1e-3
_RANDOM_INPUTS = (0.05, 0.95)  # of their ranges


def solve_direct(
    form: StandardForm,
    pools: tuple[Pool, ...],
    method: Method,
    tol: float,
    guess: Trajectory | None = None,
    starts: int = 1,
    seed: int = 0,
    strict: bool = True,
) -> list[Extremal]:
    """The distinct optima found, the best first; or a `SolveError` that says why there are none.

    With a guess, only the optimum near it is sought. All `starts` but the first are random. Unless
    the tolerance is `strict`, a policy that comes near it is given where none meets it.
    """
    check_fixed_start(form)
    work = Work((_BUDGET + starts - 1) * run.MAX_WORK, patient=strict)
    search = Search(form, pools, method, tol, work)
    if method.intervals is None:
        found = search.follow(_plan(search, guess, starts, seed, strict))
    else:
        guess = guess or rough_optimum(form, pools, method, starts, seed)
        found = [search.follow(on_even_mesh(search, guess))]
    return [replace(one.extremal, iterations=work.iterations) for one in _distinct(found, tol)]


def rough_optimum(
    form: StandardForm, pools: tuple[Pool, ...], method: Method, starts: int = 1, seed: int = 0
) -> Trajectory | None:
    """The best optimum to a few digits, as a guess for a mesh that the user has chosen."""
    with suppress(SolveError):
        found = solve_direct(
            form, pools, method.for_guesses, _ROUGH_TOL, None, starts, seed, strict=False
        )
        return found[0].trajectory
    return None


def near_guess(
    form: StandardForm, pools: tuple[Pool, ...], method: Method, tol: float, guess: Trajectory
) -> tuple[Extremal | None, int]:
    """The optimum that the guess leads to, with no other guess tried; and the iterations spent."""
    search = Search(form, pools, method, tol, Work(run.MAX_WORK))
    found = search.follow(descended(search, search.start("the given guess", guess, tol)))
    found = found or search.follow(in_a_feasible_order(search, guess, tol))
    iterations = search.work.iterations
    return replace(found.extremal, iterations=iterations) if found else None, iterations


def _plan(
    search: Search, guess: Trajectory | None, starts: int, seed: int, strict: bool
) -> Plan[list[Found]]:
    found, error = list[Found](), None
    try:
        found += yield from _first_optima(search, guess)
    except SolveError as failure:
        if any(isinstance(last.failure, Abnormal) for last in search.failures[-1:]):
            raise  # no other start can help, and no error estimate holds
        error = failure
        found += [] if strict else approximate(search)
    if not found and not isinstance(error, Infeasible):
        found = yield from other_valleys(search, [])
    if found and guess is None:  # from a guess, only its own valley is searched
        found += yield from other_valleys(search, found)
    found += yield from _from_random_starts(search, starts, seed)
    if error is not None and not (found := found or ([] if strict else approximate(search))):
        raise error
    return (yield from no_worse_than_seen(search, found, guess, strict))


def _first_optima(search: Search, guess: Trajectory | None) -> Plan[list[Found]]:
    form, tol = search.form, search.tol
    if guess is None and has_free_times(form.equations):
        return (yield from from_places(search, promising(form)))
    inputs = form.numbers.inputs if guess is None else guess.inputs
    chain = search.chain(inputs)
    try:
        first = yield from first_optimum(search, chain, tol, guess)
    except SolveError:
        # Other orders of the events may be feasible.
        if chain.window is None or not chain.window.has_neighbours or search.spent:
            raise
        return [(yield from nearest_to_feasible(search, [inputs], tol))]
    return [(yield from walk(search, first, [])) or first]


def _from_random_starts(search: Search, starts: int, seed: int) -> Plan[list[Found]]:
    random, numbers, found = np.random.default_rng(seed), search.form.numbers, []
    for count in range(1, starts):
        progress.report("Solving from several starts", count, starts)
        inputs = numbers.inputs_at(random.uniform(*_RANDOM_INPUTS, len(numbers.inputs)))
        chain = search.chain(inputs)
        shares = graded(2 * INTERVALS)
        guess = guesses.scattered(chain.form, shares, random, None if chain.window else inputs)
        with progress.listening(None):
            start = Start(f"random controls ({count})", chain, guess, search.tol)
            found.append((yield from descended(search, start)))
    return [one for one in found if one]


def _distinct(found: list[Found], tol: float) -> list[Found]:
    """The best first, and each objective once."""
    best, *rest = sorted(found, key=lambda one: one.objective)
    optima = [best]
    for other in rest:
        accuracy = max(tol, other.error, optima[-1].error)
        if other.objective - optima[-1].objective > _DISTINCT * accuracy * best.size:
            optima.append(other)
        elif other.error <= tol < optima[-1].error:
            optima[-1] = other
    return optima
