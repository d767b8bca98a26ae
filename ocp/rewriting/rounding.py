"""A corner that Newton's method cannot pass is rounded, within a distance w of it.

With z = a - b and s = z/w, and only where |s| < 1:

    |z|  becomes  w (3 + 6 s² - s⁴)/8,       so max(a, b) = (a + b + |z|)/2 is rounded too
    b < a  becomes  1/2 + (15 s - 10 s³ + 3 s⁵)/16,    by which `if` then blends its two branches

Both have two continuous derivatives, and the formula is exact further out. A path that crosses the
corner changes by O(w²), and one that stays on it by O(w). The unknowns are the same, so a
trajectory needs no map; but the optimum is that of another problem, until w is small enough.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, Batch, cleaned, column, used
from ocp.numerics.cache import built_once
from ocp.numerics.curve import chebyshev
from ocp.numerics.graph import rebuilt
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.editing import varying, with_varying
from ocp.rewriting.options import Options
from ocp.rewriting.trajectory import Trajectory

NARROWING = 0.1  # of a width at each step, which keeps one optimum within reach of the next
_TWO_SIDED = (ca.OP_FMAX, ca.OP_FMIN, ca.OP_LT, ca.OP_LE)
_SAMPLES = chebyshev(7)
# Where conditions are numbers from 0 to 1. A branch that is not taken may be undefined.
_BLENDED: dict[int, Callable[..., ca.SX]] = {
    ca.OP_NOT: lambda a: 1 - a,
    ca.OP_AND: lambda a, b: a * b,
    ca.OP_OR: lambda a, b: a + b - a * b,
    ca.OP_IF_ELSE_ZERO: lambda condition, value: ca.if_else(condition > 0, condition * value, 0),
}


class Rounding:
    """The rewrite of `original` with `options.widths`, one for each entry of `excursions`."""

    @staticmethod
    def applies(form: StandardForm, options: Options) -> bool:
        return any(options.widths)

    def __init__(self, original: StandardForm, options: Options) -> None:
        self.form = replace(original, bolza=_rounded(original.bolza, options.widths))

    def forward(self, trajectory: Trajectory) -> Trajectory:
        """The same trajectory."""
        return trajectory

    def back(self, trajectory: Trajectory) -> Trajectory:
        """The same trajectory."""
        return trajectory


def excursions(form: StandardForm, trajectory: Trajectory) -> Array:
    """For each corner, how far z goes on the side that it enters less; 0 if it is not crossed."""
    if not (form.equations.kinks or form.equations.jumps):
        return np.empty(0)
    z = cleaned(_differences(form.bolza)(*trajectory.path(_SAMPLES, form.numbers))[0])
    return np.asarray(np.minimum(z.max(axis=0), -z.min(axis=0)).clip(0))


def _difference(bolza: Bolza, code: int, operands: list[ca.SX]) -> ca.SX | None:
    """The z of an operation, if it has a corner that the states or the controls can move."""
    if code != ca.OP_FABS and code not in _TWO_SIDED:
        return None
    z, e = operands[0] - operands[1] if code in _TWO_SIDED else operands[0], bolza.equations
    return z if used(z, column([e.x, e.u])).any() else None


@built_once
def _differences(bolza: Bolza) -> Batch:
    found: list[ca.SX] = []

    def note(code: int, operands: list[ca.SX]) -> None:
        if (z := _difference(bolza, code, operands)) is not None:
            found.append(z)

    rebuilt(varying(bolza), note)
    return bolza.equations.batch(column(found))


@built_once
def _rounded(bolza: Bolza, widths: tuple[float, ...]) -> Bolza:
    remaining, blended = list(widths[::-1]), list[ca.SX]()

    def rounded(code: int, operands: list[ca.SX]) -> ca.SX | None:
        if code in _BLENDED and any(ca.is_equal(a, b) for a in operands for b in blended):
            blended.append(_BLENDED[code](*operands))
            return blended[-1]
        if (z := _difference(bolza, code, operands)) is None or not (w := remaining.pop()):
            return None
        s = z / w
        if code in (ca.OP_LT, ca.OP_LE):
            step = 0.5 - (15 * s - 10 * s**3 + 3 * s**5) / 16
            blended.append(ca.if_else(s * s < 1, step, s < 0))
            return blended[-1]
        size = w * (3 + 6 * s**2 - s**4) / 8
        if code == ca.OP_FABS:
            return ca.if_else(s * s < 1, size, ca.sign(s) * z)
        (a, b), sign = operands, 1 if code == ca.OP_FMAX else -1
        return ca.if_else(s * s < 1, (a + b + sign * size) / 2, ca.if_else(sign * s > 0, a, b))

    return with_varying(bolza, rebuilt(varying(bolza), rounded))
