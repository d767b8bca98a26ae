"""Sobol indices from a plain sample, through a sparse polynomial chaos expansion.

The output is fitted by products of polynomials that are orthonormal under the inputs' laws. The
variance that a set of inputs explains is then the sum of the squared coefficients of its terms.
Terms are picked greedily. What the fit leaves unexplained, as cross-validation measures it, could
belong to any input, so it widens every interval.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter

import numpy as np

from ocp.ensembles.indices.estimators import RESAMPLES, Estimate, with_intervals
from ocp.numerics.batch import Array

MAX_ROWS = 2000  # more would cost memory and hardly narrow the intervals
_DEGREE = 10
_CANDIDATES = 1200
_TERMS = 80
_FOLDS = 5

Term = tuple[tuple[int, int], ...]  # (input, degree) of each factor


def chaos_indices(
    x: Array, y: Array, quantiles: Array, seed: int
) -> tuple[list[Estimate], list[Estimate], float]:
    """First-order and total indices, and the share of the variance that the fit leaves out.

    x is (samples, inputs), and `quantiles`, (many, inputs), holds each input at even shares of
    its law.
    """
    x, y = x[:MAX_ROWS], y[:MAX_ROWS] / np.abs(y).max()
    y = (y - y.mean()) / max(y.std(), 1e-300)
    count, inputs = x.shape
    terms = _candidates(inputs)
    prices = _prices(terms)
    factors = [_orthonormal(*pair) for pair in zip(x.T, quantiles.T, strict=True)]
    basis = np.ones((len(terms), count))
    for row, term in zip(basis, terms, strict=True):
        for i, degree in term:
            row *= factors[i][degree]

    random = np.random.default_rng(seed)
    folds, misses = random.permutation(count) % _FOLDS, np.empty(count)
    for fold in range(_FOLDS):
        seen = folds != fold
        picked = basis[_pick(basis, prices, y, seen)]
        misses[~seen] = y[~seen] - _fit(picked, y, seen) @ picked[:, ~seen]
    unexplained = min(1.0, float(np.mean(misses**2)))

    chosen = _pick(basis, prices, y, np.ones(count, dtype=bool))
    picked = basis[chosen]
    holds = np.array([[i in dict(terms[j]) for j in chosen] for i in range(inputs)])
    members = np.array([holds & (holds.sum(axis=0) == 1), holds])

    def indices(weights: Array) -> Array:
        squares = _fit(picked, y, weights) ** 2
        return np.asarray(members @ squares / max(squares[1:].sum(), 1e-300))

    # Rubin's bootstrap: weights keep every row in, so no resample has fewer rows than terms.
    again = np.array([indices(weights) for weights in random.exponential(size=(RESAMPLES, count))])
    # No sample shows the fit beyond its extremes, where a long tail holds some of the variance.
    unseen = float(np.max(y**2)) / count / 4
    return *with_intervals(indices(np.ones(count)), again, unexplained + unseen), unexplained


def _candidates(inputs: int) -> list[Term]:
    """The constant, powers of each input, and all products up to the degree there is room for."""
    fitting = [d for d in range(_DEGREE + 1) if math.comb(inputs + d, d) <= _CANDIDATES]
    degree = max(1, *fitting)
    terms: list[Term] = [
        tuple(Counter(product).items())
        for size in range(degree + 1)
        for product in itertools.combinations_with_replacement(range(inputs), size)
    ]
    highest = min(_DEGREE, max(2, _CANDIDATES // inputs))
    return terms + [((i, d),) for d in range(degree + 1, highest + 1) for i in range(inputs)]


def _orthonormal(x: Array, quantiles: Array) -> Array:
    """Polynomials of each degree at x, (degrees, samples), by Stieltjes's recurrence."""
    z, law = np.concatenate([quantiles, x]), slice(len(quantiles))
    z = (z - quantiles.mean()) / max(np.ptp(quantiles), 1e-300)
    rows = [np.ones(len(z))]
    for _ in range(_DEGREE):
        new = z * rows[-1]
        for row in rows[:-3:-1]:
            new -= (new[law] @ row[law] / len(quantiles)) * row
        size = np.sqrt(new[law] @ new[law] / len(quantiles))
        rows.append(new / size if size > 1e-12 else 0 * new)
    return np.array([row[len(quantiles) :] for row in rows])


def _prices(terms: list[Term]) -> Array:
    """What a term must gain in likelihood: more where chance has more terms as simple to try."""
    degrees = np.array([sum(degree for _, degree in term) for term in terms])
    return np.asarray(2 * np.log(np.cumsum(np.bincount(degrees))[degrees]) + 2)


def _pick(basis: Array, prices: Array, y: Array, seen: Array) -> list[int]:
    """Forward selection on the rows `seen`, cut where the gains most exceed the prices.

    It goes on past a term that does not pay: among many equal inputs, only the last ones do.
    """
    count = int(seen.sum())
    whole = np.einsum("ij,ij,j->i", basis, basis, seen)
    left, residual, chosen, profits = whole.copy(), y * seen, [0], [0.0]
    directions = np.empty((0, len(y)))
    while True:
        new = basis[chosen[-1]] * seen
        for _ in range(2):
            new -= (directions @ new) @ directions
        new /= np.linalg.norm(new)
        directions = np.vstack([directions, new])
        residual -= (new @ residual) * new
        left -= (basis @ new) ** 2
        squares = residual @ residual
        # A term that the sample hardly sees could take a huge coefficient for a small gain.
        usable = left > np.maximum(1e-3 * whole, 0.05 * count)
        if len(chosen) >= min(_TERMS, count // 2) or squares < 1e-10 * count or not usable.any():
            return chosen[: int(np.argmax(profits)) + 1]
        share = (basis @ residual) ** 2 / np.where(usable, left, np.inf) / squares
        gains = -(count - len(chosen)) * np.log(np.maximum(1 - share, 1e-16))
        chosen.append(int(np.where(usable, gains - prices, -np.inf).argmax()))
        profits.append(profits[-1] + gains[chosen[-1]] - prices[chosen[-1]])


def _fit(picked: Array, y: Array, weights: Array) -> Array:
    weighted = picked * weights
    return np.asarray(np.linalg.solve(weighted @ picked.T, weighted @ y))
