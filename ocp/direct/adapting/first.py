"""The first mesh for a guess, and the choice of the rule that goes on from it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.direct.adapting.loop import Round, Rule, Task
from ocp.direct.adapting.refinement import Refinement
from ocp.direct.run import Run
from ocp.direct.switching.handovers import by_priority, handed_over
from ocp.direct.switching.junctions import surveyed
from ocp.direct.switching.shares import all_shared, shared
from ocp.direct.switching.survey import SURVEY_INTERVALS, may_switch, resolving_states, stepped
from ocp.direct.transcription.mesh import Mesh, coarsened, first_mesh
from ocp.model.numbers import CENTRE, within
from ocp.numerics.batch import Array, call
from ocp.optimality.activity import switching_controls
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Points, Trajectory

# The most intervals taken over from a guess. The cubics of an indirect method need several times
# as many as we do.
_FROM_A_GUESS, _FROM_CUBICS = 250, 25
_SLIVER = 1e-6  # of the horizon: an interval so narrow is not taken over
_ACROSS_THE_RANGE = (0.02, CENTRE, 0.98)


def to_tolerance(run: Run, guess: Trajectory) -> Task:
    """The first task of a solve to the tolerance."""
    mesh = run.scheme.stable(run.form, mesh_of(run, guess), guess)
    if (switching := _known_to_switch(run.form, guess)).any():
        return _with_jumps(run, mesh, guess, switching)
    return Task(First(mesh, guess), mesh, guess, rough=guess.costates is None)


def resuming(solved: Round, run: Run, guess: Trajectory) -> Task:
    """The same, with the arcs that were `solved` for a looser tolerance or a wider rounding."""
    afresh = to_tolerance(run, guess)
    alike = solved.mesh.tight.shape[1:] == afresh.mesh.tight.shape[1:]
    alike &= solved.run.method == run.method
    rule = solved.rule.resumed(run, afresh) if solved.rule and alike else None
    return afresh if rule is None else Task(rule, solved.mesh, guess)


def sketch(run: Run, guess: Trajectory) -> Task:
    """The first task of a rough solve, which only shows where a guess leads."""
    mesh = mesh_of(run, guess)
    if (switching := _known_to_switch(run.form, guess)).any():
        if by_priority(run.form, switching):  # steps would overdraw such a supply
            return handed_over(run, mesh, guess, switching, sketch=True)
        mesh = stepped(mesh, switching, SURVEY_INTERVALS)
    return Task(resolving_states(run, enough=run.tol / 10), mesh, guess, rough=True)


@dataclass
class First(Rule):
    """Once there are costates, they show whether H is convex in the controls."""

    mesh: Mesh
    guess: Trajectory

    def next(self, solved: Round) -> Task | None:
        form = solved.run.form
        if (switching := switching_controls(form, solved.trajectory) & may_switch(form)).any():
            return _with_jumps(solved.run, self.mesh, self.guess, switching)
        return Refinement(solved.run).next(solved)


def _with_jumps(run: Run, mesh: Mesh, guess: Trajectory, switching: Array) -> Task:
    if by_priority(run.form, switching):
        return handed_over(run, mesh, guess, switching)
    begin = shared if all_shared(run.form, switching) else surveyed
    return begin(run, mesh, guess, switching)


def mesh_of(run: Run, guess: Trajectory) -> Mesh:
    """The guess's breaks, thinned and stretched over the horizon, and the problem's switches."""
    start, end = call(run.form.equations.constants, guess.inputs)[1]
    breaks = guess.solver_breaks
    breaks = breaks[np.append(np.diff(breaks) > _SLIVER * np.ptp(breaks), True)]
    shares = (breaks - breaks[0]) / np.ptp(breaks)
    most = _FROM_CUBICS if guess.states.terms <= 4 else _FROM_A_GUESS
    if len(shares) > most + 1:
        shares = coarsened(shares, most)
    breaks = np.append(start + shares[:-1] * (end - start), end)
    return first_mesh(run.form, guess.inputs, breaks, run.scheme.degree)


def _known_to_switch(form: StandardForm, guess: Trajectory) -> Array:
    """The controls in which H is linear or concave along the guess, whatever the costates."""
    hamiltonian = hamiltonian_of(form.bolza)
    path = guess.path(np.array([0.5]), form.numbers)
    points = Points(*path, np.zeros(hamiltonian.lam.numel()), np.zeros(hamiltonian.m.numel()))
    concave = hamiltonian.plain.copy()
    for share in _ACROSS_THE_RANGE:
        u = within(form.numbers.lower, form.numbers.upper, share)
        concave &= (hamiltonian.slopes(points._replace(u=u))[1] <= 0).all(axis=0)
        if not concave.any():
            break
    return np.asarray((hamiltonian.linear | concave) & may_switch(form))
