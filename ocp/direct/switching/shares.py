"""The rule for linear controls that share a supply, as in sum(v) <= 1 or sum(v*S) <= doses.

The controls join and leave singular arcs one after another, with too many junctions to place one by
one. So each is a straight line on each interval, which cannot oscillate and keeps its bounds
between the nodes, and intervals are split until H is at its minimum to within the tolerance.

Lines would waste part of a supply that moves with the states. Where such a supply binds, the
control with most room *holds* it: it is a full polynomial, and takes whatever the others leave.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.direct.adapting.estimate import Estimate
from ocp.direct.adapting.loop import Round, Rule, Task
from ocp.direct.adapting.remeshing import excess_errors
from ocp.direct.outcomes import MeshExhausted
from ocp.direct.run import Run
from ocp.direct.switching.survey import stepped
from ocp.direct.transcription.mesh import Mesh
from ocp.numerics.batch import Array, column, used
from ocp.numerics.curve import times_in
from ocp.optimality.supplies import shared_supplies
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Trajectory

_LINE = 2  # as a shape
_FIRST_INTERVALS, _MOST_INTERVALS = 16, 1000
# The order at which H's gap falls with the width of an interval that holds a junction, and the most
# pieces of one. Many controls meet on singular arcs, and a few hand over by jumps.
_OF_MANY, _OF_A_FEW = (3, 4), (2, 8)
_GAIN = 30  # that one round aims at; a bolder one would split intervals far from any junction
_AIM = 0.2  # of the tolerance, in the last round
_ACROSS = np.array([0.001, 0.5, 0.999])  # one control may hand over to another within an interval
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


def shared(run: Run, mesh: Mesh, guess: Trajectory, switching: Array) -> Task:
    """The first task of this rule."""
    mesh = stepped(mesh, switching, _FIRST_INTERVALS)
    mesh = replace(mesh, shapes=np.where(switching, _LINE, mesh.shapes))
    return Task(Shares(switching), mesh, guess, rough=guess.costates is None)


@dataclass
class Shares(Rule):
    """Split where H is furthest from its minimum."""

    switching: Array
    rounds: int = 0
    patience = 16  # rounds

    def next(self, solved: Round) -> Task | None:
        tol, self.rounds = solved.run.tol, self.rounds + 1
        if not solved.rough and not excess_errors(solved.errors, tol).any():
            solved.confirm()
            if not excess_errors(solved.errors, tol).any():
                return None
        task = self.finer(solved, max(_AIM * tol, min(solved.errors.error, 1.0) / _GAIN))
        if self.rounds == self.patience or len(task.mesh.widths) > _MOST_INTERVALS:
            raise MeshExhausted(solved.iterate, solved.errors)
        return task

    def finer(self, solved: Round, aim: float) -> Task:
        """The next solve, whose error should be about `aim`."""
        many = _among_many(solved.run.form, self.switching)
        mesh = solved.mesh.split(pieces_for(solved.errors, aim, many))
        if not many:
            mesh = with_holders(mesh, self.switching, roomiest(solved, mesh, self.switching))
        return Task(self, mesh, solved.trajectory)


def with_holders(mesh: Mesh, switching: Array, holders: Array) -> Mesh:
    """The mesh with polynomials for the `holders` (intervals, controls), and lines for the rest."""
    shapes = np.where(holders, mesh.degree, _LINE)
    return replace(mesh, shapes=np.where(switching, shapes, mesh.shapes))


def pieces_for(found: Estimate, aim: float, many: bool = False) -> Array:
    """The fewest that bring the sum of the errors down to `aim`, and the curves with it."""
    order, most = _OF_MANY if many else _OF_A_FEW
    roots = (found.gap + found.residual) ** (1 / (order + 1))
    pieces = np.round(roots * (roots.sum() / aim) ** (1 / order)).clip(1, most)
    curves = excess_errors(replace(found, gap=0 * roots, residual=0 * roots), aim / _AIM)
    worst = (roots == roots.max()) & (found.error > aim)
    return np.asarray(np.maximum(pieces, np.ceil(np.sqrt(curves)).clip(1 + worst, most // 2)))


def roomiest(solved: Round, mesh: Mesh, switching: Array) -> Array:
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
