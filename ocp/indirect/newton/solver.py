"""The sweep with Newton steps, from its starts to an extremal on a fine enough grid.

Each start descends on a coarse grid. The best is then refined, and so is any other that could still
overtake it. All the while the barrier falls with the error of the grid.
"""

from __future__ import annotations

import logging
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocp import progress
from ocp.errors import SolveError
from ocp.indirect.grid import NotConverged
from ocp.indirect.newton.descent import UNSTABLE, Iterate, descend, on_its_bounds
from ocp.indirect.newton.extremal import extremal_of
from ocp.indirect.newton.refinement import (
    MIXED,
    Errors,
    errors_of,
    intervals_of,
    moved,
    promising_intervals,
    with_finer_steps,
    with_more_knots,
)
from ocp.indirect.newton.starts import MAX_STEPS, cold_starts, finer_start, warm_start
from ocp.indirect.newton.work import Work
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.roots import with_safe_roots
from ocp.rewriting.trajectory import Extremal, Trajectory

log = logging.getLogger("ocp")

REACH = 1e-4  # the tolerance that piecewise linear controls meet with a few hundred knots
_SAFETY = 0.5  # of the tolerance: what the estimated error may be
WORK = 4e9  # operations, which take about twenty seconds
_FOR_REFINING = 0.7  # of the work: no further start is tried once less is left
_RESERVE = 0.9  # of that: a start that would leave less is given up
_ROUGHEST = 2e-3  # with a larger error, the sweep has failed
_FEWEST_SWEEPS = 10  # a grid is not begun unless the work allows so many
_FIRST_AIM, _TIGHTER = 3e-3, 0.1  # the tolerance on the first grid, and its factor to the next
_BARRIER, _FEASIBLE = 0.05, 0.25  # of that tolerance
_MOST_GRIDS = 14
_MOST_VARIATIONS = 1.5e7  # steps times states times decisions: 120 MB
_ALIKE = 0.05  # of their sizes: two policies whose mean distance is less lie in one valley
# The gain that further knots would bring is about half of what the last ones brought. The sum of
# the possible gains is seldom out by more than these factors, and guards against chance.
_GAIN_RANGE = (0.2, 10.0)
_LAST_CHANGES = 2  # whose sum bounds the error, whatever gains still seem possible
_MEANINGLESS = 0.3  # a policy whose objective has this error only exploits its steps
_OVERTAKES = 3.0  # times its error: how far a policy may yet fall


@dataclass(frozen=True, eq=False)
class _Candidate:
    """An iterate that has settled to the tolerance `aim`."""

    iterate: Iterate
    aim: float
    changes: tuple[float, ...] = (np.inf,)  # of the objective, each time that knots were added
    grids: int = 1

    @property
    def objective(self) -> float:
        return self.iterate.swept.objective

    @cached_property
    def errors(self) -> Errors:
        return errors_of(self.iterate)

    @property
    def knot_error(self) -> float:
        possible = sum(gains.sum() for gains in self.errors.knots)
        estimate = np.clip(self.changes[-1] / 2, *np.multiply(possible, _GAIN_RANGE))
        return float(min(estimate, sum(self.changes[-_LAST_CHANGES:])))

    @property
    def error(self) -> float:
        errors = self.errors
        passes = max(errors.passes.sum(), errors.objective) / 2
        missed = max(errors.overshoot.max(), self.iterate.violation / MIXED)
        return float(np.max([self.knot_error, passes, missed, self.aim / 2]))

    @property
    def at_best(self) -> float:
        return self.objective - _OVERTAKES * self.error * self.iterate.scales.objective

    def is_like(self, other: _Candidate) -> bool:
        """For candidates on the same knots."""
        swept, sizes = self.iterate.swept, self.iterate.scales.sizes
        grid, z = swept.grid, swept.z
        apart = np.abs(z - other.iterate.swept.z) / grid.spread(sizes.controls, sizes.inputs)
        same_cost = abs(self.objective - other.objective) < self.aim * sizes.objective
        return bool(same_cost or grid.weights @ apart < _ALIKE)


def newton_sweep(
    form: StandardForm, tol: float, guess: Trajectory | None = None, allowed: float = WORK
) -> Extremal:
    """Solve to `tol`, or as near to it as the `allowed` work goes. The result has its error."""
    try:
        extremal = _extremal(with_safe_roots(form), _SAFETY * max(tol, REACH), guess, Work(allowed))
        if not extremal.error <= max(tol, _ROUGHEST):
            raise NotConverged(f"its error is still {extremal.error:.0e}", extremal.trajectory)
    except NotConverged as failure:
        last = failure.last and Extremal(failure.last, np.nan, np.nan)
        raise SolveError(f"The sweep found no optimum: {failure}.", last) from None
    return extremal


def _extremal(form: StandardForm, tol: float, guess: Trajectory | None, work: Work) -> Extremal:
    aim, for_refining = max(tol, _FIRST_AIM), _FOR_REFINING * work.left
    found, failures = list[_Candidate](), []
    for start in cold_starts(form) if guess is None else [warm_start(form, guess)]:
        if work.left < for_refining:
            break
        try:
            with work.keeping(_RESERVE * for_refining):
                found.append(_Candidate(_settled(start, aim, work), aim))
        except NotConverged as failure:
            log.info("A start of the sweep fails: %s", failure)
            failures.append(failure)
    found = [candidate for candidate in found if candidate.errors.objective < _MEANINGLESS]
    if not found:
        raise failures[0] if failures else NotConverged(UNSTABLE)
    found.sort(key=lambda candidate: candidate.objective)
    best, *others = (c for i, c in enumerate(found) if not any(map(c.is_like, found[:i])))
    best = _refined(best, tol, np.inf, work)
    if others and work.left > for_refining:
        with suppress(NotConverged):
            others.append(_Candidate(_settled(finer_start(form), aim, work), aim))
    for other in others:
        if work.left < for_refining:
            break
        other = _refined(other, tol, best.objective, work)
        if other.objective < best.objective and other.error <= max(tol, best.error):
            best = other
    return extremal_of(_without_barrier(best, work), best.error, work.sweeps)


def _without_barrier(candidate: _Candidate, work: Work) -> Iterate:
    """The iterate with its controls on their bounds, unless that costs more than it saves."""
    iterate, aim = candidate.iterate, candidate.aim
    with suppress(NotConverged):
        pinned = descend(on_its_bounds(iterate), _BARRIER * aim, _FEASIBLE * aim, work)
        change = (pinned.swept.objective - candidate.objective) / iterate.scales.objective
        if -_OVERTAKES * aim < change < aim / 2:  # more is a jump, as of an impulse off the horizon
            return pinned if pinned.violation <= max(iterate.violation, aim) else iterate
    return iterate


def _settled(iterate: Iterate, aim: float, work: Work) -> Iterate:
    swept = iterate.swept
    if len(swept.x) > MAX_STEPS or swept.x[:, 0].size * len(swept.z) > _MOST_VARIATIONS:
        raise NotConverged("it needs too fine a grid")
    if _FEWEST_SWEEPS * work.of_a_sweep(swept) > work.left:
        raise NotConverged("it reached its limit of work")
    progress.report(f"Sweeping on {len(swept.x)} steps")
    iterate = descend(iterate, _BARRIER * aim, _FEASIBLE * aim, work)
    found = len(swept.z), len(swept.x), iterate.swept.objective, work.sweeps
    log.info("Sweep on %d decisions and %d steps: objective %.8g after %d sweeps", *found)
    return iterate


def _on_a_finer_grid(candidate: _Candidate, aim: float, more_knots: bool) -> Iterate:
    iterate, swept = candidate.iterate, candidate.iterate.swept
    grid, horizon = with_finer_steps(swept, candidate.errors, aim), np.ptp(swept.steps.nodes)
    if (missed := iterate.missed_steps > MIXED / 2 * candidate.aim).any():
        # The multipliers of a constraint that the knots could not keep have grown in vain.
        iterate = moved(iterate, with_more_knots(grid, intervals_of(swept, missed), horizon))
        return Iterate.first(iterate.swept, iterate.barrier)
    if more_knots:
        grid = with_more_knots(grid, promising_intervals(candidate.errors), horizon)
    return moved(iterate, grid).softened()


def _refined(candidate: _Candidate, tol: float, to_beat: float, work: Work) -> _Candidate:
    """The candidate on finer grids, until it meets `tol`, cannot win, or can go no further."""
    while candidate.error > tol and candidate.at_best < to_beat and candidate.grids < _MOST_GRIDS:
        iterate, aim = candidate.iterate, max(tol, _TIGHTER * candidate.aim)
        more_knots = candidate.knot_error > tol
        try:
            iterate = _settled(_on_a_finer_grid(candidate, aim, more_knots), aim, work)
        except NotConverged as failure:
            log.info("The sweep can refine no further: %s", failure)
            break
        change = abs(iterate.swept.objective - candidate.objective) / iterate.scales.objective
        changes = (*candidate.changes, change) if more_knots else candidate.changes
        candidate = _Candidate(iterate, aim, changes, candidate.grids + 1)
    return candidate
