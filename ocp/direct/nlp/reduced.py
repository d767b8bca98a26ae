"""The Newton step, computed in the space of the decisions alone (a reduced-space method).

With J and G the defects' Jacobians by the states and by the decisions, a change Δd moves the states
by -J⁻¹G Δd. The reduced Hessian is Zᵀ H Z, where Z = (-J⁻¹G, I) and H is the Lagrangian's Hessian.
It is never formed: a product with it takes one pass forward through the stages and one back.

It equals the controls' own curvature plus an integral operator, so conjugate gradients
preconditioned by the former need only a few products on any mesh. The other constraints are kept by
projection (Gould, Hribar and Nocedal 2001). `ordered` gives the layout of the vectors.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ocp.direct.nlp.dense import Dense
from ocp.direct.nlp.ordered import Ordering
from ocp.direct.nlp.preconditioner import Preconditioner
from ocp.direct.transcription.mesh import Integers
from ocp.numerics.batch import Array

if TYPE_CHECKING:
    from ocp.direct.nlp.sparse import Sparse

_COLUMNS = 64  # of the sensitivities, worked on at once

Algebra: TypeAlias = "Dense | Sparse"


class NotConvex(Exception):
    """The model has negative curvature: dᵀHd / dᵀd = -`curvature` along some direction d."""

    def __init__(self, curvature: float) -> None:
        super().__init__(curvature)
        self.curvature = curvature


class Linearised:
    """The linearised defects, factored, and the other constraints with the states eliminated."""

    def __init__(self, ordering: Ordering, algebra: Algebra, jacobian: Array) -> None:
        self.ordering, self.algebra, self.factors = ordering, algebra, algebra.factors(jacobian)
        self.jacobian = jacobian
        self.by_decisions = algebra.matrix(ordering.defects_by_decisions, jacobian)
        self.to_decisions = self.by_decisions.T
        self.constrained = ordering.rows > ordering.states
        if self.constrained:
            self.by_states = algebra.matrix(ordering.constraints_by_states, jacobian)
            self.to_states = self.by_states.T

    @cached_property
    def constraints(self) -> Any:
        """Their reduced Jacobian, (constraints, decisions). Each on the states costs a pass."""
        o = self.ordering
        each = np.arange(o.rows - o.states)
        through = np.empty((len(o.on_states), o.unknowns - o.states))
        for row, i in zip(through, o.on_states, strict=True):
            row[:] = self.through_states(each == i)
        return self.algebra.constraints(
            o.constraints_by_decisions, self.jacobian, o.on_states, through
        )

    def through_states(self, multipliers: Array) -> Array:
        """The gradient of multipliers · constraints by the decisions, by way of the states."""
        return np.asarray(
            -(self.to_decisions @ self.factors.backward(self.to_states @ multipliers))
        )


class Step:
    """A step that meets the linearised defects, and is moved in place to the model's minimum.

    `decisions` is the change Δd so far. `gradient` is the reduced gradient of the quadratic model
    there, without the term of the constraints' new multipliers. Both are views into one vector,
    which is laid out as `response` returns it. `curvature` is the diagonal of H for the decisions.
    """

    def __init__(self, rows: Linearised, hessian: Array, gradient: Array, residuals: Array) -> None:
        o = rows.ordering
        self.rows, self._states, self.hessian_values = rows, o.states, hessian
        self._hessian = rows.algebra.matrix(o.hessian, hessian)
        self._count = o.unknowns - o.states
        own = o.hessian.rows[o.diagonal] - o.states
        self.curvature = np.bincount(own, hessian[o.diagonal], self._count).astype(float)
        self._point = self.response(np.zeros(self._count), residuals[: o.states], gradient)
        self._infeasibility = self._residuals = residuals[o.states :]
        if rows.constrained:
            self._infeasibility = self._infeasibility + rows.by_states @ self._point[: o.states]
        self._constraint_multipliers, self.products = np.zeros(len(self._infeasibility)), 0
        self.decisions = self._point[o.states : o.unknowns]
        self.gradient = self._point[o.unknowns + o.states :]

    def response(
        self, d: Array, defects: Array | float = 0.0, gradient: Array | float = 0.0
    ) -> Array:
        """For a change d, the vector (Δstates, d, Δ(defects' multipliers), reduced gradient)."""
        rows, n = self.rows, self._states
        y = np.concatenate([rows.factors.forward(-(rows.by_decisions @ d + defects)), d])
        full_gradient = self._hessian @ y + gradient
        multipliers = rows.factors.backward(-full_gradient[:n])
        return np.concatenate([y, multipliers, full_gradient[n:] + rows.to_decisions @ multipliers])

    def image(self, response: Array) -> Array:
        """The reduced Hessian times the change that has this `response`."""
        return response[len(response) - self._count :]

    def move(self, response: Array) -> None:
        """Add a `response`, or a linear combination of several."""
        self._point += response

    def conjugate_gradients(
        self,
        jump: Array,
        preconditioner: Preconditioner,
        added: Array,
        barrier_gradient: Array | float,
        tol: float,
        most: int,
    ) -> Array:
        """Move by `jump`, restore the constraints, and minimise by projected conjugate gradients.

        `barrier_gradient` is added to the model's gradient, and `added` to its Hessian's diagonal.
        It stops when the projected gradient is below `tol`, or after `most` Hessian-vector
        products, and returns that gradient.
        """
        rows, count, free = self.rows, self._count, preconditioner.free
        if rows.constrained:
            matrix, transposed = rows.constraints, rows.constraints.T
            normal = rows.algebra.normal_solver(matrix, preconditioner)
            infeasibility = self._infeasibility + matrix @ (self.decisions + jump)
            jump = jump - free * (preconditioner @ (transposed @ normal(infeasibility)))
        if jump.any():
            self._point += self.response(jump)
        gradient = self.gradient + barrier_gradient + added * self.decisions
        self._constraint_multipliers[:], self.products = 0.0, 0
        # Each direction is made conjugate to all earlier ones, as rounding soon spoils the usual
        # short recurrence.
        directions, images = np.empty((2, most, count))
        for k in range(most + 1):
            for _ in range(2 if rows.constrained else 0):  # the second pass removes the rounding
                multipliers = normal(matrix @ (preconditioner @ gradient))
                gradient, self._constraint_multipliers = (
                    gradient - transposed @ multipliers,
                    self._constraint_multipliers - multipliers,
                )
            if k == most or not np.abs(gradient * free).max(initial=0) > tol:
                break
            d = -(preconditioner @ gradient) * free
            d -= (images[:k] @ d) @ directions[:k]
            response = self.response(d)
            self.products = k + 1
            image = self.image(response) + added * d
            if not (curvature := d @ image) > 0:
                raise NotConvex(-curvature / (d @ d))
            length = -(gradient @ d) / curvature
            self._point += length * response
            gradient += length * image
            directions[k], images[k] = d, image / curvature
        return np.asarray(gradient)

    def solve_directly(
        self,
        solve: Callable[[Array, Array], tuple[Array, Array]],
        added: Array,
        barrier_gradient: Array,
        tol: float,
        most: int,
    ) -> None:
        """Minimise the same model by a direct solver, with up to `most` passes of refinement.

        `solve` maps (gradient, infeasibility) to (change of the decisions, multipliers).
        """
        rows, o = self.rows, self.rows.ordering
        direct = rows.algebra.matrix(o.constraints_by_decisions, rows.jacobian)
        for k in range(most):
            gradient = self.gradient + barrier_gradient + added * self.decisions
            infeasibility = self._residuals
            if rows.constrained:
                gradient += direct.T @ self._constraint_multipliers
                infeasibility = infeasibility + direct @ self.decisions
            if len(o.on_states):
                gradient += rows.through_states(self._constraint_multipliers)
                infeasibility += rows.by_states @ self._point[: o.states]
            if k and np.abs(np.append(gradient, infeasibility)).max() <= tol:
                break
            d, multipliers = solve(gradient, infeasibility)
            self._point += self.response(d)
            self._constraint_multipliers += multipliers

    def reduced_hessian(self, among: Integers) -> Array:
        """The block of Zᵀ H Z for the decisions `among`. It needs the `Sparse` algebra."""
        rows, n = self.rows, self._states
        y, block = np.zeros((n + self._count, len(among))), np.empty((len(among), len(among)))
        y[n + among, np.arange(len(among))] = 1.0
        parts = [slice(i, i + _COLUMNS) for i in range(0, len(among), _COLUMNS)]
        for part in parts:
            y[:n, part] = rows.factors.forward(rows.by_decisions @ -y[n:, part])
        for part in parts:
            below = slice(part.start, None)
            block[below, part] = y[:, below].T @ (self._hessian @ y[:, part])
            block[part, below] = block[below, part].T
        return block

    def full_step(self) -> tuple[Array, Array]:
        """The change of the unknowns, and of the multipliers."""
        rows, end = self.rows, self._states + self._count
        multipliers = self._point[end : end + self._states]
        if len(rows.ordering.on_states):
            multipliers = multipliers - rows.factors.backward(
                rows.to_states @ self._constraint_multipliers
            )
        return self._point[:end], np.concatenate([multipliers, self._constraint_multipliers])
