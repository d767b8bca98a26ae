"""One step of a Runge-Kutta method, as an expression graph: an explicit and an implicit one.

Each gives the solution across the step as a polynomial, y(t + s·h) = y + c₁s + … + c₄s⁴, and an
estimate of its error that is of order h⁵ (Hairer, Nørsett and Wanner 1993; Hairer and Wanner 1996).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import RK45

from ocp.numerics.batch import Array

DEGREE = 4
_NEWTON_STEPS = 6  # the last correction counts as error, so too few only shorten the step
_INLINED = 2000  # instructions of the rates, up to which a step is quicker as one flat graph


class Method(NamedTuple):
    """`step` maps (times, y, lagged, p, h, sizes) to the coefficients c, and the error.

    The rates are evaluated at t + `nodes`·h. `times` has these, and `lagged` a column of delayed
    values for each. `sizes` is the scale of each component, and c is (components, `DEGREE`).
    """

    nodes: Array
    step: ca.Function


def dormand_prince(rates: ca.Function, layers: int) -> Method:
    """The explicit pair of orders 5 and 4. `rates` maps (t, y, lagged, p) to dy/dt."""
    kind = ca.SX if rates.n_instructions() <= _INLINED else ca.MX
    arguments = times, y, lagged, p, h, _ = _symbols(kind.sym, rates, len(RK45.C))
    stages = kind(y.numel(), 0)
    for i, weights in enumerate([*RK45.A, RK45.B]):
        node = min(i, len(RK45.C) - 1)  # the last two stages are both at the end
        state = y + stages @ ca.sparsify(ca.DM(weights[:i])) if i else y
        stages = ca.horzcat(stages, h * rates(times[node], state, lagged[:, node], p))
    results = [stages @ ca.sparsify(ca.DM(table)) for table in (RK45.P, RK45.E)]
    return Method(RK45.C, ca.Function("dormand_prince", arguments, results))


def radau(rates: ca.Function, layers: int) -> Method:
    """Collocation at four Radau points, for stiff equations.

    y consists of `layers` equal parts: the states, and their sensitivities. All have the Jacobian
    of the states, so Newton's method needs to invert only that.
    """
    points = (np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real) + 1) / 2
    orders = np.arange(1, DEGREE + 1)
    to_coefficients = np.linalg.inv(points[:, None] ** orders)  # from the increments at the points
    butcher = (points[:, None] ** orders / orders) @ np.linalg.inv(points[:, None] ** (orders - 1))
    arguments = times, y, lagged, p, h, sizes = _symbols(ca.MX.sym, rates, DEGREE + 1)
    count = y.numel() // layers
    # In units of each state's size, so that rounding in a large one cannot swamp a small one.
    unit = sizes[:count]
    jacobian = _scaled_jacobian(rates, count)(times[0], y, lagged[:, 0], p, unit)

    def solver(weights: Array) -> Callable[[ca.MX], ca.MX]:
        """Solves (1 - h·weights ⊗ Jacobian) x = r, where x and r have a column for each stage."""
        identity = ca.DM.eye(len(weights) * count)
        matrix = identity - h * ca.kron(ca.DM(weights), jacobian)
        inverse = ca.solve(matrix, ca.densify(identity), "qr", {"eps": 0.0})
        units = ca.repmat(unit, len(weights), layers)

        def solve(r: ca.MX) -> ca.MX:
            stacked = ca.vcat([ca.reshape(stage, count, layers) for stage in ca.horzsplit(r)])
            x = units * (inverse @ (stacked / units))
            return ca.hcat([ca.vec(stage) for stage in ca.vertsplit(x, count)])

        return solve

    newton, increments = solver(butcher), ca.MX.zeros(y.numel(), DEGREE)
    for _ in range(_NEWTON_STEPS):
        stages = [rates(times[i], y + increments[:, i - 1], lagged[:, i], p) for i in range(1, 5)]
        correction = newton(h * ca.hcat(stages) @ butcher.T - increments)
        increments += correction
    coefficients = increments @ to_coefficients.T
    # The defect at the start of the step, with the stiff components damped as in RADAU5.
    damping = np.linalg.det(butcher) ** (1 / DEGREE)
    defect = damping * (h * rates(times[0], y, lagged[:, 0], p) - coefficients[:, 0])
    error = ca.fabs(solver(np.array([[damping]]))(defect)) + ca.fabs(correction[:, -1])
    return Method(np.append(0, points), ca.Function("radau", arguments, [coefficients, error]))


def _symbols(symbol: Callable[..., ca.SX], rates: ca.Function, nodes: int) -> list[ca.SX]:
    _, y, lagged, p = map(rates.numel_in, range(4))
    shapes = {"times": (nodes,), "y": (y,), "lagged": (lagged, nodes), "p": (p,), "h": ()}
    return [symbol(name, *shape) for name, shape in (shapes | {"sizes": (y,)}).items()]


def _scaled_jacobian(rates: ca.Function, count: int) -> ca.Function:
    """Of the first `count` rates by as many components, in given units. It is always finite."""
    arguments, unit = rates.sx_in(), ca.SX.sym("unit", count)
    jacobian = ca.jacobian(rates(*arguments)[:count], arguments[1][:count])
    scaled = ca.diag(1 / unit) @ jacobian @ ca.diag(unit)
    finite = ca.if_else(ca.fabs(scaled) < 1e150, scaled, 0)  # the square must not overflow
    return ca.Function("jacobian", [*arguments, unit], [finite])
