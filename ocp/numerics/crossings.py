"""The times at which expressions in t change sign, or curves cross their bounds."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, Batch, merged, used
from ocp.numerics.bisection import sign_changes
from ocp.numerics.curve import Curve, chebyshev
from ocp.numerics.graph import JUMPING, has_operation

# Of each interval, between which a crossing is interpolated. Quadrature cannot see a corner right
# beside an end, so these are densest there.
_SHARES = chebyshev(97)
_ROUNDING = 1e-11  # of a curve's largest value: one that lies on its bound does not cross it


class Crossings:
    """The roots of straight `gaps`, which most are, have a formula. The rest are searched for."""

    def __init__(self, t: ca.SX, p: ca.SX, gaps: ca.SX) -> None:
        by_t = ca.densify(ca.jacobian(gaps, t))
        jumping = [has_operation(gap, JUMPING) for gap in ca.vertsplit(gaps)]
        straight = ~(used(by_t, t) | np.array(jumping, dtype=bool))
        rows, others = (np.flatnonzero(mask).tolist() for mask in (straight, ~straight))
        self.gaps = gaps
        self._roots = Batch("roots", [t, p], [t - gaps[rows, 0] / by_t[rows, 0]])
        self._others = Batch("gaps", [t, p], [gaps[others, 0]]) if others else None

    def __call__(
        self, inputs: Array, grid: Array, check: Callable[[int], None] | None = None
    ) -> Array:
        """Those within a rising grid. `check` is that of `sign_changes`."""
        straight, found = self._roots(np.zeros(1), inputs)[0][0], np.empty(0)
        straight = straight[(straight >= grid[0]) & (straight <= grid[-1])]
        if (others := self._others) is not None:
            # The second pass looks at the first one's roots too: a brief pulse sits round a corner.
            for _ in range(2):
                points = merged(grid, straight, found)
                found = sign_changes(lambda t: others(t, inputs)[0], points, check)
        return np.append(straight, found)


def clipping_times(curve: Curve, lower: Array, upper: Array) -> Array:
    """About where a component crosses a bound, so that clipping it leaves a corner."""
    values, breaks = curve.local(_SHARES), curve.breaks
    noise = _ROUNDING * np.abs(values).max(axis=(0, 1))
    beyond = np.concatenate([lower - noise - values, values - (upper + noise)], axis=2)
    k, j, i = np.nonzero((beyond[:, :-1] > 0) != (beyond[:, 1:] > 0))
    s = _SHARES[j] + (_SHARES[j + 1] - _SHARES[j]) * beyond[k, j, i] / (
        beyond[k, j, i] - beyond[k, j + 1, i]
    )
    return np.asarray(breaks[k] + s * (breaks[k + 1] - breaks[k]))
