"""The predictions for thousands of values near an optimum, within a limit on the work."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ocp.fitting.prediction import TOLERANCE, Predictor
from ocp.fitting.search import Likelihood, Optimum
from ocp.numerics.batch import Array
from ocp.numerics.ode import SMALLEST

_WORK = 6e9  # operations for all runs: about ten seconds
_FEWEST_RUNS = 1000  # with fewer, a sample says less than the linearised model does
_PROBES = 24  # runs that decide whether the linearised model will do
_NEGLIGIBLE = 0.05  # an error of the predictions, as a length in standard deviations of the rows
_COARSEST = 1e-5  # tolerance of the integration
_GROWTH = 20  # of the error of a whole run, over the tolerance of each step


class Response:
    """What `predictor` gives, or its linearisation at the optimum where that is as good.

    Attributes:
        linear: Whether the linearised model is used.
        approximate: Whether it is used only because the model takes too long.
        affordable: How many runs of the model the limit on the work allows.
    """

    def __init__(self, likelihood: Likelihood, best: Optimum, predictor: Predictor) -> None:
        unknowns, self.predictor = likelihood.unknowns, predictor
        self.values, scale = unknowns.values(best.z), unknowns.slope(best.z)
        self.mean, derivatives = predictor(self.values, scale)
        self.derivatives = derivatives / scale
        # Rows that cannot be negative are linearised in their logarithms.
        self.deviations, self.positive = np.empty(len(self.mean)), self.mean > 0
        for j, noise in enumerate(likelihood.noises):
            rows = predictor.which == j
            mean = self.mean[rows].clip(SMALLEST) if noise.positive else self.mean[rows]
            self.deviations[rows] = replace(noise, observed=mean).deviation(
                mean, best.dispersions[j]
            )
            self.positive[rows] &= noise.positive
        precision = np.linalg.norm(np.nan_to_num(self.mean / self.deviations))
        self.tol = min(_NEGLIGIBLE / _GROWTH / precision, _COARSEST)
        self.linear, self.approximate, self.affordable = True, False, _FEWEST_RUNS

    def choose(self, probes: Array) -> None:
        """Decide between the model and its linearisation, by some typical values."""
        if not len(probes := probes[:_PROBES]):
            return
        if self.tol < TOLERANCE / 10:  # data with no noise: the integration's error would be more
            self.approximate = not np.allclose(probes, self.values, rtol=1e-2, atol=1e-6)
            return
        errors = (self.predictor.each(probes, self.tol) - self(probes)) / self.deviations
        if not np.sum(errors[:, np.isfinite(self.mean)] ** 2) <= len(probes) * _NEGLIGIBLE**2:
            self.affordable = int(_WORK / self.predictor.work)
            self.linear = self.approximate = self.affordable < _FEWEST_RUNS

    def __call__(self, values: Array) -> Array:
        """(runs, rows), for values (runs, unknowns)."""
        if not self.linear:
            return self.predictor.each(values, self.tol)
        change = (values - self.values) @ self.derivatives.T
        return np.where(self.positive, self.mean * np.exp(change / self.mean), self.mean + change)
