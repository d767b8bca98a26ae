"""An optimum whose predictions are those of `simulate`, which every other verb relies on."""

from __future__ import annotations

import numpy as np

from ocp.fitting.intervals import Profiles, optimum_with_intervals
from ocp.fitting.search import Dispersions, Likelihood, Optimum, search
from ocp.numerics.batch import Array

_TOL = 1e-8  # of the simulation
# Predictions differ where they are further apart than both this share of a row's standard
# deviation, and this share of the column's largest value, which covers the simulation's own error.
_OF_NOISE, _OF_LARGEST = 0.01, 1e-4


def checked_optimum(
    likelihood: Likelihood, starts: int, seed: int
) -> tuple[list[Optimum], Profiles, Array]:
    """The optimum of each start, and the best one with its intervals.

    Where the fit's own integrator does not reproduce a simulation at the optimum, the model holds
    something that it does not know, and is fitted by simulations instead.
    """
    found = search(likelihood, starts, seed)
    profiles, ends = optimum_with_intervals(likelihood, found)
    if not _differs(likelihood, profiles.best.z, profiles.best.dispersions):
        return found, profiles, ends
    likelihood.predictor.observer.needs_simulation = True
    afresh = Likelihood(likelihood.unknowns, likelihood.predictor, likelihood.noises)
    return checked_optimum(afresh, starts, seed)


def _differs(likelihood: Likelihood, z: Array, dispersions: Dispersions) -> bool:
    """Whether a simulation gives other predictions. One that fails shows nothing."""
    if likelihood.predictor.observer.needs_simulation:
        return False
    simulated = likelihood.predictor.simulated(likelihood.unknowns.values(z), _TOL)
    columns = zip(likelihood.columns(z), likelihood.rows, dispersions, strict=True)
    for (noise, mean), rows, dispersion in columns:
        allowed = _OF_NOISE * noise.deviation(mean, dispersion) + _OF_LARGEST * np.abs(mean).max()
        if (np.isfinite(simulated[rows]) & ~(np.abs(simulated[rows] - mean) <= allowed)).any():
            return True
    return False
