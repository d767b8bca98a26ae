"""The junctions of a model with delays.

The delay constraints are linearised in the times of the junctions, so one solve moves them only a
little, against a proximal term. That shift is a multiple of the objective's negative gradient, and
BFGS (Nocedal and Wright 2006, chapter 6) makes a longer step of it, within a trust region.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ocp.direct.back_ends import Request
from ocp.direct.switching.edits import EMPTY, with_junctions, without_idle_junctions
from ocp.direct.transcription.assembly import Iterate
from ocp.direct.transcription.mesh import LOOSE, MOVING, Mesh
from ocp.direct.transcription.ties import PROXIMAL_SHIFT, junctions
from ocp.numerics.batch import Array
from ocp.numerics.curve import Curve
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import ties_of, with_echoes
from ocp.rewriting.trajectory import Trajectory

_MOST_SOLVES = 40
_LONGEST = 0.02  # step, as a share of the horizon
_LEFT = 0.05  # of its length, the least that a step leaves of an arc
# Of the tolerance: the least predicted gain. BFGS sees little of a flat valley at first.
_WORTH_A_STEP = 5e-4
_A_STEP = 0.1  # of a control's values
_BOLDER = 10.0  # the factor on the steps where the objective shows no curvature


class _Trial(NamedTuple):
    """A solve, with where its junctions began and how far they moved."""

    iterate: Iterate
    times: Array
    shifts: Array


class DelayedJunctions:
    """The times of the moving breaks. The estimate of the curvature is kept from mesh to mesh."""

    def __init__(self, tol: float) -> None:
        self.tol, self.inverse, self.learnt = tol, np.eye(0), False

    def begin(self, request: Request) -> Request:
        self._best: _Trial | None = None
        self._radius, self._solves = _LONGEST, 0
        form, mesh, guess = request[:3]
        if request.has_junctions:
            return self._ask(request, _with_echoes(form, mesh), guess)
        return self._ask(request, _with_breaks_at_delayed_steps(form, mesh, guess), guess)

    def _ask(self, request: Request, mesh: Mesh, guess: Trajectory) -> Request:
        self._request, self._solves = request._replace(mesh=mesh, guess=guess), self._solves + 1
        return self._request

    def review(self, iterate: Iterate) -> Iterate | Request:
        request = self._request
        if not iterate.converged:
            return iterate
        if not request.has_junctions:
            finer = _with_breaks_at_delayed_steps(request.form, iterate.mesh, iterate.trajectory)
            at_rest = finer is iterate.mesh or self._solves > 1
            return iterate if at_rest else self._ask(request, finer, iterate.trajectory)
        before, moving = request.mesh.breaks, request.mesh.kinds == MOVING
        horizon = np.ptp(before)
        trial = _Trial(iterate, before[moving], (iterate.mesh.breaks - before)[moving])
        iterate, _, shifts = self._best = self._better(trial, horizon)
        step, radius = self.inverse @ shifts, self._radius * horizon
        step *= min(1.0, radius / (np.abs(step).max() or 1.0))
        gain = step @ shifts / 2 if self.learnt else radius * np.abs(shifts).sum()
        negligible = gain <= _WORTH_A_STEP * self.tol * (PROXIMAL_SHIFT * horizon) ** 2
        if negligible or _has_empty_arc(iterate.mesh) or self._solves == _MOST_SOLVES:
            return iterate
        mesh = _moved(iterate.mesh, step - shifts)
        guess = _stretched(iterate.trajectory, mesh.breaks)
        return self._ask(request, _with_echoes(request.form, mesh), guess)

    def _better(self, trial: _Trial, horizon: float) -> _Trial:
        """The better of this trial and the best so far. The trust region follows the outcome."""
        best = self._best
        if len(self.inverse) != len(trial.times):
            self.inverse, self.learnt, best = np.eye(len(trial.times)), False, None
        if best is None:
            return trial
        self._learn(trial.times - best.times, best.shifts - trial.shifts)
        taken = np.abs(trial.times - best.times).max() / horizon
        worse = trial.iterate.objective > best.iterate.objective
        self._radius = taken / 2 if worse else min(max(self._radius, 2 * taken), _LONGEST)
        return best if worse else trial

    def _learn(self, step: Array, change: Array) -> None:
        """The BFGS update of the inverse Hessian, from a step and the change of the slope."""
        if (curvature := step @ change) <= 0:
            self.inverse, self.learnt = _BOLDER * self.inverse, False
            return
        if not self.learnt:
            self.inverse, self.learnt = np.eye(len(step)) * curvature / (change @ change), True
        turn = np.eye(len(step)) - np.outer(step, change) / curvature
        self.inverse = turn @ self.inverse @ turn.T + np.outer(step, step) / curvature


def _has_empty_arc(mesh: Mesh) -> bool:
    anchors = mesh.kinds != LOOSE
    moves = mesh.kinds[anchors] == MOVING
    short = np.diff(mesh.breaks[anchors]) < EMPTY * np.ptp(mesh.breaks)
    return bool((short & (moves[1:] | moves[:-1])).any())


def _moved(mesh: Mesh, step: Array) -> Mesh:
    """The mesh after as much of a step of its moving breaks as is safe."""
    anchors = mesh.breaks[mesh.kinds != LOOSE]
    shifts = np.zeros(len(anchors))
    shifts[mesh.kinds[mesh.kinds != LOOSE] == MOVING] = step
    shrinking = (-np.diff(shifts) / np.diff(anchors)).max() / (1 - _LEFT)
    shifts /= max(1.0, shrinking, np.abs(step).max() / (_LONGEST * np.ptp(anchors)))
    return replace(mesh, breaks=mesh.breaks + np.interp(mesh.breaks, anchors, shifts))


def _stretched(trajectory: Trajectory, breaks: Array) -> Trajectory:
    """The same polynomials between other breaks."""
    (costates, multipliers), advanced = trajectory.duals, trajectory.advanced
    return replace(
        trajectory,
        states=Curve(breaks, trajectory.states.coefficients),
        controls=Curve(breaks, trajectory.controls.coefficients),
        costates=Curve(breaks, costates.coefficients),
        multipliers=replace(multipliers, density=Curve(breaks, multipliers.density.coefficients)),
        advanced=advanced and Curve(breaks, advanced.coefficients),
    )


def _with_breaks_at_delayed_steps(form: StandardForm, mesh: Mesh, guess: Trajectory) -> Mesh:
    """A survey's mesh with a break one lag after each large step of a delayed control."""
    ties, echoes = ties_of(form), [np.empty(0)]
    if not mesh.survey or guess.costates is None:
        return mesh
    u = guess.controls((mesh.breaks[1:] + mesh.breaks[:-1]) / 2)
    for source, lag in zip(
        ties.sources[ties.of_controls], ties.lags[ties.of_controls], strict=True
    ):
        i = source - len(form.equations.states)
        large = np.abs(np.diff(u[:, i])) > _A_STEP * np.ptp(u[:, i])
        echoes.append(mesh.breaks[1:-1][large & (mesh.shapes[1:, i] == 1)] + lag)
    breaks = with_echoes(mesh.breaks, np.concatenate(echoes), np.zeros(1))
    return mesh.with_breaks(breaks) if len(breaks) > len(mesh.breaks) else mesh


def _with_echoes(form: StandardForm, mesh: Mesh) -> Mesh:
    """The mesh with a break one lag after each junction of a delayed control."""
    mesh, close = without_idle_junctions(mesh), EMPTY * np.ptp(mesh.breaks)
    for time, kind in [(mesh.breaks[k] + lag, mesh.kinds[k]) for k, lag in junctions(form, mesh)]:
        if np.abs(mesh.breaks[mesh.kinds != LOOSE] - time).min() < 2 * close:
            continue
        if np.abs(mesh.breaks - time).min() > close:
            mesh = with_junctions(mesh, np.array([time]))
        breaks, kinds = mesh.breaks.copy(), mesh.kinds.copy()
        nearest = np.abs(breaks - time).argmin()
        breaks[nearest], kinds[nearest] = time, kind
        mesh = replace(mesh, breaks=breaks, kinds=kinds)
    return mesh
