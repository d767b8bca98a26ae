"""How large each quantity is along a trajectory. Scaling and every relative error use these.

Each size comes from the quantity itself or from those it is tied to, so none depends on units.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocp.model.goals import Inequality
from ocp.model.numbers import CENTRE, Numbers, within
from ocp.numerics.batch import Array, Batch, cleaned, column
from ocp.numerics.cache import built_once
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.corners import slack_sides
from ocp.rewriting.delays.ties import ties_of
from ocp.rewriting.resets import jumping_states
from ocp.rewriting.trajectory import Points, Trajectory, peaks_of

_SAMPLES = np.array([0.0, 0.5, 1.0])
_IDLE = 1e-2  # of what would cost the whole objective: the least size of a control with no range
NEGLIGIBLE = 1e-9  # a state this far below the largest is taken to be rounding
_NOTHING = 1e-12  # a control or an input below this has no size of its own, and gets 1
_ROUNDING = 1e-14  # of the largest of its kind
_VAST = 1e3  # a range round 0 that is this many times as wide as its control says nothing of it
_LEAST_COSTATE = 1e-3  # of what could matter
_LEAST_SHARE = 1e-2  # of how far it can move: the least size of an input, an integral or a limit
_NO_LIMIT = 1e-6  # of how far its constraint can move: a smaller limit counts as 0
# An optimum of 0 has no relative error. Below the first share of what its terms could reach, it is
# measured against the second.
_ZERO_OBJECTIVE, _OF_THE_TERMS = 1e-9, 0.1
_LEAST_SENSITIVITY = 1e-7  # of the objective
# Of what the objective could be. A guess may cost next to nothing only because it is infeasible.
_LEAST_OF_A_GUESS = 1e-3
# Of what could flow into an empty state: below the first share nothing feeds it, and the second
# is then its size.
_UNFED, _IF_UNFED = 1e-6, 1e-3


@dataclass(frozen=True, eq=False)
class Sizes:
    """Every entry is positive."""

    states: Array
    controls: Array
    inputs: Array
    integrals: Array
    path: Array
    ends: Array
    objective: float  # what a relative error of the objective is relative to
    sensitivity: float  # about how far the controls can move the objective


def positive(sizes: Array, floor: float = NEGLIGIBLE) -> Array:
    """Sizes in which one that is next to nothing is replaced by the least of the others."""
    sizes = np.where(np.isfinite(sizes), sizes, 0.0)
    real = sizes > floor * sizes.max(initial=0.0)
    return np.where(real, sizes, sizes[real].min() if real.any() else 1.0)


def control_sizes(numbers: Numbers, peaks: Array) -> Array:
    """The width of each range, or the control's own size where the range is open or far wider."""
    width = numbers.upper - numbers.lower
    own = np.where(peaks > _NOTHING, peaks, 1.0)
    bounded = np.isfinite(width) & (width > 0)
    vast = (numbers.lower < 0) & (numbers.upper > 0) & (width > _VAST * own)
    return np.where(bounded & ~vast, width, own)


def costate_sizes(trajectory: Trajectory, sizes: Sizes) -> Array:
    """Each costate's largest value, but no less than a small share of what could matter."""
    peaks = peaks_of(trajectory.duals[0])
    worth = np.clip((peaks * sizes.states).max(), sizes.sensitivity, sizes.objective)
    return np.asarray(np.maximum(peaks, _LEAST_COSTATE * worth / sizes.states))


def local_sizes(trajectory: Trajectory, sizes: Sizes) -> Array:
    """(intervals, states): the sizes, less where a state is small and yet worth much.

    Ten first cases in a billion people decide when the epidemic comes.
    """
    if trajectory.costates is None:
        return np.tile(sizes.states, (len(trajectory.breaks) - 1, 1))
    x, lam = (
        np.abs(c.local(_SAMPLES)).max(axis=1) for c in (trajectory.states, trajectory.costates)
    )
    return np.asarray(np.fmin(sizes.states, np.fmax(x, sizes.objective / np.fmax(lam, 1e-300))))


def sizes_of(form: StandardForm, trajectory: Trajectory) -> Sizes:
    """Measure a trajectory, which may be a guess."""
    bolza, numbers = form.bolza, form.numbers
    s, weights = trajectory.quadrature(4)
    points = None if trajectory.costates is None else trajectory.points(s, numbers)
    t, x, u, p = trajectory.path(s, numbers) if points is None else points[:4]
    horizon = weights.sum()
    states = _state_sizes(
        form, peaks_of(trajectory.states) * ~bolza.unit_sized, (t, x, u, p), horizon
    )
    states[bolza.unit_sized] = 1.0
    # A guess says little about the size of a control whose range is open.
    controls = control_sizes(numbers, np.abs(u).max(axis=0, initial=trajectory.costates is None))
    if bolza.slacks.any():
        sides = cleaned(np.abs(slack_sides(bolza, (t, x, u, p))))
        controls[bolza.slacks] = positive(sides.max(axis=(0, 2)), 0.0)
    if numbers.delayed:
        controls[ties_of(form).columns] = np.append(states, controls)[ties_of(form).sources]
    width = numbers.input_upper - numbers.input_lower
    inputs = np.maximum(np.abs(p), _LEAST_SHARE * np.where(np.isfinite(width), width, 0))
    if form.equations.sizes:  # like a control, the size of an impulse is measured by its range
        sized = np.isin(form.equations.inputs, list(form.equations.sizes))
        inputs = np.where(sized & np.isfinite(width), np.maximum(width, inputs), inputs)
    inputs = np.where(inputs > _NOTHING, inputs, 1.0)

    running, integrands = (cleaned(a) for a in bolza.along(t, x, u, p)[1:3])
    q = weights @ integrands
    terminal, _, by_state, by_integral, by_input = (
        cleaned(a[0])
        for a in bolza.at_end([trajectory.final], q, p, np.zeros(len(bolza.end_constraints)))
    )
    objective = abs(float(terminal[0] + weights @ running[:, 0]))
    free = np.zeros(len(p))
    free[form.equations.free_index] = inputs[form.equations.free_index]
    integrals = path = ends = np.empty(0)
    if bolza.path_constraints or bolza.end_constraints or len(q):
        in_time, at_end = _spans(bolza)
        spans, path = (cleaned(a) for a in in_time(t, x, u, p, states, controls, free))
        integrals = np.maximum(weights @ np.abs(integrands), _LEAST_SHARE * weights @ spans)
        integrals = np.where(integrals > 0, integrals, horizon)
        path = path.max(axis=0)
        ends = cleaned(at_end([trajectory.final], q, p, states, integrals, free)[0][0])
        path, ends = np.where(path > 0, path, 1.0), np.where(ends > 0, ends, 1.0)

    hamiltonian = hamiltonian_of(bolza)
    if points is None:
        blank = np.zeros(hamiltonian.m.numel())
        blank[: len(q)] = by_integral
        points = Points(t, x, u, p, by_state, blank)
    slope, curvature = (np.where(np.isfinite(a), np.abs(a), 0) for a in hamiltonian.slopes(points))
    reach = controls * numbers.movable
    bending = float(weights @ (curvature @ reach**2)) / 2
    if not bending and (holding := bolza.path_controls.any(axis=1)).any():
        # Where a constraint holds a linear control, as a bound might, its multiplier cancels dH/du.
        m = points.m.copy()
        m[..., len(q) + np.flatnonzero(holding)] = 0.0
        slope = np.nan_to_num(np.abs(hamiltonian.slopes(points._replace(m=m))[0]), posinf=0.0)
    pushing = float(weights @ (slope @ reach) + np.abs(by_input) @ free)
    moved = cleaned(bolza.along(t, x + states / 2, u, p)[1])
    terms = float(
        weights @ np.maximum(np.abs(running), np.abs(moved))[:, 0] + np.abs(by_state) @ states
    )
    whole = max(bending + pushing, terms) or 1.0
    if objective <= max(_ZERO_OBJECTIVE * terms, _ROUNDING * whole):
        objective = _OF_THE_TERMS * (terms if terms > _ROUNDING * whole else whole)
    # Where a small part of its range already costs the whole objective, that part is the size.
    costly = np.sqrt(2 * objective) / np.sqrt(np.maximum(weights @ curvature, 1e-300))
    idle = np.isinf(numbers.upper - numbers.lower) & (weights @ curvature > 0)
    controls = np.where(idle, np.maximum(controls, _IDLE * costly), controls)
    controls = np.minimum(controls, np.maximum(costly, np.abs(u).max(axis=0)))
    sensitivity = min(
        max(bending or pushing or objective, _LEAST_SENSITIVITY * objective), objective
    )
    if trajectory.costates is None and objective < _LEAST_OF_A_GUESS * whole:
        sensitivity = _LEAST_OF_A_GUESS * whole
    return Sizes(states, controls, inputs, integrals, path, ends, objective, sensitivity)


def _state_sizes(
    form: StandardForm, peaks: Array, path: tuple[Array, ...], horizon: float
) -> Array:
    """The peaks. That of a state which nothing feeds is rounding, and another stands in for it."""
    (t, x, u, p), numbers, empty = path, form.numbers, form.numbers.initial == 0
    if form.equations.impulses:
        empty = empty & ~jumping_states(form.bolza)

    def fastest(x: Array, u: Array) -> Array:
        return np.asarray(np.abs(form.equations.rates(t, x, u, p)[0]).max(axis=0))

    reach = np.zeros(len(peaks))
    if empty.any():
        delayed = np.isin(np.arange(u.shape[1]), numbers.delayed)
        possible = fastest(x, np.where(delayed, u, within(numbers.lower, numbers.upper, CENTRE)))
        if (empty & (peaks < _UNFED * horizon * possible)).any():
            while (fed := empty & (fastest(x * ~empty, u) > _UNFED * possible)).any():
                empty = empty & ~fed
            peaks, reach = peaks * ~empty, cleaned(_IF_UNFED * horizon * possible * empty)
    return np.maximum(np.where(peaks > _ROUNDING * peaks.max(), peaks, positive(peaks)), reach)


@built_once
def _spans(bolza: Bolza) -> tuple[Batch, Batch]:
    """How far integrands and constraints move when their variables move by their sizes."""
    e = bolza.equations

    def span(values: ca.SX, by: list[ca.SX], sizes: list[ca.SX]) -> ca.SX:
        return ca.mtimes(ca.fabs(ca.jacobian(values, column(by))), column(sizes))

    def constraint_sizes(
        constraints: tuple[Inequality, ...], by: list[ca.SX], sizes: list[ca.SX]
    ) -> ca.SX:
        limits = ca.fabs(column(c.limit for c in constraints))
        spans = span(column(c.excess for c in constraints), by, sizes)
        # A limit is the natural yardstick, unless it is 0 or next to it.
        return ca.if_else(limits > _NO_LIMIT * spans, ca.fmax(limits, _LEAST_SHARE * spans), spans)

    x, u, p, q = (ca.SX.sym("size", symbols.numel()) for symbols in (e.x, e.u, e.p, bolza.q))
    varying, total = [e.x, e.u, e.p], [bolza.final, bolza.q, e.p]
    in_time = [
        span(bolza.integrands, varying, [x, u, p]),
        constraint_sizes(bolza.path_constraints, varying, [x, u, p]),
    ]
    return (
        Batch("spans", [e.t, *varying, x, u, p], in_time),
        Batch(
            "spans", [*total, x, q, p], [constraint_sizes(bolza.end_constraints, total, [x, q, p])]
        ),
    )
