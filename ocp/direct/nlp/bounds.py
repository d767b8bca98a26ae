"""Two ways for Newton's method to keep the decisions d within low ≤ d ≤ high.

`ActiveSet` predicts which bounds bind and fixes those decisions. `Barrier` stays strictly inside
and adds -μ Σ log(distance to a bound) to the objective. Both offer the same methods to `newton`.

d, its bounds and the Lagrangian's gradient have the shape (decisions,). So have the
`bound_multipliers`, which are negative at a lower bound and positive at an upper one. The barrier's
distances and multipliers z are (2, decisions): lower bounds, then upper.
"""

from __future__ import annotations

import numpy as np

from ocp.direct.nlp.preconditioner import Preconditioner
from ocp.direct.nlp.reduced import Step
from ocp.numerics.batch import Array


class NewtonFailed(Exception):
    """Newton's method does not suit this program or this starting point."""


class ActiveSet:
    """The primal-dual active set method (Hintermüller, Ito and Kunisch 2002).

    A bound is taken as active if a diagonal Newton step, dᵢ - gradientᵢ / curvatureᵢ, would cross
    it. This needs fewer steps than a barrier, but the Lagrangian must be strictly convex in each
    bounded decision.
    """

    _CORRECTIONS = 4  # updates of the active set within one Newton step
    _LARGEST_OVERSHOOT = 1.0  # of a bound by a step, in units of the control's size
    # Hessian-vector products in one solve; a well-conditioned one takes under ten.
    _PRODUCTS = 30

    def __init__(self, low: Array, high: Array, slacks: int, persevere: bool) -> None:
        """The last `slacks` decisions are slacks. Unless `persevere`, slow solves are failures."""
        self._persevere = persevere
        self.low, self.high, self.bound_multipliers = low, high, np.zeros(len(low))
        self._bounded = np.isfinite(low) | np.isfinite(high)
        self._bounded[len(low) - slacks :] = False

    def start(self, d: Array) -> Array:
        """The initial guess, clipped to the bounds."""
        return np.asarray(np.clip(d, self.low, self.high))

    def errors(self, d: Array, gradient: Array, other_errors: float) -> tuple[float, float]:
        """The dual infeasibility and the complementarity. Updates `bound_multipliers`."""
        self.bound_multipliers = np.where(
            np.where(gradient > 0, d <= self.low, d >= self.high), -gradient, 0.0
        )
        return float(np.abs(gradient + self.bound_multipliers).max(initial=0)), 0.0

    def penalty(self, d: Array) -> float:
        """The term that is added to the objective: none."""
        return 0.0

    def solve(self, step: Step, d: Array, shift: float, tol: float) -> float:
        """Minimise the quadratic model, with `shift` added to its Hessian's diagonal.

        The minimiser is left in `step`. Returns the largest step length that the bounds allow.
        """
        curvature = step.curvature + shift
        if not (curvature[self._bounded] > 0).all():
            raise NewtonFailed("a control has no curvature")
        low, high, added = self.low - d, self.high - d, np.full(len(d), shift)
        diagonal = np.where(curvature > 0, curvature, 1.0)
        gradient, before = step.gradient + shift * step.decisions, None
        for _ in range(self._CORRECTIONS):
            target = step.decisions - gradient / diagonal
            side = (target >= high).astype(int) - (target <= low)
            if before is not None and (side == before).all():
                break
            jump = np.where(side, np.clip(target, low, high) - step.decisions, 0.0)
            preconditioner = Preconditioner.of(curvature, side == 0)
            gradient = step.conjugate_gradients(
                jump, preconditioner, added, 0.0, tol, self._PRODUCTS
            )
            if step.products == self._PRODUCTS and not self._persevere:
                raise NewtonFailed("the program is ill conditioned in its controls")
            before = side
        if (
            np.maximum(low - step.decisions, step.decisions - high).max(initial=0)
            > self._LARGEST_OVERSHOOT
        ):
            raise NewtonFailed("the set of bounds that hold does not settle")
        return 1.0

    def moved(self, d: Array, change: Array) -> Array:
        """d + change, with values within rounding error of a bound put exactly on it."""
        d, close = d + change, 1e-14 * (np.abs(d) + np.abs(change))
        return np.where(
            d <= self.low + close, self.low, np.where(d >= self.high - close, self.high, d)
        )

    def accept(self, d: Array) -> None:
        """Called when the line search accepts `d`. There is nothing to update."""


class Barrier:
    """A primal-dual barrier, with the rules and the constants of Wächter and Biegler (2006).

    Unlike `ActiveSet`, it handles inequality constraints and controls that enter linearly.
    """

    _PRODUCTS, _PASSES = 30, 4  # products in one run of conjugate gradients, and runs in a step
    # A linear control between its bounds has no curvature of its own, and each costs conjugate
    # gradients about one product. After a step that took more than this many, their block of the
    # reduced Hessian is formed and preconditions the later steps.
    _SLOW = 20
    _FIRST_BLOCK, _BLOCK_GROWTH = 300, 3  # the block's first size, and its factor of growth
    _COLD, _WARM = (0.1, 1e-2), (1e-5, 1e-4)  # the initial μ and distance from the bounds
    _MULTIPLIER_SPREAD = 1e10  # z stays within this factor of μ / distance (IPOPT's κ_Σ)

    def __init__(self, low: Array, high: Array, warm: bool, tol: float, widest: int) -> None:
        """`widest` limits the number of decisions in the preconditioner's dense block."""
        self.low, self.high, self._free = low, high, low < high
        self._has_bound = np.isfinite([low, high]) & self._free
        (self.mu, self._margin), self._least_mu = self._WARM if warm else self._COLD, tol / 11
        self._z: Array = np.zeros(self._has_bound.shape)  # the multipliers of both bounds
        self._dz = self._z
        self._warm, self.bound_multipliers = warm, np.zeros(len(low))
        self._widest, self._products = min(widest, self._free.sum()), 0
        self._coupled, self._block = np.empty(0, dtype=np.int64), np.empty((0, 0))

    def _distances(self, d: Array) -> Array:
        return np.where(self._has_bound, [d - self.low, self.high - d], 1.0)

    def start(self, d: Array) -> Array:
        """The initial guess, moved strictly inside the bounds. Initialises z."""
        room = self._margin * np.minimum(1.0, self.high - self.low)
        d = np.clip(d, self.low + room, self.high - room)
        self._z = self._has_bound * (self.mu / self._distances(d) if self._warm else 1.0)
        return np.asarray(d)

    def errors(self, d: Array, gradient: Array, other_errors: float) -> tuple[float, float]:
        """As for `ActiveSet`. Also lowers μ once these and `other_errors` are at most 10 μ."""
        distances = self._distances(d)
        if self._warm:  # the bounds' multipliers are whatever makes the guess stationary
            near = self._has_bound & (distances < self._COLD[1])
            self._z, self._warm = np.maximum(self._z, near * [gradient, -gradient]), False
        self.bound_multipliers = np.where(self._free, self._z[1] - self._z[0], -gradient)
        dual_error = float(np.abs(gradient + self.bound_multipliers).max(initial=0))
        products = (self._z * distances)[self._has_bound]
        while self.mu > self._least_mu and (
            max(dual_error, other_errors, np.abs(products - self.mu).max(initial=0)) <= 10 * self.mu
        ):
            self.mu = max(self._least_mu, min(0.2 * self.mu, self.mu**1.5))
        return dual_error, float(products.max(initial=0))

    def penalty(self, d: Array) -> float:
        """The barrier term, -μ Σ log(distance to a bound)."""
        return float(-self.mu * np.log(self._distances(d)).sum())

    def solve(self, step: Step, d: Array, shift: float, tol: float) -> float:
        """As for `ActiveSet`."""
        distances, z = self._distances(d), self._z
        added, central = (z / distances).sum(axis=0) + shift, self._has_bound * self.mu / distances
        barrier_gradient, tol = central[1] - central[0], max(tol, self.mu)
        for _ in range(self._PASSES):
            step.conjugate_gradients(
                0 * d,
                self._preconditioner(step, added),
                added,
                barrier_gradient,
                tol,
                self._PRODUCTS,
            )
            self._products = step.products
            if step.products < self._PRODUCTS:
                break
        distance_change = self._has_bound * [step.decisions, -step.decisions]
        self._dz = central - z - z / distances * distance_change
        return self._longest(distances, distance_change)

    def _preconditioner(self, step: Step, added: Array) -> Preconditioner:
        preconditioner = Preconditioner.of(np.maximum(step.curvature, 0) + added, self._free)
        if self._products > self._SLOW and self._widest:
            count = min(self._BLOCK_GROWTH * len(self._coupled) or self._FIRST_BLOCK, self._widest)
            self._coupled, self._products = np.sort(np.argsort(-preconditioner.diagonal)[:count]), 0
            self._block = step.reduced_hessian(self._coupled)
        if not len(self._coupled):
            return preconditioner
        return preconditioner.with_block(self._coupled, self._block + np.diag(added[self._coupled]))

    def _longest(self, values: Array, changes: Array) -> float:
        """The fraction-to-the-boundary rule: the longest step that keeps `values` positive."""
        falling, share = changes < 0, max(0.99, 1 - self.mu)
        return float((share * values[falling] / -changes[falling]).min(initial=1.0))

    def moved(self, d: Array, change: Array) -> Array:
        """The decisions after a change."""
        return np.asarray(d + change)

    def accept(self, d: Array) -> None:
        """Update z, once the line search has accepted `d`."""
        z, central = self._z, self._has_bound * self.mu / self._distances(d)
        z = z + self._longest(z, self._dz) * self._dz
        self._z = np.clip(z, central / self._MULTIPLIER_SPREAD, central * self._MULTIPLIER_SPREAD)
