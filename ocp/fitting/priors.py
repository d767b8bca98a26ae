"""Prior laws of the unknowns, as further residuals of the least squares.

A law with the density p adds r = ±√(2 log(p(mode)/p(θ))), so the sum of squares becomes twice the
negative log-posterior, up to a constant. For a normal law, r is (θ - mean)/sd. An unknown with no
prior has a flat density within its bounds.

Some densities, such as that of gamma(0.5, 1), are infinite at an end. That end would be the mode
whatever the data say, so the search sees them capped. The draws follow the law itself.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from ocp.ensembles.distributions import Distribution
from ocp.numerics.batch import Array

_EDGE = 1e-12  # of the way to the median: a density may be 0 or infinite at the end of its support
_CAP = 0.05  # the tail of a law in which a density that grows without limit counts as flat
_AT_MODE = 1e-5  # a smaller residual has lost its digits, and with them its derivative
_ONE_SD = np.array([0.158655, 0.841345])  # the normal law's shares, one sd to either side


class Priors:
    """The `laws`, by the position of their unknowns."""

    def __init__(self, laws: Mapping[int, Distribution]) -> None:
        self.laws, self.index = laws, np.array(list(laws), dtype=int)
        self.spread = np.array([np.ptp(law.quantile(_ONE_SD)) / 2 for law in laws.values()])
        self._inside = np.array([_inside(law) for law in laws.values()]).reshape(-1, 2).T
        self._capped = np.array([_capped(law) for law in laws.values()]).reshape(-1, 2).T
        self._modes = np.clip([law.mode for law in laws.values()], *self._capped)
        self._peaks = self._each(self._modes)[0]

    def __len__(self) -> int:
        return len(self.laws)

    def _each(self, own: Array) -> Array:
        """(2, ..., laws): the log-densities and their derivatives, at values (..., laws)."""
        found = np.empty((2, *own.shape))
        for k, law in enumerate(self.laws.values()):
            found[0, ..., k], found[1, ..., k] = law.log_density(own[..., k])
        return found

    def exact_cost(self, values: Array) -> Array:
        """The negative log-density, less a constant, at values (draws, unknowns)."""
        return np.asarray(-self._each(values[:, self.index].clip(*self._inside))[0].sum(axis=1))

    def cost(self, values: Array) -> float:
        """Half the sum of the squared residuals."""
        return float(np.sum(self.residuals(values)[0] ** 2) / 2)

    def residuals(self, values: Array) -> tuple[Array, Array]:
        """The residuals, (laws,), and their derivatives by the values, (laws, unknowns)."""
        given = values[self.index].clip(*self._inside)
        own = given.clip(*self._capped)
        density, gradient = self._each(own)
        r = np.copysign(np.sqrt(2 * (self._peaks - density).clip(0)), own - self._modes)
        near = np.abs(r) < _AT_MODE
        flat = np.array([law.kind == "uniform" for law in self.laws.values()], dtype=bool)
        slopes = np.where(near, 1 / self.spread, -gradient / np.where(near, 1, r))
        slopes[flat | (own != given)] = 0
        return r, slopes[:, None] * np.eye(len(values))[self.index]

    def information(self, values: Array) -> Array:
        """(laws, unknowns): each law as one measurement of its unknown, in standard deviations."""
        spread = [
            law.arguments[1] * value if law.kind == "lognormal" else usual
            for law, value, usual in zip(
                self.laws.values(), values[self.index], self.spread, strict=True
            )
        ]
        return np.asarray(np.eye(len(values))[self.index] / np.reshape(spread, (-1, 1)))


def _inside(law: Distribution) -> list[float]:
    median = float(law.quantile(np.array(0.5)))
    return [end + _EDGE * (median - end) if math.isfinite(end) else end for end in law.support]


def _capped(law: Distribution) -> list[float]:
    """The values between which the search follows the density."""
    shapes = {"gamma": (law.arguments[0], 1), "beta": law.arguments}.get(law.kind, (1, 1))
    tails = zip(shapes, law.quantile(np.array([_CAP, 1 - _CAP])), _inside(law), strict=True)
    return [tail if shape < 1 else end for shape, tail, end in tails]
