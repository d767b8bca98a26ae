"""The 95% predictive band: where a new observation lies, by the posterior and the noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.fitting.intervals import Profiles
from ocp.fitting.posterior import Posterior, linear_draws
from ocp.fitting.prediction import Predictor
from ocp.fitting.responses import Response
from ocp.numerics.batch import Array

_RUNS = 1024  # draws from the posterior
_SIMULATED = 4  # observations for each draw and row, as noise is cheaper than a run of the model
_FEWEST, _MOST_NUMBERS = 128, 4_000_000  # draws for a long table, and its simulated observations


@dataclass(frozen=True, eq=False)
class Band:
    """At each time `t`, the fit's prediction and the middle 95% of a new observation.

    It has the fitted rows, and then the held-out ones. A total belongs to the end of its interval.
    """

    t: Array
    predicted: Array
    low: Array
    high: Array


def predictive_bands(
    profiles: Profiles, predictor: Predictor, draws: Posterior | None, seed: int
) -> list[Band]:
    """One for each column, at the rows of `predictor`.

    Where the data leave an estimate open there are no `draws`, and the linearised model serves.
    """
    likelihood, posterior = profiles.likelihood, draws or linear_draws(profiles, seed)
    runs = int(np.clip(_MOST_NUMBERS / _SIMULATED / len(predictor.which), _FEWEST, _RUNS))
    values, response = posterior.values[:runs], Response(likelihood, profiles.best, predictor)
    if draws is not None:
        response.choose(values)
    means, random, bands = response(values), np.random.default_rng(seed), []
    for j, noise in enumerate(likelihood.noises):
        rows, times = predictor.which == j, (_SIMULATED, 1)
        dispersions = np.tile(posterior.dispersions[:runs, [j]], times)
        new = noise.scatter(np.tile(means[:, rows], times), dispersions, random)
        # A run that has failed may lie to either side.
        low, high = (
            np.quantile(np.where(np.isnan(new), side, new), share, axis=0, method="inverted_cdf")
            for side, share in ((-np.inf, 0.025), (np.inf, 0.975))
        )
        bands.append(Band(predictor.ends[rows], response.mean[rows], low, high))
    return bands
