"""Brackets narrowed to a root: many at once by bisection, or one of a costly function."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ocp.numerics.batch import Array, merged

_TO_ROUNDING = 60  # halvings
_NARROWEST = 1e-14  # of a bracket's first width, where little but rounding is left


def bisect(holds: Callable[[Any], Any], inner: Any, outer: Any, halvings: int) -> tuple[Array, ...]:
    """Narrow brackets at whose `inner` ends the condition holds, and at whose `outer` ones not."""
    for _ in range(halvings if np.size(inner) else 0):
        middle = (inner + outer) / 2
        found = holds(middle)
        inner, outer = np.where(found, middle, inner), np.where(found, outer, middle)
    return inner, outer


def root_between(
    function: Callable[[float], float], one: tuple[float, float], other: tuple[float, float]
) -> float:
    """Where a costly function changes sign, between two (x, value) of opposite signs.

    Chandrupatla's method (1997): inverse quadratic interpolation where that is monotonic, and else
    bisection. SciPy's root finders take longer to import than R0's thresholds take to find. The
    result may be a jump, or a point at which the function has no value.
    """
    (a, fa), (b, fb), share = one, other, 0.5
    tol = _NARROWEST * abs(b - a) + 2 * math.ulp(max(abs(a), abs(b)))
    while abs(b - a) > 2 * tol:
        least = tol / abs(b - a)
        x = a + min(max(share, least), 1 - least) * (b - a)
        if (fx := function(x)) == 0 or math.isnan(fx):
            return float(x)
        if (fx > 0) != (fa > 0):
            a, fa, b, fb = b, fb, a, fa
        c, fc, a, fa = a, fa, x, fx  # the root is between a and b, and c lies beyond a
        xi, phi, share = (a - b) / (c - b), (fa - fb) / (fc - fb), 0.5
        if 1 - math.sqrt(1 - xi) < phi < math.sqrt(xi):
            share = fa / (fb - fa) * fc / (fb - fc)
            share += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    return float(a if abs(fa) < abs(fb) else b)


def sign_changes(
    function: Callable[[Array], Array], grid: Array, check: Callable[[int], None] | None = None
) -> Array:
    """Where any column of a function changes sign between two points of a rising grid.

    `check` is first given the number of gaps in which that happens, and may refuse so many.
    """
    signs = np.sign(function(grid))
    where, which = np.nonzero(np.abs(signs[1:] - signs[:-1]) > 0)
    if check is not None:
        check(len(merged(where)))
    before = signs[where, which]

    def unchanged(t: Array) -> Array:
        return np.asarray(np.sign(function(t)[np.arange(len(t)), which]) == before)

    low, high = bisect(unchanged, grid[where], grid[where + 1], _TO_ROUNDING)
    return np.asarray(np.where(before == 0, low, high))


def sampled_roots(t: Array, values: Array) -> Array:
    """Where the columns of `values` (times, columns) change sign, on straight lines between."""
    j, i = np.nonzero(values[1:] * values[:-1] < 0)
    return np.sort(t[j] + (t[j + 1] - t[j]) * values[j, i] / (values[j, i] - values[j + 1, i]))
