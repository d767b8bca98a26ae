"""The predictor-corrector barrier method of Mehrotra (1992).

A predictor step aims at μ = 0. If it would reduce the mean complementarity by the factor σ, the
corrector aims at μ = σ³ · (mean complementarity), with the predictor's second-order term. This
takes half as many steps as `Barrier`, but up to three solves in each. So it pays where factoring
costs far more than solving, as in `riccati`. Arrays are as in `bounds`.
"""

from __future__ import annotations

import numpy as np

from ocp.direct.nlp.bounds import Barrier
from ocp.direct.nlp.reduced import Step
from ocp.direct.nlp.riccati import Recursion, Stage
from ocp.numerics.batch import Array

_FIXING_CURVATURE = 1e30  # added for a decision with equal bounds, so that it cannot move
_REFINEMENTS = 3  # passes of iterative refinement
_LEAST_CENTRING = 1e-3  # μ falls by no more than this factor in a step; the model is only local


class Predictor(Barrier):
    """For a program that has `local_stages`."""

    _WARM = (1e-4, 1e-3)  # μ falls faster here, so it can start further from the bounds

    def __init__(
        self, low: Array, high: Array, warm: bool, tol: float, stages: list[Stage]
    ) -> None:
        super().__init__(low, high, warm, tol, 0)
        self._stages = stages

    def solve(self, step: Step, d: Array, shift: float, tol: float) -> float:
        """As for `ActiveSet`."""
        distances, z, has = self._distances(d), self._z, self._has_bound
        added = np.where(self._free, (z / distances).sum(axis=0) + shift, _FIXING_CURVATURE)
        recursion = Recursion(self._stages, step.rows, step.hessian_values, added)

        def towards(products: Array | float, most: int = _REFINEMENTS) -> Array:
            """Solve for distance · z = `products`. Returns the change of the distances."""
            central = has * products / distances
            step.solve_directly(recursion.solve, added, central[1] - central[0], tol, most)
            distance_change = np.asarray(has * [step.decisions, -step.decisions])
            self._dz = central - z - z / distances * distance_change
            return distance_change

        gradient, distance_change = step.gradient.copy(), towards(0.0, most=1)
        reached = distances + self._longest(distances, distance_change) * distance_change
        reached *= z + self._longest(z, self._dz) * self._dz
        mean = (z * distances).sum() / max(has.sum(), 1)
        centring = np.clip(
            (reached.sum() / max((z * distances).sum(), self._least_mu)) ** 3, _LEAST_CENTRING, 1
        )
        self.mu = max(centring * mean, self._least_mu)
        distance_change = towards(self.mu - distance_change * self._dz)
        # Not a descent direction.
        if gradient @ step.decisions > self.mu * (distance_change / distances).sum():
            distance_change = towards(self.mu)
        return self._longest(distances, distance_change)
