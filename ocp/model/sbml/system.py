"""What an SBML model says, in terms: its quantities, how each changes, and its events."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from ocp.errors import ModelError
from ocp.formulas.formula import FormulaError
from ocp.formulas.terms import ONE, ZERO, Term, apply, name, number
from ocp.model.sbml.mathml import MathReader
from ocp.named import unused

_RESERVED = ("t", "end")  # the time, and what `--set end=...` means


@dataclass
class Quantity:
    """Anything that has a value. With neither a `rule` nor a `rate`, only events change it."""

    kind: str
    place: str  # for messages: "line 12, species 'S'"
    label: str = ""
    initial: Term | None = None
    rule: Term | None = None
    rate: Term | None = None
    assumed: bool = False


@dataclass
class Event:
    """`assignments` are made `delay` after `trigger` turns true."""

    name: str
    place: str
    label: str
    trigger: Term
    armed_at_start: bool  # whether a trigger that is true at the start fires
    persistent: bool
    delay: Term
    values_from_trigger: bool
    priority: Term | None
    assignments: dict[str, Term]


@dataclass
class System:
    """Each name means what it means in the file's formulas."""

    file: str
    quantities: dict[str, Quantity] = field(default_factory=dict)
    events: list[Event] = field(default_factory=list)
    constraints: dict[str, Term] = field(default_factory=dict)
    taken: set[str] = field(default_factory=lambda: set(_RESERVED))

    def fresh(self, wanted: str) -> str:
        """A name that nothing else has."""
        wanted = unused(wanted, self.taken)
        self.taken.add(wanted)
        return wanted

    @contextmanager
    def at(self, place: str) -> Iterator[None]:
        """Give a place to any `FormulaError` raised inside the block."""
        try:
            yield
        except FormulaError as error:
            raise ModelError(f"{self.file}, {place}: {error}") from None
        except RecursionError:
            raise ModelError(
                f"{self.file}, {place}: formulas are nested too deeply, or in a circle. "
                "Simplify them."
            ) from None


def read_system(model: Any, file: str) -> System:
    """The system of libSBML's model."""
    return _Reader(model, file).read()


def _place(element: Any, kind: str, identifier: str | None = None) -> str:
    identifier = element.getId() if identifier is None else identifier
    return f"line {element.getLine()}, {kind}" + f" '{identifier[:60]}'" * bool(identifier)


def _label(element: Any) -> str:
    return element.getName() if element.getName() != element.getId() else ""


def _value(is_set: bool, value: float) -> Term | None:
    return number(value) if is_set and math.isfinite(value) else None


class _Reader:
    def __init__(self, model: Any, file: str) -> None:
        self.model, self.system, self.math = model, System(file), MathReader(model)
        self.scope: dict[str, Term] = {}  # by the file's identifiers
        self.changes: dict[str, list[Term]] = {}  # of each species' amount, by the reactions

    def read(self) -> System:
        self.declare()
        for assignment in self.model.getListOfInitialAssignments():
            with self.system.at(
                _place(assignment, "initial assignment to", assignment.getSymbol())
            ):
                quantity = self.quantity(assignment.getSymbol())
                quantity.initial, quantity.assumed = self.term(assignment), False
        for rule in self.model.getListOfRules():
            self.rule(rule)
        for reaction in self.model.getListOfReactions():
            with self.system.at(_place(reaction, "reaction")):
                self.reaction(reaction)
        for event in self.model.getListOfEvents():
            with self.system.at(_place(event, "event")):
                self.event(event)
        for species in self.model.getListOfSpecies():
            with self.system.at(_place(species, "species")):
                self.species(species)
        for constraint in self.model.getListOfConstraints():
            with self.system.at(_place(constraint, "constraint")):
                self.constraint(constraint)
        return self.system

    def term(self, element: Any) -> Term:
        return self.math.term(element.getMath(), self.scope)

    def key(self, identifier: str) -> str:
        if identifier not in self.scope:
            raise FormulaError(f"'{identifier[:60]}' is not defined. Define it.")
        return str(self.scope[identifier])

    def quantity(self, identifier: str) -> Quantity:
        return self.system.quantities[self.key(identifier)]

    def declare(self) -> None:
        model, reactions = self.model, self.model.getListOfReactions()
        references = [
            reference
            for reaction in reactions
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if reference.isSetId() and model.getLevel() > 2
        ]
        declared = [
            *(("compartment", c, _value(c.isSetSize(), c.getSize())) for c in model.compartments),
            *(("parameter", p, _value(p.isSetValue(), p.getValue())) for p in model.parameters),
            *(("stoichiometry", r, _value(True, r.getStoichiometry())) for r in references),
            *(("species", species, None) for species in model.getListOfSpecies()),
            *(("reaction", reaction, None) for reaction in reactions),
        ]
        self.system.taken |= {element.getId() for _, element, _ in declared}
        for kind, element, value in declared:
            identifier, place = element.getId(), _place(element, kind)
            if identifier in self.scope:
                with self.system.at(place):
                    raise FormulaError("this id is given twice. Rename one of the two.")
            key = self.system.fresh(identifier) if identifier in _RESERVED else identifier
            self.scope[identifier] = name(key)
            self.system.quantities[key] = Quantity(kind, place, _label(element), value)
            if kind == "compartment" and value is None:
                self.system.quantities[key].initial, self.system.quantities[key].assumed = ONE, True

    def rule(self, rule: Any) -> None:
        if rule.isAlgebraic():
            with self.system.at(_place(rule, "algebraic rule", "")):
                raise FormulaError(
                    "algebraic rules are not supported. Solve it for one variable, and make that "
                    "an assignment rule."
                )
        with self.system.at(_place(rule, "rule for", rule.getVariable())):
            quantity = self.quantity(rule.getVariable())
            if quantity.rule or quantity.rate:
                raise FormulaError("there are two rules for it. Keep one.")
            if rule.isRate():
                quantity.rate = self.term(rule)
            else:
                quantity.rule = self.term(rule)

    def reaction(self, reaction: Any) -> None:
        law = reaction.getKineticLaw()
        if reaction.isSetFast() and reaction.getFast():
            raise FormulaError("fast reactions are not supported. Give it a large rate instead.")
        if law is None or not law.isSetMath():
            raise FormulaError("there is no kinetic law, so the rate is unknown. Add one.")
        local = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            key = self.system.fresh(f"{reaction.getId()}_{parameter.getId()}")
            value = _value(parameter.isSetValue(), parameter.getValue())
            place = _place(parameter, "local parameter")
            self.system.quantities[key] = Quantity("parameter", place, _label(parameter), value)
            local[parameter.getId()] = name(key)
        scope = self.scope | local if local else self.scope
        self.quantity(reaction.getId()).rule = self.math.term(law.getMath(), scope)
        for side in (reaction.getListOfReactants(), reaction.getListOfProducts()):
            for reference in side:
                if self.quantity(reference.getSpecies()).kind != "species":
                    raise FormulaError(f"'{reference.getSpecies()}' is not a species. Make it one.")
                change = apply("*", self.stoichiometry(reference), self.scope[reaction.getId()])
                consumed = side.getElementName() == "listOfReactants"
                changes = self.changes.setdefault(reference.getSpecies(), [])
                changes.append(apply("neg", change) if consumed else change)

    def stoichiometry(self, reference: Any) -> Term:
        if reference.isSetStoichiometryMath():
            return self.term(reference.getStoichiometryMath())
        if reference.isSetId() and self.model.getLevel() > 2:
            return self.scope[reference.getId()]
        if not math.isfinite(reference.getStoichiometry()):
            raise FormulaError(f"'{reference.getSpecies()}' has no stoichiometry. Give it one.")
        return number(reference.getStoichiometry() / reference.getDenominator())

    def event(self, event: Any) -> None:
        trigger, assignments = event.getTrigger(), {}
        if trigger is None or not trigger.isSetMath():
            return  # Level 3 says that it never fires
        for assignment in event.getListOfEventAssignments():
            if self.quantity(assignment.getVariable()).rule:
                raise FormulaError(f"'{assignment.getVariable()}' has a rule too. Keep one.")
            assignments[self.key(assignment.getVariable())] = self.term(assignment)
        self.system.events.append(
            Event(
                name=event.getId() or "event",
                place=_place(event, "event"),
                label=_label(event),
                trigger=self.math.condition(trigger.getMath(), self.scope),
                armed_at_start=not trigger.getInitialValue(),
                persistent=trigger.getPersistent(),
                delay=self.term(event.getDelay()) if event.isSetDelay() else ZERO,
                values_from_trigger=event.getUseValuesFromTriggerTime(),
                priority=self.term(event.getPriority()) if event.isSetPriority() else None,
                assignments=assignments,
            )
        )

    def species(self, species: Any) -> None:
        """Reactions change a species' amount, but its name usually means its concentration."""
        quantity = self.quantity(species.getId())
        compartment = self.model.getCompartment(species.getCompartment())
        if compartment is None:
            raise FormulaError(f"there is no compartment '{species.getCompartment()}'. Add it.")
        volume = self.scope[compartment.getId()]
        # In Level 2 a compartment with no dimensions has no size. Level 3 lets it have one.
        if compartment.getSpatialDimensionsAsDouble() == 0 and self.model.getLevel() < 3:
            volume = ONE
        is_amount = species.getHasOnlySubstanceUnits() or volume == ONE
        if quantity.initial is None:
            if amount := _value(species.isSetInitialAmount(), species.getInitialAmount()):
                quantity.initial = amount if is_amount else apply("/", amount, volume)
            elif given := _value(
                species.isSetInitialConcentration(), species.initial_concentration
            ):
                quantity.initial = apply("*", given, volume) if is_amount else given

        change = None
        if species.getId() in self.changes and not species.getBoundaryCondition():
            if quantity.rule or quantity.rate or species.getConstant():
                raise FormulaError(
                    "reactions change it, yet it is constant or has a rule. "
                    'Set boundaryCondition="true".'
                )
            factor = species.getConversionFactor() or self.model.getConversionFactor()
            change = apply("+", *self.changes[species.getId()])
            change = apply("*", name(self.key(factor)), change) if factor else change
        if not (is_amount or quantity.rule) and self.may_vary(str(volume)):
            self.follow_amount(self.key(species.getId()), volume, change)
        elif change:
            quantity.rate = change if is_amount else apply("/", change, volume)

    def may_vary(self, key: str) -> bool:
        sources = [self.system.quantities.get(source) for source in self.sources(key)]
        # None stands for the time.
        return self.may_jump(key) or any(not q or q.rate or q.kind == "species" for q in sources)

    def may_jump(self, key: str) -> bool:
        return any(self.sources(key) & event.assignments.keys() for event in self.system.events)

    def sources(self, key: str) -> set[str]:
        """The name, and all that it depends on through rules."""
        found, waiting = set(), [key]
        while waiting:
            if (key := waiting.pop()) not in found:
                found.add(key)
                quantity = self.system.quantities.get(key)
                waiting += quantity.rule.names if quantity and quantity.rule else ()
        return found

    def follow_amount(self, key: str, volume: Term, change: Term | None) -> None:
        """In a compartment whose size varies, the amount is what is conserved."""
        quantity, events = self.system.quantities[key], self.system.events
        setting = [event for event in events if key in event.assignments]
        if (quantity.rate or setting) and self.may_jump(str(volume)):
            raise FormulaError(
                "a rule or an event sets its concentration, and an event resizes its compartment. "
                'Use its amount: hasOnlySubstanceUnits="true".'
            )
        if quantity.rate:
            return
        amount = self.system.fresh(f"{key}_amount")
        initial = quantity.initial and apply("*", quantity.initial, volume)
        self.system.quantities[amount] = Quantity(
            "species", quantity.place, "", initial, rate=change
        )
        quantity.rule = apply("/", name(amount), volume)
        for event in setting:
            event.assignments[amount] = apply("*", event.assignments.pop(key), volume)

    def constraint(self, constraint: Any) -> None:
        condition = self.math.condition(constraint.getMath(), self.scope)
        for part in condition.operands if condition.kind == "*" else [condition]:
            if part.kind not in ("<", "<=", ">", ">="):
                raise FormulaError("only inequalities can be constraints. Rewrite or remove it.")
            key = self.system.fresh("constraint")
            self.system.constraints[key] = apply(f"{part.kind[0]}=", *part.operands)
