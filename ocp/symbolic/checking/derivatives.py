"""Each derived formula is held against CasADi's own derivative before it is shown."""

from __future__ import annotations

import casadi as ca
import numpy as np
import sympy

from ocp.errors import SolveError
from ocp.numerics.batch import column
from ocp.symbolic.checking.equality import differs
from ocp.symbolic.checking.points import random_points
from ocp.symbolic.system import System

_POINTS = 200


class DerivativeCheck:
    """Random points, with final values and integrals beside them."""

    def __init__(self, system: System) -> None:
        bolza = system.canonical.bolza
        self.system = system
        self.points, self.family = random_points(system.canonical, _POINTS, 0)
        totals = column([bolza.q, *(one.symbol for one in system.problem.goals.dated)])
        self.arguments = [*system.canonical.arguments, column([bolza.final, totals])]
        integrals = np.random.default_rng(0).uniform(0.5, 2, (len(self.points.t), totals.numel()))
        self.values = [*self.points, np.hstack([self.points.x[::-1], integrals])]

    def checked(self, what: str, expr: sympy.Expr, truth: ca.SX, key: str = "") -> sympy.Expr:
        """The expression, if it equals `truth`, a row for each member, wherever that is defined."""
        found, truth = self.system.graph(expr, key), ca.densify(truth)
        defined = ca.fabs(truth) < np.inf
        sides = (ca.if_else(defined, side, 0) for side in (found, truth))
        if differs(self.arguments, self.values, *sides).any():
            raise SolveError(
                f"The formula derived for {what} differs from the automatic derivative, so it is "
                "not shown. Look for a tie in min, max or abs. solve and verify are not affected."
            )
        return expr
