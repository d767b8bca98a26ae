"""A control that a formula compares is put exactly on its levels, as in `if(u == 0.3, ...)`.

Scaling and interpolation leave it a rounding error off, and the comparison would go either way.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.formulas.lags import source_of
from ocp.model.problem import Problem
from ocp.numerics.batch import column, used
from ocp.rewriting.bolza import Bolza
from ocp.rewriting.editing import substituted

_ROUNDING = 1e-9  # the distance from a level, relative to the range, that counts as rounding

Compared = tuple[tuple[int, tuple[float, ...]], ...]


def compared(problem: Problem) -> Compared:
    """The position and the levels of each such control, or of its delayed value."""
    e, numbers = problem.equations, problem.numbers
    levels = {e.controls[i]: tuple(numbers.levels[i].tolist()) for i in numbers.levelled}
    if not levels:
        return ()
    return tuple(
        (i, levels[source_of(name)])
        for i, name in enumerate(e.controls)
        if source_of(name) in levels and used(column(e.jumps), e.u[i]).any()
    )


def apply(bolza: Bolza, problem: Problem) -> Bolza:
    """Put each level in the place of the values that round to it."""
    for i, levels in compared(problem):
        exact = u = bolza.equations.u[i]
        for level in levels:
            exact = ca.if_else(ca.fabs(u - level) < _ROUNDING * np.ptp(levels), level, exact)
        bolza = substituted(bolza, u, exact)
    return bolza
