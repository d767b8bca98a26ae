"""The rule for linear controls that share a supply, as in sum(v) <= 1 or sum(v*S) <= doses.

The controls join and leave singular arcs one after another, with too many junctions to place one by
one. So each is a straight line on each interval, which cannot oscillate and keeps its bounds
between the nodes, and intervals are split until H is at its minimum to within the tolerance.

Lines would waste part of a supply that moves with the states. Where such a supply binds, one
control *holds* it: it is a full polynomial, and takes whatever the others leave. The mesh gets a
break at each of the `handovers` from one holder to the next.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.direct.adapting.estimate import Estimate
from ocp.direct.adapting.loop import Round, Rule, Task
from ocp.direct.adapting.remeshing import excess_errors, with_kinks
from ocp.direct.outcomes import MeshExhausted
from ocp.direct.run import Run
from ocp.direct.switching.handovers import handovers
from ocp.direct.switching.survey import stepped
from ocp.direct.transcription.mesh import LOOSE, Mesh
from ocp.numerics.batch import Array, column, used
from ocp.numerics.curve import distances, times_in
from ocp.optimality.supplies import THE_REST, allocation, shared_supplies
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Trajectory

_LINE = 2  # as a shape
_FIRST_INTERVALS, _MOST_INTERVALS, _ROUNDS = 16, 1000, 16
# The order at which H's gap falls with the width of an interval that holds a junction, and the most
# pieces of one. Many controls meet on singular arcs, and a few hand over by jumps.
_OF_MANY, _OF_A_FEW = (3, 4), (2, 8)
_GAIN = 30  # that one round aims at; a bolder one would split intervals far from any junction
_AIM = 0.2  # of the tolerance, in the last round
_ACROSS = np.array([0.001, 0.5, 0.999])  # one control may hand over to another within an interval
_WITHIN = np.array([0.02, 0.5, 0.98])  # the same, clear of a handover at either end
# Of the supply's time scale, times √tol. A break just after a handover costs next to nothing. One
# just before it would make the next control start below its bound.
_LATE = 0.03
_BRIEF, _LONGEST = 1e-4, 0.2  # of the horizon: the step that measures that scale, and its cap
# In the first rounds, moving a break by this share of the horizon stands in for splitting there.
_ROUNDS_FOR_HANDOVERS, _EXPLAINS = 4, 1e-4
# Of the tolerance. Where the supply is worth less, nothing would keep a polynomial from wandering.
_WORTH_HOLDING = 0.1
_FAR_OFF = 1e-2  # after a round with more error than this, the next is not the last
_BARRIER = 1e-6  # in a rough solve, so much of an interval's gap may be the barrier's
_ROUNDS_OF_A_SKETCH = 2  # one with lines, and one with holders
_USED_UP = 1e-4  # in a very short interval the multiplier is too small to show that it binds
_ROOMY = 1e-3  # of the supply: a control that is closer to a bound cannot take up the rest


def varying_supplies(form: StandardForm, switching: Array, users: int = 1) -> Array:
    """The path constraints that vary in time, and hold `users` or more of the `switching`."""
    bolza, e = form.bolza, form.equations
    if not bolza.path_constraints:
        return np.empty(0, dtype=int)
    varying = used(bolza.path, column([e.t, e.x]))
    return np.flatnonzero(varying & ((bolza.path_controls & switching).sum(axis=1) >= users))


def all_shared(form: StandardForm, switching: Array) -> bool:
    """Whether the `switching` controls share supplies, so that their arcs are not worth seeking."""
    return _among_many(form, switching) or bool(len(varying_supplies(form, switching, users=2)))


def _among_many(form: StandardForm, switching: Array) -> bool:
    held = form.bolza.path_controls.any(axis=0) >= switching
    return bool(shared_supplies(form).all() and held.all())


def shared(run: Run, mesh: Mesh, guess: Trajectory, switching: Array, sketch: bool = False) -> Task:
    """The first task of this rule. A `sketch` is rough throughout, and ends after a few rounds."""
    mesh = stepped(mesh, switching, _FIRST_INTERVALS)
    mesh = replace(mesh, shapes=np.where(switching, _LINE, mesh.shapes))
    return Task(Shares(switching, sketch), mesh, guess, rough=guess.costates is None)


@dataclass
class Shares(Rule):
    """Split where H is furthest from its minimum."""

    switching: Array
    sketch: bool = False
    rounds: int = 0

    def next(self, solved: Round) -> Task | None:
        tol, self.rounds = solved.run.tol, self.rounds + 1
        if self.sketch and self.rounds == _ROUNDS_OF_A_SKETCH:
            return None
        if not solved.rough and not excess_errors(solved.errors, tol).any():
            solved.confirm()
            if not excess_errors(solved.errors, tol).any():
                return None
        aim = max(_AIM * tol, min(solved.errors.error, 1.0) / _GAIN)
        if _among_many(solved.run.form, self.switching):
            mesh, rough = solved.mesh.split(_pieces(solved.errors, aim, *_OF_MANY)), False
        else:
            rough = solved.errors.error > _FAR_OFF
            mesh = _with_holders(solved, self._at_handovers(solved, aim), self.switching)
        if self.rounds == _ROUNDS or len(mesh.widths) > _MOST_INTERVALS:
            raise MeshExhausted(solved.iterate, solved.errors)
        return Task(self, mesh, solved.trajectory, rough or self.sketch)

    def resumed(self, run: Run, otherwise: Task) -> Rule:
        return Shares(self.switching, rounds=1)

    def _at_handovers(self, solved: Round, aim: float) -> Mesh:
        """The next mesh for a few controls: a break at each handover, and shorter intervals."""
        form, mesh, errors = solved.run.form, solved.mesh, solved.errors
        supplies = varying_supplies(form, self.switching)
        times = handovers(form, solved.trajectory, supplies)
        delays = _LATE * np.sqrt(solved.run.tol) * _time_scales(solved, supplies, times)
        times, delays = (a[times + 2 * delays < mesh.breaks[-1]] for a in (times + delays, delays))
        off_breaks = distances(times, mesh.breaks) > delays / 2
        # The intervals on either side of the break that is nearest to each.
        nearest = np.abs(times[:, None] - mesh.breaks).argmin(axis=1)
        beside = np.clip([nearest - 1, nearest], 0, len(mesh.widths) - 1)
        misplaced = off_breaks & (excess_errors(errors, solved.run.tol)[beside] > 1).any(axis=0)
        if self.rounds == 1:  # these errors are those of lines, and go once the supply is held
            errors = replace(errors, gap=0 * errors.gap, violation=0 * errors.violation)
        elif solved.rough:
            real = errors.gap > _BARRIER
            errors = replace(errors, gap=errors.gap * real, residual=errors.residual * real)
        pieces = _pieces(errors, aim, *_OF_A_FEW)
        if self.rounds <= _ROUNDS_FOR_HANDOVERS:
            far = distances(times, mesh.breaks) > _EXPLAINS * np.ptp(mesh.breaks)
            pieces[beside[:, misplaced & far]] = 1
        breaks = mesh.split(pieces).breaks
        breaks = with_kinks(breaks, mesh.breaks[mesh.kinds != LOOSE], times, misplaced)
        on_one = (np.abs(breaks[:, None] - times) <= delays / 2).any(axis=1)
        ends = breaks[on_one | np.isin(breaks, mesh.handovers)]
        return replace(mesh.with_breaks(breaks), handovers=tuple(ends.tolist()))


def _time_scales(solved: Round, supplies: Array, t: Array) -> Array:
    """At each time: how soon the draw on a supply changes by its size, if no control moves."""
    form, trajectory, horizon = solved.run.form, solved.trajectory, np.ptp(solved.mesh.breaks)
    _, x, u, p, *_ = trajectory.points_at(t, form.numbers)
    later = np.minimum(t + _BRIEF * horizon, solved.mesh.breaks[-1])
    change = (
        form.bolza.along(later, trajectory.states(later), u, p)[3] - form.bolza.along(t, x, u, p)[3]
    )
    rates = np.abs(change / solved.sizes.path)[:, supplies].max(axis=1) / (_BRIEF * horizon)
    return np.asarray(1 / np.fmax(rates, 1 / (_LONGEST * horizon)))


def _pieces(found: Estimate, aim: float, order: int, most: int) -> Array:
    """The fewest that bring the sum of the errors down to `aim`, and the curves with it."""
    roots = (found.gap + found.residual) ** (1 / (order + 1))
    pieces = np.round(roots * (roots.sum() / aim) ** (1 / order)).clip(1, most)
    curves = excess_errors(replace(found, gap=0 * roots, residual=0 * roots), aim / _AIM)
    worst = (roots == roots.max()) & (found.error > aim)
    return np.asarray(np.maximum(pieces, np.ceil(np.sqrt(curves)).clip(1 + worst, most // 2)))


def _with_holders(solved: Round, mesh: Mesh, switching: Array) -> Mesh:
    """The mesh with a polynomial for each control that takes what is left of a supply."""
    form, trajectory, sizes = solved.run.form, solved.trajectory, solved.sizes
    points = trajectory.points_at(times_in(mesh.breaks, _WITHIN).ravel(), form.numbers)
    shape = (len(mesh.widths), len(_WITHIN), -1)
    holders, settled = np.zeros(mesh.shapes.shape, dtype=bool), np.ones(len(mesh.widths), bool)
    for j in varying_supplies(form, switching).tolist():
        served, multiplier, _ = (part.reshape(shape) for part in allocation(form, points, j))
        settled &= (served == served[:, :1]).all(axis=(1, 2))
        value = multiplier.mean(axis=1) * mesh.widths[:, None] * sizes.path[j] / sizes.objective
        holders |= (served[:, 0] == THE_REST) & (value > _WORTH_HOLDING * solved.run.tol)
    holders = np.where(settled[:, None], holders, _holders(solved, mesh, switching))
    shapes = np.where(holders, mesh.degree, _LINE)
    return replace(mesh, shapes=np.where(switching, shapes, mesh.shapes))


def _holders(solved: Round, mesh: Mesh, switching: Array) -> Array:
    """(intervals, controls): for each supply that binds, the control with most room to give."""
    form, iterate, trajectory = solved.run.form, solved.iterate, solved.trajectory
    numbers = form.numbers
    t = times_in(mesh.breaks, _ACROSS).ravel()
    x, u = trajectory.states(t), trajectory.controls(t)
    excess = form.bolza.along(t, x, u, trajectory.inputs)[3]
    room = np.zeros((*u.shape, excess.shape[1]))
    for i in np.flatnonzero(switching):
        moved = u.copy()
        nearer = u[:, i] - numbers.lower[i] < numbers.upper[i] - u[:, i]
        moved[:, i] = np.where(nearer, numbers.lower[i], numbers.upper[i])
        change = form.bolza.along(t, x, moved, trajectory.inputs)[3] - excess
        room[:, i] = np.nan_to_num(np.abs(change) / solved.sizes.path)
    binding = iterate.binding[np.searchsorted(iterate.mesh.breaks, t[1 :: len(_ACROSS)]) - 1]
    binding |= excess[1 :: len(_ACROSS)] > -_USED_UP * solved.sizes.path
    # Where a supply comes into use or goes out of it, a polynomial would overshoot. A line wastes
    # little there, because the supply is worth next to nothing.
    binding[1:] &= binding[:-1].copy()
    binding &= np.append(binding[1:], np.zeros_like(binding[:1]), axis=0)
    free = np.zeros((len(mesh.widths), u.shape[1]), dtype=bool)
    for supply in varying_supplies(form, switching):
        left = room[:, :, supply] * ~np.repeat(free, len(_ACROSS), axis=0)
        free |= _with_most_room(left) & binding[:, [supply]]
    return free


def _with_most_room(room: Array) -> Array:
    """In each interval the control with most room, and any to which it hands over for lack of it.

    `room` is (times, controls), at `_ACROSS` in each interval.
    """
    best, times = room.argmax(axis=1), np.arange(len(room))
    chosen, roomy = np.repeat(best[1 :: len(_ACROSS)], len(_ACROSS)), room.max(axis=1) > _ROOMY
    free = np.eye(room.shape[1], dtype=bool)[chosen]
    cramped, others = times[room[times, chosen] <= _ROOMY], times[roomy]
    for side in (np.searchsorted(others, cramped), np.searchsorted(others, cramped, "right") - 1):
        if len(others):
            free[cramped, best[others[side.clip(0, len(others) - 1)]]] = True
    return np.asarray(free.reshape(-1, len(_ACROSS), room.shape[1]).any(axis=1))
