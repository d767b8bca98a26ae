"""The rule for smooth controls: split the intervals in which the error sits, and mark the kinks.

The method is that of Betts (2010, chapter 4), with the error of each interval weighted by what it
does to the objective (see `estimate`).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.direct.adapting.drift import Drift, even_pieces
from ocp.direct.adapting.estimate import estimate, whole_gap
from ocp.direct.adapting.loop import Round, Rule, Task
from ocp.direct.adapting.remeshing import excess_errors, refined
from ocp.direct.outcomes import MeshExhausted, NotMinimal
from ocp.direct.run import Run
from ocp.direct.starting.guess import minimising
from ocp.direct.switching.survey import SURVEY_INTERVALS, may_switch, stepped
from ocp.direct.transcription.mesh import Mesh
from ocp.model.events.pulses import with_pulses
from ocp.numerics.batch import Array
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.undetermined import has_no_effect

MAX_ROUNDS = 25
MAX_NEW_INTERVALS = 1500
# Where H is all but flat in a control, no mesh pins that control down, and none needs to. So after
# this many rounds only the objective, the states and the constraints count.
_ROUNDS_FOR_CONTROLS = 9
_ROUNDS_FOR_KINKS = 2  # in these, a break on a kink may stand in for splitting its interval
_NOISY = 0.02  # of their ranges, on average: controls that are so far out may have no effect
_MUCH_FINER = 2.5  # with so many times the intervals, a smooth control's gap falls a hundredfold
_FAR_OFF = 1e-2  # a first error above this may come from the wrong minimum of H


class Refinement(Rule):
    """Refine until the errors meet the tolerance, for as long as they keep falling."""

    patience = 5  # the rounds within which the error must halve

    def __init__(self, run: Run) -> None:
        self.run, self._drift = run, Drift(run.form)
        self._errors: list[float] = []  # of the rounds so far
        self._most_intervals, self._has_steps = 0, False
        self._last = np.inf, np.inf  # the last round's gap and its number of intervals

    def next(self, solved: Round) -> Task | None:
        count, tol = len(self._errors), self.run.tol
        self._most_intervals = self._most_intervals or len(solved.mesh.widths) + MAX_NEW_INTERVALS
        with_controls = count < _ROUNDS_FOR_CONTROLS
        if not solved.rough and not excess_errors(solved.errors, tol, with_controls).any():
            solved.confirm()
        mesh = self.finer(solved, excess_errors(solved.errors, tol, with_controls))
        # Free values or moving breaks may have taken a pulse out of the mesh's sight.
        breaks = with_pulses(self.run.form.equations, solved.trajectory.inputs, mesh.breaks)
        mesh = mesh.with_breaks(breaks) if len(breaks) > len(mesh.breaks) else mesh
        if mesh is solved.mesh:
            if failure := _not_minimal(solved, tol / 2):
                raise failure
            return None

        self._errors.append(max(solved.errors.error, solved.errors.violation.max()))
        if (
            self.stagnates(mesh)
            or len(mesh.widths) > self._most_intervals
            or count == MAX_ROUNDS - 1
        ):
            raise _not_minimal(solved, _FAR_OFF) or MeshExhausted(solved.iterate, solved.errors)
        if (steps := self.in_steps(solved)) is not None:
            return steps
        far_off = count == 0 and solved.errors.error > _FAR_OFF
        failure = _not_minimal(solved, _FAR_OFF) if far_off else None
        return Task(self, mesh, (failure and failure.better) or solved.trajectory)

    def in_steps(self, solved: Round) -> Task | None:
        """The task of `Steps`, if a much finer mesh has left the gap to H's minimum as it was."""
        gap, count = solved.errors.gap.sum(), len(solved.mesh.widths)
        (last_gap, last_count), self._last = self._last, (gap, count)
        resolved = solved.errors.residual.sum() < gap and not solved.mesh.survey
        if not (resolved and count > _MUCH_FINER * last_count and gap > last_gap / 2):
            return None
        full = (solved.mesh.shapes == solved.mesh.degree).all(axis=0) & may_switch(self.run.form)
        if not full.any():
            return None
        mesh = replace(stepped(solved.mesh, full, SURVEY_INTERVALS), survey=False)
        return Task(Steps(self.run), mesh, solved.trajectory)

    def finer(self, solved: Round, excess: Array) -> Mesh:
        """The next mesh, for errors that are `excess` times too large; the same one if none is."""
        if self._drift.shows_in(solved.errors):
            pieces = even_pieces(solved.mesh, solved.errors)
            excess = np.maximum(excess, pieces ** (solved.mesh.degree + 1) * 0.99)
        errors, mesh = solved.errors, solved.mesh
        noisy = errors.controls.sum() > _NOISY or errors.error < self.run.tol or self._has_steps
        if noisy and excess.any() and not mesh.survey:
            solved, excess = self._with_idle_steps(solved, excess)
        return self.split(solved, excess)

    def _with_idle_steps(self, solved: Round, excess: Array) -> tuple[Round, Array]:
        """Where a control has no effect it is noise, which no mesh resolves. It becomes a step."""
        run, mesh = self.run, solved.mesh
        idle = has_no_effect(run.form, solved.trajectory, solved.sizes, run.tol)
        smooth = run.form.numbers.movable & ~run.form.numbers.held & ~run.form.bolza.slacks
        smooth &= ~run.form.bolza.path_controls[run.form.bolza.path_equalities].any(axis=0)
        shapes = np.where(smooth, np.where(idle, 1, mesh.degree), mesh.shapes)
        changed = (shapes != mesh.shapes).any(axis=1)
        self._has_steps = bool((idle & smooth).any())
        if not changed.any():
            return solved, excess
        iterate = replace(solved.iterate, mesh=replace(mesh, shapes=shapes))
        return replace(solved, iterate=iterate, rough=True), np.where(changed, 0.0, excess)

    def split(self, solved: Round, excess: Array) -> Mesh:
        """The mesh with breaks on the kinks, and shorter intervals where `excess` is above 1."""
        if not (solved.rough or excess.any()):
            return solved.mesh
        split_kinks = len(self._errors) >= _ROUNDS_FOR_KINKS
        return refined(solved.mesh, solved.errors, excess, self.run.tol, split_kinks)

    def stagnates(self, mesh: Mesh) -> bool:
        """Whether it is of no use to go on to this mesh."""
        errors, rounds = self._errors, self.patience
        return len(errors) > rounds and errors[-1] > max(self.run.tol, errors[-1 - rounds]) / 2


class Steps(Refinement):
    """Controls that chatter, as step functions. The error then falls, if only at first order."""

    def finer(self, solved: Round, excess: Array) -> Mesh:
        gaps = solved.errors.gap + solved.errors.residual
        worst = (gaps > gaps.mean() / 2) & (gaps.sum() > self.run.tol / 2)
        errors = replace(solved.errors, gap=0 * gaps, residual=0 * gaps)
        pieces = 1 + (worst | (excess_errors(errors, self.run.tol, with_controls=False) > 1))
        return solved.mesh.split(pieces) if pieces.max() > 1 else solved.mesh


def _not_minimal(solved: Round, margin: float) -> NotMinimal | None:
    """The failure, if another minimum of H would lower the objective by more than `margin`."""
    run, iterate = solved.run, solved.iterate
    hamiltonian = hamiltonian_of(run.form.bolza)
    if hamiltonian.quadratic and hamiltonian.separable:
        return None  # its minimum was found in closed form
    if whole_gap(run.form, iterate, solved.sizes) <= margin:
        return None
    whole = estimate(run.form, iterate, solved.sizes, run.tol, whole=True)
    if np.sum(whole.gap - solved.errors.gap) <= margin:
        return None
    return NotMinimal(iterate, whole, minimising(run.form, iterate.trajectory, solved.sizes))
