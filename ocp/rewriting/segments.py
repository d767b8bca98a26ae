"""Split a linear control at the corners of its cost, as linear programming does.

A cost such as max(u - k, 0) or abs(u - k) is linear on either side of a fixed level k. So write

    u = v + w,   with   v <= k   and   w >= 0;   then   max(u - k, 0)   becomes   w

Each further corner adds a *segment* like w. The optimiser fills the cheaper segments first, since
the corners are convex. A stretch on a corner is then a bang of every segment, which the rules for
bang-bang and singular arcs know how to place, to add and to remove.

This follows `Corners`. A segment takes the place of the corner's slack among the controls, and
its bounds take the place of the slack's two constraints.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, Batch, column, used
from ocp.numerics.cache import built_once
from ocp.numerics.curve import Curve, gauss
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.corners import slack_sides, with_tight_slacks
from ocp.rewriting.editing import substituted, varying, with_equations
from ocp.rewriting.options import Options
from ocp.rewriting.trajectory import Trajectory


class _Corner(NamedTuple):
    """The `slack` of max(a, b), where a - b is a constant times (`control` - a level)."""

    control: int
    slack: int  # among the controls
    below: int  # the path constraint that binds while the control is below the level
    above: int


class Segments:
    """The rewrite of `original` for every control whose corners all lie at fixed levels."""

    @staticmethod
    def applies(form: StandardForm, options: Options) -> bool:
        return options.segments and bool(_at_fixed_levels(form))

    def __init__(self, original: StandardForm, options: Options | None = None) -> None:
        self.original, self._levels = original, _at_fixed_levels(original)
        bolza, numbers = _rewritten(original.bolza, tuple(self._levels)), original.numbers
        self._kept = _other_constraints(original.bolza, tuple(self._levels))
        lower, upper = self.split(np.array([numbers.lower, numbers.upper]))
        numbers, curves = replace(numbers, lower=lower, upper=upper), dict(original.guessed_curves)
        names = bolza.equations.controls
        for control, segment, start, floor, top in self._ranges():
            if (whole := original.guessed_curves.get(names[control])) is not None:
                curves[names[segment]] = ca.fmin(ca.fmax(whole, floor), top) - start
        self.form = replace(original, bolza=bolza, numbers=numbers, guessed_curves=curves)

    def _ranges(self) -> list[tuple[int, int, float, float, float]]:
        """For each segment: its control and its own index; it is clip(u, floor, top) - start."""
        found = []
        for control, group in groupby(self._levels, key=lambda corner: corner.control):
            corners = list(group)
            levels = [self._levels[corner] for corner in corners]
            found.append((control, control, 0.0, -np.inf, levels[0]))
            for corner, level, top in zip(corners, levels, [*levels[1:], np.inf], strict=True):
                found.append((control, corner.slack, level, level, top))
        return found

    def split(self, u: Array) -> Array:
        """Controls (..., controls) in the terms of `form`. Any values of the slacks will do."""
        segments = u.copy()
        for control, segment, start, floor, top in self._ranges():
            segments[..., segment] = np.clip(u[..., control], floor, top) - start
        return segments

    def forward(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory with the cheaper segments filled first."""
        curve, multipliers = trajectory.controls, trajectory.multipliers
        nodes = gauss(curve.terms)[0]
        if multipliers is not None:
            density, atoms = multipliers.density.only(self._kept), multipliers.atoms
            multipliers = replace(multipliers, density=density, atoms=atoms[..., self._kept])
        controls = Curve.through(curve.breaks, nodes, self.split(curve.local(nodes)))
        return replace(trajectory, controls=controls, multipliers=multipliers)

    def back(self, trajectory: Trajectory) -> Trajectory:
        """The trajectory with the sum of the segments, and the slacks and their multipliers."""
        curve, paths = trajectory.controls, len(self.original.bolza.path_constraints)
        coefficients = curve.coefficients.copy()
        for corner in self._levels:
            coefficients[..., corner.control] += coefficients[..., corner.slack]
        whole = replace(trajectory, controls=Curve(curve.breaks, coefficients))
        whole = with_tight_slacks(self.original, whole)
        if (multipliers := trajectory.multipliers) is None:
            return whole
        nodes = gauss(max(multipliers.density.terms, trajectory.duals[0].terms))[0]
        density = np.zeros((len(curve.breaks) - 1, len(nodes), paths))
        atoms = np.zeros((len(density), 2, paths))
        density[..., self._kept] = multipliers.density.local(nodes)
        atoms[..., self._kept] = multipliers.atoms

        def with_density(values: Array) -> Trajectory:
            curve = Curve.through(trajectory.breaks, nodes, values)
            return replace(whole, multipliers=replace(multipliers, density=curve, atoms=atoms))

        numbers, corners = self.original.numbers, tuple(self._levels)
        controls, levels = [c.control for c in corners], list(self._levels.values())
        of_sides = _side_multipliers(self.original.bolza, corners)(
            *with_density(density).points(nodes, numbers),
            numbers.lower[controls] > levels,
            numbers.upper[controls] >= levels,
        )[0]
        return with_density(density + of_sides.reshape(density.shape))


@built_once
def _at_fixed_levels(form: StandardForm) -> dict[_Corner, float]:
    """The corners to split at, with their levels: by control, and then from the lowest level."""
    bolza, numbers = form.bolza, form.numbers
    # A held control has no arcs to find, and a delayed one must stay whole for its lag.
    if not len(bolza.control_corners) or bolza.equations.delays:
        return {}
    found = {}
    for control in np.flatnonzero(numbers.movable & ~numbers.held & ~bolza.slacks).tolist():
        if not (corners := _corners_of(bolza, control)):
            continue
        u = np.outer([0.0, 1.0], np.arange(len(numbers.lower)) == control)
        sides = slack_sides(bolza, (np.full(2, numbers.start), numbers.initial, u, numbers.inputs))
        at_0, at_1 = np.diff(sides[:, corners])[..., 0]
        if not (np.isfinite(at_1 - at_0) & (at_1 != at_0)).all():
            continue
        levels, slacks = at_0 / (at_0 - at_1), np.flatnonzero(bolza.slacks)[corners]
        for k in np.argsort(levels, kind="stable"):
            pair = bolza.corner_pairs[corners[k]].tolist()
            below, above = pair if at_1[k] > at_0[k] else pair[::-1]
            found[_Corner(control, int(slacks[k]), below, above)] = float(levels[k])
    return found


@built_once
def _corners_of(bolza: Bolza, control: int) -> list[int]:
    """Its corners, if each lies at a fixed level and the problem is linear between them.

    There are none if any other path constraint holds the control or their slacks.
    """
    e, holds, pairs = bolza.equations, bolza.path_controls, bolza.corner_pairs
    corners = np.flatnonzero(holds[pairs, control].any(axis=1)).tolist()
    own = [control, *np.flatnonzero(bolza.slacks)[corners].tolist()]
    sides = pairs[corners].ravel().tolist()
    if not corners or np.delete(holds, sides, axis=0)[:, own].any():
        return []
    # Each side holds its own slack and at most this control: an inner corner would add a slack.
    if (np.delete(holds[sides], control, axis=1).sum(axis=1) > 1).any():
        return []
    moving = used(bolza.path[sides], column([e.t, e.x, e.w])).any()
    slopes = column(ca.jacobian(varying(bolza), e.u[own]).nonzeros())
    return [] if moving or used(slopes, e.u[own]).any() else corners


def _other_constraints(bolza: Bolza, corners: tuple[_Corner, ...]) -> Array:
    sides = [side for corner in corners for side in (corner.below, corner.above)]
    return np.delete(np.arange(len(bolza.path_constraints)), sides)


def _steepening(bolza: Bolza, corner: _Corner) -> ca.SX:
    """By how much the slope of max(a, b) in the control rises at the corner."""
    difference = bolza.path[corner.above] - bolza.path[corner.below]
    return ca.gradient(difference, bolza.equations.u[corner.control])


@built_once
def _rewritten(original: Bolza, corners: tuple[_Corner, ...]) -> Bolza:
    e, names = original.equations, list(original.equations.controls)
    sums, values = ca.SX(e.u), ca.SX(e.u)
    for corner in corners:
        sums[corner.control] += e.u[corner.slack]
    for k, corner in enumerate(corners):
        slack = e.u[corner.slack]
        side = ca.substitute(original.path[corner.below], slack, ca.SX(0))
        beyond = sum(e.u[c.slack] for c in corners[k:] if c.control == corner.control)
        values[corner.control] = sums[corner.control]
        values[corner.slack] = (
            ca.substitute(side, e.u, sums) + _steepening(original, corner) * beyond
        )
        names[corner.slack] = f"{names[corner.control]} above its corner {k + 1}"

    slacks = np.flatnonzero(original.slacks).tolist()
    left = [k for k, i in enumerate(slacks) if i not in {corner.slack for corner in corners}]
    split = e.u[sorted({corner.control for corner in corners})]
    kept = _other_constraints(original, corners)
    bolza = replace(
        with_equations(
            original,
            controls=tuple(names),
            kinks=[kink for kink in e.kinks if not used(kink, split).any()],
        ),
        path_constraints=tuple(original.path_constraints[j] for j in kept),
        slack_controls=column(original.slack_controls[k] for k in left),
        slack_sides=column(original.slack_sides[2 * k + side] for k in left for side in (0, 1)),
        segments=tuple(corner.slack for corner in corners),
    )
    return substituted(bolza, e.u, values)


@built_once
def _side_multipliers(bolza: Bolza, corners: tuple[_Corner, ...]) -> Batch:
    """`Points` in which the sides' multipliers are 0 -> those multipliers, by path constraint.

    A slack's two multipliers add up to dH/ds. Their shares make dH/du vanish as far as they can.
    Two more arguments say whether each control always lies above its corner, and ever can.
    """
    e, constrained = bolza.equations, column([bolza.integrands, bolza.path])
    lam, m = ca.SX.sym("lam", len(e.states)), ca.SX.sym("m", constrained.numel())
    h_u = ca.gradient(bolza.running + ca.dot(lam, e.f) + ca.dot(m, constrained), e.u)
    found, slopes = ca.SX.zeros(len(bolza.path_constraints)), ca.SX(h_u)
    for control, slack, below, _ in corners:
        slopes[control] += h_u[slack] * ca.gradient(bolza.path[below], e.u[control])
    always, ever = (ca.SX.sym(name, len(corners)) for name in ("always", "ever"))
    for k, corner in enumerate(corners):
        total, rise = h_u[corner.slack], _steepening(bolza, corner)
        above = ca.fmin(ca.fmax(-slopes[corner.control] / rise, always[k] * total), ever[k] * total)
        found[corner.above], found[corner.below] = above, total - above
        slopes[corner.control] += rise * above
    return Batch("sides", [e.t, e.x, e.u, e.p, lam, m, always, ever], [found])
