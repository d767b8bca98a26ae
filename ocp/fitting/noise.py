"""How observations scatter round the model.

Each law gives residuals whose sum of squares is twice the negative log-likelihood, up to a
constant, so one least-squares solver serves them all. `dispersion` is the law's own parameter.

A residual's `scale` is the rise of the prediction that lowers it by 1, to first order. Its inverse,
the slope, would overflow for a prediction deep in a trough.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import betaln, gammaincinv, gammaln, ndtri, xlog1py, xlogy

from ocp.numerics.batch import Array
from ocp.numerics.ode import SMALLEST

_RESOLUTION = 1e-9  # no scatter is believed below the integrator's error
_LEAST_MEAN = 1e-9  # a count's mean may round to 0 or below once an epidemic is over
_ROOT_TWO_PI = math.sqrt(2 * math.pi)
_LARGEST_MEAN = 1e18  # that NumPy draws a count for
_LEAST_SIZE = 1e-3  # at which nearly every count is 0
MOST_SIZE = 1e8  # of the negative binomial, which is then Poisson's law


@dataclass(frozen=True, eq=False)
class Normal:
    """Least squares. The dispersion is the standard deviation, `known` or else estimated."""

    observed: Array
    known: float | None = None
    positive: ClassVar[bool] = False  # whether a prediction must be

    @property
    def estimates_dispersion(self) -> bool:
        """Whether the dispersion comes from the data."""
        return self.known is None

    def first_dispersion(self) -> float:
        """A dispersion that needs no prediction, and weighs columns alike whatever their units."""
        return self.known or float(np.abs(self.observed).mean()) or 1.0

    def residuals(self, mean: Array, dispersion: float) -> tuple[Array, Array]:
        """The residuals, observed less predicted, and their scales."""
        return (self.observed - mean) / dispersion, self.deviation(mean, dispersion)

    def deviation(self, mean: Array, dispersion: float) -> Array:
        """The standard deviation of each observation, to first order."""
        return np.full(len(mean), dispersion)

    def best_dispersion(self, mean: Array) -> float:
        """The dispersion of greatest likelihood."""
        scatter = math.sqrt(np.mean(self.residuals(mean, 1.0)[0] ** 2))
        return self.known or max(scatter, _RESOLUTION * self.first_dispersion())

    def wider_dispersions(self, dispersion: float) -> tuple[float, float]:
        """The range of dispersions with more scatter than this one."""
        return dispersion, 100 * dispersion

    def variance_slope(self, mean: Array, dispersion: float) -> Array:
        """The derivative of each log-variance by the dispersion, up to a common factor."""
        return np.ones(len(mean))

    def cost(self, mean: Array, dispersion: float) -> float:
        """The negative log-likelihood."""
        return float(self.costs(mean, dispersion))

    def costs(self, means: Array, dispersions: Any) -> Array:
        """The same for many predictions, (runs, rows), with their dispersions, (runs, 1)."""
        squares = ((self.observed - means) / dispersions) ** 2
        return np.asarray(np.sum(squares / 2 + np.log(dispersions * _ROOT_TWO_PI), axis=-1))

    def coordinate(self, mean: Array, dispersion: float) -> tuple[float, float]:
        """The dispersion on the scale where its prior is flat, and its standard error there."""
        return math.log(dispersion), 1 / math.sqrt(2 * len(mean))

    @property
    def coordinate_range(self) -> tuple[float, float]:
        """The least and the greatest `coordinate`."""
        return math.log(_RESOLUTION * self.first_dispersion()), math.inf

    def dispersion_at(self, coordinates: Array) -> Array:
        """The inverse of `coordinate`."""
        return np.asarray(np.exp(coordinates))

    def scatter(self, means: Array, dispersions: Array, random: np.random.Generator) -> Array:
        """New observations round predictions, (runs, rows), with their dispersions, (runs, 1)."""
        return np.asarray(means + dispersions * ndtri(_even_shares(len(means), random)))


class LogNormal(Normal):
    """Least squares of the logarithms."""

    positive = True

    def first_dispersion(self) -> float:
        return self.known or 1.0

    def residuals(self, mean: Array, dispersion: float) -> tuple[Array, Array]:
        r = (np.log(self.observed) - np.log(np.maximum(mean, SMALLEST))) / dispersion
        return r, np.where(mean > SMALLEST, dispersion * mean, np.inf)

    def deviation(self, mean: Array, dispersion: float) -> Array:
        return np.asarray(dispersion * np.where(mean > SMALLEST, mean, self.observed))

    def costs(self, means: Array, dispersions: Any) -> Array:
        logs = Normal(np.log(self.observed))
        costs = logs.costs(np.log(np.maximum(means, SMALLEST)), dispersions)
        return np.asarray(costs + logs.observed.sum())

    def scatter(self, means: Array, dispersions: Array, random: np.random.Generator) -> Array:
        return np.asarray(means * np.exp(super().scatter(0 * dispersions, dispersions, random)))


@dataclass(frozen=True, eq=False)
class Counts:
    """Variance mean + mean²/size. The dispersion is the size: infinite for Poisson's law."""

    observed: Array
    estimates_dispersion: bool
    positive: ClassVar[bool] = True

    def first_dispersion(self) -> float:
        """A size that needs no prediction."""
        return 10.0 if self.estimates_dispersion else math.inf

    def residuals(self, mean: Array, dispersion: float) -> tuple[Array, Array]:
        """The deviance residuals, and their scales."""
        y, mu = self.observed, np.maximum(mean, _LEAST_MEAN)
        gap, deviation = y - mu, self.deviation(mean, dispersion)
        rest = (
            gap if math.isinf(dispersion) else (y + dispersion) * np.log1p(gap / (mu + dispersion))
        )
        own = np.where(np.abs(gap) < mu / 2, xlog1py(y, gap / mu), xlogy(y, y / mu))
        near = np.abs(gap) < 1e-6 * mu  # where the deviance is lost to rounding
        r = np.where(near, gap / deviation, np.sign(gap) * np.sqrt(2 * np.abs(own - rest)))
        scale = np.where(near, deviation, deviation**2 * r / np.where(near, 1, gap))
        return r, np.where(mean > _LEAST_MEAN, scale, np.inf)

    def deviation(self, mean: Array, dispersion: float) -> Array:
        """The standard deviation of each observation."""
        mu = np.maximum(mean, _LEAST_MEAN)
        return np.asarray(np.sqrt(mu + mu**2 / dispersion))

    def best_dispersion(self, mean: Array) -> float:
        """The size of greatest likelihood."""
        if not self.estimates_dispersion:
            return math.inf
        found = minimize_scalar(
            lambda log: self.cost(mean, math.exp(log)),
            bounds=(math.log(_LEAST_SIZE), math.log(MOST_SIZE)),
            options={"xatol": 1e-7},
        )
        return math.exp(found.x) if found.fun < self.cost(mean, MOST_SIZE) - 1e-4 else MOST_SIZE

    def wider_dispersions(self, dispersion: float) -> tuple[float, float]:
        """The range of sizes with more scatter than this one."""
        return min(_LEAST_SIZE, dispersion), dispersion

    def variance_slope(self, mean: Array, dispersion: float) -> Array:
        """The derivative of each log-variance by 1/size."""
        mu = np.maximum(mean, _LEAST_MEAN)
        return np.asarray(mu / (1 + mu / dispersion))

    def cost(self, mean: Array, dispersion: float) -> float:
        """The negative log-likelihood."""
        return float(self.costs(mean, dispersion))

    def costs(self, means: Array, dispersions: Any) -> Array:
        """The same for many predictions, (runs, rows), with their sizes, (runs, 1)."""
        y, mu, size = self.observed, np.maximum(means, _LEAST_MEAN), dispersions
        if not self.estimates_dispersion:
            return np.asarray(np.sum(mu - y * np.log(mu) + gammaln(y + 1), axis=-1))
        ways = -betaln(y + 1, size) - np.log(y + size)
        return np.asarray(
            np.sum(size * np.log1p(mu / size) + y * np.log1p(size / mu) - ways, axis=-1)
        )

    def coordinate(self, mean: Array, dispersion: float) -> tuple[float, float]:
        """The size on the scale where its prior is flat, and its standard error there.

        That is asinh √(mean count/size): like the logarithm of a standard deviation where the
        scatter is large, and ending at Poisson's law.
        """
        error = math.sqrt(2) / float(np.linalg.norm(self.variance_slope(mean, dispersion)))
        at = self._coordinate(dispersion)
        return at, min(self._coordinate(1 / (1 / dispersion + error)) - at, 1.0)

    @property
    def coordinate_range(self) -> tuple[float, float]:
        """The least and the greatest `coordinate`."""
        return self._coordinate(MOST_SIZE), self._coordinate(_LEAST_SIZE)

    def dispersion_at(self, coordinates: Array) -> Array:
        """The inverse of `coordinate`."""
        return np.asarray(self._usual_count / np.sinh(coordinates) ** 2)

    def _coordinate(self, size: float) -> float:
        return math.asinh(math.sqrt(self._usual_count / size))

    @property
    def _usual_count(self) -> float:
        return max(float(self.observed.mean()), 1.0)

    def scatter(self, means: Array, dispersions: Array, random: np.random.Generator) -> Array:
        """New counts round predictions, (runs, rows), with their sizes, (runs, 1)."""
        if self.estimates_dispersion:
            means = means * gammaincinv(dispersions, _even_shares(len(means), random)) / dispersions
        counts = random.poisson(np.nan_to_num(means).clip(0, _LARGEST_MEAN))
        return np.where(np.isnan(means), np.nan, counts)


def _even_shares(runs: int, random: np.random.Generator) -> Array:
    """(runs, 1), evenly from 0 to 1 in random order. All rows share them, so a band is smooth."""
    return np.asarray((random.permutation(runs)[:, None] + 0.5) / runs)


Noise = Normal | Counts


def noise_of(loss: str, observed: Array, sd: float | None) -> Noise:
    """The law behind a loss."""
    if loss in ("poisson", "negative-binomial"):
        return Counts(observed, loss != "poisson")
    return (LogNormal if loss == "log" else Normal)(observed, sd)
