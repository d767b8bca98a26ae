"""Where the first of several functions falls below 0, as an integrator's event needs it.

Unlike a search for sign changes, it copes with a function that starts at 0, with noise round 0, and
with a dip between two samples.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ocp.numerics.batch import Array, merged

_LOOKS = np.linspace(0, 1, 129)  # of the interval, and of each bracket in it
_ZOOMS = 4  # each narrows a bracket 128 times: to 3e-11 of the interval in all


def first_fall(function: Callable[[Array], Array], noise: Array) -> float | None:
    """The first point of [0, 1] at which a column has just passed 0 on its way below -`noise`.

    `function` maps points to (points, columns). None if no column gets so low.
    """
    s, values = _LOOKS, function(_LOOKS)
    dips = np.pad(np.maximum(np.diff(values, 2, axis=0), 0) / 8, [(1, 1), (0, 0)], "edge")
    fallen = (values < -noise).any(axis=1)
    # A parabola through three samples can lie this far below them.
    doubtful = np.flatnonzero((values - dips < -noise).any(axis=1) & (fallen.cumsum() == 0))
    if len(doubtful):
        s = merged(s, (s[doubtful, None] + s[1] * (2 * _LOOKS - 1)).clip(0, 1))
        values = function(s)
        fallen = (values < -noise).any(axis=1)
    if not fallen.any():
        return None
    last = int(fallen.argmax())
    columns = values[last] < -noise
    for _ in range(_ZOOMS):
        above = np.flatnonzero((values[:last, columns] > 0).all(axis=1))
        # From a start at 0, a column may rise and fall again before the next sample.
        k = int(above[-1]) if len(above) else 0
        s, last = s[k] + (s[k + 1] - s[k]) * _LOOKS, len(_LOOKS) - 1
        values = function(s)
    above = np.flatnonzero((values[:last, columns] > 0).all(axis=1))
    return float(s[above[-1] + 1] if len(above) else s[last])
