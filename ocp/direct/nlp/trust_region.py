"""The subproblem of a trust-region method: minimise a quadratic model within a box.

    minimise  gᵀd + dᵀHd / 2   subject to   low ≤ d ≤ high

H is the reduced Hessian, and need not be positive definite. Each pass runs conjugate gradients on
the decisions that no bound holds, and then searches along the projection of that direction onto the
box (Moré and Toraldo 1991). So the model falls with every pass. Arrays are (decisions,).
"""

from __future__ import annotations

import numpy as np

from ocp.direct.nlp.reduced import Step
from ocp.numerics.batch import Array

_PASSES, _PRODUCTS, _HALVINGS = 6, 30, 10  # the most of each; Newton's next step does the rest
_SUFFICIENT = 0.01  # of the decrease that the gradient predicts (Armijo's rule)
_CLOSE, _ROUNDING = 1e-3, 1e-15  # distances from a bound; the first in widths of the box


def minimise_in_box(step: Step, low: Array, high: Array, tol: float) -> float:
    """Move `step` until the projected gradient is below `tol`. Returns the model's decrease.

    The box is finite, and holds 0.
    """
    decrease, d, gradient = 0.0, step.decisions, step.gradient  # views, which move with the step
    curvature, width = (
        np.where(step.curvature > 0, step.curvature, 1.0),
        (high - low).max(initial=0),
    )
    for _ in range(_PASSES):
        # A decision that is about to reach its bound would block the search (Bertsekas 1982).
        to_bound = np.where(gradient > 0, low, high) - d
        held = np.abs(to_bound) <= np.minimum(np.abs(gradient) / curvature, _CLOSE * width)
        if np.abs(to_bound * held).max(initial=0) > _ROUNDING:
            decrease -= (gradient * held) @ to_bound
            step.move(step.response(to_bound * held))
        free = ~held & (low < high)
        if not np.abs(gradient * free).max(initial=0) > tol:
            break
        direction, response = _conjugate_gradients(step, free / curvature, width, tol)
        for halvings in range(_HALVINGS):
            target = d + direction / 2**halvings
            change = (inside := np.clip(target, low, high)) - d
            if halvings or (inside != target).any():
                response = step.response(change)
            slope = gradient @ change
            if (rise := slope + change @ step.image(response) / 2) < _SUFFICIENT * slope < 0:
                break
        else:
            break
        step.move(response)
        decrease -= rise
    return decrease


def _conjugate_gradients(
    step: Step, inverse: Array, reach: float, tol: float
) -> tuple[Array, Array]:
    """A change of the decisions, with its `Step.response`.

    `inverse` is the diagonal preconditioner, and 0 for a decision that is held. The search ends at
    the minimum; or once it has left the box, whose width is `reach`, as it does along any direction
    of negative curvature (Steihaug 1983).
    """
    free = inverse > 0
    gradient, before = step.gradient * free, np.inf
    p, change, total = np.zeros(len(free)), np.zeros(len(free)), np.zeros(1)
    for _ in range(_PRODUCTS):
        norm = gradient @ (inverse * gradient)
        p, before = norm / before * p - inverse * gradient, norm
        image = step.image(response := step.response(p))
        curvature, longest = p @ image, reach / np.abs(p).max()
        length = min(norm / curvature, longest) if curvature > 0 else longest
        change, total = change + length * p, total + length * response
        gradient = gradient + length * image * free
        if length == longest or np.abs(change).max() > reach / 2 or np.abs(gradient).max() <= tol:
            break
    return change, total
