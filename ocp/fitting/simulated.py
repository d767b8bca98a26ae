"""Predictions read off a simulation.

They check those of the fit's own integrator. Whatever only `simulate` can run is fitted this way,
which gives no sensitivities and is far slower.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import casadi as ca
import numpy as np

from ocp.errors import ModelError, SolveError
from ocp.formulas.formula import Formula
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, Batch, column
from ocp.solution.evaluation import Along, path_at
from ocp.solution.simulation import simulate
from ocp.solution.triggered.filippov import averaged


def simulated(
    problem: Problem,
    values: Mapping[str, float],
    formulas: Sequence[Formula],
    begins: Array,
    ends: Array,
    tol: float,
) -> Array:
    """(rows, formulas): each at `ends`, with its totals from `begins`; NaN if the model fails."""
    failed = np.full((len(ends), len(formulas)), np.nan)
    beyond = ends.max() > problem.numbers.end or problem.tables.time.endless
    longer = {"end": max(float(ends.max()), problem.numbers.end)} if beyond else {}
    try:
        problem = problem.with_values({**values, **longer})
    except ModelError:  # a trial value may have no meaning, such as a time outside the horizon
        return failed
    try:
        solution = simulate(problem, tol=tol)
    except SolveError:
        return failed
    along, e = Along(solution.form, solution.trajectory), solution.form.equations
    symbols, totals = [], [np.empty((len(ends), 0))]

    def total(rate: ca.SX) -> ca.SX:
        totals.append(along.integrals(rate, begins, ends))
        symbols.append(ca.SX.sym("total"))
        return symbols[-1]

    operations = {**along.watched.operations, "integral": total}
    outputs = column([e.expression(formula, operations) for formula in formulas])
    function = Batch("observed", [e.t, e.x, e.u, e.p, column(symbols)], [outputs])
    t, _, u, p = path = path_at(solution.form, solution.trajectory, ends)
    given = np.column_stack(totals)
    return averaged(
        solution.form, solution.trajectory, lambda x: function(t, x, u, p, given)[0], path
    )
