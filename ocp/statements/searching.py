"""The best values of a few free thresholds, by simulation alone.

Where a rule fires, or a rate jumps with a state, the objective has kinks and jumps and often many
local optima: one for each number of times that a rule fires. So the ranges are sampled on a Sobol
sequence, and the best separate samples are refined by Nelder and Mead's method, with an exact
penalty for the constraints. That proves nothing about points which were not tried.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from ocp import progress
from ocp.errors import SolveError
from ocp.formatting import listed
from ocp.model.equations import END
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, column, used
from ocp.numerics.sampling import unit_sample
from ocp.rewriting.standard import standard_form
from ocp.solution.admissibility import state_jump
from ocp.solution.following import follow, inherited_inputs
from ocp.solution.goal_values import goal_values
from ocp.solution.notes import SEARCH
from ocp.solution.solution import TOLERANCES, Solution

MOST_FREE = 6  # beyond this, a few hundred samples say next to nothing of the ranges
_SAMPLES = 64  # for each free value and each start
_BASINS = 4  # samples that are refined
_APART = 0.06  # of a range: nearer samples are taken to lie in one basin
_ROUGH, _FINE = (3e-3, 20), (1e-7, 90)  # of a refinement: its last step, and its trials a value
_PENALTY = 100.0  # objectives, for a constraint missed by its own size
_WIDE = (
    20.0  # a positive range whose ends differ by more than this factor is searched in logarithms
)
_STEPS = (1e-4, 1e-3, 1e-2)  # of a range: the neighbours that must be no better
_RESTARTS = 5  # from a better neighbour
_FINER = 100  # the tolerance of a simulation than ours, and that of its check than its own
_CHECKED = 30  # of the best trials, until one stands a finer simulation


def needs_search(problem: Problem) -> bool:
    """Whether only values are free, and no derivative tells what they do to the objective."""
    e = problem.equations
    if e.rules and problem.numbers.movable.any():
        control = e.controls[int(problem.numbers.movable.argmax())]
        raise problem.origin.error(
            ("impulses", e.rules[0].name),
            f"solve does not apply to a model with both rules and a free control ({control}). "
            "Give the control a value, or choose one of the two in [strategies].",
        )
    if e.rules or problem.numbers.movable.any() or not e.jumps:
        return bool(e.rules)
    gaps = column(e.jumps)
    if not (on_states := used(gaps, e.x)).any():
        return False
    if (on_states & used(gaps, e.w)).any():
        return True
    try:
        run = follow(problem, None, 1e-6)
    except SolveError:
        return False
    return run.trajectory.shares is not None or state_jump(run) is not None


class Trial(NamedTuple):
    """At a point of the unit cube: the minimised objective, and the constraints' excesses."""

    point: Array
    objective: float
    excesses: Array

    @property
    def violation(self) -> float:
        return float(self.excesses.max(initial=0.0))


class Trials:
    """Simulations of a problem at points of the unit cube, one side for each free value."""

    def __init__(self, problem: Problem, tol: float) -> None:
        e, numbers = problem.equations, problem.numbers
        self.problem, self.tol, self.made = problem, tol, dict[bytes, Trial]()
        self.accuracy, self.sense = _finer(min(tol, 1e-6)), -1.0 if problem.goals.maximised else 1.0
        lower, upper = numbers.input_lower, numbers.input_upper
        self.free = [i for i in e.free_index if e.inputs[i] not in e.peaks and lower[i] < upper[i]]
        self.names = ["end" if e.inputs[i] == END else e.inputs[i] for i in self.free]
        self.lower, self.upper = lower[self.free], upper[self.free]
        self.wide = (self.lower > 0) & (self.upper > _WIDE * self.lower)
        self.failure: SolveError | None = None
        if len(self.free) > MOST_FREE or not np.isfinite(self.upper - self.lower).all():
            raise problem.origin.error(
                (),
                f"with rules or thresholds, solve searches at most {MOST_FREE} free values, each "
                f"in a finite range. Fix or bound some of {listed(self.names[: 2 * MOST_FREE])}.",
            )

    def _scaled(self, values: Array) -> Array:
        return np.where(self.wide, np.log(np.where(self.wide, values, 1.0)), values)

    def point_of(self, inputs: Array) -> Array:
        """The inverse of `inputs_at`."""
        low, high = self._scaled(self.lower), self._scaled(self.upper)
        return np.asarray((self._scaled(inputs[self.free]) - low) / (high - low))

    def inputs_at(self, point: Array) -> Array:
        """All the inputs of the problem."""
        low, high = self._scaled(self.lower), self._scaled(self.upper)
        values, inputs = low + point * (high - low), self.problem.numbers.inputs.copy()
        values[self.wide] = np.exp(values[self.wide])
        inputs[self.free] = np.clip(values, self.lower, self.upper)
        return inputs

    def run(self, point: Array, accuracy: float) -> tuple[Solution | None, Trial]:
        """One simulation. Where it breaks down, the trial is infinitely bad."""
        goals = self.problem.goals
        try:
            run = follow(self.problem, None, accuracy, self.inputs_at(point))
            objective, excesses = goal_values(run.form, run.trajectory)
            if np.isfinite(objective) and np.isfinite(excesses).all():
                return run, Trial(point, self.sense * objective, excesses)
        except SolveError as error:
            self.failure = error
        return None, Trial(point, math.inf, np.ones(len(goals.path) + len(goals.ends)))

    def __call__(self, point: Array) -> Trial:
        point = np.clip(point, 0.0, 1.0)
        if (key := point.tobytes()) not in self.made:
            progress.report(f"Searching by simulation ({len(self.made)} so far)")
            self.made[key] = self.run(point, self.accuracy)[1]
        return self.made[key]

    def ranked(self) -> list[Trial]:
        """The feasible ones by their objectives, and then the others by their violations."""
        sound = (trial for trial in self.made.values() if math.isfinite(trial.objective))
        return sorted(sound, key=lambda one: (max(one.violation, self.slack), one.objective))

    @property
    def slack(self) -> float:
        """By how much a constraint may be missed."""
        return self.tol / 2

    def size(self) -> float:
        """What a gain in the objective is relative to."""
        objectives = np.abs([trial.objective for trial in self.ranked()])
        return float(objectives[0] or objectives.max() or 1.0)

    def neighbours(self, point: Array) -> list[Trial]:
        """A step either way in each free value, and in each pair of them."""
        ways = np.vstack([np.eye(len(point)), -np.eye(len(point))])
        both = [a + b for a, b in itertools.combinations(ways, 2) if (a + b).any()]
        return [self(point + step * way) for step in _STEPS for way in (*ways, *both)]


def search(
    problem: Problem, tol: float, guess: Solution | None, starts: int, seed: int
) -> Solution:
    """The best values found. A `guess` is one more sample, and halves the number of the others."""
    trials = Trials(problem, tol)
    count, inputs = len(trials.free), problem.numbers.inputs
    if guess is not None:
        inputs = inherited_inputs(standard_form(problem), guess)
    trials(trials.point_of(inputs))
    samples = _SAMPLES * count * starts // (1 if guess is None else 2)
    for point in unit_sample("sobol", samples, count, seed) if count else ():
        trials(point)
    if count and trials.ranked():
        for trial in _separate(trials.ranked(), _BASINS * starts):
            _refine(trials, trial.point, _APART / 2, *_ROUGH)
        _settle(trials)
    return _best(trials)


def _separate(ranked: list[Trial], most: int) -> list[Trial]:
    kept: list[Trial] = []
    for trial in ranked:
        if len(kept) < most and all(np.abs(trial.point - one.point).max() > _APART for one in kept):
            kept.append(trial)
    return kept


def _refine(trials: Trials, start: Array, first: float, last: float, effort: int) -> None:
    """Nelder and Mead's method, from steps of `first` down to steps of `last`."""
    from scipy.optimize import minimize

    size = trials.size()

    def merit(point: Array) -> float:
        trial = trials(point)
        return (
            trial.objective / size + _PENALTY * trial.violation + np.abs(point - trial.point).sum()
        )

    simplex = np.vstack([start, start + first * np.diag(np.where(start > 0.5, -1.0, 1.0))])
    options = {"initial_simplex": simplex, "maxfev": effort * len(start)}
    options |= {"xatol": max(last, trials.tol / 10), "fatol": math.inf}
    minimize(merit, start, method="Nelder-Mead", options=options)


def _settle(trials: Trials) -> None:
    """Refine the best trial until none of its neighbours is better."""
    from scipy.optimize import minimize

    for _ in range(_RESTARTS):
        best = trials.ranked()[0]
        if best.excesses.size and best.excesses.max() > -_APART:
            # A simplex stalls where it meets a limit at a slant. COBYLA follows the limit.
            size, kept = trials.size(), {"type": "ineq", "fun": lambda z: -trials(z).excesses}
            minimize(
                lambda z, size=size: min(trials(z).objective / size, _PENALTY),
                best.point,
                method="COBYLA",
                bounds=[(0, 1)] * len(best.point),
                constraints=kept,
                options={"rhobeg": _ROUGH[0], "tol": _FINE[0], "maxiter": _FINE[1]},
            )
        _refine(trials, trials.ranked()[0].point, _ROUGH[0], *_FINE)
        best = trials.ranked()[0]
        trials.neighbours(best.point)
        if best.objective - trials.ranked()[0].objective <= trials.tol * trials.size():
            return


def _best(trials: Trials) -> Solution:
    """The best trial that a finer simulation bears out. One at the edge of a jump may not be."""
    problem, ranked = trials.problem, trials.ranked()
    if not ranked:
        raise trials.failure or SolveError("The objective is not finite in any simulation.")
    if ranked[0].violation > trials.slack:
        names = [limit.name for limit in (*problem.goals.path, *problem.goals.ends)]
        where = f"none of {len(trials.made)} simulations" if trials.free else "no simulation"
        raise SolveError(
            f"The problem seems infeasible: {where} meets the constraints. At best "
            f"'{names[int(ranked[0].excesses.argmax())]}' is missed by {ranked[0].violation:.3g} "
            "of its size. Relax it, or widen the ranges."
        )
    for trial in ranked[:_CHECKED]:
        run, again = trials.run(trial.point, _finer(trials.accuracy))
        error = abs(again.objective - trial.objective) / trials.size()
        if run is not None and error <= trials.tol and again.violation <= trials.tol:
            found = (SEARCH, trials.tol, trials.sense * again.objective, error)
            return Solution(problem, run.trajectory, *found, iterations=len(trials.made))
    raise SolveError(
        "The best simulations change with their tolerance, as when a state only just touches a "
        "threshold. Move that threshold a little, or raise the tolerance."
    )


def _finer(tol: float) -> float:
    return max(tol / _FINER, TOLERANCES[0])
