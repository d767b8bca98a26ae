"""The adjoint equations, integrated backwards with CVODES along a given solution.

    d(lam)/dt = -∂H/∂x,        lam(T) = ∂(terminal + nu·ends)/∂x

The states, the controls and the multipliers are taken from the solution, so the result is an
independent check of its costates. Samples are (intervals, points, states), in order of time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, column
from ocp.numerics.cache import built_once
from ocp.numerics.curve import Curve, chebyshev, gauss, times_in
from ocp.numerics.ode import Flow, polynomial, spans, time_in
from ocp.optimality.conditions import at_end, costate_jumps
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.sizes import positive, sizes_of
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.delays.ties import advanced_terms, ties_of
from ocp.rewriting.resets import Resets
from ocp.rewriting.trajectory import Trajectory

SAMPLES = chebyshev(5)
_FINER = 1e-4  # the integrator's tolerance, as a fraction of the accuracy that is required
# In an interval longer than a lag, the advanced terms depend on the interval's own costates. These
# are the limit and the tolerance of that fixed-point iteration.
_REPEATS, _CONVERGED = 60, 1e-6


def fresh_costates(
    form: StandardForm, trajectory: Trajectory, ends: Array, sizes: Array, tol: float
) -> Array:
    """The costates at `SAMPLES` in every interval, integrated back from its row of `ends`."""
    terms, parameters = _along(form, trajectory)
    flow = _adjoint_flow(form.bolza, terms, tuple(SAMPLES), _FINER * float(np.sqrt(tol)))
    return flow.each(ends, sizes, parameters)[:, ::-1]


def costates_from_end(form: StandardForm, trajectory: Trajectory, first: int) -> Curve:
    """The costates on the intervals from `first` on, in one run back from the final time."""
    costates, multipliers = trajectory.duals
    nodes, final = chebyshev(costates.coefficients.shape[1]), at_end(form, trajectory)[2]
    jumps = costate_jumps(form, trajectory, multipliers.atoms)
    resets = Resets(form.bolza, trajectory.inputs, trajectory.breaks)

    def across(done: int, lam: Array) -> Array:
        k = len(jumps) - done  # the break
        if done:
            arriving = trajectory.states.coefficients[k - 1].sum(axis=0)
            lam = resets.slopes(k, arriving, lam + jumps[k, 0])[0]
        return np.asarray(lam + jumps[k - 1, 1])

    peaks = np.abs(trajectory.states.local(SAMPLES)).max(axis=(0, 1))
    sizes = _FINER * sizes_of(form, trajectory).objective / positive(peaks)
    terms, parameters = _along(form, trajectory)
    flow = _adjoint_flow(form.bolza, terms, tuple(nodes), _FINER**2)
    if form.equations.delays:
        return _with_advanced_terms(form, trajectory, first, flow, sizes, across)
    found = flow.chained(final, sizes, parameters[first:][::-1], reset=across)
    return Curve.through(trajectory.breaks[first:], nodes, found[::-1, ::-1])


def _with_advanced_terms(
    form: StandardForm,
    trajectory: Trajectory,
    first: int,
    flow: Flow,
    sizes: Array,
    across: Callable[[int, Array], Array],
) -> Curve:
    """The method of steps, backwards: the advanced terms come from the costates just found."""
    assert trajectory.advanced is not None
    breaks, found = trajectory.breaks, trajectory.duals[0].coefficients.copy()
    fresh, rows = replace(trajectory, costates=Curve(breaks, found)), _along(form, trajectory)[1]
    nodes, s = chebyshev(found.shape[1]), gauss(trajectory.advanced.terms)[0]
    lam = at_end(form, trajectory)[2]
    for done, k in enumerate(reversed(range(first, len(found)))):
        span, lam = breaks[k : k + 2], across(done, lam)
        found[k], found[k, 0], values = 0.0, lam, np.tile(lam, (1, len(nodes), 1))
        for _ in range(_REPEATS if np.ptp(span) > ties_of(form).lags.min() else 1):
            terms = advanced_terms(form, fresh, times_in(span, s)[0])
            rows[k, -terms.size :] = Curve.through(span, s, terms[None]).coefficients.ravel()
            before, values = values, flow.each(lam[None], sizes, rows[k : k + 1])[:, ::-1]
            found[k] = Curve.through(span, nodes, values).coefficients[0]
            if (np.abs(values - before) <= _CONVERGED * (sizes + np.abs(values).max(axis=1))).all():
                break
        lam = values[0, 0]
    return Curve(breaks[first:], found[first:])


def _along(form: StandardForm, trajectory: Trajectory) -> tuple[tuple[int, ...], Array]:
    """The curves' numbers of coefficients, and the parameters of the flow in each interval."""
    numbers, (_, multipliers), count = form.numbers, trajectory.duals, len(trajectory.breaks) - 1
    curves: tuple[Curve, ...] = (trajectory.states, trajectory.controls, multipliers.density)
    curves += (trajectory.advanced,) if trajectory.advanced else ()
    shared = [numbers.lower, numbers.upper, multipliers.integrals, trajectory.inputs]
    parameters = [
        spans(trajectory.breaks),
        np.tile(np.concatenate(shared), (count, 1)),
        *(curve.coefficients.reshape(count, -1) for curve in curves),
    ]
    return tuple(curve.coefficients.shape[1] for curve in curves), np.hstack(parameters)


@built_once
def _adjoint_flow(
    bolza: Bolza, terms: tuple[int, ...], outputs: tuple[float, ...], tol: float
) -> Flow:
    """`terms` counts the coefficients of the states, controls, density and any advanced terms."""
    e, hamiltonian, back = bolza.equations, hamiltonian_of(bolza), ca.SX.sym("back")
    costates, span = ca.SX.sym("costates", len(e.states)), ca.SX.sym("span", 4)
    q_multipliers = ca.SX.sym("prices", bolza.q.numel())
    lower, upper = (ca.SX.sym(name, len(e.controls)) for name in ("lower", "upper"))
    counts = [len(e.states), len(e.controls), len(bolza.path_constraints)]
    counts += [hamiltonian.m.numel() - q_multipliers.numel() - counts[-1]] * bool(e.delays)
    curves = [polynomial(1 - back, *shape) for shape in zip(terms, counts, strict=True)]
    symbols, (x, u, *multipliers) = zip(*curves, strict=True)
    h_x = ca.Function("h_x", hamiltonian.arguments, [ca.densify(hamiltonian.h_x)])(
        time_in(span, 1 - back),
        x,
        ca.fmin(ca.fmax(u, lower), upper),
        e.p,
        costates,
        column([q_multipliers, *multipliers]),
    )
    given = column([span, lower, upper, q_multipliers, e.p, *symbols])
    return Flow(back, costates, given, span[1] * h_x, np.array(outputs), tol)
