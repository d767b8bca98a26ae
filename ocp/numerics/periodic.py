"""Radau collocation over one period, for equations with jumps and delays.

The unknowns are the values at the nodes, (nodes, components), flattened. Every linear operator is
a pair of sparse matrices: one acts on this period's values, and one on those of the period before.
Their sum is the operator on periodic functions. The first is block lower triangular.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ocp.numerics.batch import Array
from ocp.numerics.curve import Curve, lagrange, times_in

DEGREE = 6  # the order is 11, and 6 through a delay
_NODES = np.array(ca.collocation_points(DEGREE, "radau"))
# From the values at 0 and at the nodes, the derivatives at the nodes.
_DERIVATIVE = Curve.through(
    np.array([0.0, 1.0]), np.append(0.0, _NODES), np.eye(DEGREE + 1)[None]
).slope(_NODES)[0]
_WEIGHTS = np.linalg.inv(_DERIVATIVE[:, 1:])[-1]
_MOST_DENSE = 150  # columns of a monodromy matrix that is formed whole


class Operator(NamedTuple):
    """`now` acts on this period, and `before` on the last."""

    now: Any
    before: Any

    def plus(self, other: Operator, weight: float = 1.0) -> Operator:
        """This operator plus a multiple of another."""
        return Operator(self.now + weight * other.now, self.before + weight * other.before)

    @property
    def periodic(self) -> Any:
        """The operator on functions that repeat."""
        return self.now + self.before


class PeriodicMesh:
    """`t` has the nodes, and `weights` give a mean over the period."""

    def __init__(self, breaks: Array) -> None:
        self.breaks, self.period = breaks, float(breaks[-1] - breaks[0])
        self.t, self.widths = times_in(breaks, _NODES).ravel(), np.diff(breaks)
        self.weights = np.outer(self.widths / self.period, _WEIGHTS).ravel()
        # The last node before each interval; the first interval follows the last.
        self.arriving = (np.arange(len(self.widths)) * DEGREE - 1) % len(self.t)

    def derivative(self, values: Array, starts: Array) -> Array:
        """At the nodes, given the values there and at the start of each interval."""
        support = np.concatenate([starts[:, None], values.reshape(len(starts), DEGREE, -1)], axis=1)
        support = support - support[:, :1]  # so that a constant has no derivative at all
        return np.asarray(_DERIVATIVE @ support / self.widths[:, None, None]).reshape(values.shape)

    def differentiation(self, resets: Array) -> Operator:
        """d/dt, where interval k starts from resets[k] times the end of the one before."""
        count, size = resets.shape[:2]
        within = sparse.kron(sparse.diags(1 / self.widths), _DERIVATIVE[:, 1:])
        carried = np.einsum("i,k,kab->kiab", _DERIVATIVE[:, 0], 1 / self.widths, resets)
        first = np.repeat(np.arange(count) == 0, DEGREE)
        links = self._blocks(
            carried.reshape(-1, 1, size, size), self.arriving.repeat(DEGREE), first
        )
        return Operator(links.now + sparse.kron(within, sparse.identity(size)), links.before)

    def product(self, matrices: Sequence[Array], lags: Sequence[float]) -> Operator:
        """w -> the sum of matrix(t) w(t - lag). Each matrix is (nodes, size, size)."""
        parts = []
        for matrix, lag in zip(matrices, lags, strict=True):
            nodes, basis, wrapped = self._earlier(lag)
            parts.append(self._blocks(basis[:, :, None, None] * matrix[:, None], nodes, wrapped))
        return Operator(*(sum(side[1:], side[0]) for side in zip(*parts, strict=True)))

    def earlier(self, values: Array, lag: float) -> Array:
        """A periodic function at t - lag."""
        nodes, basis, _ = self._earlier(lag)
        return np.asarray(np.einsum("nk,nkc->nc", basis, values[nodes]))

    def _earlier(self, lag: float) -> tuple[Array, Array, Array]:
        """For each node: which nodes give the value a lag earlier, how, and from which period."""
        count = len(self.t)
        if lag == 0:
            return np.arange(count)[:, None], np.ones((count, 1)), np.zeros(count, dtype=bool)
        wrapped = self.t - lag < self.breaks[0]
        t = self.breaks[0] + (self.t - lag - self.breaks[0]) % self.period
        k = np.searchsorted(self.breaks[1:-1], t, side="left")
        basis = lagrange(_NODES, (t - self.breaks[k]) / self.widths[k])
        return DEGREE * k[:, None] + np.arange(DEGREE), basis, wrapped

    def _blocks(self, blocks: Array, columns: Array, wrapped: Array) -> Operator:
        count, each, size, _ = blocks.shape
        pointers, sides = each * np.arange(count + 1), []
        for rows in (~wrapped, wrapped):
            data = (blocks * rows[:, None, None, None]).reshape(-1, size, size)
            shape = (count * size, count * size)
            sides.append(sparse.bsr_matrix((data, columns.ravel(), pointers), shape).tocsr())
            sides[-1].eliminate_zeros()
        return Operator(*sides)


def log_multiplier(operator: Operator) -> float:
    """The logarithm of the largest Floquet multiplier of operator(w) = 0.

    Eliminating in the order of time is stepping forward, which keeps the relative accuracy of a
    solution that falls and rises by many orders of magnitude.
    """
    from scipy.sparse.linalg import LinearOperator, eigs

    before = operator.before.tocsc()
    memory = np.flatnonzero(np.diff(before.indptr))
    if not memory.size:
        return -np.inf
    before = -before[:, memory]
    forward = splu(operator.now.tocsc(), "NATURAL", diag_pivot_thresh=0.0)
    with np.errstate(all="ignore"):
        if len(memory) <= _MOST_DENSE:
            monodromy = forward.solve(before.toarray())[memory]
            finite = np.isfinite(monodromy).all()
            return float(np.log(np.abs(np.linalg.eigvals(monodromy)).max())) if finite else np.inf
        guess = forward.solve(before @ np.ones(len(memory)))[memory]
        if not 0 < (size := np.abs(guess).max()) < np.inf:
            return -np.inf if size == 0 else np.inf
        shape = (len(memory), len(memory))
        step = LinearOperator(
            shape, lambda w: forward.solve(before @ w)[memory] / size, dtype=float
        )
        largest = eigs(step, 1, v0=guess / size, ncv=8, tol=1e-13, return_eigenvectors=False)[0]
        return float(np.log(abs(largest)) + np.log(size))
