"""What the data determine: names that they confound, and profile-likelihood intervals.

An interval holds the values of one unknown at which the others can still be chosen so that the
deviance rises by less than a threshold. It follows curved ridges, which the information matrix
cannot, and stays open where the data set no limit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ocp import progress
from ocp.errors import SolveError
from ocp.fitting.search import SAME, Likelihood, Optimum, polish
from ocp.fitting.small_samples import critical_values
from ocp.numerics.batch import Array

_REACH = math.log(1e4)  # a profile that is still flat this far out counts as open
_LINEAR = 1e-4  # over so short a step in z, the information matrix is exact enough


class _BetterFit(Exception):
    """A profile came upon a point that fits better than the optimum."""

    def __init__(self, z: Array) -> None:
        super().__init__()
        self.z = z


@dataclass(frozen=True, eq=False)
class Information:
    """Fisher's information at the optimum, split into what it determines and what it does not."""

    basis: Array  # (unknowns, rank): steps in z of one standard error, along the determined axes
    insensitive: tuple[int, ...]  # unknowns that move no prediction
    groups: tuple[tuple[int, ...], ...]  # unknowns whose effects can cancel

    @property
    def rank(self) -> int:
        """How many combinations of the unknowns the data determine."""
        return int(self.basis.shape[1])

    @property
    def covariance(self) -> Array:
        """Of z. It means nothing for an unknown that is insensitive or confounded."""
        return np.asarray(self.basis @ self.basis.T)

    @property
    def undetermined(self) -> set[int]:
        """The insensitive and the confounded."""
        return set(self.insensitive).union(*self.groups)

    @property
    def correlation(self) -> Array:
        """NaN for what is undetermined."""
        deviation = np.sqrt(np.diag(self.covariance))
        deviation[list(self.undetermined)] = np.nan
        return np.asarray(np.clip(self.covariance / np.outer(deviation, deviation), -1, 1))


def information(likelihood: Likelihood, best: Optimum) -> Information:
    """Analyse the weighted sensitivities, each scaled to length 1, by their singular values."""
    mean, weighted = likelihood.standardised(best.z, best.dispersions)
    noise = 1e-7 if likelihood.predictor.observer.exact else 1e-4
    moves = [
        np.linalg.norm(weighted[rows], axis=0) > noise * 1e-3 * np.linalg.norm(mean[rows])
        for rows in likelihood.rows
    ]
    insensitive = ~np.any(moves, axis=0)
    insensitive[likelihood.priors.index] = False
    lengths = np.where(insensitive, np.inf, np.linalg.norm(weighted, axis=0))
    _, singular, directions = np.linalg.svd(weighted / lengths, full_matrices=False)
    seen = singular > noise
    root = directions[seen] / singular[seen, None] / lengths
    linked = np.abs(directions[~seen].T @ directions[~seen]) > 100 * noise
    linked[insensitive] = linked[:, insensitive] = False
    for _ in range(len(linked).bit_length()):
        linked = linked @ linked
    groups = {tuple(np.flatnonzero(row).tolist()) for row in linked if row.any()}
    return Information(root.T, tuple(np.flatnonzero(insensitive).tolist()), tuple(sorted(groups)))


class Profiles:
    """The ends of the intervals round one optimum."""

    def __init__(self, likelihood: Likelihood, best: Optimum, fisher: Information) -> None:
        self.likelihood, self.best, self.fisher = likelihood, best, fisher
        self.critical = critical_values(likelihood, best, fisher.basis)
        self.least = self._squares(best.z)
        self.multimodal: set[int] = set()  # unknowns whose interval spans separate optima

    def _squares(self, z: Array) -> float:
        return float(np.sum(self.likelihood.residuals(z, self.best.dispersions)[0] ** 2))

    def ends(self, others: Sequence[Optimum]) -> Array:
        """Each unknown's interval in z, (unknowns, 2): infinite if open, NaN if there is none."""
        count = len(self.best.z)
        rises = [(other.z, self._squares(other.z) - self.least) for other in others]
        ends = np.full((count, 2), np.nan)
        for i in sorted(set(range(count)) - self.fisher.undetermined):
            progress.report("Finding intervals", i, count)
            competing = [z for z, rise in rises if rise < self.critical[i] ** 2]
            for column, side in enumerate((-1, 1)):
                end = self._end(self.best.z, i, side)
                for z in competing:
                    if side * (z[i] - end) > _LINEAR:
                        end = self._end(z, i, side)
                        self.multimodal.add(i)
                ends[i, column] = end
        return ends

    def _end(self, z: Array, i: int, side: int) -> float:
        """Walk out from `z` until the root of the rise is the critical value, by secants."""
        likelihood, covariance, goal = self.likelihood, self.fisher.covariance, self.critical[i]
        origin, bound = z[i], (likelihood.upper if side > 0 else likelihood.lower)[i]
        room = abs(bound - origin)
        step = goal * math.sqrt(covariance[i, i])
        if step < _LINEAR or room == 0:
            return float(origin + side * min(step, room))
        first = likelihood.unknowns.z(likelihood.unknowns.first)[i]
        limit = room if math.isfinite(room) else _REACH + max(side * (first - origin), 0)
        trend = side * covariance[i] / covariance[i, i]  # how the others follow
        inner, inner_root, outer, outer_root = 0.0, 0.0, math.inf, math.inf
        distance = min(step, 0.5, limit)
        for _ in range(60):
            at = bound if distance == room else origin + side * distance
            moved, root = self._profile(z, z + trend * (distance - inner), i, at)
            if abs(root - goal) < 0.02 * goal and distance < limit:
                return float(origin + side * min(distance * goal / root, room))
            if root < goal:
                if distance == limit:
                    return float(bound)
                trend, z = (moved - z) / (distance - inner), moved
                slope = (root - inner_root) / (distance - inner)
                inner, inner_root = distance, root
            else:
                outer, outer_root = distance, root
            if math.isinf(outer):
                ahead = (goal - inner_root) / slope if slope > 0 else math.inf
                distance = min(inner + min(ahead, max(inner, 0.5), 2.0), limit)
            elif outer - inner > 1e-3 * outer:
                share = (goal - inner_root) / (outer_root - inner_root) or 0.5
                distance = inner + (outer - inner) * min(max(share, 0.1), 0.9)
            elif math.isinf(outer_root):
                # The model fails beyond here, so nothing is known, unless a bound is that close.
                return float(bound) if room - outer <= 1e-2 * outer else math.nan
            else:
                return float(origin + side * outer)
        return math.nan

    def _profile(self, z: Array, guess: Array, i: int, at: float) -> tuple[Array, float]:
        """The best point with unknown `i` held `at` a value, and the root of its rise."""
        likelihood = self.likelihood
        for start in (np.clip(guess.clip(z - 3, z + 3), likelihood.lower, likelihood.upper), z):
            start = np.where(np.arange(len(z)) == i, at, start)
            found, squares, _ = likelihood.descend(
                start, self.best.dispersions, 1e-3 / (self.least + 4), i
            )
            if math.isfinite(squares):
                break
        if squares < self.least - 2 * SAME:
            raise _BetterFit(found)
        return found, math.sqrt(max(squares - self.least, 0))


def optimum_with_intervals(
    likelihood: Likelihood, found: Sequence[Optimum]
) -> tuple[Profiles, Array]:
    """Polish the best optimum and find its intervals; begin again if they pass a better one."""
    least = min(optimum.cost for optimum in found)
    # Of equals the first is taken, which is the one from the user's own values.
    best = next(optimum for optimum in found if optimum.cost < least + SAME)
    z = best.z
    for _ in range(12):
        before, best = best.cost, polish(likelihood, z, best.dispersions)
        z = best.z
        # A search may crawl along a flat ridge for ever, so one that gains nothing has ended too.
        if best.converged or before - best.cost < SAME:
            profiles = Profiles(likelihood, best, information(likelihood, best))
            try:
                return profiles, profiles.ends(found)
            except _BetterFit as better:
                z = better.z
    last = zip(likelihood.unknowns.names, likelihood.unknowns.values(z), strict=True)
    values = ", ".join(f"{name} = {value:.4g}" for name, value in last)
    raise SolveError(
        f"The fit did not settle: it was still moving at {values}. "
        "Give bounds, or estimate fewer names."
    )
