"""Draws from a density that is known up to a factor, by adaptive importance sampling.

Points come from proposals q, and have the weights p/q, where q is the mixture of all proposals so
far (Cornuet, Marin, Mira and Robert 2012). Each round fits new proposals to the weighted points.
The effective size of the sample is (Σw)²/Σw².

A fit knows its posterior's modes and curvature, so the first proposals are already close, and an
effective draw takes a few evaluations of p, all at once. A Markov chain takes dozens, in turn.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri, logsumexp, ndtri

from ocp import progress
from ocp.numerics.batch import Array
from ocp.numerics.sampling import unit_sample

ROUND = 512  # points of one round: enough to fit a proposal, and a power of 2 for Sobol's sequence
_FREEDOM = 5  # of Student's t in few dimensions. Its tails are heavier than the posterior's
_GOOD = 0.6  # an effective share of a round's points at which the proposals are kept
_LEAST_SHARE = 0.1  # of the points, for each mode
_POINTS_PER_AXIS = 8  # effective points, for each dimension, that a new proposal is fitted to
_LEVELS = 10  # halvings of each coordinate in the order by which points are resampled
_OFFSETS = 32  # of that resampling, of which the best is taken
_FLATTER = 0.5  # the power of the density for a second proposal, which goes on searching the tails


@dataclass(frozen=True, eq=False)
class Proposal:
    """Student's t: x = centre + axes ξ, where ξ has the standard law."""

    centre: Array
    axes: Array

    @property
    def _freedom(self) -> int:
        """In many dimensions, heavy tails would put most points at the wrong distance."""
        return _FREEDOM + len(self.centre)

    def sample(self, count: int, seed: int) -> Array:
        """(count, dimension), spread evenly."""
        unit = unit_sample("sobol", count, len(self.centre) + 1, seed)
        radii = np.sqrt(self._freedom / chdtri(self._freedom, unit[:, -1:]))
        return np.asarray(self.centre + (ndtri(unit[:, :-1]) * radii) @ self.axes.T)

    def distances(self, x: Array) -> Array:
        """The squared length of ξ at the points x, (count, dimension)."""
        return np.asarray(np.sum(((x - self.centre) @ np.linalg.inv(self.axes).T) ** 2, axis=1))

    def log_density(self, x: Array) -> Array:
        """At such points, less a constant that depends on the dimension alone."""
        decay = (self._freedom + len(self.centre)) / 2 * np.log1p(self.distances(x) / self._freedom)
        return np.asarray(-decay - np.linalg.slogdet(self.axes)[1])


@dataclass(frozen=True, eq=False)
class Sample:
    """`points`, (count, dimension), with `weights` that add up to 1."""

    points: Array
    weights: Array

    @property
    def effective(self) -> float:
        """How many independent draws the sample is worth."""
        return _effective(self.weights)

    def resampled(self, count: int) -> Array:
        """Points of equal weight, by systematic resampling along Morton's space-filling curve.

        Neighbours on that curve are close in every coordinate, so all margins keep their shape.
        """
        ranks = self.points.argsort(axis=0).argsort(axis=0) * 2**_LEVELS // len(self.points)
        order = np.lexsort(np.vstack([(ranks.T >> level) & 1 for level in range(_LEVELS)]))
        shares = (np.arange(count) + (np.arange(_OFFSETS)[:, None] + 0.5) / _OFFSETS) / count
        choices = order[self.weights[order].cumsum().searchsorted(shares)]
        # Of the offsets, take the one whose margins are the most even (Anderson and Darling).
        below = np.empty(ranks.shape)
        for k, rising in enumerate(self.points.argsort(axis=0).T):
            below[rising, k] = self.weights[rising].cumsum() - self.weights[rising] / 2
        even = (np.arange(count)[:, None] + 0.5) / count
        misfit = (np.sort(below[choices], axis=1) - even) ** 2 / (even * (1 - even))
        return np.asarray(self.points[choices[misfit.sum(axis=(1, 2)).argmin()]])


def importance_sample(
    log_density: Callable[[Array], Array],
    proposals: Sequence[Proposal],
    effective: int,
    most: int,
    seed: int,
) -> Sample | None:
    """A sample of this `effective` size, or the best that the `most` points give.

    There is a first proposal for each mode. The result is None if the density is 0 at every point.
    """
    points, target, mixture = np.empty((0, len(proposals[0].centre))), np.empty(0), np.empty(0)
    used: list[tuple[Proposal, int]] = []
    modes, shares, size = len(proposals), np.ones(len(proposals)), ROUND
    while True:
        counts = np.ceil(size * shares / shares.sum()).astype(int).tolist()
        fresh = list(zip(proposals, counts, strict=True))
        new = np.vstack([q.sample(n, seed + len(used) + k) for k, (q, n) in enumerate(fresh)])
        mixture = np.append(mixture, _log_mixture(used, new))
        points, target = np.vstack([points, new]), np.append(target, log_density(new))
        latest = _log_mixture(fresh, points)
        mixture, used = np.logaddexp(mixture, latest), used + fresh
        if not np.isfinite(target).any():
            return None
        sample = Sample(points, _normalised(target - mixture))
        progress.report("Drawing from the fit", min(int(sample.effective), effective), effective)
        if sample.effective >= effective or len(points) >= most:
            return sample
        share = _effective(_normalised((target - latest)[-len(new) :])) / len(new)
        if not share >= _GOOD:
            nearest = np.argmax([q.log_density(points) for q in proposals[:modes]], axis=0)
            own = nearest == np.arange(modes)[:, None]
            flatter = _normalised(_FLATTER * target - mixture)
            weights = np.vstack([own * sample.weights, own * flatter])
            pairs = zip(list(proposals[:modes]) * 2, weights, strict=True)
            proposals = [_refitted(q, points, w) for q, w in pairs]
            shares = np.outer([3, 1], weights[:modes].sum(axis=1).clip(_LEAST_SHARE)).ravel()
        # Rounds double while the proposals change, and otherwise end where they should be enough.
        missing = (effective - sample.effective) / max(share, sample.effective / len(points))
        wanted = missing if share >= _GOOD else min(missing, len(points))
        size = 2 ** round(math.log2(max(min(wanted, most - len(points)), ROUND)))


def _log_mixture(used: Sequence[tuple[Proposal, int]], x: Array) -> Array:
    parts = [math.log(count) + proposal.log_density(x) for proposal, count in used]
    return np.asarray(logsumexp(parts, axis=0)) if parts else np.full(len(x), -np.inf)


def _normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return np.asarray(weights / weights.sum())


def _effective(weights: Array) -> float:
    return float(weights.sum() ** 2 / np.sum(weights**2))


def _refitted(old: Proposal, points: Array, weights: Array) -> Proposal:
    """The proposal at the mean of the weighted points, with their covariance."""
    fewest = _POINTS_PER_AXIS * (points.shape[1] + 5)
    if np.count_nonzero(weights) <= fewest:
        return old
    if not _effective(weights) >= fewest:  # a few points must not decide the shape
        weights = weights.clip(max=np.sort(weights)[-fewest])
    weights = weights / weights.sum()
    centre = weights @ points
    root = np.linalg.qr((points - centre) * np.sqrt(weights)[:, None], mode="r")
    return Proposal(centre, np.transpose(root))
