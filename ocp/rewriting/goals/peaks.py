"""`peak(h)` becomes a free input z, the *level*, with the path constraint h <= z.

This epigraph form is exact only where a lower peak is better; `solution.admissibility` checks it.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.model.goals import Inequality
from ocp.model.problem import Problem
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.impulses import final_state, outermost
from ocp.rewriting.trajectory import Trajectory

_DENSE = np.linspace(0, 1, 41)


def apply(bolza: Bolza, problem: Problem) -> Bolza:
    """Hold each expression under its level."""
    path = list(bolza.path_constraints)
    # Each goes before the constraint that holds it: saved multipliers are in that order.
    for level, inner, name, position, _ in reversed(problem.goals.peaks):
        path.insert(position, Inequality(name, inner - level, level, 1.0, kind="peak"))
    return replace(bolza, path_constraints=tuple(path))


def with_true_peaks(form: StandardForm, trajectory: Trajectory) -> Trajectory:
    """The way back: each level is put at the peak that the trajectory reaches."""
    count, bolza = len(form.equations.peaks), form.bolza
    if not count:
        return trajectory
    t, x, u, p = trajectory.path(_DENSE, form.numbers)
    excess = bolza.along(t, x, u, p)[3]
    if outermost(form.source).last and not bolza.logarithms:
        last = bolza.along(t[-1:], final_state(form.source, trajectory), u[-1:], p)[3]
        excess = np.vstack([excess, np.where(bolza.on_states, last, excess[-1])])
    excess = np.nan_to_num(excess)
    inputs = trajectory.inputs.copy()
    first = form.equations.inputs.index(form.equations.peaks[0])
    highest = excess[:, [c.kind == "peak" for c in bolza.path_constraints]].max(axis=0)
    inputs[first : first + count] += highest
    return replace(trajectory, inputs=inputs)
