"""The comparisons on states in a model, each frozen to a truth value that only an event changes.

A comparison a < b has the *gap* g = a - b, and the state is on one *side* of g = 0: -1, 1, or 0 for
on it. With every truth value frozen the rates are smooth, so no step of an integrator meets a jump.
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, Batch, column, used
from ocp.numerics.cache import built_once
from ocp.numerics.graph import rebuilt
from ocp.numerics.ode import Flow, polynomial, time_in
from ocp.rewriting.bolza import Bolza

# The truth of each kind of comparison on the sides -1, 0 and 1.
_TRUTHS = {ca.OP_LT: (1, 0, 0), ca.OP_LE: (1, 1, 0), ca.OP_EQ: (0, 1, 0), ca.OP_NE: (1, 0, 1)}


class Conditions:
    """Get them with `conditions_of`. Their functions take (t, x, u, p, truths) at many points."""

    def __init__(self, bolza: Bolza) -> None:
        e = self.equations = bolza.equations
        varying, found = column([e.x, e.u]), list[tuple[ca.SX, int, ca.SX, ca.SX]]()

        def frozen(code: int, operands: list[ca.SX]) -> ca.SX | None:
            if code not in (*_TRUTHS, ca.OP_SIGN) or not used(column(operands), varying).any():
                return None
            if code == ca.OP_SIGN:
                (a,), zero = operands, ca.SX(0)
                return truth(ca.OP_LT, zero, a) - truth(ca.OP_LT, a, zero)
            return truth(code, *operands)

        def truth(code: int, left: ca.SX, right: ca.SX) -> ca.SX:
            found.append((ca.SX.sym("truth"), code, left, right))
            return found[-1][0]

        both = rebuilt(column([e.f, *(rule.condition for rule in e.rules)]), frozen)
        self.f, self._holding = both[: len(e.states)], both[len(e.states) :, 0]
        self.truths = column(one[0] for one in found)
        self.gaps = column(left - right for _, _, left, right in found)
        self._terms = column(ca.fabs(left) + ca.fabs(right) for _, _, left, right in found)
        self._table = np.array([_TRUTHS[one[1]] for one in found], dtype=float).reshape(-1, 3)
        self.equalities = np.array([one[1] == ca.OP_EQ for one in found], dtype=bool)
        self.count, self.nested = len(found), bool(used(self.gaps, self.truths).any())
        self.on_states = bool(used(self.gaps, column([e.x, e.delayed])).any())

    def truths_on(self, sides: Array) -> Array:
        """The truth value of each comparison."""
        return np.asarray(self._table[np.arange(self.count), sides + 1])

    def _batch(self, *outputs: ca.SX) -> Batch:
        e = self.equations
        return Batch("frozen", [e.t, e.x, e.u, e.p, self.truths], outputs)

    @cached_property
    def rates(self) -> Batch:
        """dx/dt."""
        return self._batch(self.f)

    @cached_property
    def values(self) -> Batch:
        """The gaps, and |a| + |b| for each, to which its rounding is relative."""
        return self._batch(self.gaps, self._terms)

    @cached_property
    def _gradients(self) -> Batch:
        e = self.equations
        return self._batch(ca.vec(ca.jacobian(self.gaps, column([e.x, e.u, e.t])).T))

    def gradients(self, *arguments: Array) -> Array:
        """(points, comparisons, states + controls + 1): of the gaps by x, u and t."""
        values = self._gradients(*arguments)[0]
        return np.nan_to_num(values.reshape(len(values), self.count, -1))

    @cached_property
    def rules(self) -> Batch:
        """Whether the condition of each rule holds, and its jump: all in one row."""
        return self._batch(self._holding, column(rule.jump for rule in self.equations.rules))

    @built_once
    def flow(
        self, sliding: tuple[int, ...], outputs: tuple[float, ...], terms: int, tol: float
    ) -> Flow:
        """Across one interval, along the gaps `sliding` (see `filippov`).

        Its parameters are a row of `spans`, the controls' coefficients, p, and `Mode.truths`.
        """
        e, s, span = self.equations, ca.SX.sym("s"), ca.SX.sym("span", 4)
        coefficients, u = polynomial(s, terms, len(e.controls))
        rate, _, truths = self._sliding(sliding, ca.jacobian(u, s) / span[1])
        rate = ca.substitute(rate, column([e.t, e.u]), column([time_in(span, s), u]))
        given = column([span, coefficients, e.p, truths])
        return Flow(s, e.x, given, span[1] * rate, np.array(outputs), tol)

    @built_once
    def sliding(self, gaps: tuple[int, ...]) -> Batch:
        """(t, x, u, p, `Mode.truths`, du/dt) -> Filippov's dx/dt, and the shares in it."""
        e, pace = self.equations, ca.SX.sym("pace", len(self.equations.controls))
        rate, shares, truths = self._sliding(gaps, pace)
        return Batch("sliding", [e.t, e.x, e.u, e.p, truths, pace], [rate, shares])

    def _sliding(self, gaps: tuple[int, ...], pace: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        e, others = self.equations, [ca.SX.sym("truths", self.count) for _ in gaps]
        if not gaps:
            return self.f, column([]), self.truths
        changes = ca.hcat([ca.substitute(self.f, self.truths, one) - self.f for one in others])
        g = self.gaps[list(gaps)]
        drift = ca.jtimes(g, column([e.x, e.u, e.t]), column([self.f, pace, ca.SX(1)]))
        shares = -ca.solve(ca.densify(ca.jacobian(g, e.x) @ changes), drift)
        return self.f + changes @ shares, shares, column([self.truths, *others])


@built_once
def conditions_of(bolza: Bolza) -> Conditions:
    """Those in the rates and in the rules of a standard form."""
    return Conditions(bolza)
