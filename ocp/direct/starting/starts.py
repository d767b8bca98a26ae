"""The guesses that lead to a first optimum, in the order in which they are tried.

Each is a function of what has been `Tried`, and gives None where it does not apply. To add one,
list it in `STARTS`, with a test that fails without it.
"""

from __future__ import annotations

from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ocp.direct.diagnosis import diagnose
from ocp.direct.feasibility import feasible_guess
from ocp.direct.outcomes import (
    Abnormal,
    Astray,
    Failure,
    MeshExhausted,
    NotConverged,
    NotMinimal,
    Refuted,
)
from ocp.direct.run import Method
from ocp.direct.search import Found, Plan, Search, Start
from ocp.direct.starting import guess as guesses
from ocp.direct.starting.corners import with_rounded_corners
from ocp.direct.starting.policies import screened
from ocp.direct.transcription.mesh import coarsened, graded
from ocp.errors import Infeasible, SolveError
from ocp.model.events.switching import has_free_end
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.chain import Chain
from ocp.rewriting.trajectory import Trajectory

INTERVALS = 12  # of the first mesh: enough to show one wave
# A wave rises within a few e-folds of unchecked growth. On a mesh that hides it, the optimiser
# finds a policy that only the mesh rewards.
_E_FOLDS, _MOST_INTERVALS = 8, 60
# A given optimum is from afar if its curves stray from the model by this many of their sizes. Its
# mesh is then thinned, if it has this many times the intervals of a first one.
_AFAR, _WORTH_THINNING = 2.0, 2
_FINER = 4  # explicit steps need this many intervals for one of collocation
_EASIER_TOL = 1e-3  # of a solve that only makes a guess
# Stop trying guesses once two have stalled with an error below this: the mesh is then the cause.
_NEAR = 0.1


@dataclass
class Tried:
    """The problem in hand, as `chain` rewrites it, and how each start so far has failed."""

    search: Search
    chain: Chain
    method: Method
    given: Trajectory | None  # in the terms of the standard form
    failures: list[Failure] = field(default_factory=list)

    @property
    def form(self) -> StandardForm:
        """The form that is solved. A guess is in its terms."""
        return self.chain.form


class Guess(NamedTuple):
    """`make` may be a plan, if the guess takes a solve; it may then replace `Tried.chain`."""

    name: str
    make: Callable[[Tried], Trajectory | Plan[Trajectory | None] | None]
    cautious: bool = False  # see `Run`
    hasty: bool = False
    thinned: bool = False  # see `Start`


def first_optimum(
    search: Search,
    chain: Chain,
    tol: float,
    given: Trajectory | None = None,
    method: Method | None = None,
) -> Plan[Found]:
    """The optimum from the first of `STARTS` that leads to one; or else a `SolveError`."""
    tried, failed, rounded = Tried(search, chain, method or search.method, given), [], False
    search.work.allow(1.0)
    for name, make, cautious, hasty, thinned in STARTS:
        guess = make(tried)
        if (guess := (yield from guess) if isinstance(guess, Generator) else guess) is None:
            continue
        start = Start(name, tried.chain, guess, tol, tried.method, effort=None)
        start = replace(start, cautious=cautious, hasty=hasty, local=thinned, thinned=thinned)
        if found := (yield start):
            return found
        failed.append(search.failures[-1])
        tried.failures.append(last := search.failures[-1].failure)
        if not rounded and chain.original is search.form and not isinstance(last, Abnormal):
            before = len(search.failures)
            if found := (yield from with_rounded_corners(search, start)):
                return found
            rounded = len(search.failures) > before
        if isinstance(last, Refuted):
            tried.chain = search.chain(start.guess.inputs[: len(search.form.numbers.inputs)])
        stalled = [f.estimate.error < _NEAR for f in tried.failures if isinstance(f, MeshExhausted)]
        if search.work.spent or isinstance(last, Abnormal) or sum(stalled) > 1:
            break
    raise diagnose(failed, search.work.spent)


def _given(tried: Tried) -> Trajectory | None:
    return tried.given and tried.chain.forward(tried.given)


def _given_from_afar(tried: Tried) -> Trajectory | None:
    """An optimum for very different values is many steps away, and those are cheap on a small mesh.

    Its multipliers mislead, and its mesh is fine in the wrong places. So only its curves are kept.
    """
    form, given, e = tried.form, tried.given, tried.form.equations
    if given is None or given.costates is None or tried.method.name != "collocation":
        return None
    count = _first_intervals(form)
    if len(given.solver_breaks) < _WORTH_THINNING * count or e.free or e.delays or e.impulses:
        return None
    if hamiltonian_of(form.bolza).linear.any():
        return None
    if guesses.strays(form, guess := tried.chain.forward(given)) < _AFAR:
        return None
    mesh = coarsened(guess.solver_breaks, count)
    return Trajectory(guess.states, guess.controls, guess.inputs, mesh=mesh)


def _unheld(tried: Tried) -> Plan[Trajectory | None]:
    """With no control held a free end has no periods to cross, and finds its place at once."""
    search, form = tried.search, tried.chain.original
    if tried.given is None and form.numbers.held.any() and has_free_end(form.equations):
        loose = replace(form, numbers=replace(form.numbers, every=0 * form.numbers.every))
        with suppress(SolveError):
            chain = search.chain(form.numbers.inputs, loose)
            found = yield from first_optimum(
                search, chain, _EASIER_TOL, None, tried.method.for_guesses
            )
            tried.chain = search.chain(found.inputs, form)
            return tried.chain.forward(found.trajectory)
    return None


def _by_collocation(tried: Tried, with_a_target: bool) -> Plan[Trajectory | None]:
    """Explicit steps overflow far from the optimum, where collocation does not.

    That is to be expected `with_a_target`, a final condition that a simulation is far from meeting.
    """
    bolza = tried.form.bolza
    has_a_target = bolza.end_equalities.any() and not hamiltonian_of(bolza).linear.any()
    if tried.method.name != "collocation" and has_a_target == with_a_target:
        with suppress(SolveError):
            search, tol, method = tried.search, _EASIER_TOL / 10, tried.method.for_guesses
            found = yield from first_optimum(search, tried.chain, tol, None, method)
            guess = found.solved.trajectory
            if tried.chain.window is not None or found.start.chain is not tried.chain:
                tried.chain = search.chain(found.inputs, tried.chain.original)
                guess = tried.chain.forward(found.trajectory)
            return guess.split(np.full(len(guess.breaks) - 1, _FINER))
    return None


def _coarse(tried: Tried) -> Trajectory | None:
    """Most of IPOPT's iterations go into the first solve, so that is where a small mesh pays."""
    form = tried.form
    long = guesses.e_folds(form) > _E_FOLDS * INTERVALS / 2
    if long or form.bolza.constraints or hamiltonian_of(form.bolza).linear.any():
        return None
    guess = guesses.simulated(form, graded(INTERVALS // 2))
    return guess if guesses.follows_model(form, guess) else None


def middle_guess(form: StandardForm) -> Trajectory:
    """The usual first guess."""
    return guesses.affordable(form, graded(_first_intervals(form)))


def _first_intervals(form: StandardForm) -> int:
    return int(np.clip(guesses.e_folds(form) / _E_FOLDS, INTERVALS, _MOST_INTERVALS))


def _middle_again(tried: Tried) -> Trajectory | None:
    last, constrained = tried.failures[-1], bool(tried.form.bolza.constraints)
    lost = isinstance(last, NotConverged) and tried.method.name == "collocation" and constrained
    return middle_guess(tried.form) if lost or isinstance(last, Refuted | Astray) else None


def _minimiser(tried: Tried) -> Trajectory | None:
    last = tried.failures[-1]
    return last.better if isinstance(last, NotMinimal) else None


def _at_rest(tried: Tried) -> Trajectory:
    return guesses.simulated(tried.form, graded(3 * INTERVALS), 0.6, constant=True)


def _feasible(tried: Tried) -> Plan[Trajectory | None]:
    solved = any(isinstance(failure, MeshExhausted) for failure in tried.failures)
    if solved or not tried.form.bolza.stated_constraints:
        return None
    try:
        return (yield from feasible_guess(tried.chain))
    except Infeasible:  # that search is local, and a simple policy may prove it wrong
        if screened(tried.chain.original).has_feasible:
            return None
        raise


STARTS = (
    Guess("the given guess, on a coarse mesh", _given_from_afar, hasty=True, thinned=True),
    Guess("the given guess", _given, hasty=True),
    Guess("the optimum with no control held", _unheld),
    Guess("the optimum by collocation", partial(_by_collocation, with_a_target=True)),
    Guess("mid-range controls on a coarse mesh", _coarse, hasty=True),
    Guess("mid-range controls", lambda tried: middle_guess(tried.form), hasty=True),
    Guess("mid-range controls, in cautious steps", _middle_again, cautious=True),
    Guess("the controls that minimise the Hamiltonian", _minimiser),
    Guess("the optimum by collocation", partial(_by_collocation, with_a_target=False)),
    Guess("states that stay at their initial values", _at_rest),
    Guess("a policy that meets the constraints", _feasible),
)
