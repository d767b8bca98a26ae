"""Adaptive Gauss quadrature of a function that is smooth between known breaks."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp.numerics.batch import Array
from ocp.numerics.curve import gauss

_POINTS = 7
_TOLERANCE = 1e-11  # of each piece, as a share of the whole
_HALVINGS, _MOST_PIECES = 30, 20_000  # so that a singularity or noise cannot go on for ever


def integral(function: Callable[[Array], Array], breaks: Array) -> float:
    """From the first break to the last. Each interval is halved until that changes nothing."""
    nodes, weights = gauss(_POINTS)

    def pieces(starts: Array, widths: Array) -> Array:
        values = function((starts[:, None] + widths[:, None] * nodes).ravel())
        return np.asarray(values.reshape(len(starts), -1) @ weights * widths)

    def halved(starts: Array, widths: Array) -> tuple[Array, Array]:
        return np.concatenate([starts, starts + widths / 2]), np.concatenate([widths, widths]) / 2

    count, total = len(breaks) - 1, 0.0
    first = breaks[:-1], breaks[1:] - breaks[:-1]
    starts, widths = halved(*first)
    with np.errstate(all="ignore"):
        both = pieces(np.concatenate([first[0], starts]), np.concatenate([first[1], widths]))
        wholes, halves = both[:count], both[count:]
        enough = _TOLERANCE * np.abs(wholes).sum()
        for _ in range(_HALVINGS):
            rough = np.abs(halves.reshape(2, -1).sum(axis=0) - wholes) > enough
            rough = np.concatenate([rough, rough])
            total += halves[~rough].sum()
            wholes = halves[rough]
            if not 0 < len(wholes) < _MOST_PIECES:
                break
            starts, widths = halved(starts[rough], widths[rough])
            halves = pieces(starts, widths)
        return float(total + wholes.sum())
