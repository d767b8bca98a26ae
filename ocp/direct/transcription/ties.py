"""The delay constraints, or *ties*: each delayed value z(t) equals its source y(t - lag).

The source is a state or a control, and z is an extra control. In each interval z is the L²
projection of the shifted source onto the polynomials. With ℓⱼ the Lagrange basis at the Radau
nodes, wⱼ the weights and h the width,

    zⱼ = ∫ ℓⱼ(t) y(t - lag) dt / (h wⱼ)

The rows are (intervals, nodes, delays). Where t - lag is before the start, y is the history.

Sampling y at the shifted nodes would let a control vary unseen between the samples. And as the
transpose of a projection is a projection, the multipliers obey the advanced adjoint equations.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.direct.nlp.layout import Element
from ocp.direct.nlp.program import OBJECTIVE, Program
from ocp.direct.transcription.damping import square
from ocp.direct.transcription.mesh import LOOSE, LOWER, UPPER, Integers, Mesh
from ocp.direct.transcription.radau import radau
from ocp.direct.transcription.unknowns import Unknowns, in_history
from ocp.numerics.batch import Array, Batch, column, merged
from ocp.numerics.cache import built_once
from ocp.numerics.curve import Curve, gauss, lagrange, owners, times_in
from ocp.optimality.sizes import Sizes
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.delays.ties import curvatures, curved_delays, histories, tie_multipliers, ties_of
from ocp.rewriting.trajectory import Trajectory

# The ties are linearised in the shifts Δt of the breaks, so they hold for small shifts only. Hence
# the proximal term (J/2)(Δt / (PROXIMAL_SHIFT · T))², for an objective of size J and a horizon T.
# Larger shifts are reached by solving again.
PROXIMAL_SHIFT = 0.01
_ROUNDING = 1e-9  # overlaps shorter than this fraction of an interval are dropped


class _Overlaps:
    """The stretches of time with t in one interval, `target`, and t - lag in one, `source`.

    `t` (stretches, points) are Gauss points. `weights` (stretches, nodes, points) map a function's
    values there to its projection's values at the nodes of the target interval.
    """

    def __init__(self, mesh: Mesh, lag: float) -> None:
        breaks, rule = mesh.breaks, radau(mesh.degree)
        self.past = in_history(mesh, lag)
        cuts = merged(breaks, np.minimum(breaks + lag, breaks[-1]))
        target = owners(breaks, cuts)
        keep = ~self.past[target] & (np.diff(cuts) > _ROUNDING * mesh.widths[target])
        self.target, self.source = target[keep], owners(breaks + lag, cuts)[keep]
        s, weights = gauss(mesh.degree)
        lengths = np.diff(cuts)[keep, None]
        self.t = cuts[:-1][keep, None] + lengths * s
        widths = mesh.widths[self.target, None]
        self.dt, self.s_target = lengths * weights, (self.t - breaks[self.target, None]) / widths
        masses = (self.dt / widths)[:, :, None] * _basis(rule.nodes, self.s_target) / rule.weights
        self.weights = masses.transpose(0, 2, 1)
        self.s = (self.t - lag - breaks[self.source, None]) / mesh.widths[self.source, None]

    def projection(self, support: Array) -> Array:
        """(stretches, nodes, support): from a source's values to the delayed ones."""
        return np.asarray(self.weights @ _basis(support, self.s))


def _basis(nodes: Array, s: Array) -> Array:
    return lagrange(nodes, s.ravel()).reshape(*s.shape, len(nodes))


def add_ties(
    program: Program,
    form: StandardForm,
    mesh: Mesh,
    unknowns: Unknowns,
    guess: Trajectory,
    sizes: Sizes,
) -> None:
    """Add the delay constraints, and the proximal term on the shifts of the breaks."""
    ties, rule, count = ties_of(form), radau(mesh.degree), len(form.equations.states)
    t = times_in(mesh.breaks, rule.nodes)
    guessed = np.zeros((*t.shape, len(ties.lags)))
    if guess.costates is not None:
        guessed = tie_multipliers(form, guess, t.ravel()).reshape(guessed.shape)
        guessed *= np.outer(mesh.widths, rule.weights)[:, :, None]
    earlier = np.searchsorted(mesh.breaks, t[:, :, None] - ties.lags).clip(1) - 1
    scale = np.hstack([unknowns.scale, np.tile(sizes.controls, (len(t), 1))])
    rows = program.rows(scale[earlier, ties.sources], multiplier=guessed)
    for k, i, _, values in unknowns.pieces:
        if (on := np.isin(i, form.numbers.delayed)).any():
            program.linear(rows[k[on], :, i[on] - ties.columns.start], values[on], -1.0)

    constants, past = np.zeros(rows.shape), np.zeros((len(t), len(ties.lags)), dtype=bool)
    for lag in merged(ties.lags).tolist():
        overlaps = _Overlaps(mesh, lag)
        shifts = _time_shifts(form, mesh, unknowns, overlaps.t, lag)
        for j in np.flatnonzero(ties.lags == lag):
            past[:, j], source, own = overlaps.past, ties.sources[j], rows[overlaps.target, :, j]
            if source < count:
                values = unknowns.x[overlaps.source, None, :, source]
                program.linear(own[:, :, None], values, overlaps.projection(rule.support))
            else:
                i, intervals = source - count, overlaps.source
                _add_control(program.linear, own, overlaps.projection, unknowns, intervals, i)
                on_bounds = _bound_values(form, mesh, intervals, i) * overlaps.weights.sum(axis=2)
                np.add.at(constants[:, :, j], overlaps.target, on_bounds)
            if j in curved_delays(form.bolza) and len(overlaps.t):
                _add_remainder(program, form, mesh, unknowns, overlaps, int(j), guess)
            if shifts:
                curve = guess.states if source < count else guess.controls
                rate = _derivative(curve.only([source if source < count else source - count]))
                rates = rate((overlaps.t - lag).ravel()).reshape(overlaps.t.shape)
                at_nominal = _add_time_shifts(program, shifts, overlaps, own, rates)
                np.subtract.at(constants[:, :, j], overlaps.target, at_nominal)
    constants += past[:, None] * ties.off
    _add_histories(program, form, mesh, unknowns, rows, past, constants)
    if len(moving := unknowns.knots[unknowns.knots >= 0]):
        _link_knots(program, form, mesh, unknowns.knots)
        inputs, outputs = program.block(square(form.bolza), len(moving))
        program.feed(inputs[:, 0], moving, 1 / (PROXIMAL_SHIFT * np.ptp(mesh.breaks)))
        program.gather(OBJECTIVE, outputs, sizes.objective / 2)


def _add_control(
    add: Callable[[Integers, Integers, Array], None],
    places: Integers,
    weights: Callable[[Array], Array],
    unknowns: Unknowns,
    intervals: Integers,
    control: int,
) -> None:
    """Add a control's unknowns in `intervals` to `places`, with the `weights` of their support."""
    for k, i, support, values in unknowns.pieces:
        position = np.full(len(unknowns.x), -1)
        position[k[i == control]] = np.flatnonzero(i == control)
        found = position[intervals]
        if (on := found >= 0).any():
            add(places[on, :, None], values[found[on], None], weights(support)[on])


def _bound_values(form: StandardForm, mesh: Mesh, intervals: Integers, control: int) -> Array:
    """(intervals, 1): the control where it is on a bound and has no unknowns; else 0."""
    shapes, numbers = mesh.shapes[intervals, control, None], form.numbers
    return np.select(
        [shapes == LOWER, shapes == UPPER], [numbers.lower[control], numbers.upper[control]]
    )


def _add_remainder(
    program: Program,
    form: StandardForm,
    mesh: Mesh,
    unknowns: Unknowns,
    overlaps: _Overlaps,
    delay: int,
    guess: Trajectory,
) -> None:
    """Add ½ ∫ H_zz (u(t - lag) - z(t))² dt: the cost of what the projection z drops from u.

    Otherwise a control whose cost depends only on its delayed value could oscillate at no cost.
    """
    ties, t = ties_of(form), overlaps.t
    control = ties.sources[delay] - len(form.equations.states)
    inputs, outputs = (a.reshape(t.shape) for a in program.block(square(form.bolza), t.size))
    source, target = (partial(_basis, s=s) for s in (overlaps.s, overlaps.s_target))
    _add_control(program.feed, inputs, source, unknowns, overlaps.source, control)
    program.offset(inputs, _bound_values(form, mesh, overlaps.source, control))
    delayed = ties.columns.start + delay
    _add_control(program.feed, inputs, lambda s: -target(s), unknowns, overlaps.target, delayed)
    second_derivatives = curvatures(form, guess, t.ravel())[
        :, curved_delays(form.bolza).index(delay)
    ]
    second_derivatives = np.where(
        np.isfinite(second_derivatives), np.maximum(second_derivatives, 0), 0
    ).reshape(t.shape)
    program.gather(OBJECTIVE, outputs, overlaps.dt * second_derivatives / 2)


def _add_histories(
    program: Program,
    form: StandardForm,
    mesh: Mesh,
    unknowns: Unknowns,
    rows: Integers,
    past: Array,
    constants: Array,
) -> None:
    """Add the `constants`, and the histories where `past` (intervals, delays) says so."""
    early = past.any(axis=1)
    t = times_in(mesh.breaks, radau(mesh.degree).nodes)[early]
    inputs, outputs = program.block(_element(form.bolza), len(mesh.widths) * mesh.degree)
    inputs, outputs = (a.reshape(*rows.shape[:2], -1) for a in (inputs, outputs))
    count = len(unknowns.w)
    program.feed(inputs[..., :count], unknowns.w)
    program.offset(inputs[early, :, count], t)
    program.offset(inputs[~early, :, count], mesh.breaks[-1])
    for knot, share in _hats(mesh, unknowns.knots, t):
        program.feed(inputs[early, :, count][share > 0], knot, share[share > 0])
    program.offset(inputs[..., count + 1 : -past.shape[1]], past[:, None])
    program.offset(inputs[..., -past.shape[1] :], constants)
    program.gather(rows, outputs)


@built_once
def _element(bolza: Bolza) -> Element:
    e = bolza.equations
    past, constants = (ca.SX.sym(name, len(e.delays)) for name in ("past", "constants"))
    values = ca.if_else(past, histories(bolza), 0) + constants
    return Element(column([e.w, e.t]), column([past, constants]), e.fixed, values)


def _hats(mesh: Mesh, knots: Integers, t: Array) -> list[tuple[int, Array]]:
    """For each moving break, its unknown, and its hat function at the times `t`."""
    anchors = mesh.breaks[mesh.kinds != LOOSE]
    return [(knot, np.interp(t, anchors, knots == knot)) for knot in knots[knots >= 0]]


class _TimeShift(NamedTuple):
    """How t - lag moves on the mesh: by `speeds` · (the value of `unknown` - `nominal`)."""

    unknown: int
    nominal: float
    speeds: Array  # (stretches, points)


def _time_shifts(
    form: StandardForm, mesh: Mesh, unknowns: Unknowns, t: Array, lag: float
) -> list[_TimeShift]:
    """The shifts due to the moving breaks, and to the free times that rescale the clock."""
    here, there = (_hats(mesh, unknowns.knots, times) for times in (t, t - lag))
    found = [_TimeShift(knot, 0.0, a - b) for (knot, a), (_, b) in zip(here, there, strict=True)]
    if form.bolza.ahead.is_zero() or not t.size:
        return found
    inputs = form.numbers.inputs
    now, then = (_speeds(form.bolza)(times.ravel(), inputs)[0] for times in (t, t - lag))
    speeds = (now - then).T.reshape(-1, *t.shape)
    return found + list(map(_TimeShift, unknowns.w, inputs[form.equations.free_index], speeds))


@built_once
def _speeds(bolza: Bolza) -> Batch:
    e = bolza.equations
    return Batch("speeds", [e.t, e.p], [ca.gradient(bolza.ahead, e.w)])


def _derivative(curve: Curve) -> Curve:
    powers = np.arange(1, max(curve.terms, 2))[:, None]
    higher = curve.coefficients[:, 1:] if curve.terms > 1 else 0 * curve.coefficients
    return Curve(curve.breaks, higher * powers / np.diff(curve.breaks)[:, None, None])


def _add_time_shifts(
    program: Program, shifts: list[_TimeShift], overlaps: _Overlaps, rows: Integers, rates: Array
) -> Array:
    """Add the first-order terms, (dy/dt) · shift, to the rows. `rates` is dy/dt.

    Returns their value at the nominal unknowns, which the caller subtracts.
    """
    at_nominal = np.zeros(rows.shape)
    for unknown, nominal, speeds in shifts:
        near = speeds.any(axis=1)
        weights = (overlaps.weights[near] @ (rates * speeds)[near, :, None])[..., 0]
        program.linear(rows[near], unknown, weights)
        at_nominal[near] += weights * nominal
    return at_nominal


def junctions(form: StandardForm, mesh: Mesh) -> list[tuple[int, float]]:
    """Each break at which a control that has a delay changes its arc, with the lag."""
    ties, found = ties_of(form), set()
    for source, lag in zip(
        ties.sources[ties.of_controls], ties.lags[ties.of_controls], strict=True
    ):
        changes = np.diff(mesh.shapes[:, source - len(form.equations.states)]) != 0
        found |= {(int(k) + 1, float(lag)) for k in np.flatnonzero(changes)}
    return sorted((k, lag) for k, lag in found if mesh.breaks[k] + lag < mesh.breaks[-1])


def _link_knots(program: Program, form: StandardForm, mesh: Mesh, knots: Integers) -> None:
    """Constrain each junction of a delayed control to move with the break one lag later."""
    anchors, horizon = np.flatnonzero(mesh.kinds != LOOSE), np.ptp(mesh.breaks)
    leader = knots.copy()  # by anchor: one unknown of those that move with it, or -1
    for k, lag in junctions(form, mesh):
        ends = [np.abs(mesh.breaks[anchors] - mesh.breaks[k] - a).argmin() for a in (0, lag)]
        first, second = sorted(leader[ends])
        leader[leader == second] = first
    for knot, lead in zip(knots, leader, strict=True):
        if knot != lead:
            row = program.rows(horizon / 100)
            program.linear(row, knot, 1.0)
            if lead >= 0:
                program.linear(row, lead, -1.0)
