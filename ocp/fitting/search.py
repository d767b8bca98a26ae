"""The search for the greatest likelihood: trust-region least squares from several starts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from ocp import progress
from ocp.errors import SolveError
from ocp.fitting.noise import Noise
from ocp.fitting.prediction import TOLERANCE, Predictor
from ocp.fitting.unknowns import Unknowns
from ocp.numerics.batch import Array
from ocp.numerics.cache import stored

Dispersions = tuple[float, ...]  # one for each observed column

SAME = 0.01  # optima whose log-likelihoods differ by less count as equally good
_COARSE = 1e-6  # the tolerance of the integration on the way to an optimum: a quarter of the steps
_NEAR = 1e-3  # in z: searches that end so close together have found one optimum
_DAMPING = 1e-6
_FARTHEST = 60.0  # in z: 26 decades, past which values overflow the model


@dataclass(frozen=True, eq=False)
class Optimum:
    """`cost` is the negative log-likelihood, plus the cost of the priors."""

    z: Array
    dispersions: Dispersions
    cost: float
    converged: bool


class Likelihood:
    """The data's likelihood as a function of z. The columns' rows stand one after another.

    Each prior adds a row after those. `tol` is that of the integration.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        predictor: Predictor,
        noises: Sequence[Noise],
        tol: float = TOLERANCE,
    ) -> None:
        self.unknowns, self.predictor, self.noises, self.tol = unknowns, predictor, noises, tol
        self.lower, self.upper = unknowns.z(unknowns.lower), unknowns.z(unknowns.upper)
        self.priors = unknowns.priors
        edges = np.cumsum([0, *(len(noise.observed) for noise in noises)])
        self.rows = list(map(slice, edges[:-1], edges[1:]))

    def predict(self, z: Array) -> tuple[Array, Array]:
        """The predictions and their derivatives by z."""
        z, unknowns = z.clip(-_FARTHEST, _FARTHEST), self.unknowns
        return stored(
            self,
            Predictor,
            z.tobytes(),
            lambda: self.predictor(unknowns.values(z), unknowns.slope(z), self.tol),
        )

    def columns(self, z: Array) -> list[tuple[Noise, Array]]:
        """Each column's law with its predictions."""
        mean = self.predict(z)[0]
        return [(noise, mean[rows]) for noise, rows in zip(self.noises, self.rows, strict=True)]

    def residuals(self, z: Array, dispersions: Dispersions) -> tuple[Array, Array]:
        """The residuals and their derivatives by z; all NaN if any of them is not finite."""
        parts = [n.residuals(m, s) for (n, m), s in zip(self.columns(z), dispersions, strict=True)]
        r, scales = map(np.concatenate, zip(*parts, strict=True))
        jacobian = -self.predict(z)[1] / scales[:, None]
        if self.priors:
            own, derivatives = self.priors.residuals(self.unknowns.values(z))
            r = np.append(r, own)
            jacobian = np.vstack([jacobian, derivatives * self.unknowns.slope(z)])
        return r if np.isfinite(r @ r + np.sum(jacobian**2)) else r * np.nan, jacobian

    def standardised(self, z: Array, dispersions: Dispersions) -> tuple[Array, Array]:
        """The predictions and their derivatives by z, in standard deviations of each row."""
        pairs = zip(self.columns(z), dispersions, strict=True)
        deviations = np.concatenate([n.deviation(m, s) for (n, m), s in pairs])
        mean, slopes = self.predict(z)
        known = self.priors.information(self.unknowns.values(z)) * self.unknowns.slope(z)
        mean = np.append(mean / deviations, np.zeros(len(known)))
        return mean, np.vstack([slopes / deviations[:, None], known])

    def descend(
        self, z: Array, dispersions: Dispersions, tol: float, held: int | Array | None = None
    ) -> tuple[Array, float, bool]:
        """A local minimum of the sum of squares, the sum, and whether the search converged.

        The coordinates `held` do not move. The sum is infinite if the model fails at `z`.
        """
        free = np.ones(len(z), dtype=bool)
        free[[] if held is None else held] = False
        r = self.residuals(z, dispersions)[0]
        if not np.isfinite(r).all():
            return z, math.inf, False
        if not free.any():
            return z, float(r @ r), True

        # Counted from z less 1, since the first trust radius is the length of the first point.
        def point(step: Array) -> Array:
            moved = z.copy()
            moved[free] += step - 1
            return moved

        # Rows with no residual damp the steps without moving the optimum. They keep the search
        # from drifting along a direction that the data do not see.
        def residuals(step: Array) -> Array:
            return np.append(self.residuals(point(step), dispersions)[0], np.zeros(len(step)))

        def jacobian(step: Array) -> Array:
            slopes = self.residuals(point(step), dispersions)[1][:, free]
            damping = _DAMPING * (np.linalg.norm(slopes) or 1.0)
            return np.vstack([slopes, damping * np.eye(len(step))])

        found = least_squares(
            residuals,
            np.ones(free.sum()),
            jacobian,
            ((self.lower - z)[free].clip(max=0) + 1, (self.upper - z)[free].clip(min=0) + 1),
            ftol=tol,
            xtol=min(tol, 1e-6),
            gtol=1e-14,
            max_nfev=100 + 20 * len(z),
        )
        return point(found.x), 2 * float(found.cost), found.status > 0

    def optimum(self, z: Array, tol: float, dispersions: Dispersions | None = None) -> Optimum:
        """Fit the unknowns and the dispersions in turn, until the dispersions settle."""
        dispersions = dispersions or tuple(noise.first_dispersion() for noise in self.noises)
        cost, converged = math.inf, False
        for _ in range(50):
            z, squares, converged = self.descend(z, dispersions, tol)
            if math.isinf(squares):
                break
            columns, before, last = self.columns(z), dispersions, cost
            dispersions = tuple(noise.best_dispersion(mean) for noise, mean in columns)
            cost = sum(n.cost(m, s) for (n, m), s in zip(columns, dispersions, strict=True))
            cost += self.priors.cost(self.unknowns.values(z))
            if not converged or dispersions == before or last - cost < max(100 * tol, 1e-9):
                break
        return Optimum(z, dispersions, cost, converged)


def search(likelihood: Likelihood, starts: int, seed: int) -> list[Optimum]:
    """A rough optimum for each start at which the model can be integrated, in their order."""
    coarse = Likelihood(likelihood.unknowns, likelihood.predictor, likelihood.noises, _COARSE)
    found: list[Optimum] = []
    for done, z in enumerate(likelihood.unknowns.starts(starts, seed)):
        progress.report("Fitting", done, starts)
        rough = coarse.optimum(z, 1e-6)
        known = [other for other in found if np.abs(other.z - rough.z).max() < _NEAR]
        found.append(known[0] if known else likelihood.optimum(rough.z, 1e-6, rough.dispersions))
    found = [optimum for optimum in found if math.isfinite(optimum.cost)]
    if not found:
        raise SolveError(
            "The model cannot be integrated over the data from any start: a state grows without "
            "limit, or a formula leaves its domain. Set better first values, or give bounds."
        )
    return found


def polish(likelihood: Likelihood, z: Array, dispersions: Dispersions) -> Optimum:
    """The optimum near `z` to full accuracy, exactly on any bound that holds it."""
    best = likelihood.optimum(z, 1e-12, dispersions)
    r, jacobian = likelihood.residuals(best.z, best.dispersions)
    downhill = np.where(jacobian.T @ r > 0, likelihood.lower, likelihood.upper)
    moved = np.where(np.abs(downhill - best.z) < 1e-4, downhill, best.z)
    there = likelihood.residuals(moved, best.dispersions)[0]
    if there @ there <= r @ r + 1e-6:
        return Optimum(moved, best.dispersions, best.cost, best.converged)
    return best
