"""Each quantity of an SBML model in its table: a parameter, a state or a definition."""

from __future__ import annotations

from typing import Any

from ocp.formulas.terms import ZERO, Term, name
from ocp.model.sbml.constants import Constants
from ocp.model.sbml.events import Events
from ocp.model.sbml.system import Quantity, read_system
from ocp.model.sbml.timetable import Timetable


def model_tables(model: Any, file: str) -> tuple[dict[str, dict[str, Any]], Timetable]:
    """The tables of libSBML's model, as plain data, and the timetable of its events."""
    system = read_system(model, file)
    constants = Constants(system)
    events = Events(constants)
    assigned = {key for event in system.events for key in event.assignments} - events.steps.keys()
    varying = {key: q for key, q in system.quantities.items() if key in constants.varying}
    rates = {key: q.rate or ZERO for key, q in varying.items() if q.rate or key in assigned}

    states, definitions, impulses = {}, {}, {}
    for key, quantity in varying.items():
        with system.at(quantity.place):
            if key in rates:
                states[key] = constants.at_start(constants.first(key), frozenset(rates))
            elif formula := events.steps.get(key) or quantity.rule:
                definitions[key] = formula
            else:  # a species that stays as it is, and is still wanted among the results
                definitions[key] = constants.at_start(constants.first(key))
    for firing in events.firings:
        with system.at(firing.event.place):
            if jumps := events.jumps(firing):
                impulses[system.fresh(firing.event.name)] = {
                    "at": [_plain(firing.time)],
                    "optional": True,
                    **({"just_after": True} if firing.late else {}),
                    "jumps": {key: _plain(jump) for key, jump in jumps.items()},
                    **({"label": firing.event.label} if firing.event.label else {}),
                }
    for event in events.rules:
        with system.at(event.place):
            if jumps := events.rule_jumps(event):
                impulses[system.fresh(event.name)] = {
                    "when": _plain(constants.expanded(event.trigger)),
                    **({"at_start": True} if event.armed_at_start else {}),
                    "jumps": {key: _plain(jump) for key, jump in jumps.items()},
                    **({"label": event.label} if event.label else {}),
                }
    # A value at the start that has a name of its own is stated once, under that name.
    for key, start in constants.starts.items():
        if key in states:
            states[key] = name(start)
        elif not (key in events.steps or varying[key].rule):
            definitions[key] = name(start)

    def entries(formulas: dict[str, Term]) -> dict[str, Any]:
        result = {}
        for key, formula in formulas.items():
            with system.at(system.quantities[key].place):
                result[key] = _entry(formula, system.quantities[key])
        return result

    tables: dict[str, dict[str, Any]] = {
        "parameters": entries(constants.parameters),
        "states": entries(states),
        "definitions": entries(definitions),
        "dynamics": {key: _plain(rate) for key, rate in rates.items()},
        "impulses": impulses,
        "constraints": {key: str(limit) for key, limit in system.constraints.items()},
    }
    return tables, events.timetable()


def _plain(term: Term) -> float | str:
    return term.leaf if term.is_number else str(term)


def _entry(term: Term, quantity: Quantity) -> Any:
    notes = {"label": quantity.label, "assumed": quantity.assumed}
    notes = {key: note for key, note in notes.items() if note}
    return {"value": _plain(term), **notes} if notes else _plain(term)
