"""The compiled functions of a standard form that the passes evaluate.

Derivatives are by a = (x, u, w, t), where w are the free inputs that act along the path. The vector
p that every function takes is the inputs followed by the rounding of the corners (see `rounded`).
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, Batch, call, column, evaluate_each, used
from ocp.numerics.cache import built_once, remembered
from ocp.numerics.graph import has_operation, rebuilt
from ocp.rewriting.bolza import Bolza
from ocp.rewriting.corners import CORNERS
from ocp.rewriting.delays.ties import histories
from ocp.rewriting.resets import Group, reset_of

# The classical Runge-Kutta formula. Each stage is taken at one of a step's three points (start,
# middle, end), ADVANCE along the stage before. MIDDLE weighs the stages for the state halfway.
POINT_OF_STAGE = (0, 1, 1, 2)
ADVANCE = (0.0, 0.5, 0.5, 1.0)
WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
MIDDLE = (5 / 24, 1 / 6, 1 / 6, -1 / 24)
_TINY = 1e-200  # under a root, so that its derivatives are finite at 0


def rounded(expressions: ca.SX, unknowns: ca.SX, width: ca.SX, sizes: ca.SX) -> ca.SX:
    """The expressions with |d| as sqrt(d² + (width·s)²) in each max, min and abs.

    s is the size of the terms of d, so a state far below a threshold is not disturbed. Where d has
    no threshold, as in abs(u), the unknowns' `sizes` stand for their values.
    """

    def rounding(code: int, operands: list[ca.SX]) -> ca.SX | None:
        if code not in CORNERS:
            return None
        gap = operands[0] if code == ca.OP_FABS else operands[0] - operands[1]
        if not used(gap, unknowns).any():
            return None
        no_threshold = ca.substitute(gap, unknowns, ca.SX.zeros(unknowns.shape)).is_zero()
        terms = ca.jacobian(gap, unknowns).T * (sizes if no_threshold else unknowns)
        excess = ca.sqrt(gap**2 + width**2 * ca.sumsqr(terms) + _TINY)
        if code == ca.OP_FABS:
            return excess
        # As the exact corner and what rounding adds, since (a + b - |d|)/2 would cancel a small a.
        added = width**2 * ca.sumsqr(terms) / (2 * (excess + ca.if_else(gap > 0, gap, -gap)))
        first = gap > 0 if code == ca.OP_FMAX else gap <= 0
        return ca.if_else(first, *operands) + (added if code == ca.OP_FMAX else -added)

    return rebuilt(expressions, rounding) if has_operation(expressions, CORNERS) else expressions


class Functions:
    """Get them with `functions_of`. The *rates* are dx/dt, the running cost and the integrands."""

    def __init__(self, bolza: Bolza) -> None:
        e = self.equations = bolza.equations
        self.bolza = bolza
        self.states, self.totals = len(e.states), 1 + bolza.q.numel()
        self.delays, self.controls = len(e.delays), len(e.controls) - len(e.delays)
        along = column([e.f, bolza.running, bolza.integrands, bolza.path])
        at_end = column([bolza.terminal, bolza.ends])
        self.has_corners = has_operation(column([along, at_end]), CORNERS)

        timing = column([e.start, e.end, e.impulse_times, *e.jumps, histories(bolza)])
        acts = ca.jacobian_sparsity(column([along, timing]), e.w).get_col() if e.free else []
        self.acting = sorted(set(acts))  # among the free inputs
        self._a = column([e.x, e.u, e.w[self.acting, 0], e.t])

        width = ca.SX.sym("width")
        x, u, q, w = (ca.SX.sym("size", of.numel()) for of in (e.x, e.u, bolza.q, e.w))
        self._p = column([e.p, width, x, u, q, w])
        along = rounded(along, column([e.x, e.u, e.w]), width, column([x, u, w]))
        self._final = column([bolza.final, bolza.q, e.w])
        self._at_end = rounded(at_end, self._final, width, column([x, q, w]))
        self._rates, self._path = ca.vertsplit(
            ca.densify(along), [0, self.states + self.totals, along.numel()]
        )
        self.step = self._step()
        self.at_end = Batch(
            "at_end", [self._final[: -len(e.free) or None], self._p], [self._at_end]
        )

    def _batch(self, *outputs: ca.SX, weights: ca.SX | None = None) -> Batch:
        e = self.equations
        more = [] if weights is None else [weights]
        return Batch("sweep", [e.t, e.x, e.u, self._p, *more], outputs)

    def _step(self) -> ca.Function:
        """(x, (h, 3 times, 3 controls), p) -> the next x; and the results that `Pass` keeps."""
        e, n = self.equations, self.states
        x, h, t = ca.SX.sym("x", n), ca.SX.sym("h"), ca.SX.sym("t", 3)
        u = ca.SX.sym("u", e.u.numel(), 3)
        rates, path = (
            ca.Function("rates", [e.t, e.x, e.u, self._p], [of]) for of in (self._rates, self._path)
        )
        stages, gains = [], [ca.SX.zeros(n)]
        for j, advance in zip(POINT_OF_STAGE, ADVANCE, strict=True):
            stages.append(x + advance * gains[-1][:n])
            gains.append(h * rates(t[j], stages[-1], u[:, j], self._p))
        whole, half = (ca.horzcat(*gains[1:]) @ ca.DM(by) for by in (WEIGHTS, MIDDLE))
        end = x + whole[:n]
        results = [*stages, x + half[:n], end, whole[n:], path(t[0], x, u[:, 0], self._p)]
        given = column([h, t, ca.vec(u)])
        return ca.Function("step", [x, given, self._p], [end, ca.densify(column(results))])

    def steps(self, x: Array, given: Array, p: Array) -> Array:
        """The results of successive steps from `x`, a row for each."""
        found = call(self._chain(len(given)), x, given, np.tile(p, len(given)))[1]
        return found.reshape(len(given), -1)

    def each_step(self, x: Array, given: Array, p: Array) -> Array:
        """The results of one step from each row of `x`."""
        return evaluate_each(self._results, x, given, p)

    @cached_property
    def _results(self) -> ca.Function:
        return self.step.slice("results", [0, 1, 2], [1]).expand()

    @built_once
    def _chain(self, count: int) -> ca.Function:
        return self.step.mapaccum(count, {"base": 4})  # the quickest to build

    @cached_property
    def rate_jacobians(self) -> Batch:
        """(t, x, u, p) -> the rates, and their Jacobian by rows."""
        return self._batch(self._rates, ca.jacobian(self._rates, self._a).T)

    @cached_property
    def path_jacobians(self) -> Batch:
        """(t, x, u, p) -> the Jacobian of the path constraints, by rows."""
        return self._batch(ca.jacobian(self._path, self._a).T)

    @cached_property
    def hessians(self) -> Batch:
        """(t, x, u, p, the weights of the rates and of the path constraints) -> that of H."""
        terms = column([self._rates, self._path])
        weights = ca.SX.sym("weights", terms.numel())
        return self._batch(ca.hessian(ca.dot(weights, terms), self._a)[0], weights=weights)

    @cached_property
    def end_derivatives(self) -> Batch:
        """((x, q), p, weights) -> for the terminal cost and the end constraints, by (x, q, w).

        Their Jacobian by rows, and the Hessian of their weighted sum.
        """
        weights = ca.SX.sym("weights", self._at_end.numel())
        outputs = [
            ca.jacobian(self._at_end, self._final).T,
            ca.hessian(ca.dot(weights, self._at_end), self._final)[0],
        ]
        final = column([self.bolza.final, self.bolza.q])
        return Batch("end", [final, self._p, weights], outputs)

    @cached_property
    def initial_derivatives(self) -> Batch:
        """(inputs, costates) -> by w, the initial state's Jacobian and the weighted Hessian."""
        e, lam = self.equations, ca.SX.sym("lam", self.states)
        outputs = [ca.jacobian(e.initial, e.w).T, ca.hessian(ca.dot(lam, e.initial), e.w)[0]]
        return Batch("initial", [e.p, lam], outputs)

    @cached_property
    def histories(self) -> Batch:
        """(t, inputs) -> the delayed values before the start, and their Jacobian by (w, t)."""
        e, past = self.equations, histories(self.bolza)
        by = column([e.w[self.acting, 0], e.t])
        return Batch("histories", [e.t, e.p], [past, ca.jacobian(past, by).T])

    @remembered
    def reset_derivatives(self, group: Group) -> tuple[list[int], ca.Function]:
        """The free inputs w of these impulses; and (x, inputs, lam) -> derivatives by (x, w)."""
        e, lam = self.equations, ca.SX.sym("lam", self.states)
        after = reset_of(self.bolza, group)(e.x, e.p)
        own = sorted(set(ca.jacobian_sparsity(after, e.w).get_col())) if e.free else []
        by = column([e.x, e.w[own, 0]])
        outputs = [ca.jacobian(after, by).T, ca.hessian(ca.dot(lam, after), by)[0]]
        return own, ca.Function("reset", [e.x, e.p, lam], [*map(ca.densify, outputs)])


@built_once
def functions_of(bolza: Bolza) -> Functions:
    """The functions of a standard form."""
    return Functions(bolza)
