"""The order of a state constraint: how often it must be differentiated before a control appears.

    c⁽⁰⁾ = c(t, x),        c⁽ᵏ⁺¹⁾ = ∂c⁽ᵏ⁾/∂t + (∂c⁽ᵏ⁾/∂x)·f

The order is the least k with ∂c⁽ᵏ⁾/∂u ≠ 0 (Hartl, Sethi and Vickson 1995).
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, Batch, column
from ocp.numerics.cache import built_once
from ocp.rewriting.bolza import Bolza, StandardForm

HIGHEST = 4  # vaccination reaches intensive care through S, E and I
_CANCELS = 1e-9  # ∂c⁽ᵏ⁾/∂u counts as 0 below this fraction of ∂c⁽ᵏ⁾/∂x, both scaled by sizes


@built_once
def time_derivatives(bolza: Bolza, count: int) -> tuple[ca.SX, ...]:
    """The first `count` derivatives of the path constraints along the dynamics, controls fixed."""
    if count == 0:
        return ()
    e, lower = bolza.equations, time_derivatives(bolza, count - 1)
    last = lower[-1] if lower else _with_differences(bolza)
    return (*lower, ca.jtimes(last, column([e.t, e.x]), column([1, e.f])))


def _with_differences(bolza: Bolza) -> ca.SX:
    path = ca.SX(bolza.path)
    for first, second in bolza.state_corners.tolist():
        path[first] = bolza.path[first] - bolza.path[second]
    return path


def orders(
    form: StandardForm, path: tuple[Array, ...], state_sizes: Array, sizes: Array
) -> tuple[Array, Array]:
    """The order of each constraint in each control, and whether the control raises that derivative.

    Both are (constraints, controls). An order above `HIGHEST` is given as `HIGHEST` + 1. They are
    found numerically at the points (t, x, u, p) of `path`, because after the change to logarithms
    the formulas hide which terms cancel.
    """
    bolza = form.bolza
    found = np.where(bolza.path_controls, 0, HIGHEST + 1)
    rises = np.zeros(found.shape, dtype=bool)
    on_states = bolza.holds_states[:, None]
    found[bolza.state_corners] = HIGHEST + 1
    for order in range(1, HIGHEST + 1):
        if not (on_states & (found > HIGHEST) & form.numbers.movable).any():
            break
        by_states, by_controls = _sensitivities(bolza, order)(*path, state_sizes, sizes)
        by_u = by_controls.reshape(len(by_states), len(sizes), -1).mean(axis=0).T
        appears = (found > order) & (np.abs(by_u) > _CANCELS * by_states.mean(axis=0)[:, None])
        found, rises = np.where(on_states & appears, order, found), rises | appears & (by_u > 0)
    return found, rises


@built_once
def _sensitivities(bolza: Bolza, order: int) -> Batch:
    e, derivative = bolza.equations, time_derivatives(bolza, order)[-1]
    x, u = (ca.SX.sym("size", symbols.numel()) for symbols in (e.x, e.u))
    by_states, by_controls = (ca.jacobian(derivative, by) for by in (e.x, e.u))
    outputs = [ca.mtimes(ca.fabs(by_states), x), ca.mtimes(by_controls, ca.diag(u))]
    return Batch("slopes", [e.t, e.x, e.u, e.p, x, u], outputs)
