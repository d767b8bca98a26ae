"""Replace a convex corner in a cost or a constraint by a slack (the epigraph form).

    max(a, b)   becomes   s,   with the constraints   s >= a,   s >= b

This is exact if a larger s never lowers the objective or eases a constraint. `abs(a)` is max(a,
-a), and min(a, b) is -max(-a, -b). A corner that varies in time gets a control as its slack, and
any other a free input; both come last in their vectors. While the optimum lies on the corner, the
two multipliers select the subgradient.

A *counter* is a state on which no rate depends, such as the deaths so far. Its rate is treated as
an integrand.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.goals import Inequality
from ocp.numerics.batch import Array, Batch, column, used
from ocp.numerics.cache import built_once
from ocp.numerics.curve import Curve, chebyshev
from ocp.numerics.graph import rebuilt
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.editing import (
    with_equations,
    with_free_inputs,
    with_goals,
    with_input_ranges,
    with_open_controls,
)
from ocp.rewriting.options import Options
from ocp.rewriting.siphons import trial_points
from ocp.rewriting.trajectory import Multipliers, Trajectory

CORNERS = (ca.OP_FMAX, ca.OP_FMIN, ca.OP_FABS)
_NAME = "a corner of max, min or abs"  # of the two constraints on a slack


class _Corner(NamedTuple):
    """sign·`slack` is the larger of `sides`. The sign is -1 for a min."""

    slack: ca.SX
    sign: float
    sides: ca.SX  # (2,), in the slacks of the corners inside it


class Corners:
    """The rewrite of `original` for its `convex_corners`."""

    @staticmethod
    def applies(form: StandardForm, options: Options) -> bool:
        return options.slacks and bool(convex_corners(form))

    def __init__(self, original: StandardForm, options: Options | None = None) -> None:
        self.original, old = original, original.bolza
        bolza, numbers = _rewritten(old, convex_corners(original)), original.numbers
        self._controls = len(bolza.equations.controls) - len(old.equations.controls)
        self._inputs = len(bolza.equations.inputs) - len(old.equations.inputs)
        numbers = with_input_ranges(numbers, self._inputs, -np.inf)
        numbers = with_open_controls(numbers, self._controls)
        self.form = replace(original, bolza=bolza, numbers=numbers)

    def forward(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory with each slack at the value of its corner."""
        controls, multipliers = trajectory.controls, trajectory.multipliers
        blank = np.zeros((*controls.coefficients.shape[:2], self._controls))
        if multipliers is not None:
            multipliers = multipliers.joined(
                multipliers.corners
                or Multipliers.without_paths(
                    np.empty(0), np.zeros(2 * self._inputs), trajectory.breaks, 2 * self._controls
                )
            )
        longer = replace(
            trajectory,
            controls=Curve(controls.breaks, np.concatenate([controls.coefficients, blank], axis=2)),
            inputs=np.append(trajectory.inputs, np.zeros(self._inputs)),
            multipliers=multipliers,
        )
        return self._with_tight_inputs(with_tight_slacks(self.form, longer))

    def _with_tight_inputs(self, trajectory: Trajectory) -> Trajectory:
        """Each slack that is a free input at the larger of its sides, the inner ones first."""
        if not self._inputs:
            return trajectory
        bolza, inputs = self.form.bolza, trajectory.inputs.copy()
        s, weights = trajectory.quadrature()
        q = weights @ bolza.along(*trajectory.path(s, self.form.numbers))[2]
        for k in range(-self._inputs, 0):
            ends = bolza.at_end([trajectory.final], q, inputs, np.zeros(bolza.ends.numel()))[1][0]
            inputs[k] += ends[[2 * k, 2 * k + 1]].max()
        return replace(trajectory, inputs=inputs)

    def back(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory without the slacks. Their multipliers are set aside as `corners`."""
        bolza, multipliers = self.original.bolza, trajectory.multipliers
        if multipliers is not None:
            own, corners = multipliers.parted(
                len(bolza.path_constraints), len(bolza.end_constraints)
            )
            multipliers = replace(own, corners=corners)
        return replace(
            trajectory,
            controls=trajectory.controls.only(slice(len(bolza.equations.controls))),
            inputs=trajectory.inputs[: len(bolza.equations.inputs)],
            multipliers=multipliers,
        )


def with_tight_slacks(form: StandardForm, trajectory: Trajectory) -> Trajectory:
    """The trajectory with each slack that is a control at the larger of its sides."""
    slacks, curve = form.bolza.slacks, trajectory.controls
    if not slacks.any():
        return trajectory
    nodes = chebyshev(max(curve.terms, trajectory.states.terms))
    u = curve.local(nodes)
    sides = slack_sides(form.bolza, trajectory.path(nodes, form.numbers))
    u[..., slacks] = sides.max(axis=2).reshape(*u.shape[:2], -1)
    return replace(trajectory, controls=Curve.through(curve.breaks, nodes, u))


def slack_sides(bolza: Bolza, path: tuple[Array, ...]) -> Array:
    """(points, slacks, 2): the two sides of each corner in time, at the points (t, x, u, p)."""
    return _sides(bolza)(*path)[0].reshape(len(path[0]), bolza.slacks.sum(), 2)


@built_once
def _sides(bolza: Bolza) -> Batch:
    return bolza.equations.batch(bolza.slack_sides)


@built_once
def _opened(bolza: Bolza) -> tuple[Bolza, list[_Corner]]:
    """The form with a slack for every corner that the optimiser can move, inner ones first."""
    e, corners = bolza.equations, list[_Corner]()

    def slackened(code: int, operands: list[ca.SX]) -> ca.SX | None:
        if code not in CORNERS:
            return None
        sign = -1.0 if code == ca.OP_FMIN else 1.0
        sides = sign * column(operands if len(operands) == 2 else [operands[0], -operands[0]])
        unknowns = column([e.x, e.u, bolza.final, bolza.q, *(c.slack for c in corners)])
        if not used(sides, unknowns).any():
            return None
        corners.append(_Corner(ca.SX.sym(f"slack {len(corners) + 1}"), sign, sides))
        return sign * corners[-1].slack

    return _with_costs(bolza, lambda costs: rebuilt(costs, slackened)), corners


def _counters(bolza: Bolza) -> list[int]:
    """The states on which no rate depends. A lag or an impulse might, so then there are none."""
    e = bolza.equations
    if e.delays or e.impulses:
        return []
    return sorted(set(range(len(e.states))) - set(ca.jacobian_sparsity(e.f, e.x).get_col()))


def _with_costs(bolza: Bolza, edit: Callable[[ca.SX], ca.SX]) -> Bolza:
    """The form after `edit` of its goals, and of its counters' rates."""
    f, counters = ca.SX(bolza.equations.f), _counters(bolza)
    if not counters:
        return with_goals(bolza, edit)
    joined = with_goals(replace(bolza, running=column([bolza.running, f[counters]])), edit)
    f[counters] = joined.running[1:]
    return with_equations(replace(joined, running=joined.running[0]), f=f)


@built_once
def convex_corners(form: StandardForm) -> tuple[int, ...]:
    """The corners in which no cost or constraint decreases, judged at a few trial points."""
    if not form.equations.kinks:
        return ()
    (bolza, corners), e = _opened(form.bolza), form.equations
    mirrored = [-c.excess for c in bolza.constraints if c.equality]
    goals = column([bolza.running, bolza.terminal, bolza.path, bolza.ends, *mirrored])
    convex, counters = [], _counters(form.bolza)
    totals = column([bolza.q, *(x[i] for x in (bolza.final, e.x) for i in counters)])
    rates = column([bolza.integrands, *(bolza.equations.f[i] for i in 2 * counters)])
    for k, (slack, _, sides) in reversed(list(enumerate(corners))):
        # Replace each integral by its integrand, so that corners inside it count too.
        expanded = ca.substitute(goals, totals, (e.end - e.start) * rates)
        derivatives = [ca.substitute(ca.jacobian(expanded, slack), slack, sides[i]) for i in (0, 1)]
        derivatives = [_closed(derivative, corners, bolza) for derivative in derivatives]
        found = np.array(e.batch(*derivatives)(*trial_points(form)))
        # If the derivative is 0 on one side, as in max(a, 0)^2, the corner is already smooth.
        larger = _larger_side(form, _closed(sides, corners, bolza))
        if (found[larger, np.arange(len(larger))] >= 0).all() and found.any(axis=(1, 2)).all():
            convex.append(k)
            goals = column([goals, sides])
        else:
            goals = ca.substitute(goals, slack, ca.mmax(sides))
            rates = ca.substitute(rates, slack, ca.mmax(sides))
    return tuple(convex[::-1])


def _larger_side(form: StandardForm, sides: ca.SX) -> Array:
    return np.asarray(form.equations.batch(sides)(*trial_points(form))[0].argmax(axis=1))


def _without_slacks(expressions: ca.SX, corners: list[_Corner]) -> ca.SX:
    for slack, _, sides in reversed(corners):
        expressions = ca.substitute(expressions, slack, ca.mmax(sides))
    return expressions


def _closed(expressions: ca.SX, corners: list[_Corner], bolza: Bolza) -> ca.SX:
    """The expressions in (t, x, u, p) alone, as if the state and the controls were constant."""
    e = bolza.equations
    totals = column([e.x, _without_slacks((e.end - e.start) * bolza.integrands, corners)])
    return ca.substitute(
        _without_slacks(expressions, corners), column([bolza.final, bolza.q]), totals
    )


@built_once
def _rewritten(original: Bolza, convex: tuple[int, ...]) -> Bolza:
    (bolza, corners), e = _opened(original), original.equations
    others = [corner for k, corner in enumerate(corners) if k not in convex]
    bolza = _with_costs(bolza, lambda costs: _without_slacks(costs, others))
    in_time: list[_Corner] = []
    once: list[_Corner] = []
    for corner in (corners[k] for k in convex):
        varies = used(_without_slacks(corner.sides, corners), column([e.t, e.x, e.u])).any()
        (in_time if varies else once).append(corner)

    def above_sides(chosen: list[_Corner]) -> tuple[Inequality, ...]:
        excesses = [_without_slacks(c.sides, others) - c.slack for c in chosen]
        pairs = [excess[i] for excess in excesses for i in (0, 1)]
        return tuple(Inequality(_NAME, side, ca.SX(0), 1.0, kind="corner") for side in pairs)

    bolza = with_equations(
        with_free_inputs(bolza, [corner.slack for corner in once]),
        controls=(*e.controls, *(corner.slack.name() for corner in in_time)),
        u=column([e.u, *(corner.slack for corner in in_time)]),
    )
    return replace(
        bolza,
        path_constraints=bolza.path_constraints + above_sides(in_time),
        end_constraints=bolza.end_constraints + above_sides(once),
        slack_controls=column(corner.slack for corner in in_time),
        slack_sides=_without_slacks(column(corner.sides for corner in in_time), corners),
    )
