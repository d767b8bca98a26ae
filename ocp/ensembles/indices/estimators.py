"""Which inputs drive an output: partial rank correlations and Sobol indices, with 95% intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ocp.numerics.batch import Array
from ocp.numerics.curve import gauss
from ocp.numerics.sampling import NORMAL_95

RESAMPLES = 400
# Gauss points, on pieces that halve towards the end of an integral at which the density peaks.
_POINTS, _HALVED = 12, np.append(0.0, 0.5 ** np.arange(16, -1, -1))


@dataclass(frozen=True)
class Estimate:
    """A value from a sample, with its 95% interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Correlation(Estimate):
    """`p` is the chance of so large a value, of either sign, if the input had no effect."""

    p: float = math.nan


def estimates(value: Array, low: Array, high: Array) -> list[Estimate]:
    """An estimate for each entry of the arrays."""
    return [Estimate(*row) for row in np.column_stack([value, low, high]).tolist()]


def prcc(x: Array, y: Array) -> list[Correlation]:
    """For each column of x, (samples, inputs), its partial rank correlation with y.

    That is the correlation of their ranks, once the other columns' ranks are regressed out of
    both. The interval is Fisher's, with the variance (1 + r²/2)/(samples - inputs - 2) that Bonett
    and Wright give for ranks. The p-value is that of Student's t (Marino and others, 2008).
    """
    count, inputs = x.shape
    ranked = np.column_stack([_ranks(column) for column in (*x.T, y)])
    ranked -= ranked.mean(axis=0)
    ranked /= np.maximum(np.linalg.norm(ranked, axis=0), 1e-300)
    # Without the ridge, the matrix is singular when one input alone orders the output.
    precision = np.linalg.inv(ranked.T @ ranked + 1e-12 * np.eye(inputs + 1))
    r = np.clip(-precision[:-1, -1] / np.sqrt(precision.diagonal()[:-1] * precision[-1, -1]), -1, 1)
    z = np.arctanh(r * (1 - 1e-15))
    reach = NORMAL_95 * np.sqrt((1 + r**2 / 2) / (count - inputs - 2))
    low, high = np.minimum(r, np.tanh(z - reach)), np.maximum(r, np.tanh(z + reach))
    p = _p_values(r, count - inputs - 1)
    return [Correlation(*row) for row in np.column_stack([r, low, high, p]).tolist()]


def _ranks(values: Array) -> Array:
    """From 1. Equal values share the mean of their ranks."""
    ordered = np.sort(values)
    return np.asarray(
        (ordered.searchsorted(values) + ordered.searchsorted(values, "right") + 1) / 2
    )


def _p_values(r: Array, freedom: int) -> Array:
    """The chance of a correlation beyond ±r. The angle arccos|r| has the density sin^(freedom - 1).

    SciPy has this too, but importing it would take longer than all the other summaries.
    """
    s, weights = gauss(_POINTS)
    shares = (1 - _HALVED[:-1, None] - np.diff(_HALVED)[:, None] * s).ravel()
    weights = np.outer(np.diff(_HALVED), weights).ravel()
    angles = np.arccos(np.append(0.0, np.abs(r)))
    areas = angles * (np.sin(np.outer(angles, shares)) ** (freedom - 1) @ weights)
    return np.asarray(np.minimum(areas[1:] / areas[0], 1.0))


def critical_correlation(samples: int, inputs: int, p: float) -> float:
    """The size of a PRCC whose p-value is `p`."""
    from scipy.special import betaincinv

    return math.sqrt(1 - betaincinv((samples - inputs - 1) / 2, 0.5, p))


def pick_and_freeze(a: Array, b: Array) -> Array:
    """Saltelli's design: the rows of A, of B, then of A with each column in turn from B."""
    return np.vstack([a, b, *(np.where(column, b, a) for column in np.eye(a.shape[1], dtype=bool))])


def sobol_indices(y: Array, seed: int) -> tuple[list[Estimate], list[Estimate]]:
    """First-order and total indices from the outputs of that design, (inputs + 2, samples).

    The estimators are Saltelli's of 2010 and Jansen's. The intervals are by the bootstrap.
    """

    def indices(y: Array) -> Array:
        y = y - y[:2].mean()
        a, b, mixed = y[0], y[1], y[2:]
        parts = [(b * (mixed - a)).mean(axis=1), ((mixed - a) ** 2).mean(axis=1) / 2]
        return np.asarray(np.array(parts) / max(y[:2].var(), 1e-300))

    y = y / np.abs(y).max()
    random, count = np.random.default_rng(seed), y.shape[1]
    again = [indices(y[:, random.integers(count, size=count)]) for _ in range(RESAMPLES)]
    return with_intervals(indices(y), np.array(again))


def with_intervals(
    value: Array, again: Array, unexplained: float = 0.0
) -> tuple[list[Estimate], list[Estimate]]:
    """Indices (2, inputs) with the spread of their resamples, widened by `unexplained`."""
    low, high = np.quantile(again, [0.025, 0.975], axis=0)
    low, high = np.minimum(low, value) - unexplained, np.maximum(high, value) + unexplained
    first, total = (estimates(*np.clip(rows, 0, 1)) for rows in zip(value, low, high, strict=True))
    return first, total
