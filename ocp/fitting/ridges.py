"""Coordinates in which a thin, curved ridge of the posterior is straight.

Where the data fix only a combination, such as β - γ, some unknowns *follow* the others, which
*lead*. The best values of the followers are found for many values of the leaders, and interpolated.
Subtracting that curve from the followers keeps volumes, and so leaves every density as it is.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ocp.fitting.search import Likelihood, Optimum
from ocp.fitting.unknowns import Unknowns
from ocp.numerics.batch import Array
from ocp.numerics.sampling import NORMAL_95, unit_sample

_THIN = 0.25  # an unknown follows if knowing the others leaves this share of its standard deviation
_WIDER = 2.2  # the leaders are tried over a range so many times as wide as their intervals
_POINTS_PER_LEADER, _MOST_POINTS = 48, 256
_MOST_STEPS = 200_000  # of the integration, for all points: far out, a model may be stiff
_TRIED = 8  # points that show whether the ridge bends
_STRAIGHT = 4.0  # it does not if they all lie within so many of its thicknesses from the tangent
_BEYOND = 100.0  # a rise of the deviance at which a point is of no use


def bend_of(
    likelihood: Likelihood, best: Optimum, coordinates: Unknowns, covariance: Array, ends: Array
) -> Callable[[Array], Array] | None:
    """How far the ridge lies from its tangent, at points (count, unknowns); None if it is straight.

    The points, the `covariance` of the normal approximation and the `ends` of the intervals,
    (2, unknowns), are in `coordinates`.
    """
    from scipy.interpolate import RBFInterpolator

    follow = _followers(covariance, coordinates)
    if not follow.any():
        return None
    lead, unknowns = ~follow, likelihood.unknowns
    centre, spread = coordinates.z(unknowns.values(best.z)), np.sqrt(np.diag(covariance))
    trend = np.linalg.solve(covariance[lead][:, lead], covariance[lead][:, follow])
    thickness = np.sqrt(
        np.diag(covariance[follow][:, follow] - covariance[follow][:, lead] @ trend)
    )
    least = np.sum(likelihood.residuals(best.z, best.dispersions)[0] ** 2)
    steps, offsets = [np.zeros(lead.sum())], [np.zeros(follow.sum())]
    limit = likelihood.predictor.steps + _MOST_STEPS
    for tried, step in enumerate(_steps(covariance, centre, ends, coordinates, lead), 1):
        if likelihood.predictor.steps > limit:
            break
        x = centre.copy()
        x[lead] += step
        tangent = centre[follow] + step @ trend
        x[follow] = (
            tangent + offsets[np.linalg.norm((steps - step) / spread[lead], axis=1).argmin()]
        )
        start = unknowns.z(coordinates.values(x))
        z, squares, _ = likelihood.descend(start, best.dispersions, 1e-3 / (least + 4), lead)
        if squares < least + _BEYOND:
            steps.append(step)
            offsets.append(coordinates.z(unknowns.values(z))[follow] - tangent)
        if tried == _TRIED and np.abs(offsets / thickness).max() < _STRAIGHT:
            return None
    if len(steps) <= math.comb(lead.sum() + 2, 2):  # too few for the spline's quadratic part
        return None
    # Points that nearly coincide must not turn the searches' errors into wiggles.
    curve = RBFInterpolator(steps / spread[lead], offsets, kernel="quintic", smoothing=1e-6)

    def bend(x: Array) -> Array:
        shift = np.zeros(x.shape)
        shift[:, follow] = curve((x - centre)[:, lead] / spread[lead])
        return shift

    return bend


def _followers(covariance: Array, coordinates: Unknowns) -> Array:
    """A mask. Those with no prior are taken first, then those whose prior has no upper bound."""
    spread, laws = np.sqrt(np.diag(covariance)), coordinates.priors.laws
    correlation, follow = covariance / np.outer(spread, spread), np.zeros(len(spread), dtype=bool)
    while True:
        rest = np.flatnonzero(~follow)
        spectrum, axes = np.linalg.eigh(correlation[rest][:, rest])
        left = (axes**2 @ (1 / spectrum.clip(1e-16))) ** -0.5
        thin = [
            (i in laws, i in laws and math.isfinite(laws[i].support[1]), share, i)
            for i, share in zip(rest.tolist(), left, strict=True)
            if share < min(_THIN, 10 * left.min())
        ]
        if not thin:
            return follow
        follow[min(thin)[-1]] = True


def _steps(
    covariance: Array, centre: Array, ends: Array, coordinates: Unknowns, lead: Array
) -> Array:
    """Distinct steps of the leaders from the centre, (count, leaders), within their bounds."""
    own, count = covariance[lead][:, lead], int(lead.sum())
    spread = np.sqrt(np.diag(own))
    scores = ndtri(unit_sample("sobol", min(_POINTS_PER_LEADER * count, _MOST_POINTS), count, 0))
    scores = scores @ np.linalg.cholesky(own / np.outer(spread, spread)).T
    below, above = np.maximum(np.abs(ends - centre)[:, lead] / NORMAL_95, spread)
    steps = _WIDER * scores * np.where(scores < 0, below, above)
    lower, upper = (coordinates.z(np.array([coordinates.lower, coordinates.upper])) - centre)[
        :, lead
    ]
    # Reflected at a bound, since points that were cut off there would coincide.
    steps = np.where(
        steps < lower, 2 * lower - steps, np.where(steps > upper, 2 * upper - steps, steps)
    )
    return np.asarray(steps[((lower < steps) & (steps < upper)).all(axis=1)])
