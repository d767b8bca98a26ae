"""Draws of the unknowns and the dispersions from their posterior: likelihood times priors.

Beside priors, an unknown that has none has a flat one. A fit with no priors at all has profile
intervals, and its draws should agree with those. So each unknown's prior is then flat in the power
of it in which its interval is symmetric: the value itself for a straight line, and its logarithm
for a factor. Either way the draws follow the likelihood, along a curved ridge and against a bound.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ocp.fitting.importance import ROUND, Proposal, importance_sample
from ocp.fitting.intervals import Profiles
from ocp.fitting.responses import Response
from ocp.fitting.ridges import bend_of
from ocp.fitting.search import Likelihood, Optimum
from ocp.fitting.unknowns import Unknowns
from ocp.numerics.batch import Array
from ocp.numerics.sampling import NORMAL_95, unit_sample

DRAWS = 2048  # that a fit keeps. They place the end of a 95% interval within about 0.05 sd
_MOST_POINTS = 60_000
_AT_ONCE = 500_000  # predictions held in memory
# A flat prior needs an end, as a likelihood may level off above 0. It lies this many times as far
# out as the end of the 95% interval, which for a normal law is 6 standard deviations.
_REACH = 3
_MOST_MODES = 4
_NEGLIGIBLE = 7.0  # a mode whose log-density is lower by this has about a thousandth of the mass
_WIDEST = 2.0  # standard deviation of a first proposal, in the logarithm of a value
_FEW = 400  # independent draws: with fewer, a 95% interval's end is 0.15 sd out, or more
_REACHED = 0.9  # of the way to the ends of the profile intervals, which some draws must come
_MIDDLE = np.array([0.025, 0.975])


@dataclass(frozen=True, eq=False)
class Posterior:
    """Draws of equal weight: `values`, (draws, unknowns), and `dispersions`, (draws, columns).

    `effective` is the number of independent draws that they are worth. `rough` says that this is
    low, or that they fall short of the profile intervals. `approximate` says that they
    come from the linearised model, although that was seen to differ from the model.
    """

    values: Array
    dispersions: Array
    effective: float
    rough: bool = False
    approximate: bool = False

    @property
    def intervals(self) -> Array:
        """(unknowns, 2): the middle 95% of each."""
        return np.asarray(np.quantile(self.values, _MIDDLE, axis=0).T)


def draw_posterior(
    profiles: Profiles, ends: Array, optima: Sequence[Optimum], seed: int
) -> Posterior | None:
    """None if there is no posterior, as an unknown has neither an interval nor a prior.

    `ends` are those of the profile intervals, in z. `optima` may hold further modes.
    """
    likelihood, best = profiles.likelihood, profiles.best
    if not np.isfinite(np.delete(ends, likelihood.priors.index, axis=0)).all():
        return None
    coordinates, intervals = _coordinates(likelihood, best, ends)
    density = _Density(likelihood, best, coordinates, _powers(likelihood, best, ends))
    widening = max(float(profiles.critical.max()) / NORMAL_95, 1.0)
    modes = [density.laplace(best, widening)]
    response, probes = density.response, modes[0].sample(ROUND, seed)
    response.choose(density.values(probes[density.inside(probes)]))
    if not response.approximate:
        axes = modes[0].axes[: len(best.z)]
        coarse = Likelihood(
            likelihood.unknowns, likelihood.predictor, likelihood.noises, response.tol
        )
        density.bend = bend_of(coarse, best, coordinates, axes @ axes.T, coordinates.z(intervals))
    for other in sorted(optima, key=lambda optimum: optimum.cost):
        if other.cost < best.cost + _NEGLIGIBLE and len(modes) < _MOST_MODES:
            mode = density.laplace(other, widening)
            bulk = NORMAL_95**2 * len(mode.centre)
            if all(known.distances(mode.centre[None])[0] > bulk for known in modes):
                modes.append(mode)
    if response.linear and (len(modes) > 1 or density.bend):
        probes = density.bent(np.vstack([mode.sample(ROUND // 32, seed) for mode in modes]))
        response.choose(density.values(probes[density.inside(probes)][::-1]))
    most = _MOST_POINTS if response.linear else min(response.affordable, _MOST_POINTS)
    effective = DRAWS * (4 if response.linear else 1)  # linearised points cost next to nothing
    if (sample := importance_sample(density, modes, effective, most, seed)) is None:
        return None
    x = density.bent(np.random.default_rng(seed).permutation(sample.resampled(DRAWS)))
    # A part of the posterior that no point has reached leaves no trace in the weights.
    centre, own = modes[0].centre[: len(best.z)], x[:, : len(best.z)]
    lowest, highest = centre + _REACHED * (coordinates.z(intervals) - centre)
    margin = (highest - lowest) / 10
    short = (own.min(axis=0) > lowest + margin) | (own.max(axis=0) < highest - margin)
    rough = sample.effective < _FEW or bool(short.any())
    dispersions = density.dispersions(x)
    return Posterior(density.values(x), dispersions, sample.effective, rough, response.approximate)


def linear_draws(profiles: Profiles, seed: int) -> Posterior:
    """Normal draws along the directions that the data determine, for the linearised model alone."""
    from scipy.special import ndtri

    unknowns, best, basis = profiles.likelihood.unknowns, profiles.best, profiles.fisher.basis
    scores = ndtri(unit_sample("sobol", DRAWS, max(basis.shape[1], 1), seed))[:, : basis.shape[1]]
    values = unknowns.values(best.z) + scores @ basis.T * unknowns.slope(best.z)
    return Posterior(values, np.tile(best.dispersions, (DRAWS, 1)), DRAWS)


def _coordinates(likelihood: Likelihood, best: Optimum, ends: Array) -> tuple[Unknowns, Array]:
    """The unknowns within their reach, on a scale that is logarithmic unless they may be near 0.

    With them come the ends of their intervals, (2, unknowns): where one is open, its prior's.
    """
    unknowns, priors = likelihood.unknowns, likelihood.priors
    value, intervals = unknowns.values(best.z), unknowns.values(ends.T).T
    for i, law in priors.laws.items():
        own = law.quantile(_MIDDLE)
        intervals[i] = np.where(np.isfinite(ends[i]), intervals[i], own)
    low, high = intervals.T
    width = np.maximum(high - low, 1e-12 * np.abs(value))
    # A logarithm would stretch the last step to 0 without end.
    nearest = np.where(low * high > 0, np.minimum(np.abs(low), np.abs(high)), width)
    scaled = replace(unknowns, unit=np.maximum(nearest, width / 30))
    centre = scaled.z(value)
    far = scaled.values(centre + _REACH * (scaled.z(intervals.T) - centre))
    far[:, priors.index] = unknowns.lower[priors.index], unknowns.upper[priors.index]
    return replace(scaled, lower=far[0], upper=far[1]), intervals.T


def _powers(likelihood: Likelihood, best: Optimum, ends: Array) -> Array:
    """For each unknown, the power from 0 (the logarithm) to 1 in which its prior is flat."""
    unknowns, powers = likelihood.unknowns, np.linspace(0.01, 1, 100)
    value, (low, high) = unknowns.values(best.z), unknowns.values(ends.T)
    sides = (low / value)[:, None] ** powers + (high / value)[:, None] ** powers
    symmetric = powers[np.abs((sides - 2) / powers).argmin(axis=1)]
    free = (ends[:, 0] > likelihood.lower) & (ends[:, 1] < likelihood.upper)
    resolved = high - low > 1e-3 * value  # a narrower interval shows no skew, and needs no power
    return np.where(free & resolved & (unknowns.lower >= 0) & (not likelihood.priors), symmetric, 1)


class _Density:
    """The log-posterior of x: the unknowns' `coordinates`, then those of estimated dispersions."""

    def __init__(
        self, likelihood: Likelihood, best: Optimum, coordinates: Unknowns, powers: Array
    ) -> None:
        self.powers = powers
        self.likelihood, self.best, self.coordinates = likelihood, best, coordinates
        self.count = len(best.z)
        self.bend: Callable[[Array], Array] | None = None
        self.estimated = [j for j, n in enumerate(likelihood.noises) if n.estimates_dispersion]
        limits = [likelihood.noises[j].coordinate_range for j in self.estimated]
        own = coordinates.z(np.array([coordinates.lower, coordinates.upper]))
        self.lower, self.upper = np.hstack([own, np.reshape(limits, (-1, 2)).T])
        self.response = Response(likelihood, best, likelihood.predictor)

    def bent(self, straight: Array) -> Array:
        """From the coordinates in which a ridge is straight, to x."""
        x = straight.copy()
        if self.bend:
            x[:, : self.count] += self.bend(straight[:, : self.count])
        return x

    def inside(self, x: Array) -> Array:
        return np.asarray(((x >= self.lower) & (x <= self.upper)).all(axis=1))

    def values(self, x: Array) -> Array:
        return self.coordinates.values(x[:, : self.count])

    def dispersions(self, x: Array) -> Array:
        found = np.tile(self.best.dispersions, (len(x), 1))
        for k, j in enumerate(self.estimated, self.count):
            found[:, j] = self.likelihood.noises[j].dispersion_at(x[:, k])
        return found

    def __call__(self, straight: Array) -> Array:
        x = self.bent(straight)
        found, inside = np.full(len(x), -np.inf), np.flatnonzero(self.inside(x))
        size = max(_AT_ONCE // len(self.response.mean), 1)
        for first in range(0, len(inside), size):
            chosen = inside[first : first + size]
            found[chosen] = self._log_density(x[chosen])
        return np.where(np.isfinite(found), found, -np.inf)

    def _log_density(self, x: Array) -> Array:
        likelihood, values = self.likelihood, self.values(x)
        means, cost = self.response(values), likelihood.priors.exact_cost(values)
        columns = zip(likelihood.noises, likelihood.rows, self.dispersions(x).T, strict=True)
        for noise, rows, dispersions in columns:
            cost = cost + noise.costs(means[:, rows], dispersions[:, None])
        stretch = np.log(self.coordinates.slope(x[:, : self.count])).sum(axis=1)
        # Well below its interval a power gives way to a flat prior, as it is infinite at 0.
        sizes = np.maximum(values, self.coordinates.unit / _REACH)
        return np.asarray(stretch + np.log(sizes) @ (self.powers - 1) - cost)

    def laplace(self, mode: Optimum, widening: float) -> Proposal:
        """The normal approximation at a mode, `widening` times as wide."""
        likelihood, unknowns = self.likelihood, self.likelihood.unknowns
        centre = self.coordinates.z(unknowns.values(mode.z))
        by_x = self.coordinates.slope(centre) / unknowns.slope(mode.z)
        r, jacobian = likelihood.residuals(mode.z, mode.dispersions)
        # From a bound that holds the mode, the density falls as exp(-gradient · distance).
        held = (mode.z == likelihood.lower) | (mode.z == likelihood.upper)
        gradient = np.where(held, jacobian.T @ r * by_x, 0.0)
        widest = np.minimum((self.upper - self.lower)[: self.count] / 2, _WIDEST)
        weighted = likelihood.standardised(mode.z, mode.dispersions)[1] * by_x / widening
        rows = np.vstack([weighted, np.diag(np.hypot(gradient, 1 / widest))])
        axes = np.eye(len(self.lower))
        axes[: self.count, : self.count] = np.linalg.inv(np.linalg.qr(rows, mode="r"))
        columns = likelihood.columns(mode.z)
        for k, j in enumerate(self.estimated, self.count):
            at, error = columns[j][0].coordinate(columns[j][1], mode.dispersions[j])
            centre, axes[k, k] = np.append(centre, at), error * widening
        step = 1e-3  # of a standard deviation, for the derivative of the bend
        points = np.vstack([centre, centre + step * axes.T])
        shifts = self.bent(points) - points
        return Proposal(centre - shifts[0], axes - (shifts[1:] - shifts[0]).T / step)
