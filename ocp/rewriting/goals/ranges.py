"""A control's bound that depends on a free parameter or on the time is a path constraint.

It is reported as the constraint "range of u", with its multiplier. Where it can, `solve` first
restates a range that moves (see `rewriting.controls`).
"""

from __future__ import annotations

from dataclasses import replace

from ocp.formulas.formula import Formula
from ocp.model.goals import Inequality
from ocp.model.problem import Problem
from ocp.numerics.batch import column, used
from ocp.rewriting.bolza import Bolza


def apply(bolza: Bolza, problem: Problem) -> Bolza:
    """Add a constraint for each such bound. `Numbers` has a wider range on that side."""
    equations, path = bolza.equations, list(bolza.path_constraints)
    for name, entry in problem.controls.items():
        for bound, sign in zip(entry.bounds, (-1.0, 1.0), strict=True):
            if not isinstance(bound, Formula):
                continue
            limit = equations.bound(bound)
            if used(limit, column([equations.t, equations.w])).any():
                excess = sign * (equations.scope[name] - limit)
                path.append(Inequality(f"range of {name}", excess, limit, sign))
    return replace(bolza, path_constraints=tuple(path))
