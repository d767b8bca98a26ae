"""Which parameters are points in time, and so can be shown as dates."""

from __future__ import annotations

from ocp.formulas.formula import COMPARISONS, Formula
from ocp.model.calendar import Calendar
from ocp.model.tables import Tables


def instants(tables: Tables) -> set[str]:
    """Those that a formula compares with t or takes from it, and the times of impulses."""
    entries = [*tables.definitions.values(), *tables.dynamics.values(), *tables.controls.values()]
    entries += [*tables.objective.values(), *tables.constraints.values()]
    found = set()
    for formula in (q for e in entries for q in (e.value, e.past) if isinstance(q, Formula)):
        for kind, *operands in formula.steps:
            if kind in (*COMPARISONS, "-"):
                sides = [formula.steps[i] for i in operands]
                found |= {side for side in sides if ("name", "t") in sides}
            elif kind == "at":
                found.add(formula.steps[operands[1]])
    times = [time for one in tables.impulses.values() for time in getattr(one, "at", ())]
    times += [entry.value for entry in tables.time.settable.values()]
    found |= {time.steps[-1] for time in times if isinstance(time, Formula)}
    return {name for name in tables.parameters if ("name", name) in found}


def calendar_for(tables: Tables, name: str) -> Calendar | None:
    """The model's calendar, if it has one and `name` is a point in time."""
    time = tables.time
    timed = time.calendar is not None and name in time.settable.keys() | instants(tables)
    return time.calendar if timed else None


def date_beside(tables: Tables, name: str, value: float) -> str:
    """As in " (2024-02-05)", where the value of `name` is a date."""
    calendar = calendar_for(tables, name)
    return "" if calendar is None else f" ({calendar.text(value)})"
