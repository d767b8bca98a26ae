"""The condition on each value that the optimiser chooses: the objective's derivative by it is 0."""

from __future__ import annotations

import casadi as ca
import sympy

from ocp.model.equations import END
from ocp.named import Named
from ocp.numerics.batch import used
from ocp.symbolic.advanced import history_slope
from ocp.symbolic.conversion import INTEGRAL, symbol
from ocp.symbolic.dated import dated_slope, with_totals
from ocp.symbolic.events import FALL, Events
from ocp.symbolic.statement import Equation

_AT_SWITCHES = (
    " The fall of the Hamiltonian at an event is its value just before less that just after, with "
    "the best controls on each side. Events outside the horizon do not count."
)


def free_conditions(events: Events) -> Named[Equation]:
    """By the name of each, but for the sizes of impulses."""
    e = events.equations
    return Named(_condition(events, key) for key in e.free if key not in e.sizes)


def _condition(events: Events, key: str) -> tuple[str, Equation]:
    system, e, notation, check = events.system, events.equations, events.notation, events.check
    canonical, name = system.canonical, system.inputs[key]
    what, by = f"the condition on {name}", system.scope[name]
    inside = check.checked(what, system.slope(name), ca.gradient(canonical.h, by))
    at_end = system.calculus.total(system.end_cost, symbol(name))
    terms = [
        with_totals(system, check.checked(what, at_end, ca.gradient(canonical.end_cost, by))),
        *[INTEGRAL(inside)] * (inside != 0),
        at_events := events.slope(name),
        history_slope(system, name),
        dated_slope(events, name),
    ]
    moved = {f"final({notation.h})": e.end, f"initial({notation.h})": -e.start}
    moved |= {f"initial({c})": e.initial[i] for i, c in enumerate(canonical.costates.values())}
    for price, graph in moved.items():
        if used(graph, by).any():
            terms.append(symbol(price) * system.calculus.total(system.read(graph), symbol(name)))
    note = f"This fixes `{name}`, unless it is at an end of its range."
    note += _AT_SWITCHES * at_events.has(FALL)
    if key in e.peaks:
        note = f"This holds for the level `{name}`, which stands for a peak."
    label = "end" if key == END else name if key in e.peaks else key
    return label, notation.equation(None, sympy.Add(*terms), note)
