"""A stretch of a known path as a formula in t, so that it can be the history of a delay."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev as series

from ocp.formulas.composing import compose
from ocp.formulas.formula import Formula, Step
from ocp.model.events.switching import between
from ocp.numerics.batch import Array

Path = Callable[[Array], Array]  # times -> values

_DEGREE = 11  # above that of a simulation's curves, so one piece can stand for several of them
_FLOOR = 1e-3  # of a piece's largest value: below it, an error counts against that much
_NODES = series.chebpts1(_DEGREE + 1)  # inside the piece, so a jump at its edge does not count
_CHECKS = np.array([0.001, 0.25, 0.5, 0.75, 0.999])  # in each interval of the path's own mesh


def recorded(path: Path, breaks: Array, start: float, end: float, error: float) -> Formula:
    """Polynomials that follow `path`, which is one between its `breaks`, from `start` to `end`.

    `error` is relative. Each joint returns one lag later as a break of the mesh, so the pieces are
    as long as they can be.
    """
    breaks, pieces = between(breaks, start, end), []
    first = 0
    while first < len(breaks) - 1:
        last = first + 1
        while last < len(breaks) - 1 and _one_piece(path, breaks[first : last + 2], error):
            last += 1
        pieces.append((breaks[first], breaks[last]))
        first = last
    formula = _polynomial(path, *pieces[-1])
    for low, high in pieces[-2::-1]:
        formula = before(high, _polynomial(path, low, high), formula)
    return formula


def before(time: float, earlier: Formula | float, later: Formula | float) -> Formula:
    """One formula until a time, and another from then on."""
    now = Formula((("name", "t"),), "t")
    return compose("if(now < time, a, b)", now=now, time=float(time), a=earlier, b=later)


def _coefficients(path: Path, low: float, high: float) -> Array:
    """Of the powers of s, which runs from -1 to 1. A constant stays exactly so."""
    values = path(low + (high - low) * (_NODES + 1) / 2)
    powers = series.cheb2poly(series.chebfit(_NODES, values - values[0], _DEGREE))
    powers[0] += values[0]
    return np.asarray(powers)


def _one_piece(path: Path, breaks: Array, error: float) -> bool:
    low, high = breaks[[0, -1]]
    t = (breaks[:-1, None] + np.diff(breaks)[:, None] * _CHECKS).ravel()
    fitted = np.polyval(_coefficients(path, low, high)[::-1], (2 * t - low - high) / (high - low))
    values = path(t)
    sizes = np.maximum(np.abs(values), _FLOOR * np.abs(values).max())
    return bool((np.abs(fitted - values) <= error * sizes).all())


def _polynomial(path: Path, low: float, high: float) -> Formula:
    """By Horner's rule."""
    highest, *others = _coefficients(path, low, high)[::-1].tolist()
    if not others:
        return Formula((("number", highest),))
    steps: list[Step] = [("name", "t"), ("number", float(low + high) / 2), ("-", 0, 1)]
    steps += [("number", float(high - low) / 2), ("/", 2, 3)]
    s = len(steps) - 1
    steps.append(("number", highest))
    for coefficient in others:
        n = len(steps)
        steps += [("*", n - 1, s), ("number", coefficient), ("+", n, n + 1)]
    return Formula(tuple(steps))
