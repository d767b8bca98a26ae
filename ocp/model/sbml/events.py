"""Events at known times: as steps of a function of time where that will do, else as impulses.

An event whose trigger depends on anything else that changes is a rule.
"""

from __future__ import annotations

from dataclasses import dataclass

from ocp.formulas.formula import FormulaError
from ocp.formulas.terms import TIME, ZERO, Term, apply, both, either, minus, name, negated
from ocp.model.sbml.constants import Constants
from ocp.model.sbml.system import Event
from ocp.model.sbml.timetable import Slot, Timetable
from ocp.model.sbml.triggers import rises

MAX_FIRINGS = 2000  # as many switches as a model may have
_MAX_NESTED = 20  # more steps than this are added up: a formula's depth is limited


@dataclass(frozen=True)
class Firing:
    """`event` is carried out at `time` if `condition` holds, with the values at `valued`.

    A `late` one comes just after its time, and so after those that come at it. Among the rest the
    higher `priority` comes first.
    """

    event: Event
    time: Term
    late: bool
    delay: Term
    valued: Term
    condition: Term
    priority: Term | None


class Events:
    """`steps` has the quantities that become functions of time; `jumps` gives the rest.

    The events at known times are `firings`, and the others `rules`.
    """

    def __init__(self, constants: Constants) -> None:
        self.constants, self.system = constants, constants.system
        self.firings: list[Firing] = []
        self.rules = [e for e in self.system.events if self._changing(e.trigger) - {"t"}]
        for event in (e for e in self.system.events if all(e is not rule for rule in self.rules)):
            with self.system.at(event.place):
                self.firings += self._firings(event)
                if len(self.firings) > MAX_FIRINGS:
                    raise FormulaError(
                        f"there are more events than the limit of {MAX_FIRINGS:,}. Use fewer."
                    )
        self.firings.sort(key=self._order)
        self._values: dict[str, list[tuple[Firing, Term]]] = {key: [] for key in self._stepwise()}
        for firing in self.firings:
            with self.system.at(firing.event.place):
                self._step(firing)
        self.steps = {key: self._function(key, TIME) for key in self._values}

    def jumps(self, firing: Firing) -> dict[str, Term]:
        """The change of each state."""
        jumps = {}
        for key, value in firing.event.assignments.items():
            if key in self.steps:
                continue
            if firing.valued != firing.time:
                value = self._known(value, firing)
            elif self._changing(value) & {"t", *self.steps}:
                value = self._known(value, firing, with_states=True)
            change = _increment(key, value) or minus(value, name(key))
            happens = both(firing.condition, *map(negated, self._overwritten(key, firing)))
            jumps[key] = apply("if", happens, change, ZERO)
        return jumps

    def rule_jumps(self, event: Event) -> dict[str, Term]:
        """The change of each state, for one of `rules`."""
        if event.delay != ZERO:
            watched = min(self._changing(event.trigger) - {"t"})
            raise FormulaError(
                f"it has a delay, and its trigger depends on '{watched}', which changes "
                "during the run. That is not supported: remove the delay."
            )
        values = {key: self.constants.expanded(value) for key, value in event.assignments.items()}
        return {key: _increment(key, v) or minus(v, name(key)) for key, v in values.items()}

    def timetable(self) -> Timetable:
        """What is needed to check the events whenever the parameters have changed."""
        return Timetable(self.system.file, tuple(map(self._slot, self.firings)))

    def _slot(self, firing: Firing) -> Slot:
        event, adds = firing.event, self._adds(firing.event)
        steps = {key: value for key, value in event.assignments.items() if key in self.steps}
        used = [_increment(k, v) or v if k in adds else v for k, v in event.assignments.items()]
        reads = () if event.values_from_trigger else map(self._changing, used)
        return Slot(
            event.name,
            event.place,
            firing.time,
            firing.late,
            firing.delay,
            firing.condition,
            firing.priority,
            jumps=frozenset(event.assignments.keys() - steps.keys()),
            adds=adds,
            steps=steps,
            reads=frozenset().union(*reads),
        )

    def _adds(self, event: Event) -> frozenset[str]:
        """The states to which an event adds, on top of what an earlier one has just made them."""
        if event.values_from_trigger:
            return frozenset()
        assigned = event.assignments.items()
        return frozenset(k for k, value in assigned if k not in self.steps and _increment(k, value))

    def _overwritten(self, key: str, firing: Firing) -> list[Term]:
        """The conditions under which an event of lower priority sets the state at the same time."""
        rivals = [other for other in self.firings if firing.priority and other.priority]
        return [
            both(_follows_at_once(other, firing), other.condition)
            for other in rivals
            if key in other.event.assignments and other.late == firing.late
            if key not in self._adds(other.event)
        ]

    def _changing(self, term: Term) -> frozenset[str]:
        return self.constants.expanded(term).names & self.constants.varying

    def _firings(self, event: Event) -> list[Firing]:
        for part, term, allowed in (
            ("delay", event.delay, {"t"}),
            ("priority", event.priority or ZERO, set()),
        ):
            if unknown := self._changing(term) - allowed:
                raise FormulaError(
                    f"its {part} depends on '{min(unknown)}', which changes during the run. That "
                    "is not supported: use the time and constant parameters."
                )
        trigger, delay = map(self.constants.expanded, (event.trigger, event.delay))
        if delay != ZERO and not event.persistent and rises(negated(trigger), False):
            raise FormulaError(
                "an event that may be cancelled during its delay is not supported. "
                'Set persistent="true".'
            )
        firings, priority = [], event.priority and self.constants.expanded(event.priority)
        for triggered, condition, late in rises(trigger, event.armed_at_start):
            wait = delay.at(triggered)
            time = apply("+", triggered, wait)
            valued = triggered if event.values_from_trigger else time
            firings.append(Firing(event, time, late, wait, valued, condition, priority))
        return firings

    def _order(self, firing: Firing) -> tuple[float, bool, float]:
        number = self.constants.number
        with self.system.at(firing.event.place):
            return number(firing.time), firing.late, -number(firing.priority or ZERO)

    def _stepwise(self) -> list[str]:
        """What only events change, and to values that are known beforehand."""
        quantities = self.system.quantities
        keys = {key for event in self.system.events for key in event.assignments}
        keys = {key for key in keys if not quantities[key].rate}
        keys -= {key for event in self.rules for key in event.assignments}
        # One step can build on another only while `--set` cannot change their order.
        movable = {k for f in self.firings if not f.time.is_number for k in f.event.assignments}
        while True:
            unknown = {
                key
                for firing in self.firings
                for key, value in firing.event.assignments.items()
                if self._changing(value)
                - {"t"}
                - (keys - movable if firing.time.is_number else set())
            }
            if keys.isdisjoint(unknown):
                return [key for key in quantities if key in keys]
            keys -= unknown

    def _step(self, firing: Firing) -> None:
        for key, value in firing.event.assignments.items():
            if key in self._values:
                self._values[key].append((firing, self._known(value, firing)))

    def _known(self, value: Term, firing: Firing, with_states: bool = False) -> Term:
        """The value that an event assigns, in parameters and, if they are allowed, in states."""

        def meaning(key: str) -> Term:
            if key in self._values:
                return self._function(key, firing.valued, before=firing)
            if key != "t" and key in self.constants.varying and not with_states:
                raise FormulaError(
                    f"after its delay it uses the value that '{key}' had when it was triggered, "
                    'which is not supported. Set useValuesFromTriggerTime="false".'
                )
            return firing.valued if key == "t" else name(key)

        return self.constants.expanded(value).replacing(meaning)

    def _function(self, key: str, time: Term, before: Firing | None = None) -> Term:
        """The value that the latest event has left at `time`, or `before` a firing at that time."""

        def past(firing: Firing) -> Term:
            is_done = not firing.late and (before is None or before.late)
            return both(apply(">=" if is_done else ">", time, firing.time), firing.condition)

        steps, result = self._values[key], self.constants.at_start(name(key))
        plain = all(firing.time.is_number and firing.condition.is_number for firing, _ in steps)
        if plain and time == TIME and len(steps) > _MAX_NESTED:
            ends = [negated(past(firing)) for firing, _ in steps]
            spans = [
                both(negated(a), b) for a, b in zip(ends, [*ends[1:], negated(ZERO)], strict=True)
            ]
            pieces = (
                apply("*", span, value) for span, (_, value) in zip(spans, steps, strict=True)
            )
            return apply("+", apply("*", ends[0], result), *pieces)
        for i, (firing, value) in enumerate(steps):
            # With other values of the parameters, an event listed earlier may come later.
            overtaken = (both(_follows(other, firing), past(other)) for other, _ in steps[:i])
            result = apply("if", both(past(firing), *map(negated, overtaken)), value, result)
        return result


def _increment(key: str, value: Term) -> Term | None:
    """d, if the value is written as key + d."""
    if value.kind != "+" or name(key) not in value.operands:
        return None
    others = list(value.operands)
    others.remove(name(key))
    return apply("+", *others)


def _follows(second: Firing, first: Firing) -> Term:
    """Whether the file says that `second` is carried out after `first`."""
    if second.late != first.late:
        return apply(">=" if second.late else ">", second.time, first.time)
    return either(apply(">", second.time, first.time), _follows_at_once(second, first))


def _follows_at_once(second: Firing, first: Firing) -> Term:
    """Whether the two have the same time, and `second` has the lower priority."""
    if not (second.priority and first.priority):
        return ZERO
    return both(apply("==", second.time, first.time), apply("<", second.priority, first.priority))
