"""Derivatives on the edge of the non-negative region, taken from inside it.

At I = 0 CasADi gives max(I, 0) the derivative 1/2, and if(I > 0, I, 0) the derivative 0. But no
state goes below 0, so the derivative that decides a threshold is the one from above, 1.
"""

from __future__ import annotations

import casadi as ca

from ocp.numerics.batch import used
from ocp.numerics.graph import has_operation, rebuilt

_DECISIONS = (ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_SIGN)


def inner_jacobian(rates: ca.SX, x: ca.SX) -> ca.SX:
    """The Jacobian, one-sided where a corner lies on an x that is 0."""
    return from_inside(ca.jacobian(rates, x), x)


def from_inside(derivatives: ca.SX, x: ca.SX) -> ca.SX:
    """The matrix with each tied comparison decided as it is once every x that is 0 has risen."""
    entries = derivatives.nz[:]
    if not derivatives.nnz() or not has_operation(entries, _DECISIONS):
        return derivatives
    rising = ca.eq(x, 0)

    def decided(code: int, operands: list[ca.SX]) -> ca.SX | None:
        if code not in _DECISIONS:
            return None
        gap = operands[0] if code == ca.OP_SIGN else operands[0] - operands[1]
        if not used(gap, x).any():
            return None
        gap = ca.if_else(ca.eq(gap, 0), ca.jtimes(gap, x, rising), gap)
        return ca.sign(gap) if code == ca.OP_SIGN else ca.SX.binary(code, gap, ca.SX(0))

    return ca.SX(derivatives.sparsity(), rebuilt(ca.vec(entries), decided))
