"""The joint uncertainty of fitted values, as a distribution that `uncertainty` can sample."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocp.errors import ModelError
from ocp.files import PathLike, read_text
from ocp.numerics.batch import Array
from ocp.numerics.sampling import NORMAL_95

_MAX_FILE_SIZE = 100_000_000


@dataclass(frozen=True)
class Estimate:
    """A fitted value with its 95% interval, which lies within `bounds`.

    `low` or `high` is None where the data set no such limit; `note` then says why.
    """

    value: float
    low: float | None
    high: float | None
    bounds: tuple[float, float]
    note: str = ""


@dataclass(frozen=True, eq=False)
class Joint:
    """The fit's `draws` from its posterior, by name. Their number is a power of 2.

    Earlier releases stored none. A Gaussian copula then stands in, in which each margin has its
    estimate as median and its interval as middle 95%.
    """

    estimates: Mapping[str, Estimate]
    correlation: Array
    draws: Mapping[str, Array] | None = None

    def __post_init__(self) -> None:
        loose = [name for name, e in self.estimates.items() if e.low is None or e.high is None]
        if loose:
            raise ModelError(
                f"The fit cannot be sampled: the data give no interval for {', '.join(loose)}. "
                "Fix one of these at a value from elsewhere, or observe more, and fit again."
            )

    @property
    def names(self) -> tuple[str, ...]:
        """The fitted names, in the order of the columns of `transform`."""
        return tuple(self.estimates)

    @property
    def cautions(self) -> list[str]:
        """What a reader of any result from these draws must know."""
        held = [name for name, e in self.estimates.items() if e.value in e.bounds]
        if self.draws is not None or not held:
            return []
        return [
            f"This fit holds no draws, and {', '.join(held)} lies on a bound, so many of the "
            "samples do not fit the data. Fit again."
        ]

    def transform(self, unit_samples: Array) -> Array:
        """Independent uniform numbers, (samples, names), as values of the fitted names."""
        from scipy.special import ndtri

        unit = np.asarray(unit_samples, dtype=float)
        if unit.ndim != 2 or unit.shape[1] != len(self.names):
            raise ModelError(f"The samples need one column for each of {', '.join(self.names)}.")
        if self.draws is not None:
            return _picked(np.column_stack([self.draws[name] for name in self.names]), unit)
        # Unlike Cholesky's root, this one treats all names alike and allows a singular matrix.
        spread, axes = np.linalg.eigh(self.correlation)
        root = (axes * np.sqrt(spread.clip(0))) @ axes.T
        scores = ndtri(unit.clip(1e-12, 1 - 1e-12)) @ root / NORMAL_95
        return np.column_stack(list(map(_margin, self.estimates.values(), scores.T)))


def _picked(draws: Array, unit: Array) -> Array:
    """The draw at each point of the unit cube, so that an even design stays even.

    The draws are halved at the median of each name in turn, as in a k-d tree, and so is the cube.
    """
    cells, unit = np.zeros(len(unit), dtype=int), unit.clip(0, 1)
    for level in range(len(draws).bit_length() - 1):
        axis, groups = level % draws.shape[1], draws.reshape(2**level, -1, draws.shape[1])
        order = groups[:, :, [axis]].argsort(axis=1, kind="stable")
        draws = np.take_along_axis(groups, order, axis=1).reshape(draws.shape)
        upper = unit[:, axis] >= 0.5
        cells, unit[:, axis] = 2 * cells + upper, 2 * unit[:, axis] - upper
    return np.asarray(draws[cells])


def _margin(estimate: Estimate, score: Array) -> Array:
    """The low end at score -1, the estimate at 0 and the high end at 1."""
    assert estimate.low is not None and estimate.high is not None
    value, end = estimate.value, np.where(score < 0, estimate.low, estimate.high)
    if estimate.low > 0 and estimate.bounds[0] >= 0:
        return np.asarray(np.clip(value * (end / value) ** np.abs(score), *estimate.bounds))
    return np.asarray(np.clip(value + (end - value) * np.abs(score), *estimate.bounds))


def load_joint(path: PathLike) -> Joint:
    """The distribution in the fit.json that `ocp fit --out` writes; `path` may be its folder."""
    file = os.path.join(path, "fit.json") if os.path.isdir(path) else path
    text = read_text(file, _MAX_FILE_SIZE)
    try:
        data = json.loads(text)
        estimates = {name: _estimate(item) for name, item in data["estimates"].items()}
        rows = [[data["correlation"][a][b] for b in estimates] for a in estimates]
        joint = Joint(estimates, np.array(rows, dtype=float), _draws(data, estimates))
        matrix = joint.correlation
        symmetric = np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)
        if symmetric and np.linalg.eigvalsh(matrix)[0] > -1e-8:
            return joint
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        pass
    raise ModelError(
        f"{file}: this is not the result of a fit, or it is damaged. "
        "Give the fit.json that `ocp fit --out DIR` writes."
    )


def _draws(data: Mapping[str, Any], estimates: Mapping[str, Estimate]) -> dict[str, Array] | None:
    if data.get("draws") is None:
        return None
    table = np.array([data["draws"][name] for name in estimates], dtype=float)
    lower, upper = np.array([estimate.bounds for estimate in estimates.values()]).T
    _, count = table.shape
    if count.bit_count() != 1 or not ((lower <= table.T) & (upper >= table.T)).all():
        raise ValueError("draws are missing, or out of bounds")
    return dict(zip(estimates, table, strict=True))


def _estimate(item: Mapping[str, Any]) -> Estimate:
    lower, upper = item["bounds"]
    bounds = (-math.inf if lower is None else lower, math.inf if upper is None else upper)
    value, low, high = item["value"], item["low"], item["high"]
    known = [number for number in (low, value, high) if number is not None]
    order = [bounds[0], *known, bounds[1]]
    if value is None or order != sorted(order) or not all(map(math.isfinite, known)):
        raise ValueError("the interval is out of order")
    return Estimate(value, low, high, bounds)
