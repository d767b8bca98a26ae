"""A limit on the change of a held control is two constraints on an integral for each period.

With χ_k the indicator of period k, which is Δ long, the change from the period before is

    u_k - u_(k-1) = ∫ (χ_k - χ_(k-1))·u dt / Δ

So the solvers, the search among levels and `verify` see integral constraints. Where the horizon
cuts period k to a share of its length, the second term and the limits are scaled by that share. The
constraints are reported together as "change of u".
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.entry import Quantity
from ocp.model.equations import END
from ocp.model.events.impulses import SAME_TIME
from ocp.model.goals import Inequality
from ocp.model.problem import Problem
from ocp.numerics.batch import column, merged, used
from ocp.rewriting.bolza import Bolza
from ocp.rewriting.editing import with_equations

MAX_PERIODS = 500  # each has an integral over the whole mesh, so the work grows as their square


class Stepped(NamedTuple):
    """A held control with a limit on its change. `before` is its value before the first period."""

    name: str
    starts: tuple[float, ...]
    every: float
    change: tuple[Quantity, Quantity]
    both_ways: tuple[float, float]
    before: float | None


def constraint_name(control: str) -> str:
    """The name under which a solution reports the limit on a control's change."""
    return f"change of {control}"


def stepped(problem: Problem) -> tuple[Stepped, ...]:
    """All that the rewrite's graph depends on."""
    e, numbers, found = problem.equations, problem.numbers, []
    for i, limits in numbers.changes.items():
        if not numbers.held[i]:
            continue
        name, every = e.controls[i], float(numbers.every[i])
        latest = numbers.input_upper[e.inputs.index(END)] if END in e.free else numbers.end
        count = (latest - numbers.start) / every * (1 - SAME_TIME)
        if count > MAX_PERIODS or (END not in e.free and used(e.end, e.w).any()):
            raise problem.origin.error(
                ("controls", name),
                f"with `change` and `every` there may be at most {MAX_PERIODS} periods, and a free "
                "end needs a range of its own. Lengthen the periods, or bound the end.",
            )
        starts = tuple((numbers.start + every * np.arange(math.ceil(count))).tolist())
        change = problem.controls[name].change
        assert change is not None
        found.append(Stepped(name, starts, every, change, limits[:2], limits.before))
    return tuple(found)


def apply(bolza: Bolza, problem: Problem) -> Bolza:
    """Add the integrals and their constraints."""
    e, totals, integrands, limits = bolza.equations, [], [], []
    for name, starts, every, change, (down, up), before in stepped(problem):
        u, begun = e.scope[name], [1, *(e.t >= start for start in starts[1:]), 0]
        sides = [(1.0, change[1], up), (-1.0, change[0], down)][: 1 + bool(down or up)]
        for k in range(before is None, len(starts)):
            share = ca.fmin(ca.fmax((e.end - starts[k]) / every, 0), 1)
            previous = begun[k - 1] - begun[k] if k else 0
            integrands.append((begun[k] - begun[k + 1] - share * previous) * u / every)
            totals.append(ca.SX.sym("step"))
            step = totals[-1] - (0 if k else share * before)
            for sign, written, value in sides:
                if math.isfinite(value):
                    limit = share * ca.fabs(e.constant(written))
                    excess, fixed = sign * step - limit, not (down or up)
                    limits.append(Inequality(constraint_name(name), excess, limit, 1.0, fixed))
        # So that a simulation's mesh, too, has a break wherever an integrand jumps.
        bolza = with_equations(bolza, corners=merged(bolza.equations.corners, starts))
    if not totals:
        return bolza
    return replace(
        bolza,
        q=column([bolza.q, *totals]),
        integrands=column([bolza.integrands, *integrands]),
        end_constraints=bolza.end_constraints + tuple(limits),
    )
