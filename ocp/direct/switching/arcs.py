"""Reading a control's arcs off its survey, in which it is a step function."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ocp.direct.transcription.assembly import Iterate
from ocp.direct.transcription.mesh import LOWER, UPPER
from ocp.numerics.batch import Array
from ocp.optimality.activity import runs
from ocp.optimality.sizes import sizes_of
from ocp.optimality.undetermined import has_no_effect
from ocp.rewriting.bolza import StandardForm

SINGULAR = 3  # as a shape, the number of coefficients
BOUNDARY = 100  # plus the index of the path constraint that binds
_IDLE = 1e-2  # of the objective: a survey's multipliers are too rough to show a smaller effect
_BRIEF = 2  # a stretch of no more steps between the bounds is a switch that the steps blur


class Stretch(NamedTuple):
    """An arc, by its start."""

    start: float
    label: int


def step_labels(form: StandardForm, survey: Iterate, control: int) -> tuple[Array, Array]:
    """The kind of arc that each step suggests, and the steps' heights."""
    u = survey.trajectory.controls.coefficients[:, 0, control]
    lower, upper = form.numbers.lower[control], form.numbers.upper[control]
    near = 1e-3 * min(upper - lower, max(np.ptp(u), np.abs(u).max()))
    holds, labels = form.bolza.path_controls, np.full(len(u), SINGULAR)
    # One side of a corner always binds. Only with both is the control held, as on a bound.
    pairs, binding = form.bolza.control_corners, survey.binding.copy()
    binding[:, pairs[:, 0]], binding[:, pairs[:, 1]] = binding[:, pairs].all(axis=2), False
    of_corners = pairs[holds[pairs, control].any(axis=1), 0]
    others = np.setdiff1d(np.flatnonzero(holds[:, control]), pairs)
    for j in (*of_corners, *np.flatnonzero(form.bolza.holds_states), *others):
        labels[binding[:, j]] = BOUNDARY + j
    if len(of_corners):  # on the free side of a corner, a control may as well stay on that corner
        sizes = sizes_of(form, survey.trajectory)
        idle = has_no_effect(form, survey.trajectory, sizes, _IDLE)[:, control]
        labels[idle & (labels == SINGULAR)] = BOUNDARY + of_corners[0]
    labels = np.where(u - lower <= near, LOWER, np.where(upper - u <= near, UPPER, labels))
    # A single step does not interrupt an arc between the bounds.
    for k in range(1, len(u) - 1):
        if labels[k - 1] == labels[k + 1] > 0:
            labels[k] = labels[k - 1]
    # A control that leaves a bound only once nothing matters may as well stay there. The junction
    # would have no place of its own, and the optimiser would move it to exploit the mesh.
    first, _ = runs(labels > 0)[-1]
    lasts = first > 0 and labels[first] > 0 and len(u) - first > _BRIEF
    if lasts and _is_over(form, survey, control, first + _BRIEF):
        labels[first:] = labels[first - 1]
    return labels, u


def _is_over(form: StandardForm, survey: Iterate, control: int, step: int) -> bool:
    """Whether, from this step on, neither the control nor any state has an effect on the cost."""
    trajectory, sizes = survey.trajectory, sizes_of(form, survey.trajectory)
    effects = np.abs(trajectory.duals[0].local(np.array([0.5]))[step:]) * sizes.states
    if effects.max() > _IDLE * sizes.objective:
        return False
    return bool(has_no_effect(form, trajectory, sizes, _IDLE)[step:, control].all())


def stretches(form: StandardForm, survey: Iterate, control: int) -> list[Stretch]:
    """The control's arcs, in order of time."""
    labels, u = step_labels(form, survey, control)
    breaks, widths = survey.mesh.breaks, survey.mesh.widths
    lower = form.numbers.lower[control]
    width = form.numbers.upper[control] - lower
    found = []
    for first, last in runs(np.minimum(labels, 1)):
        start, end, steps = breaks[first], breaks[last], np.arange(first, last)
        before = int(labels[first - 1]) if first else None
        after = int(labels[last]) if last < len(u) else None
        if labels[first] <= 0:
            found.append(Stretch(start, labels[first]))
        elif len(steps) <= _BRIEF and np.isfinite(width):
            high = widths[steps] @ (u[steps] - lower) / width
            found += _as_switches(start, end, high, before, after)
        else:
            inner = [(a + first, b + first) for a, b in runs(labels[steps]) if b - a > _BRIEF]
            if labels[steps].max() >= BOUNDARY and all(labels[a] < BOUNDARY for a, _ in inner):
                inner = []  # long steps only touch the limit that the arc lies on
            later = inner[1:]
            found.append(Stretch(start, labels[inner[0][0]] if inner else labels[steps].max()))
            found += [Stretch(breaks[a], labels[a]) for a, _ in later]
    return [arc for n, arc in enumerate(found) if n == 0 or arc.label != found[n - 1].label]


def _as_switches(
    start: float, end: float, high: float, before: int | None, after: int | None
) -> list[Stretch]:
    """The effort of blurred steps, spent at the bounds: `high` is the time at the upper one."""
    spent = {UPPER: high, LOWER: end - start - high}
    if before is not None and before == after:
        other, middle = LOWER + UPPER - before, (start + end) / 2
        return [
            Stretch(middle - spent[other] / 2, other),
            Stretch(middle + spent[other] / 2, before),
        ]
    opening = before if before is not None else LOWER + UPPER - (after or LOWER)
    return [Stretch(start, opening), Stretch(start + spent[opening], LOWER + UPPER - opening)]
