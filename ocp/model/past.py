"""What a model says of the time before `today`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from ocp.formulas.composing import compose, name_formula, with_names
from ocp.formulas.formula import Formula
from ocp.model.entry import Entry, Quantity, as_formula
from ocp.model.events.impulses import SAME_TIME
from ocp.model.events.schedule import Schedule
from ocp.model.numbers import Numbers
from ocp.model.ranges import moves, off_value
from ocp.model.tables import Tables


def past_of(control: str, tables: Tables, numbers: Numbers) -> Quantity:
    """What a control was before today: its `past`, or else off."""
    past = tables.controls[control].past
    if past is None and moves(tables.controls[control], tables.names):
        return off_value(tables.controls[control])
    return float(numbers.off[list(tables.controls).index(control)]) if past is None else past


def with_its_past(name: str, new: Entry, tables: Tables, numbers: Numbers) -> Entry:
    """A new entry for `name`. What is set for the plan must not change what has been done."""
    old = tables.impulses.get(name)
    if isinstance(old, Schedule) and isinstance(new, Schedule) and old.when != new.when:
        new = replace(new, when=_from_today(old.when, new.when, numbers.today))
    if new.past is not None:
        return new
    if name in tables.controls:
        if (
            new.bounds == tables.controls[name].bounds
            and new.levels == tables.controls[name].levels
        ):
            return (
                new  # it was off in the same way, and a limit on its change has no past to tie to
            )
        return replace(new, past=past_of(name, tables, numbers))
    if name in tables.impulses and (old := tables.impulses[name]).range is not None:
        return replace(new, past=_least(old, numbers.parameters))
    return new


def past_sizes(schedule: Schedule, numbers: Numbers, today: float) -> Schedule:
    """An impulse with listed times, each of the size that it had; those from today on are off."""
    sizes, parameters = [], numbers.parameters
    if schedule.when is not None:  # a rule has one size
        one = schedule.value if schedule.range is None else _least(schedule, parameters)
        return replace(
            schedule, value=one if schedule.past is None else schedule.past, range=None, past=None
        )
    for time, size in zip(schedule.at, schedule.each_size(len(schedule.at)), strict=True):
        if size is None:
            return schedule
        ahead = _value(time, parameters) > today - SAME_TIME * (today - numbers.start)
        if isinstance(schedule.past, Formula) and not ahead:
            size = Entry(with_names(schedule.past, {"t": as_formula(time)}))
        elif schedule.past is not None and not ahead:
            size = Entry(schedule.past)
        sizes.append(size if size.range is None else Entry(_least(size, parameters)))
    return replace(schedule, value=None, range=None, past=None, sizes=tuple(sizes))


def _least(size: Entry, parameters: Mapping[str, float]) -> float:
    low, high = (_value(bound, parameters) for bound in size.bounds)
    return min(max(0.0, low), high)


def _value(quantity: Quantity, parameters: Mapping[str, float]) -> float:
    return quantity.number(parameters) if isinstance(quantity, Formula) else quantity


def _from_today(old: Quantity | None, new: Quantity | None, today: float | None) -> Quantity | None:
    """A rule's new condition, which leaves the old one in force until today."""
    if old is None or new is None or today is None:
        return new
    return compose("if(t < today, old, new)", t=name_formula("t"), today=today, old=old, new=new)
