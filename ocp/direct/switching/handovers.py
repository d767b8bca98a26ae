"""The rule for linear controls that take turns at a supply, as in sum(v*S) <= doses.

At each moment the minimum of H serves the controls in order of their gain for each unit of the
supply (see `optimality.supplies`). Those first in line get their fill, one *holds* the supply and
takes what is left, and the others get nothing. That allocation follows from the states and the
costates, which are accurate long before the controls are. So it shows each *handover* from one
holder to the next, well inside an interval, and the mesh gets a break there.

`Shares` finds the same times by splitting intervals, which takes several times the work. It takes
over if this rule fails.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from ocp.direct.adapting.loop import Round, Rule, Task
from ocp.direct.adapting.remeshing import excess_errors, with_kinks
from ocp.direct.outcomes import Failure
from ocp.direct.run import Run
from ocp.direct.switching.shares import Shares, pieces_for, roomiest, shared, with_holders
from ocp.direct.transcription.mesh import LOOSE, Mesh
from ocp.numerics.batch import Array
from ocp.numerics.bisection import bisect
from ocp.numerics.curve import times_in
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.supplies import THE_REST, allocation
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Trajectory

log = logging.getLogger("ocp")

_SAMPLES = np.linspace(0, 1, 9)[:-1]
_HALVINGS = 16  # of the gap between two samples
# On a singular arc the gains are equal, and their order is noise. An interval with more handovers
# than this is taken to lie on one.
_MOST_IN_AN_INTERVAL = 2
_WITHIN = np.array([0.02, 0.5, 0.98])  # of an interval, clear of a handover at either end
# Of the supply's time scale, times √tol. A break just after a handover costs next to nothing. One
# just before it would make the next holder start below its bound.
_LATE = 0.03
_BRIEF, _LONGEST = 1e-4, 0.2  # of the horizon: the step that measures that scale, and its cap
# In the first rounds, moving a break by this share of the horizon stands in for splitting there.
_ROUNDS_FOR_BREAKS, _FAR = 4, 1e-4
_ROUNDS_OF_A_SKETCH = 2  # one with lines, and one with holders
_FAR_OFF = 1e-2  # after a round with more error than this, the next is not the last
_BARRIER = 1e-6  # in a rough solve, so much of an interval's gap may be the barrier's
_WORTH_HOLDING = 0.1  # of the tolerance: what the supply would be worth over the whole horizon
_AMPLE = 1.2  # a demand of so many times the supply will still use it up after the next solve


def by_priority(form: StandardForm, switching: Array) -> bool:
    """Whether several linear controls draw on each supply, and no other constraint holds them."""
    bolza = form.bolza
    users = bolza.path_controls & form.numbers.movable
    drawing, plain = users[bolza.supplies], switching & hamiltonian_of(bolza).linear
    alone = users.sum(axis=0)[drawing.any(axis=0)] == 1
    several = (drawing.sum(axis=1) > 1).all() and not (drawing & ~plain).any()
    return bool(len(drawing) and several and alone.all())


def handed_over(
    run: Run, mesh: Mesh, guess: Trajectory, switching: Array, sketch: bool = False
) -> Task:
    """The first task of this rule. A `sketch` is rough throughout, and ends after a few rounds."""
    first = shared(run, mesh, guess, switching)
    return first._replace(rule=Handovers(switching, 0, None if sketch else first))


@dataclass
class Handovers(Shares):
    """`otherwise` is the task to fall back on. A sketch has none."""

    otherwise: Task | None = None
    patience = 14

    def next(self, solved: Round) -> Task | None:
        if self.otherwise is None and self.rounds + 1 == _ROUNDS_OF_A_SKETCH:
            return None
        return super().next(solved)

    def recover(self, failure: Failure) -> Task:
        if self.otherwise is None or not self.rounds:  # both rules begin with the same solve
            raise failure
        log.info("  No optimum with these handovers: %s", failure)
        return self.otherwise

    def resumed(self, run: Run, otherwise: Task) -> Rule | None:
        if not isinstance(afresh := otherwise.rule, Handovers):
            return None
        return replace(afresh, rounds=1)

    def finer(self, solved: Round, aim: float) -> Task:
        mesh, errors, horizon = solved.mesh, solved.errors, np.ptp(solved.mesh.breaks)
        times = handovers(solved.run.form, solved.trajectory)
        delays = _LATE * np.sqrt(solved.run.tol) * _time_scales(solved, times)
        times, delays = (a[times + 2 * delays < mesh.breaks[-1]] for a in (times + delays, delays))
        # A handover matters if there is too much error on either side of its nearest break.
        nearest = np.abs(times[:, None] - mesh.breaks).argmin(axis=1)
        beside = np.clip([nearest - 1, nearest], 0, len(mesh.widths) - 1)
        apart = np.abs(times - mesh.breaks[nearest])
        matters = (excess_errors(errors, solved.run.tol)[beside] > 1).any(axis=0)
        misplaced = matters & (apart > delays / 2)

        if self.rounds == 1:  # these errors are those of lines, and go once the supply is held
            errors = replace(errors, gap=0 * errors.gap, violation=0 * errors.violation)
        elif solved.rough:
            real = errors.gap > _BARRIER
            errors = replace(errors, gap=errors.gap * real, residual=errors.residual * real)
        pieces = pieces_for(errors, aim)
        if self.rounds <= _ROUNDS_FOR_BREAKS:
            pieces[beside[:, misplaced & (apart > _FAR * horizon)]] = 1

        anchors = mesh.breaks[mesh.kinds != LOOSE]
        breaks = with_kinks(mesh.split(pieces).breaks, anchors, times, misplaced)
        on_one = (np.abs(breaks[:, None] - times) <= delays / 2).any(axis=1)
        ends = breaks[on_one | np.isin(breaks, mesh.handovers)]
        mesh = replace(mesh.with_breaks(breaks), handovers=tuple(ends.tolist()))
        rough = self.otherwise is None or solved.errors.error > _FAR_OFF
        return Task(self, _held(solved, mesh, self.switching), solved.trajectory, rough)


def handovers(form: StandardForm, trajectory: Trajectory) -> Array:
    """The times, in order, at which the allocation of any supply changes."""
    supplies = np.flatnonzero(form.bolza.supplies).tolist()

    def served(t: Array) -> Array:
        points = trajectory.points_at(t, form.numbers)
        return np.hstack([allocation(form, points, j).served for j in supplies])

    t = times_in(trajectory.breaks, _SAMPLES).ravel()
    sampled = served(t)
    changes = np.flatnonzero((sampled[1:] != sampled[:-1]).any(axis=1))
    interval = changes // len(_SAMPLES)
    changes = changes[np.bincount(interval)[interval] <= _MOST_IN_AN_INTERVAL]

    def unchanged(times: Array) -> Array:
        return np.asarray((served(times) == sampled[changes]).all(axis=1))

    return bisect(unchanged, t[changes], t[changes + 1], _HALVINGS)[1]


def _time_scales(solved: Round, t: Array) -> Array:
    """At each time: how soon the draw on a supply changes by its size, if no control moves."""
    bolza, trajectory, breaks = solved.run.form.bolza, solved.trajectory, solved.mesh.breaks
    _, x, u, p, *_ = trajectory.points_at(t, solved.run.form.numbers)
    later = np.minimum(t + (step := _BRIEF * np.ptp(breaks)), breaks[-1])
    change = bolza.along(later, trajectory.states(later), u, p)[3] - bolza.along(t, x, u, p)[3]
    rates = np.abs(change / solved.sizes.path)[:, bolza.supplies].max(axis=1) / step
    return np.asarray(1 / np.fmax(rates, 1 / (_LONGEST * np.ptp(breaks))))


def _held(solved: Round, mesh: Mesh, switching: Array) -> Mesh:
    """The mesh with its holders. Where the allocation is unsettled, those have the most room."""
    form, sizes, shape = solved.run.form, solved.sizes, (len(mesh.widths), len(_WITHIN), -1)
    points = solved.trajectory.points_at(times_in(mesh.breaks, _WITHIN).ravel(), form.numbers)
    holders, tight = np.zeros(mesh.shapes.shape, dtype=bool), np.zeros_like(mesh.tight)
    settled = np.ones((len(mesh.widths), 1), dtype=bool)
    for j in np.flatnonzero(form.bolza.supplies).tolist():
        served, multiplier, _, demand = (a.reshape(shape) for a in allocation(form, points, j))
        settled[:, 0] &= (served == served[:, :1]).all(axis=(1, 2))
        holder = served[:, 0] == THE_REST
        # Where the supply is worth next to nothing, nothing keeps a polynomial from wandering. So
        # it must be used up; or if that may be impossible, it is left to lines.
        tight[:, j] = holder.any(axis=1) & (demand > _AMPLE).all(axis=(1, 2))
        worth = multiplier.mean(axis=(1, 2)) * sizes.path[j] * np.ptp(mesh.breaks)
        worthless = worth < _WORTH_HOLDING * solved.run.tol * sizes.objective
        holders |= holder & (tight[:, j] | ~worthless)[:, None]
    holders = np.where(settled, holders, roomiest(solved, mesh, switching))
    return replace(with_holders(mesh, switching, holders), tight=tight & settled)
