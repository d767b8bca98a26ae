"""How much wider an interval must be because the data's dispersion is estimated from the same data.

Two corrections serve every law. The dispersion of greatest likelihood is too small, since the fit
has used up some of the scatter; the adjusted likelihood of Cox and Reid allows for that. And it is
uncertain, so the normal quantile becomes Student's, with Satterthwaite's degrees of freedom.
For one column of least squares they give the t interval of regression, with n - p degrees.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import stdtrit

from ocp.fitting.search import Dispersions, Likelihood, Optimum
from ocp.numerics.batch import Array
from ocp.numerics.sampling import NORMAL_95

_SWEEPS = 3  # over several columns, whose dispersions are tied only through the leverages


def critical_values(likelihood: Likelihood, best: Optimum, basis: Array) -> Array:
    """For each unknown, the root of the rise in deviance at the ends of its 95% interval.

    `basis`, (unknowns, rank), spans the steps in z that the data determine, and times its own
    transpose it is their covariance.
    """
    if not (basis.size and any(noise.estimates_dispersion for noise in likelihood.noises)):
        return np.full(len(basis), NORMAL_95)
    dispersions = _adjusted_dispersions(likelihood, best, basis)
    q, r = np.linalg.qr(likelihood.standardised(best.z, dispersions)[1] @ basis)
    influence = basis @ np.linalg.solve(r, q.T)  # of each standardised error on each unknown
    variance = np.sum(influence**2, axis=1)
    freedom = _freedom(
        _variance_slopes(likelihood, best, dispersions), q, influence**2 / variance[:, None]
    )
    critical = stdtrit(freedom, 0.975) * np.sqrt(variance / np.sum(basis**2, axis=1))
    return np.where(np.isfinite(critical), critical, NORMAL_95)  # an insensitive unknown has none


def _adjusted_dispersions(likelihood: Likelihood, best: Optimum, basis: Array) -> Dispersions:
    """Those that minimise the cost plus half the log-determinant of the information."""
    dispersions, columns = list(best.dispersions), likelihood.columns(best.z)

    def adjusted_cost(log: float, j: int) -> float:
        trial = (*dispersions[:j], math.exp(log), *dispersions[j + 1 :])
        weighted = likelihood.standardised(best.z, trial)[1] @ basis
        noise, mean = columns[j]
        return noise.cost(mean, trial[j]) + float(np.linalg.slogdet(weighted.T @ weighted)[1]) / 2

    estimated = [j for j, (noise, _) in enumerate(columns) if noise.estimates_dispersion]
    for j in estimated * (_SWEEPS if len(estimated) > 1 else 1):
        bounds = np.log(columns[j][0].wider_dispersions(best.dispersions[j]))
        found = minimize_scalar(adjusted_cost, bounds=bounds, args=(j,), options={"xatol": 1e-6})
        dispersions[j] = math.exp(found.x)
    return tuple(dispersions)


def _variance_slopes(likelihood: Likelihood, best: Optimum, dispersions: Dispersions) -> Array:
    """(estimated dispersions, rows): how the logarithm of each row's variance moves with each."""
    slopes = []
    columns = zip(likelihood.columns(best.z), likelihood.rows, dispersions, strict=True)
    for (noise, mean), rows, dispersion in columns:
        if noise.estimates_dispersion:
            slopes.append(np.zeros(likelihood.rows[-1].stop + len(likelihood.priors)))
            slopes[-1][rows] = noise.variance_slope(mean, dispersion)
    return np.array([slope / slope.max() for slope in slopes])  # their scale cancels


def _freedom(slopes: Array, q: Array, shares: Array) -> Array:
    """2 over the variance of the logarithm of each unknown's estimated variance.

    `q` is an orthonormal basis of the weighted sensitivities, and `shares`, (unknowns, rows), says
    how much of an unknown's variance comes from each row.
    """
    # The restricted information is tr(M A M B)/2 for diagonal slopes A and B, with M = 1 - q qᵀ.
    projected = np.array([((q.T * slope) @ q).ravel() for slope in slopes])
    leverage = np.sum(q**2, axis=1)
    information = ((slopes * (1 - 2 * leverage)) @ slopes.T + projected @ projected.T) / 2
    gradient = shares @ slopes.T
    variance = np.sum(gradient @ np.linalg.pinv(information, hermitian=True) * gradient, axis=1)
    return np.asarray(2 / variance.clip(1e-9, 2))
