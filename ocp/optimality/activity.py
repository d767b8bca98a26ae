"""Which constraints are active and when, and the sequence of arcs of each control.

A path constraint is active where it is near its limit and its multiplier is not negligible. An
*arc* is a stretch of time on which one rule decides a control:

    lower, upper    it is on that bound
    interior        H_u = 0, with H_uu > 0
    singular        it is between its bounds, and H is not convex in it
    boundary        it keeps a path constraint on its limit
    undetermined    it does not affect the objective

Both are read off evenly spaced samples in each interval, as arrays of (samples, controls) or
(samples, constraints). The *law* is the control that minimises H, u - H_u / H_uu clipped to the
bounds.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ocp.model.groups.families import split_name
from ocp.named import Named
from ocp.numerics.batch import Array
from ocp.numerics.curve import flat
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.sizes import sizes_of
from ocp.optimality.undetermined import undetermined
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Trajectory

_S = np.linspace(0, 1, 33)
_MOST_SPANS = 4  # with more active stretches than this, a report gives only their number
_ROUNDING = 1e-12  # a constraint that changes by less than this, relatively, is constant
_SLIVER = 2e-4  # an arc shorter than this fraction of the horizon is only an inexact junction
_RAMP = 200  # a switch may be smeared over this times tol times the horizon
Span = tuple[float, float]
_CLOSE = 20  # a constraint within this many tolerances of its limit may be active
# A stretch is active if it holds more than the first fraction of the constraint's total multiplier.
# Its ends are trimmed by the second fraction of its own multiplier.
_A_CONTACT, _TAILS = 1e-6, 1e-5
_A_TOUCH = 1e-3  # a contact shorter than this fraction of the horizon is a touch point, not an arc
_NEAR_THE_LAW = 0.05  # the law replaces the computed control if within this fraction of its peak
# A boundary arc that covers this fraction of an interval covers it all, for a linear control.
_MOSTLY = 0.2
_BRIEF = 0.02  # a last arc below this fraction of the horizon may be only a touch of a bound
_ON_A_BOUND = 1e-9  # of a control's range
# An excursion from a bound is numerical ripple if it is below _RIPPLE times the control's largest
# distance from that bound. This threshold is clipped to [_LEAST_RIPPLE, 1] times the curves'
# accuracy, √tol times the control's size.
_RIPPLE, _LEAST_RIPPLE = 0.05, 1e-2


@dataclass(frozen=True)
class Arc:
    """`kind` is "lower", "upper", "interior", "singular", "boundary" or "undetermined"."""

    kind: str
    start: float
    end: float


@dataclass(frozen=True)
class Constraint:
    """`multiplier` is the derivative of the optimal objective with respect to the limit.

    `times` lists the (start, end) of each stretch on which a path constraint or a peak binds.
    """

    active: bool
    multiplier: float
    times: tuple[Span, ...] = ()

    def __str__(self) -> str:
        if not self.active:
            return "not active"
        spans = [
            f"at t = {a:.4g}" if f"{a:.4g}" == f"{b:.4g}" else f"from t = {a:.4g} to {b:.4g}"
            for a, b in self.times
        ]
        when = f" {', '.join(spans)}" if spans else ""
        if len(spans) > _MOST_SPANS:
            last = max(end for _, end in self.times)
            when = f" {len(spans)} times between t = {self.times[0][0]:.4g} and {last:.4g}"
        known = not np.isnan(self.multiplier)  # a search finds none
        return f"active{when}" + f"; multiplier {self.multiplier:.6g}" * known


def runs(labels: Array) -> list[tuple[int, int]]:
    """The (first, past the last) positions of each stretch of equal labels."""
    edges = [0, *(np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist(), len(labels)]
    return list(itertools.pairwise(edges))


def contacts(form: StandardForm, trajectory: Trajectory, tol: float) -> list[list[Span]]:
    """For each path constraint, the stretches of time on which it binds."""
    constraints = form.bolza.path_constraints
    if not constraints or trajectory.multipliers is None:
        return [[] for _ in constraints]
    multipliers, breaks = trajectory.multipliers, trajectory.breaks
    t = (breaks[:-1, None] + np.diff(breaks)[:, None] * _S).ravel()
    excess = form.bolza.along(*trajectory.path(_S, form.numbers))[3]
    excess = excess / sizes_of(form, trajectory).path
    mass = np.abs(multipliers.density.local(_S)) * np.diff(breaks)[:, None, None] / len(_S)
    mass[:, [0, -1]] += np.abs(multipliers.atoms)
    found = []
    for constraint, values, weight in zip(constraints, excess.T, flat(mass).T, strict=True):
        spans, close = [], values > -_CLOSE * tol
        for first, last in runs(close | constraint.equality):
            share = np.cumsum(weight[first:last])
            if constraint.equality:
                spans.append((t[first], t[last - 1]))
            elif close[first] and share[-1] > _A_CONTACT * weight.sum():
                # A tangential contact is near its limit long before it is active, so the multiplier
                # marks its ends.
                low, high = np.searchsorted(share, np.array([_TAILS, 1 - _TAILS]) * share[-1])
                low, high = _widened(values[first:last], low, high)
                spans.append((t[first + low], t[first + high]))
        found.append([(float(a), float(b)) for a, b in spans])
    return found


def _widened(excess: Array, low: int, high: int) -> tuple[int, int]:
    """Extend a contact over the samples where the constraint is constant.

    That happens over a period of a held control. The multiplier may then lie anywhere in the
    period, and cannot mark the ends.
    """
    stretch = np.cumsum(np.abs(np.diff(excess, prepend=excess[0])) > _ROUNDING)
    first = np.searchsorted(stretch, stretch[low])
    return int(first), int(np.searchsorted(stretch, stretch[high], side="right")) - 1


def constraint_reports(
    form: StandardForm, trajectory: Trajectory, tol: float, order: Iterable[str]
) -> Named[Constraint]:
    """A report on each constraint, those of `order` first.

    Solvers leave the multiplier of a constraint that does not bind at exactly 0.
    """
    bolza, multipliers = form.bolza, trajectory.multipliers
    if multipliers is None or not (bolza.path_constraints or bolza.end_constraints):
        return Named()
    values = [*multipliers.masses.sum(axis=0), *multipliers.ends]
    spans = contacts(form, trajectory, tol) + [[] for _ in bolza.end_constraints]
    sides = list(zip(bolza.constraints, values, spans, strict=True))
    reports = {}
    for name in dict.fromkeys([*order, *(c.name for c, _, _ in sides)]):
        own = [(c, value) for c, value, _ in sides if c.name == name and not c.auxiliary]
        if own:
            active = any(c.equality or value != 0 for c, value in own)
            multiplier = -bolza.sense * sum(c.sign * value for c, value in own)
            times = sorted(span for c, _, found in sides if c.name == name for span in found)
            reports[name] = Constraint(active, float(multiplier) + 0.0, tuple(times) * active)
    return Named(reports)


def switching_controls(form: StandardForm, trajectory: Trajectory) -> Array:
    """Whether H is nowhere convex in each control, which then has no smooth law and may jump."""
    points = trajectory.points(np.array([0.25, 0.75]), form.numbers)
    return np.asarray((hamiltonian_of(form.bolza).slopes(points)[1] <= 0).all(axis=0))


def control_arcs(form: StandardForm, trajectory: Trajectory, tol: float) -> Named[tuple[Arc, ...]]:
    """The arcs of each control, in order of time."""
    numbers, bolza, breaks = form.numbers, form.bolza, trajectory.breaks
    middles = (_S[1:] + _S[:-1]) / 2
    t, _, u, _ = trajectory.path(middles, numbers)
    edges = np.append((breaks[:-1, None] + np.diff(breaks)[:, None] * _S[:-1]).ravel(), breaks[-1])
    binding = np.zeros((len(t), len(bolza.path_constraints)), dtype=bool)
    for j, spans in enumerate(contacts(form, trajectory, tol)):
        for start, end in spans:
            if end - start > _A_TOUCH * (breaks[-1] - breaks[0]):
                binding[:, j] |= (t >= start) & (t <= end)
    linear = np.zeros(len(form.equations.controls), dtype=bool)
    newton_step = np.full(u.shape, np.inf)  # |H_u| / H_uu, relative to the control's peak
    if trajectory.costates is not None:
        linear = switching_controls(form, trajectory) & (numbers.every == 0)
        h_u, h_uu = hamiltonian_of(bolza).slopes(trajectory.points(middles, numbers))
        scaled_h_uu = h_uu * np.abs(u).max(axis=0) * (numbers.every == 0)
        np.divide(np.abs(h_u), scaled_h_uu, out=newton_step, where=scaled_h_uu > 1e-150)
        # The law meets a bound at a sharp corner, which the polynomial rounds off.
        step = np.sign(h_u) * np.fmin(newton_step, 1e9) * np.abs(u).max(axis=0)
        law = np.clip(u - step, numbers.lower, numbers.upper)
        near = np.abs(law - u) < _NEAR_THE_LAW * np.abs(u).max(axis=0)
        u = np.where(near & np.isfinite(newton_step) & ~binding.any(axis=1, keepdims=True), law, u)
    families = np.array([split_name(name)[0] for name in form.equations.controls])
    arcs, idle = {}, np.repeat(undetermined(form, trajectory, tol), len(middles), axis=0)
    for i, name in enumerate(form.equations.controls):
        # A held control cannot keep a state on its limit.
        bound = binding[:, bolza.path_controls[:, i] | (bolza.on_states & ~numbers.held[i])].any(
            axis=1
        )
        if linear[i]:  # its junctions are breaks of the mesh
            bound = np.repeat(bound.reshape(-1, len(middles)).mean(axis=1) > _MOSTLY, len(middles))
        kinds = np.where(bound, "boundary", "singular" if linear[i] else "interior")
        # An unused control of a group is only numerical noise, so use the whole group's size.
        reach = np.abs(u[:, families == families[i]]).max()
        _mark_bounds(kinds, u[:, i], numbers.lower[i], numbers.upper[i], reach, tol)
        if linear[i]:
            _merge_slivers(kinds, edges, tol)
        else:
            _finish_boundaries(kinds, edges)
        first = runs(kinds)[-1][0]
        # A law that sinks to its bound at the final time only touches it.
        brief = breaks[-1] - edges[first] < _BRIEF * np.ptp(breaks)
        if (
            kinds[first - 1] == "interior"
            and brief
            and (newton_step[first:, i] < np.sqrt(tol)).all()
        ):
            kinds[first:] = "interior"
        kinds = _with_undetermined(kinds, idle[:, i], bool(linear[i]))
        arcs[name] = tuple(
            Arc(str(kinds[a]), float(edges[a]), float(edges[b])) for a, b in runs(kinds)
        )
    return Named(arcs)


def _with_undetermined(kinds: Array, idle: Array, linear: bool) -> Array:
    """A stretch on which a control does not matter is no arc, unless it is one whole bang."""
    kinds = kinds.astype(object)
    for first, last in runs(idle):
        bang = linear and set(kinds[first:last]) in ({"lower"}, {"upper"})
        if idle[first] and not bang:
            kinds[first:last] = "undetermined"
    return kinds


def _merge_slivers(kinds: Array, edges: Array, tol: float) -> None:
    """Merge a smeared switch, or a brief touch of a bound, into the arc before it."""
    for first, last in runs(kinds)[1:-1]:
        inner = [kind not in ("lower", "upper") for kind in kinds[[first - 1, first, last]]]
        touch = inner[0] and kinds[first - 1] == kinds[last]
        ramp = kinds[first] == "singular" and kinds[first - 1] != kinds[last]
        longest = np.clip(_RAMP * tol, _SLIVER, _BRIEF) if ramp else _SLIVER
        if edges[last] - edges[first] < longest * (edges[-1] - edges[0]) and (inner[1] or touch):
            kinds[first:last] = kinds[first - 1]


def _finish_boundaries(kinds: Array, edges: Array) -> None:
    """Merge into a boundary arc the very short arcs next to it, which are only transients."""
    slivers = [(a, b) for a, b in runs(kinds) if edges[b] - edges[a] < _SLIVER * np.ptp(edges)]
    for first, last in (*slivers, *reversed(slivers)):
        if "boundary" in kinds[max(first - 1, 0) : last + 1]:
            kinds[first:last] = "boundary"


def _mark_bounds(
    kinds: Array, u: Array, lower: float, upper: float, reach: float, tol: float
) -> None:
    """Label the samples on a bound, and the ripples too small to be arcs of their own."""
    size = reach if np.isinf(upper - lower) else upper - lower
    accuracy = np.sqrt(tol) * size
    if lower == upper:
        kinds[:] = "lower"
    for name, distance in (("upper", upper - u), ("lower", u - lower)):
        if lower < upper and np.isfinite(distance[0]):
            on = distance <= _ON_A_BOUND * size
            ripple = np.clip(_RIPPLE * distance.max(), _LEAST_RIPPLE * accuracy, accuracy)
            for first, last in runs(on):
                if on[first] or distance[first:last].max() <= ripple:
                    kinds[first:last] = name
