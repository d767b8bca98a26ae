"""The explicit Runge-Kutta pair of orders 5 and 4 of Dormand and Prince (1980)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array

# Row i has the weights of the earlier slopes in stage i. Their sum is its share of the step.
STAGES = (
    (),
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
)
WEIGHTS = (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)
# The difference between the two orders. Its last weight is that of the slope at the step's end.
ERROR_WEIGHTS = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)

_SAFETY, _SHRINKS, _GROWS = 0.9, 0.2, 5.0  # the usual factors on a step size
# Where a rate has a corner within a step, the estimate can be well below the error. So each step
# is held to a share of the tolerance. And as the estimate is 0 for some places of the corner, the
# third divided difference of the rates counts too, with a weight that leaves smooth steps alone.
_FOR_CORNERS = 0.05
_THIRD_DIFFERENCE = 1e-4 * np.array([-25 / 6, 0, 200 / 21, -25 / 2, 0, 0, 50 / 7])
_SPARE_STEPS = 50  # beyond one for each output. Where it takes more, CVODES is the quicker


def step(
    rate: Callable[[float, ca.SX], ca.SX], y: ca.SX, h: ca.SX
) -> tuple[ca.SX, ca.SX, list[ca.SX]]:
    """y after a step of length h, its estimated error, and the rates at the seven stages.

    `rate` takes the share of the step, and y there.
    """
    slopes: list[ca.SX] = []

    def advanced(weights: tuple[float, ...]) -> ca.SX:
        return h * ca.mtimes(ca.hcat(slopes), ca.DM(weights)) if weights else ca.SX(y.numel(), 1)

    for weights in STAGES:
        slopes.append(rate(sum(weights), y + advanced(weights)))
    after = y + advanced(WEIGHTS)
    slopes.append(rate(1.0, after))
    return after, advanced(ERROR_WEIGHTS), slopes


def next_length(h: ca.SX, proposed: ca.SX, error: ca.SX) -> ca.SX:
    """The step to try after one of length h. `error` is 1 at the tolerance, and may be NaN."""
    factor = ca.if_else(error < np.inf, ca.fmax(_SAFETY * error**-0.2, _SHRINKS), _SHRINKS)
    # A step that was cut short at a stop says nothing against the longer one that was proposed.
    return ca.fmax(h * ca.fmin(factor, _GROWS), (error <= 1) * (h < proposed) * proposed)


class Steps:
    """The solution of dy/ds = rate(s, y, parameters) from s = 0, by steps that end at `outputs`.

    A step is one call of a CasADi function, on arrays that are bound to it once:

        | s | h | y |,  | size | parameters |   ->   | s | h | y |

    So an object serves one thread at a time.
    """

    def __init__(self, rate: ca.Function, outputs: Sequence[float], tol: float) -> None:
        count = rate.nnz_in(1)
        s, proposed = ca.SX.sym("s"), ca.SX.sym("h")
        y, size = ca.SX.sym("y", count), ca.SX.sym("size", count)
        parameters = ca.SX.sym("parameters", rate.nnz_in(2))
        stop = ca.mmin(ca.if_else(s < ca.DM(outputs), ca.DM(outputs), np.inf))
        h = ca.fmin(proposed, stop - s)
        after, errors, slopes = step(lambda share, y: rate(s + share * h, y, parameters), y, h)
        scale = ca.fmax(ca.fabs(y), ca.fabs(after)) + size
        third = h * ca.mtimes(ca.hcat(slopes), ca.DM(_THIRD_DIFFERENCE))
        overflow = after - after  # NaN then, which no comparison accepts
        error = ca.norm_2(ca.vertcat(errors / scale, third / scale, overflow)) / (
            _FOR_CORNERS * tol
        )
        reached = ca.if_else(h < stop - s, s + h, stop)
        moved = ca.if_else(error <= 1, ca.vertcat(reached, after), ca.vertcat(s, y))
        result = ca.densify(ca.vertcat(moved[0], next_length(h, proposed, error), moved[1:]))
        arguments = [ca.vertcat(s, proposed, y), size, parameters]
        self._buffer, self._try = ca.Function("step", arguments, [result]).buffer()
        self._arguments = [np.zeros(symbols.numel()) for symbols in arguments]
        for i, values in enumerate(self._arguments):
            self._buffer.set_arg(i, values.data)
        self._result, self._outputs = np.zeros(result.numel()), outputs
        self._buffer.set_res(0, self._result.data)

    def __call__(self, start: Array, size: Array, parameters: Array) -> Array | None:
        """y at the outputs, (outputs, size); or None if that takes too many steps.

        The error of a step is relative to y, or to `size` where that is larger.
        """
        row = self._arguments[0]
        row[2:], self._arguments[1][:], self._arguments[2][:] = start, size, parameters
        # Plain views of the memory, as NumPy's indexing would cost as much as the step itself.
        now: Any = row.data
        result, attempt = self._result.data, self._try
        now[0], now[1] = 0.0, self._outputs[-1]
        found, left = bytearray(), len(self._outputs) + _SPARE_STEPS
        for stop in self._outputs:
            while now[0] < stop:
                if (left := left - 1) < 0:
                    return None
                attempt()
                now[:] = result
            found += now
        return np.frombuffer(found).reshape(len(self._outputs), -1)[:, 2:]
