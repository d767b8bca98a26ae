"""The rules for bang-bang, singular and boundary arcs, of controls in which H is not convex.

The arcs are read off a survey with step functions (`survey`, `arcs`). Then the time of each
junction becomes an unknown, as in the switching-point method of Maurer et al. (2005). The control
is fixed on its bang arcs, and on a singular arc it is a polynomial of lower degree than the state.
"""

from __future__ import annotations

import logging
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ocp.direct.adapting.loop import Round, Rule, Splitting, Task
from ocp.direct.adapting.refinement import Refinement
from ocp.direct.back_ends import Request
from ocp.direct.outcomes import Abnormal, Failure
from ocp.direct.run import Run
from ocp.direct.switching import survey
from ocp.direct.switching.contacts import Contacts
from ocp.direct.switching.crossings import with_crossings
from ocp.direct.switching.edits import with_missing_arcs, without_empty_arcs, without_idle_junctions
from ocp.direct.switching.exits import with_smooth_exits
from ocp.direct.switching.shares import shared, varying_supplies
from ocp.direct.switching.structure import structured
from ocp.direct.transcription.assembly import Iterate
from ocp.direct.transcription.mesh import MOVE_LIMIT, MOVING, Mesh
from ocp.numerics.batch import Array
from ocp.rewriting.trajectory import Trajectory

log = logging.getLogger("ocp")

_SETTLED = 1e-4  # the error below which the multipliers at a junction can be believed
_SURVEYS = 3  # the last has steps half as long
_UNBOUNDED = 30  # multipliers that grow so much on shorter steps have no limit
_NEARLY = 10  # steps within this many tolerances need only a round or two
_MOVES = 12  # solves in which the junctions must come to rest
_BOLDER, _FARTHEST = 1.6, 0.1  # a junction that was held back may go further next time
_ALL_BUT_EMPTY = 1e-4  # of the horizon
# With the right arcs the error falls at a high order. They are wrong if the mesh has to double so
# often in a row, up to so many intervals.
_DOUBLINGS, _NEARLY_DOUBLED, _MANY = 2, 0.8, 250
_WRONG_ARCS = 10  # H's gap is the arcs' fault, and not the mesh's, at this many times the residual


def surveyed(run: Run, mesh: Mesh, guess: Trajectory, switching: Array) -> Task:
    """The first task where the `switching` controls may jump."""
    mesh = survey.stepped(mesh, switching, survey.SURVEY_INTERVALS)
    return Survey(run, switching).begin(mesh, guess)


@dataclass
class Survey(Rule):
    """Find the arcs from steps. If they lead to no optimum, look again with shorter steps."""

    run: Run
    switching: Array
    multipliers: list[float] = field(default_factory=list)  # of the final conditions, by survey

    def begin(self, mesh: Mesh, guess: Trajectory) -> Task:
        """Resolve the states, and then the steps."""
        return Task(survey.resolving_states(self.run, self._sharpen), mesh, guess, rough=True)

    def _sharpen(self, solved: Round) -> Task | None:
        contacts = Contacts(self.run.form, solved.trajectory, solved.sizes, self.switching)
        again, rounds = bool(self.multipliers), survey.SHARPENINGS
        read = partial(self._read_arcs, contacts, solved)
        junctions = Splitting(partial(survey.at_junctions, contacts, again), rounds, read)
        return Splitting(survey.at_poor_steps, rounds * again, junctions.next).next(solved)

    def _read_arcs(self, contacts: Contacts, base: Round, solved: Round) -> Task:
        steps, sizes = contacts.recognised(solved.iterate, solved.sizes), solved.sizes
        self.multipliers.append(np.abs(steps.trajectory.duals[1].ends * sizes.ends).sum())
        if self.multipliers[-1] > _UNBOUNDED * max(self.multipliers[0], sizes.objective):
            raise Abnormal(steps)
        if len(varying_supplies(self.run.form, self.switching)):
            otherwise = shared(self.run, base.mesh, base.trajectory, self.switching)
        else:
            otherwise = Task(self, steps.mesh, steps.trajectory)
        mesh = structured(steps, survey.thinned(base), contacts)
        mesh = with_crossings(self.run.form, mesh, steps.trajectory)
        return Task(Arcs(self.run, contacts, otherwise), mesh, steps.trajectory)

    def next(self, solved: Round) -> Task | None:
        """The arcs have failed, and `solved` has the steps to the full accuracy."""
        mesh, surveys = solved.mesh, len(self.multipliers)
        # The objective is too flat to show its arcs, or they are endless. Steps still converge.
        if solved.errors.error < _NEARLY * self.run.tol or surveys == _SURVEYS:
            return Refinement(self.run).next(solved)
        halved = mesh.split(np.full(len(mesh.widths), 2))
        return self.begin(halved if surveys > 1 else mesh, solved.trajectory)


class Arcs(Refinement):
    """Refine with the survey's arcs, adding those that it missed and dropping those that vanish."""

    patience = 4  # new arcs may raise the error for a while

    def __init__(self, run: Run, contacts: Contacts, otherwise: Task) -> None:
        super().__init__(run)
        self.contacts, self.otherwise = contacts, otherwise
        self._counts: list[int] = []  # of the intervals, by round
        self.updates = (JunctionMoves(contacts),)

    def finer(self, solved: Round, excess: Array) -> Mesh:
        if (mesh := self.split(solved, excess)) is solved.mesh:
            return mesh
        form, contacts, iterate, errors = (
            self.run.form,
            self.contacts,
            solved.iterate,
            solved.errors,
        )
        wrong_arcs = errors.gap.sum() > _WRONG_ARCS * errors.residual.sum()
        if wrong_arcs or errors.error < _SETTLED:
            mesh = contacts.with_more_switches(mesh, iterate, errors, self.run.tol)
        if wrong_arcs:
            least_gain = self.run.tol / 4 * solved.sizes.objective
            bounded = np.isfinite(form.numbers.upper - form.numbers.lower)
            for i in np.flatnonzero(contacts.switching & bounded).tolist():
                mesh = with_missing_arcs(form, mesh, iterate, least_gain, i)
            mesh = contacts.completed(mesh, iterate.trajectory)
        mesh = contacts.with_touches(mesh, iterate, solved.sizes)
        mesh = with_smooth_exits(form, mesh, iterate, solved.sizes)
        mesh = with_crossings(form, mesh, iterate.trajectory)
        return contacts.tangent(without_idle_junctions(mesh))

    def stagnates(self, mesh: Mesh) -> bool:
        self._counts.append(len(mesh.widths))
        doubling = np.diff(np.log2(self._counts[-1 - _DOUBLINGS :])) > _NEARLY_DOUBLED
        return super().stagnates(mesh) or (
            doubling.sum() == _DOUBLINGS and len(mesh.widths) > _MANY
        )

    def recover(self, failure: Failure) -> Task:
        log.info("  No optimum with these arcs: %s", failure)
        return self.otherwise

    def resumed(self, run: Run, otherwise: Task) -> Rule:
        contacts = copy(self.contacts)
        contacts.form = run.form
        return Arcs(run, contacts, otherwise)


@dataclass
class JunctionMoves:
    """Solve again until no junction is held back by its move limit, and no arc has no length."""

    contacts: Contacts

    def begin(self, request: Request) -> Request:
        self._request, self._solves = request, 0
        return request

    def review(self, iterate: Iterate) -> Iterate | Request:
        request, self._solves = self._request, self._solves + 1
        if not iterate.converged:
            # Nothing fixes the place of an arc with no length, so IPOPT may never settle.
            if (mesh := without_empty_arcs(iterate.mesh, _ALL_BUT_EMPTY)) is iterate.mesh:
                # Where the arcs leave no freedom, the move limit itself can be what is infeasible.
                if mesh.reach == _FARTHEST or not _held_back(request.mesh, mesh):
                    return iterate
                mesh = replace(request.mesh, reach=_FARTHEST)
        else:
            # Under delays the junctions have come to rest in `DelayedJunctions`.
            held_back = not request.form.equations.delays and _held_back(request.mesh, iterate.mesh)
            if (mesh := without_empty_arcs(iterate.mesh)) is iterate.mesh and not held_back:
                return replace(iterate, mesh=replace(mesh, reach=MOVE_LIMIT))
            request = request._replace(guess=iterate.trajectory)
            if not mesh.tight.any():  # a long move would take an arc off its limit
                mesh = replace(mesh, reach=min(_BOLDER * mesh.reach, _FARTHEST))
        if self._solves == _MOVES:
            return replace(iterate, converged=False, status="the junctions did not settle")
        self._request = request._replace(mesh=self.contacts.tangent(mesh))
        return self._request


def _held_back(before: Mesh, after: Mesh) -> bool:
    """Whether a junction went as far as one solve allows."""
    shift = np.abs(after.breaks - before.breaks)[before.kinds == MOVING]
    return bool((shift > 0.99 * before.reach * np.ptp(before.breaks)).any())
