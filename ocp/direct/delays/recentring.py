"""The free times of a model with delays.

A change of time turns a constant lag into one that varies, and the delay constraints follow that
only to first order. So each solve is repeated on a clock round its own result, until the times
stay where they are. Between solves, everything is in true time.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.direct.back_ends import ROUGH_TOL, Request
from ocp.direct.run import Run
from ocp.direct.transcription.assembly import Iterate
from ocp.direct.transcription.mesh import FIXED, LOOSE, Mesh
from ocp.model.events.impulses import SAME_TIME
from ocp.numerics.batch import Array, merged
from ocp.numerics.curve import distances
from ocp.optimality.sizes import sizes_of
from ocp.rewriting.delays.ties import with_advanced
from ocp.rewriting.timing.clock import Clock
from ocp.rewriting.timing.events import gaps_of
from ocp.rewriting.timing.order import order_at
from ocp.rewriting.trajectory import Trajectory

_MOST_SOLVES = 60  # enough to find the times by halving, where the ties mislead
# The times have converged when max |Δt|/T <= 0.02 √tol, as the objective changes with the square of
# a step; or when the objective has changed by at most 0.02 tol.
_AT_REST = 0.02
# Of the horizon. In a long step the linearisation has a false concavity, which hides the gradient.
_FIRST_REACH, _LEAST_REACH = 0.01, 5e-4
_OVERSHOT = 0.5  # a step back by more than this share of the last one halves their reach
_BOLDER = 1.5  # on the reach, while they keep their direction. With 2 they could cycle


class Recentring:
    """The clock of each solve. The updates inside this one see a form in which no time is free."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self._reach = np.empty(0)  # how far each input may move in one solve

    def begin(self, request: Request) -> Request:
        form = self.run.form
        self.run.newton_failures_left = 0  # the clock's ties leave no stages
        self._request, self._timing = request, gaps_of(form.bolza).inputs
        if not self._reach.size:
            self._reach = np.full(len(form.numbers.inputs), np.inf)
            self._reach[self._timing] = _FIRST_REACH * np.ptp(request.mesh.breaks)
        else:  # a finer mesh moves the optimum only a little
            least = _LEAST_REACH * np.ptp(request.mesh.breaks)
            self._reach[self._timing] = np.maximum(self._reach[self._timing], least)
        self._step, self._objective, self._solves = np.zeros(len(self._timing)), np.inf, 0
        return self._on_clock(request.mesh, request.guess)

    def _on_clock(self, mesh: Mesh, guess: Trajectory) -> Request:
        form, numbers = self.run.form, self.run.form.numbers
        order = order_at(form, guess.inputs)
        lower = np.maximum(numbers.input_lower, guess.inputs - self._reach)
        upper = np.minimum(numbers.input_upper, guess.inputs + self._reach)
        self._clock = clock = Clock(form, order, lower, upper)
        mesh = _through(mesh, order.times[order.first + 1 : order.last])
        return Request(clock.form, mesh, clock.forward(guess), self._request.rough)

    def review(self, iterate: Iterate) -> Iterate | Request:
        run, order = self.run, self._clock.order
        found = self._clock.back(iterate.trajectory)
        moved, mesh = found.breaks - iterate.mesh.breaks, replace(iterate.mesh, breaks=found.breaks)
        if not iterate.converged:
            return replace(iterate, trajectory=found, mesh=mesh)
        found = with_advanced(run.form, found)
        iterate = replace(iterate, trajectory=found, mesh=mesh)
        run.sizes, run.latest = sizes_of(run.form, found), iterate
        tol = ROUGH_TOL if self._request.rough else run.tol
        change = abs(iterate.objective - self._objective) / run.sizes.objective
        if min(np.abs(moved).max() / order.span / np.sqrt(tol), change / tol) <= _AT_REST:
            return iterate
        self._solves, self._objective = self._solves + 1, iterate.objective
        if self._solves == _MOST_SOLVES:
            return replace(iterate, converged=False, status="the free times did not settle")
        self._adjust_reach((found.inputs - order.inputs)[self._timing])
        return self._on_clock(mesh, found)

    def _adjust_reach(self, step: Array) -> None:
        """A trust region on the times: it shrinks where they turn back, and else grows."""
        last, self._step, reach, timing = self._step, step, self._reach, self._timing
        if step @ last < -_OVERSHOT * last @ last:
            reach[timing] = min(np.abs(step).max(), np.abs(last).max()) / 2
        elif step @ last > 0:
            reach[timing] = np.maximum(reach[timing], _BOLDER * np.abs(step).max())


def _through(mesh: Mesh, knots: Array) -> Mesh:
    """The mesh with a fixed break at each knot, where the clock changes its pace."""
    close = 2 * SAME_TIME * np.ptp(mesh.breaks)
    lacking = distances(knots, mesh.breaks) > close
    mesh = mesh.with_breaks(merged(mesh.breaks, knots[lacking]))
    there = distances(mesh.breaks, knots) <= close
    kinds = np.where(there & (mesh.kinds == LOOSE), FIXED, mesh.kinds)
    return replace(mesh, kinds=kinds)
