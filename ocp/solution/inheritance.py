"""An earlier solution as the guess for another problem."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.errors import ModelError
from ocp.numerics.curve import Curve
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import with_delayed
from ocp.rewriting.goals.peaks import with_true_peaks
from ocp.rewriting.trajectory import Multipliers, Trajectory
from ocp.solution.following import inherited_inputs
from ocp.solution.solution import Solution


def inherited(form: StandardForm, solution: Solution) -> Trajectory:
    """An earlier solution as a guess, its multipliers matched to this problem's constraints."""
    earlier, trajectory = solution.form, solution.trajectory
    for table in ("states", "controls"):
        ours, theirs = (list(getattr(p.source, table)) for p in (form, earlier))
        if sorted(ours) != sorted(theirs):
            raise ModelError(
                f"The guess has the {table} {', '.join(theirs) or 'none'}, and the model has "
                f"{', '.join(ours) or 'none'}. Give a solution of the same model."
            )

    def ordered(curve: Curve, table: str) -> Curve:
        order = [
            list(getattr(earlier.source, table)).index(name) for name in getattr(form.source, table)
        ]
        if table == "controls":
            return curve.only(order)
        # The states that rewrites add come last. They are 0 unless both forms have them.
        ours, theirs = len(form.equations.states), len(earlier.equations.states)
        if ours == theirs:
            return curve.only([*order, *range(len(order), ours)])
        padding = [(0, 0), (0, 0), (0, ours - len(order))]
        return Curve(curve.breaks, np.pad(curve.only(order).coefficients, padding))

    states, controls = (
        ordered(trajectory.states, "states"),
        ordered(trajectory.controls, "controls"),
    )
    inputs = inherited_inputs(form, solution)
    guess = with_delayed(form, Trajectory(states, controls, inputs, mesh=trajectory.mesh))
    guess = with_true_peaks(form, guess)
    if earlier.equations.states == form.equations.states:
        guess = replace(guess, pools=trajectory.pools)
    if trajectory.costates is None:
        return guess
    bolza, multipliers = form.bolza, trajectory.multipliers
    same = (
        earlier.source.tables.constraints,
        earlier.source.tables.objective,
        earlier.equations.free,
    ) == (
        form.source.tables.constraints,
        form.source.tables.objective,
        form.equations.free,
    ) and len(earlier.bolza.path_constraints) == len(bolza.path_constraints)
    if not same:
        multipliers = Multipliers.without_paths(
            np.zeros(bolza.q.numel()),
            np.zeros(len(bolza.end_constraints)),
            guess.breaks,
            len(bolza.path_constraints),
        )
    return replace(guess, costates=ordered(trajectory.costates, "states"), multipliers=multipliers)
