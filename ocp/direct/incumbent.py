"""The incumbent: no answer may be worse than a feasible policy that the search has seen.

That is the user's guess, a screened policy, or an iterate on the way to some optimum.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice

import casadi as ca
import numpy as np

from ocp.direct.adapting.estimate import estimate
from ocp.direct.outcomes import Refuted
from ocp.direct.run import APPROXIMATE
from ocp.direct.search import Found, Plan, Search, Start
from ocp.direct.starting import guess as guesses
from ocp.direct.starting.policies import TOL, screened
from ocp.direct.starting.valleys import as_steps, descended
from ocp.direct.transcription.mesh import graded
from ocp.errors import SolveError
from ocp.optimality.batched import Policies, as_curve, simulate_many
from ocp.optimality.conditions import at_end, broken_constraints, path_violation
from ocp.optimality.integration import objective_under
from ocp.rewriting.goals.peaks import with_true_peaks
from ocp.rewriting.trajectory import Extremal, Trajectory
from ocp.solution.evaluation import Along
from ocp.solution.following import simulate_policy

_SAFETY = 3  # on an estimated error
_ROUGH = 1e-4  # the least that an iterate on the way is taken to be out by
_FINE = 1e-7  # the tolerance of a batch of simulations that chooses the best policy
_QUICK = 1e-6  # that of one simulation of the user's guess
_STEPS_OF_A_GUESS = 96
_MOVED = 0.05  # of the ranges, on average: an optimum so near its guess has gone downhill from it
_MOST_CHECKS = 5  # of iterates, each by a simulation


def approximate(search: Search, below: float = np.inf) -> list[Found]:
    """The best feasible iterate with an objective `below` this, if its error is small enough."""

    def at_most(one: Found) -> float:
        """What its policy costs at most. Only a part of its error bears on that."""
        errors = one.solved.errors
        rounding = one.error if any(one.start.chain.options.widths) else 0.0
        unsure = errors.residual.sum() + errors.rest + errors.violation.max() + rounding
        return one.objective + _SAFETY * unsure * one.size

    near = [one for one in search.seen if one.error < APPROXIMATE and one.objective < below]
    for one in islice(
        filter(partial(_is_feasible, search), sorted(near, key=at_most)), _MOST_CHECKS
    ):
        solved, run = one.solved, one.solved.run  # a control may sit in a local minimum of H
        solved.errors = estimate(run.form, solved.iterate, solved.sizes, run.tol, whole=True)
        solved.confirm()
        with suppress(Refuted):
            found = search.checked(replace(one, error=solved.errors.overall))
            if found.error < APPROXIMATE:
                return [replace(found, approximate=True)]
    return []


def _is_feasible(search: Search, found: Found) -> bool:
    solved, limit = found.solved, max(search.tol, found.error)
    if solved.mesh.survey:  # its steps may keep a constraint only in the mean
        return bool(
            path_violation(solved.run.form, solved.trajectory, solved.sizes, 1.0).max(initial=0)
            <= limit
        )
    return bool(solved.errors.violation.max() <= limit)


def no_worse_than_seen(
    search: Search, optima: list[Found], guess: Trajectory | None, strict: bool
) -> Plan[list[Found]]:
    """The optima, and any better one that an incumbent leads to; or else a `SolveError`."""
    form, incumbents = search.form, [(_best_policy, guess), (_best_iterate, guess)]
    if guess is None and form.guessed_curves.keys() & set(form.equations.controls):
        incumbents.append((_best_policy, guesses.simulated(form, graded(_STEPS_OF_A_GUESS))))
    for incumbent, given in incumbents:
        best = min(optima, key=lambda one: one.objective)
        margin = _SAFETY * max(search.tol, best.error) * best.size
        if (rival := incumbent(search, best, given)) is None or rival[0] >= best.objective - margin:
            continue
        objective, start = rival
        found = yield from descended(search, start)
        if found is None or found.objective > objective + margin:
            near = [] if strict else approximate(search, objective + margin)
            if not near:
                raise _beaten(search, best, objective, start)
            found = near[0]
        optima = [*optima, found]
    return optima


def _best_policy(
    search: Search, best: Found, guess: Trajectory | None
) -> tuple[float, Start] | None:
    """The objective of the user's guess or of the best screened policy, and a start from it."""
    form = search.form
    if guess is None:
        screen = screened(form)
        close = screen.outcomes.objective < best.objective + TOL * screen.spread
        policies = screen.policies.take(close & screen.feasible(screen.outcomes))
    else:
        policies, ours = (as_steps(form, t, _STEPS_OF_A_GUESS) for t in (guess, best.trajectory))
        sizes, own = best.solved.sizes, form.numbers.movable
        moved = np.abs(policies.controls - ours.controls)[0].mean(axis=0)[own]
        free = form.equations.free_index[: len(form.equations.free) - len(form.equations.peaks)]
        moved = np.append(
            moved / sizes.controls[np.flatnonzero(own)],
            np.abs(policies.inputs - ours.inputs)[0, free] / sizes.inputs[free],
        )
        if not moved.max(initial=0) > _MOVED or _costs_more(search, guess, best):
            return None
    if not len(policies.inputs):
        return None
    outcomes = simulate_many(form, policies, _FINE)
    objectives = np.where((outcomes.excess <= 0).all(axis=1), outcomes.objective, np.inf)
    k = int(np.nan_to_num(objectives, nan=np.inf).argmin())
    if not objectives[k] < best.objective:
        return None
    chain = search.chain(inputs := policies.inputs[k])
    start = guesses.following(chain, policies.controls[k], inputs)
    name = "a policy that does better, in small steps"
    return _true_cost(search, policies.take([k])), Start(name, chain, start, search.tol, local=True)


def _costs_more(search: Search, guess: Trajectory, best: Found) -> bool:
    """Whether one quick simulation shows that the guess is no rival, whatever limits it keeps."""
    numbers = search.form.numbers
    if numbers.held.any():
        return False
    bounds = np.array([numbers.lower, numbers.upper])
    return objective_under(search.form, guess.controls, bounds, best.size, _QUICK) >= best.objective


def _true_cost(search: Search, policy: Policies) -> float:
    """By the full simulator, which alone may overrule an optimum; infinite if infeasible."""
    form, controls = search.form, as_curve(search.form, policy)
    try:
        run = simulate_policy(form, controls, policy.inputs[0], controls.breaks, search.tol / 10)
    except SolveError:
        return np.inf
    if broken_constraints(form, run := with_true_peaks(form, run), 0.0):
        return np.inf
    along = Along(form, run)
    totals = np.array([along.integral(rate, 0.0) for rate in ca.vertsplit(form.bolza.integrands)])
    return float(at_end(form, run, totals)[0][0] + along.integral(form.bolza.running, 0.0))


def _best_iterate(
    search: Search, best: Found, guess: Trajectory | None
) -> tuple[float, Start] | None:
    """What the best feasible iterate costs at most, and a start from it."""

    def at_most(one: Found) -> float:
        return one.objective + _SAFETY * max(one.error, one.start.tol, _ROUGH) * one.size

    exact = (one for one in search.seen if not any(one.start.chain.options.widths))
    better = (one for one in exact if at_most(one) < best.objective)
    sound = (one for one in better if one.error < 10 * APPROXIMATE and _is_feasible(search, one))
    if (seen := min(sound, key=at_most, default=None)) is None:
        return None
    seen.solved.confirm()
    seen.error = seen.solved.errors.error
    start = Start(
        "an iterate that did better", seen.start.chain, seen.solved.trajectory, search.tol
    )
    return at_most(seen), start


def _beaten(search: Search, best: Found, objective: float, start: Start) -> SolveError:
    sense = search.form.bolza.sense
    return SolveError(
        f"A local optimum has the objective {sense * best.objective:.8g}, but another policy "
        f"reaches about {sense * objective:.4g}, and the tolerance was not met from there. Ask for "
        "a looser one, or hold the controls over periods with `every`.",
        Extremal(start.chain.back(start.guess), objective, np.nan),
    )
