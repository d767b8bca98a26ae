"""The objective and the constraints along a simulation, across its rules and slides."""

from __future__ import annotations

import math

import numpy as np

from ocp.model.goals import Goals
from ocp.named import Named
from ocp.numerics.batch import Array, Batch, column
from ocp.numerics.cache import built_once
from ocp.optimality.activity import Constraint
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Trajectory
from ocp.solution.evaluation import Along, path_at


@built_once
def _of_totals(goals: Goals) -> Batch:
    """(final state, totals, p) -> the objective, and the end constraints' excesses and limits."""
    totals = column(
        [*(one.symbol for one in goals.integrals), *(one.symbol for one in goals.dated)]
    )
    sides = [column(c.excess for c in goals.ends), column(c.limit for c in goals.ends)]
    return Batch("goals", [goals.final, totals, goals.equations.p], [goals.objective, *sides])


def goal_values(form: StandardForm, trajectory: Trajectory) -> tuple[float, Array]:
    """The objective as written, and each constraint's excess relative to its limit."""
    goals, e = form.source.goals, form.source.equations
    along, inputs = Along(form, trajectory), trajectory.inputs
    # A peak's level is an input of the goals alone, which a simulation leaves unset.
    inputs[[e.inputs.index(name) for name in e.peaks]] = [along.peak(p.inner) for p in goals.peaks]
    totals = [along.integral(total.inner, 0.0) for total in goals.integrals]
    totals += [along.at(one.inner, one.time) for one in goals.dated]
    final = path_at(form, trajectory, trajectory.breaks[-1:])[1][:, : len(e.states)]
    objective, ends, limits = (a[0] for a in _of_totals(goals)(final, totals, inputs))
    excesses = [
        along.peak(c.excess**2) ** 0.5 if c.equality else along.peak(c.excess) for c in goals.path
    ]
    excesses += [
        abs(excess) if c.equality else excess for c, excess in zip(goals.ends, ends, strict=True)
    ]
    sizes = np.abs([*(along.initial(c.limit) for c in goals.path), *limits])
    return float(objective[0]), np.array(excesses) / np.where(sizes > 0, sizes, 1.0)


def reached_limits(form: StandardForm, trajectory: Trajectory, tol: float) -> Named[Constraint]:
    """Whether each constraint is at its limit. With no costates, it has no multiplier."""
    goals, excesses = form.source.goals, goal_values(form, trajectory)[1]
    sides = list(zip((*goals.path, *goals.ends), excesses > -math.sqrt(tol), strict=True))
    active = {limit.name for limit, reached in sides if reached}
    return Named(
        (name, Constraint(name in active, math.nan if name in active else 0.0))
        for name in form.source.tables.constraints
    )
