"""Seeded samples: designs that fill the unit cube, and values in general position."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ocp.numerics.batch import Array

DESIGNS = {"lhs": "Latin hypercube", "sobol": "Sobol sequence"}
NORMAL_95 = 1.959963984540054  # the normal quantile at 0.975
_EDGE = 1e-9  # an unbounded distribution has no quantile at 0 or 1


def unit_sample(design: str, count: int, dimension: int, seed: int) -> Array:
    """(count, dimension), inside the unit cube. Stored journals rely on these very numbers."""
    unit = (_latin_hypercube if design == "lhs" else _sobol_sequence)(count, dimension, seed)
    return np.asarray(unit.clip(_EDGE, 1 - _EDGE))


def _latin_hypercube(count: int, dimension: int, seed: int) -> Array:
    """The same numbers as SciPy's, whose import takes as long as a hundred small solves."""
    rng = np.random.default_rng(seed).spawn(1)[0]
    offsets = rng.uniform(size=(count, dimension))
    strata = np.array([rng.permutation(count) + 1 for _ in range(dimension)])
    return np.asarray((strata.reshape(dimension, count).T - offsets) / count)


def _sobol_sequence(count: int, dimension: int, seed: int) -> Array:
    from scipy.stats import qmc

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # on powers of 2, which the caller mentions
        return np.asarray(qmc.Sobol(dimension, rng=seed).random(count))


def log_uniform(
    rng: np.random.Generator, low: float, high: float, shape: int | tuple[int, ...]
) -> Array:
    """Values spread evenly over the decades from 10^low to 10^high."""
    return 10 ** rng.uniform(low, high, shape)


def just_below(
    rng: np.random.Generator, values: ArrayLike, least: float, count: int, for_zero: float = 0.0
) -> Array:
    """`count` copies, each value times its own factor from `least` to 1. A fraction stays one."""
    sizes = np.where(np.equal(values, 0), for_zero, values)
    return np.asarray(sizes * rng.uniform(least, 1, (count, *sizes.shape)))
