"""Simulate a model under controls that are piecewise polynomials.

Each interval is integrated in its own time s in [0, 1], as dx/ds = width · f(t, x, u(s), p), so the
integrator restarts wherever a control may jump. States come back as (intervals, points, states).
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, call, column
from ocp.numerics.cache import built_once
from ocp.numerics.curve import Curve, owners
from ocp.numerics.ode import Flow, IntegrationFailed, Rows, polynomial, spans, time_in
from ocp.numerics.steps import POINTS
from ocp.optimality.delayed import by_steps, sampled
from ocp.optimality.sizes import positive
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.resets import Resets
from ocp.rewriting.roots import with_safe_roots
from ocp.rewriting.siphons import siphons

_ROOM_TO_FALL = 1e-4  # a state is accurate in relative terms down to this fraction of its start
_TERMS = 6  # controls are padded to this many coefficients, so that they share one integrator
_ROUNDING = 1e-10  # the least scale of a state, relative to the largest; siphons are scaled apart


def integrate(form: StandardForm, controls: Curve, inputs: Array, s: Array, tol: float) -> Array:
    """One run over the horizon: the states at `s`, (intervals, points, states)."""
    return integrate_with_sizes(form, controls, inputs, s, tol)[0]


def integrate_with_sizes(
    form: StandardForm, controls: Curve, inputs: Array, s: Array, tol: float
) -> tuple[Array, Array]:
    """As `integrate`, and also the scale of each state's error, (intervals, states)."""
    initial = call(form.equations.constants, inputs)[0]
    sizes, followed = _sizes(form, initial), [] if form.bolza.logarithms else siphons(form)
    if form.equations.delays:
        return _with_delays(form, controls, inputs, s, tol, sizes, followed)
    if controls.terms < _TERMS:
        more = [(0, 0), (0, _TERMS - controls.terms), (0, 0)]
        controls = Curve(controls.breaks, np.pad(controls.coefficients, more))
    flow = _flow(with_safe_roots(form).bolza, len(initial), controls.terms, tuple(s), tol)
    reset = Resets(form.bolza, inputs, controls.breaks).after if form.equations.impulses else None
    parameters = _parameters(form, controls, inputs)
    return flow.chained_with_sizes(initial, sizes, parameters, followed, reset)


def _with_delays(
    form: StandardForm,
    controls: Curve,
    inputs: Array,
    s: Array,
    tol: float,
    sizes: Array,
    followed: Sequence[Sequence[int]],
) -> tuple[Array, Array]:
    bolza, initial = with_safe_roots(form).bolza, call(form.equations.constants, inputs)[0]
    used = np.tile(sizes, (len(controls.breaks) - 1, 1))

    def across(start: Array, piece: Curve) -> tuple[Array, Array]:
        flow = _flow(bolza, len(start), piece.terms, tuple(POINTS), tol)
        x, size = flow.chained_with_sizes(start, sizes, _parameters(form, piece, inputs), followed)
        used[owners(controls.breaks, piece.breaks)] = size
        return x[0], size[0]

    states = by_steps(form, controls, inputs, initial, across, tol)
    return sampled(states, controls.breaks, s), used


def integrate_each(
    form: StandardForm,
    controls: Curve,
    inputs: Array,
    starts: Array,
    sizes: Array,
    s: Array,
    tol: float,
) -> Array:
    """The states, the running cost and the integrands, each interval from its row of `starts`."""
    flow = _flow(form.bolza, starts.shape[1], controls.terms, tuple(s), tol)
    return flow.each(starts, sizes, _parameters(form, controls, inputs))


def objective_under(
    form: StandardForm, controls: Curve, bounds: Array, size: float, tol: float
) -> float:
    """The minimised objective, which is of about this `size`, from one run that keeps no curves.

    The controls are clipped to `bounds`, and constraints are not looked at. The result is NaN where
    that takes more than the controls' own mesh, as with events or free values, or if the run fails.
    """
    e, numbers = form.equations, form.numbers
    eventful = e.free or e.delays or e.impulses or e.jumps or e.forcing or form.bolza.q.numel()
    if eventful or (numbers.start, numbers.end) != tuple(controls.breaks[[0, -1]]):
        return np.nan
    inputs = form.numbers.inputs
    initial = call(form.equations.constants, inputs)[0]
    flow = _flow(with_safe_roots(form).bolza, len(initial) + 1, controls.terms, (1.0,), tol)
    start, sizes = np.append(initial, 0.0), np.append(_sizes(form, initial), size)
    try:
        end = flow.chained(start, sizes, _rows(controls, *bounds, inputs), siphons(form))[-1, -1]
    except IntegrationFailed:
        return np.nan
    multipliers = np.zeros(len(form.bolza.end_constraints))
    return float(form.bolza.at_end([end[:-1]], [], inputs, multipliers)[0][0, 0] + end[-1])


def _sizes(form: StandardForm, initial: Array) -> Array:
    sizes = positive(np.abs(initial), 0.0)
    sizes = _ROOM_TO_FALL * np.maximum(sizes, _ROUNDING * sizes.max())
    return np.where(form.bolza.unit_sized, 1.0, sizes)


@built_once
def _flow(bolza: Bolza, width: int, terms: int, outputs: tuple[float, ...], tol: float) -> Flow:
    e = bolza.equations
    y, s = ca.SX.sym("y", width), ca.SX.sym("s")
    span, bounds = ca.SX.sym("span", 4), ca.SX.sym("bounds", len(e.controls), 2)
    coefficients, u = polynomial(s, terms, len(e.controls))
    rates = column([e.f, bolza.running, bolza.integrands])[:width]
    rates = ca.Function("rates", [e.t, e.x, e.u, e.p], [rates])(
        time_in(span, s), y[: len(e.states)], ca.fmin(ca.fmax(u, bounds[:, 0]), bounds[:, 1]), e.p
    )
    given = column([span, coefficients, ca.vec(bounds), e.p])
    return Flow(s, y, given, span[1] * rates, np.array(outputs), tol)


def _parameters(form: StandardForm, controls: Curve, inputs: Array) -> Rows:
    return _rows(controls, form.numbers.lower, form.numbers.upper, inputs)


def _rows(controls: Curve, *shared: Array) -> Rows:
    coefficients = controls.coefficients.reshape(len(controls.breaks) - 1, -1)
    return Rows(np.hstack([spans(controls.breaks), coefficients]), np.concatenate(shared))
