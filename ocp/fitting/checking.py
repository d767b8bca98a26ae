"""An optimum whose predictions are those of `simulate`, which every other verb relies on."""

from __future__ import annotations

import numpy as np

from ocp.fitting.intervals import Profiles, optimum_with_intervals
from ocp.fitting.search import Likelihood, Optimum, search
from ocp.numerics.batch import Array

_TOL = 1e-8  # of the simulation
# Predictions differ where they are further apart than both this share of a row's standard
# deviation, and this share of the column's largest value, which covers the simulation's own error.
_OF_NOISE, _OF_LARGEST = 0.01, 1e-4


def checked_optimum(
    likelihood: Likelihood, starts: int, seed: int
) -> tuple[list[Optimum], Profiles, Array]:
    """The optimum of each start, and the best one with its intervals.

    The fit's own integrator knows rates, delays and impulses. If it does not reproduce a simulation
    at the optimum, the model holds more than that, and is fitted by simulations instead.
    """
    found = search(likelihood, starts, seed)
    profiles, ends = optimum_with_intervals(likelihood, found)
    observer = likelihood.predictor.observer
    if observer.needs_simulation or not _differs(likelihood, profiles.best):
        return found, profiles, ends
    observer.needs_simulation = True
    afresh = Likelihood(likelihood.unknowns, likelihood.predictor, likelihood.noises)
    return checked_optimum(afresh, starts, seed)


def _differs(likelihood: Likelihood, best: Optimum) -> bool:
    simulated = likelihood.predictor.simulated(likelihood.unknowns.values(best.z), _TOL)
    columns = zip(likelihood.columns(best.z), likelihood.rows, best.dispersions, strict=True)
    for (noise, mean), rows, dispersion in columns:
        allowed = _OF_NOISE * noise.deviation(mean, dispersion) + _OF_LARGEST * np.abs(mean).max()
        if (np.abs(simulated[rows] - mean) > allowed).any():
            return True
    return False
