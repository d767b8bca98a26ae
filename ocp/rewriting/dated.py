"""`at(h, τ)` is the final value of an extra state y, which is constant except for one impulse.

    dy/dt = 0,      y(start) = 0,      y(τ+) = y(τ-) + h(τ, x)

The costate of y is the derivative of the Lagrangian by at(h, τ). The usual condition at an impulse
then makes the other costates jump at τ by that derivative times ∂h/∂x. The new states come last,
and the way back is to leave them out. At the start or the end of the horizon no state is needed.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.equations import END
from ocp.model.events.impulses import SAME_TIME, Impulse
from ocp.model.events.switching import impulse_times
from ocp.model.goals import Inequality
from ocp.model.numbers import Numbers
from ocp.model.problem import Problem
from ocp.numerics.batch import Batch, column, used
from ocp.numerics.cache import built_once
from ocp.rewriting.bolza import Bolza
from ocp.rewriting.editing import with_equations, with_goals

# Of the horizon. A free time stays this far inside it, so that its impulse always happens.
_MARGIN = 1e-7
_DEPTH = 10  # the depth to which CasADi compares two expressions


class Placement(NamedTuple):
    """Where a date lies: at the "start", at the "end" or "between"; and with which impulses."""

    where: str
    impulses: tuple[int, ...]


@built_once
def placements(problem: Problem) -> tuple[Placement, ...]:
    """The place of each at(...). Free times coincide only if their formulas are the same."""
    e, numbers, dated = problem.equations, problem.numbers, problem.goals.dated
    if not dated:
        return ()
    times = column([e.start, e.end, e.impulse_times, *(one.time for one in dated)])
    values = Batch("dates", [e.p], [times])(numbers.inputs[None])[0][0]
    free, close = used(times, e.w), SAME_TIME * (numbers.end - numbers.start)

    def same(i: int, j: int) -> bool:
        if free[i] or free[j]:
            return bool(ca.is_equal(times[i], times[j], _DEPTH))
        return bool(abs(values[i] - values[j]) <= close)

    return tuple(
        Placement(
            "start" if same(i, 0) else "end" if same(i, 1) else "between",
            tuple(k for k in range(len(e.impulses)) if same(i, 2 + k)),
        )
        for i in range(2 + len(e.impulses), len(values))
    )


def apply(bolza: Bolza, problem: Problem) -> Bolza:
    """Put a final value in the place of each at(...). It is taken after any impulse at its time."""
    e, dated = bolza.equations, problem.goals.dated
    if not dated:
        return bolza
    values, states, finals = list[ca.SX](), dict[str, ca.SX](), list[ca.SX]()
    recorded, within = list[tuple[str, ca.SX, ca.SX]](), list[Inequality]()
    for one, (where, impulses) in zip(dated, placements(problem), strict=True):
        if where == "end":
            values.append(
                ca.substitute(one.inner, column([e.t, e.x]), column([e.end, bolza.final]))
            )
            continue
        after = e.x + sum(e.impulses[k].jump for k in impulses)
        value = ca.substitute(ca.substitute(one.inner, e.x, after), e.t, one.time)
        if where == "start":
            values.append(ca.substitute(value, e.x, e.initial))
            continue
        name = f"at({len(states) + 1})"
        states[name] = ca.SX.sym(name)
        finals.append(ca.SX.sym(f"final({name})"))
        values.append(finals[-1])
        recorded.append((name, one.time, value))
        margin = _MARGIN * (e.end - e.start)
        within += [
            Inequality(f"the time in '{one.name}'", excess, ca.SX(0), 1.0, kind="order")
            for excess in (e.start + margin - one.time, one.time + margin - e.end)
            if used(column([one.time, e.end] if END not in e.free else [one.time]), e.w).any()
        ]
    symbols = column(one.symbol for one in dated)
    bolza = with_goals(bolza, lambda goals: ca.substitute(goals, symbols, column(values)))
    zeros, unit = ca.SX.zeros(len(states)), np.eye(len(e.states) + len(states))[len(e.states) :]
    records = [
        Impulse(name, None, time, ca.densify(value * ca.DM(row)))
        for (name, time, value), row in zip(recorded, unit, strict=True)
    ]
    bolza = with_equations(
        bolza,
        states=(*e.states, *states),
        x=column([e.x, *states.values()]),
        f=column([e.f, zeros]),
        initial=column([e.initial, zeros]),
        impulses=(*(one._replace(jump=column([one.jump, zeros])) for one in e.impulses), *records),
    )
    return replace(
        bolza,
        final=column([bolza.final, *finals]),
        end_constraints=bolza.end_constraints + tuple(within),
    )


def numbers_of(bolza: Bolza, problem: Problem) -> Numbers:
    """The numbers that go with the new states. A free end comes after each fixed date."""
    e, numbers = bolza.equations, problem.numbers
    if not (added := len(e.states) - len(numbers.initial)):
        return numbers
    numbers = replace(numbers, initial=np.pad(numbers.initial, (0, added)))
    if END not in e.free:
        return numbers
    times = e.impulse_times[-added:]
    last = impulse_times(e, numbers.inputs)[-added:][~used(times, e.w)].max(initial=numbers.start)
    i, lower, inputs = e.inputs.index(END), numbers.input_lower.copy(), numbers.inputs.copy()
    lower[i] = np.clip(last + _MARGIN * (last - numbers.start), lower[i], numbers.input_upper[i])
    inputs[i] = max(inputs[i], lower[i])
    return replace(numbers, inputs=inputs, input_lower=lower, end=float(inputs[i]))
