"""A `Program` as a `casadi.Opti`, to which a user may add rows of their own."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.direct.nlp.ipopt import solver_for, usual_options
from ocp.direct.nlp.layout import SOLVED, Settings
from ocp.direct.nlp.program import OBJECTIVE, Point, Program
from ocp.numerics.batch import Array


class OptiProgram:
    """The unknowns and the rows of `opti` are scaled, and its objective is in the user's units.

    `inputs` has, for each block of elements, their inputs by column.
    """

    def __init__(self, program: Program, settings: Settings) -> None:
        self.program, self.opti = program, ca.Opti()
        opti, (layout, instance) = self.opti, program.scaled
        self._solver, self._v = solver_for(layout), opti.variable(layout.variables)
        objective, rows, *self.inputs = self._solver.expressions(self._v, instance.numbers)
        scale = program.scales[1][OBJECTIVE]
        opti.minimize(scale * objective, scale)
        # Equalities go apart from inequalities, as many solvers ask.
        low, high = instance.row_bounds
        self._order = np.argsort(low != high, kind="stable")
        equal, unequal = np.split(self._order, [np.sum(low == high)])
        opti.subject_to(rows[equal.tolist()] == ca.DM(low[equal]))
        self._bounded = np.flatnonzero(np.isfinite(instance.bounds).any(axis=0))
        for values, (lower, upper), chosen in (
            (rows, instance.row_bounds, unequal),
            (self._v, instance.bounds, self._bounded),
        ):
            if len(chosen):
                limits = ca.DM(lower[chosen]), ca.DM(upper[chosen])
                opti.subject_to(opti.bounded(limits[0], values[chosen.tolist()], limits[1]))
        opti.set_initial(self._v, instance.guess)
        opti.solver("ipopt", usual_options(settings))
        self._rows, self._objective = opti.ng, opti.f

    def unknowns(self, indices: Array) -> ca.MX:
        """Some of the unknowns, in the user's units."""
        return self._v[indices.tolist(), 0] * ca.DM(self.program.scales[0][indices])

    @property
    def added(self) -> int:
        """How many rows the user has added. Another objective counts as one."""
        return int(self.opti.ng - self._rows + (not ca.is_equal(self.opti.f, self._objective)))

    def point(self, solved: ca.OptiSol) -> Point:
        """What any solver of `opti` has found."""
        instance, count = self.program.scaled[1], len(self._order)
        v, duals = (np.ravel(solved.value(e)) for e in (self._v, self.opti.lam_g))
        duals = duals / self.program.scales[1][OBJECTIVE]
        multipliers, of_bounds = np.empty(count), np.zeros(len(v))
        multipliers[self._order], of_bounds[self._bounded] = (
            duals[:count],
            duals[count : self._rows],
        )
        at = instance._replace(guess=v, multipliers=multipliers)
        result = self._solver.result(at, SOLVED, int(solved.stats().get("iter_count", 0)))
        return self.program.point(result._replace(bound_multipliers=of_bounds))
