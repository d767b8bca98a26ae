"""The continuous problems that are left when choices are narrowed, or made."""

from __future__ import annotations

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocp import progress
from ocp.direct.run import Method
from ocp.direct.solver import near_guess
from ocp.model.events.switching import has_free_end
from ocp.model.goals import Inequality
from ocp.numerics.batch import Array, column, used
from ocp.numerics.cache import built_once
from ocp.optimality.conditions import broken_constraints
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.trajectory import Trajectory
from ocp.scheduling.choices import Choices

ROUGH_TOL = 1e-3  # enough to rank schedules; those that come closer are solved again
_SAFETY = 3.0  # on an estimated error
_SET_UP = 10  # what a solve costs beyond its iterations, counted in those


def other_controls(form: StandardForm) -> tuple[int, ...]:
    """The controls that the optimiser chooses, and that have no levels."""
    movable = np.flatnonzero(form.numbers.movable).tolist()
    return tuple(i for i in movable if i not in form.numbers.levelled)


def only_levels(form: StandardForm) -> bool:
    """Whether a schedule leaves nothing to choose."""
    return not other_controls(form) and set(form.equations.free) <= set(form.equations.peaks)


def jumps_with_levels(form: StandardForm) -> bool:
    """Whether a formula has a condition on a level, so that relaxed optima bound nothing."""
    e = form.equations
    return bool(used(column(e.jumps), e.u[form.numbers.levelled]).any())


def with_schedule(choices: Choices, schedule: Array) -> StandardForm:
    """The form with every choice made, and without the constraints that this settles.

    A solver could do nothing about those, and one that is just met would have any multiplier. So
    the caller checks them.
    """
    form = choices.form
    if not has_free_end(form.equations):
        bolza = _unsettled(form.bolza, other_controls(form), only_levels(form))
        form = replace(form, bolza=bolza)
    return choices.narrowed(form, schedule, schedule)


@built_once
def _unsettled(bolza: Bolza, others: tuple[int, ...], nothing_else: bool) -> Bolza:
    e = bolza.equations
    free = column([e.u[list(others)], e.w] + [e.delayed] * (not nothing_else))
    moved = used(e.f, free) | used(e.initial, free) | (bool(e.impulses) and not nothing_else)
    for _ in e.states:
        moved = moved | used(e.f, e.x[np.flatnonzero(moved).tolist()])
    states = np.flatnonzero(moved).tolist()
    free = column([free, e.x[states]])
    totals = used(bolza.integrands, free) | (bool(e.impulses) and not nothing_else)
    free = column([free, bolza.final[states], bolza.q[np.flatnonzero(totals).tolist()]])

    def open_ones(given: tuple[Inequality, ...]) -> tuple[Inequality, ...]:
        return tuple(
            c if used(c.excess, free).any() else replace(c, excess=ca.SX(-1), equality=False)
            for c in given
        )

    path, ends = open_ones(bolza.path_constraints), open_ones(bolza.end_constraints)
    return replace(bolza, path_constraints=path, end_constraints=ends)


@dataclass(frozen=True, eq=False)
class Optimum:
    """`objective` is the minimised one, relative to the size of the reference's."""

    trajectory: Trajectory
    objective: float
    error: float = 0.0

    @property
    def lowest(self) -> float:
        """What the objective may be at best, on a finer mesh."""
        return self.objective - _SAFETY * self.error


class Subproblems:
    """Solves each from one guess. `work` counts iterations times intervals times states."""

    def __init__(self, choices: Choices, reference: Trajectory, method: Method) -> None:
        self.choices, self.method, self.pools = choices, method, reference.pools
        self.size, self.work = sizes_of(choices.form, reference).objective, 0.0

    def between(self, lowest: Array, highest: Array, guess: Trajectory) -> Optimum | None:
        """The relaxed optimum between two schedules, or None if none is found."""
        form = self.choices.narrowed(self.choices.form, lowest, highest)
        return self._optimum(form, guess, ROUGH_TOL)

    def under(self, schedule: Array, guess: Trajectory, tol: float) -> Optimum | None:
        """The optimum with one schedule, if one is found that meets every constraint."""
        guess = replace(guess, controls=self.choices.imposed(schedule, guess.controls))
        found = self._optimum(with_schedule(self.choices, schedule), guess, tol)
        if found is None or broken_constraints(self.choices.form, found.trajectory, 2 * tol, tol):
            return None
        return found

    def _optimum(self, form: StandardForm, guess: Trajectory, tol: float) -> Optimum | None:
        with progress.listening(None):
            found, iterations = near_guess(form, self.pools, self.method, tol, guess)
        self.work += (iterations + _SET_UP) * len(guess.solver_breaks) * len(form.equations.states)
        if found is None:
            return None
        objective = found.objective / self.size
        return Optimum(found.trajectory, objective, found.error * max(abs(objective), 1.0))
