"""Whether the events of an SBML file still mean what their translation says, at given values.

Impulses at one time all see the state before it, and add up. SBML carries out such events one after
the other. The times are formulas, so any new value of a parameter may bring two of them together.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import NamedTuple

from ocp.errors import ModelError, ModelWarning
from ocp.formulas.parser import parse
from ocp.formulas.terms import Term
from ocp.model.events.impulses import SAME_TIME, is_outside

_parsed = lru_cache(maxsize=4096)(parse)


class Slot(NamedTuple):
    """One firing of an event. `late` is true where it comes just after its `time`."""

    name: str
    place: str
    time: Term
    late: bool
    delay: Term
    condition: Term
    priority: Term | None
    jumps: frozenset[str]  # the states that it sets
    adds: frozenset[str]  # those of them to which it only adds, whatever they are by then
    steps: Mapping[str, Term]  # the values that it gives to functions of time
    reads: frozenset[str]  # what else it would see changed by an earlier event at the same time


@dataclass(frozen=True, eq=False)
class Timetable:
    """The firings of `file`, of which the later in `slots` holds where nothing else decides."""

    file: str
    slots: tuple[Slot, ...]

    def check(self, parameters: Mapping[str, float], start: float, end: float) -> None:
        """Refuse a negative delay, and events at one time whose translation would be wrong."""

        @cache
        def value(term: Term) -> float:
            return float(term.leaf) if term.is_number else _parsed(str(term)).number(parameters)

        happening = [slot for slot in self.slots if value(slot.condition)]
        for slot in happening:
            if value(slot.delay) < 0:
                raise ModelError(
                    f"{self.file}, {slot.place}: its delay is negative, {value(slot.delay):g}. "
                    "Give one of 0 or more."
                )
        within = [slot for slot in happening if not is_outside(value(slot.time), start, end)]
        for first, second in _together(within, value, SAME_TIME * (end - start)):
            self._check_pair(first, second, value)

    def _check_pair(self, a: Slot, b: Slot, value: Callable[[Term], float]) -> None:
        # Positive if the priorities put a first, negative if they put b first, and else 0.
        lead = value(a.priority) - value(b.priority) if a.priority and b.priority else 0
        exactly = value(a.time) == value(b.time)
        clash = set() if lead and exactly else set(a.jumps & b.jumps) - (a.adds & b.adds)
        for reader, writer, ahead in ((a, b, lead), (b, a, -lead)):
            if not (ahead > 0 and exactly):
                seen = reader.reads | (reader.adds - writer.adds)
                clash |= seen & (writer.jumps | writer.steps.keys())
        fault = (
            f"{self.file}, {b.place}: it happens at the same time as '{a.name}', "
            f"t = {value(b.time):g}, and "
        )
        if clash:
            raise ModelError(
                f"{fault}'{min(clash)}' depends on their order. Move one, or merge the two events."
            )
        open_steps = [key for key in a.steps if b.steps.get(key, a.steps[key]) != a.steps[key]]
        if open_steps and exactly and not lead:
            fault += f"'{open_steps[0]}' depends on their order, which the file leaves open. "
            if a.time == b.time:
                raise ModelError(f"{fault}Give them priorities, or merge the two events.")
            warnings.warn(
                f"{fault}The value of '{b.name}' was taken. To choose, give them priorities.",
                ModelWarning,
                stacklevel=2,
            )


def _together(
    slots: list[Slot], value: Callable[[Term], float], close: float
) -> Iterator[tuple[Slot, Slot]]:
    """The pairs whose times differ by no more than `close`."""
    slots = sorted(slots, key=lambda slot: (slot.late, value(slot.time)))
    for i, first in enumerate(slots):
        for second in slots[i + 1 :]:
            if second.late != first.late or value(second.time) - value(first.time) > close:
                break
            yield first, second
