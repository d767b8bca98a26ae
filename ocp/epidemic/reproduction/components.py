"""The R0 of each disease or strain: an irreducible block of the next-generation matrix."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from ocp.epidemic.chain_rule import Chain
from ocp.epidemic.indices.of_r0 import r0_indices
from ocp.model.infection.next_generation import NextGeneration
from ocp.model.infection.reproduction import threshold_of
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.cache import remembered

if TYPE_CHECKING:
    from ocp.epidemic.reproduction.closed_form import ClosedForm, ClosedForms
    from ocp.model.infection.periodic import PeriodicThreshold

Block = tuple[int, ...]  # positions among the infected states
Indices = tuple[Named[float], Named[float]]  # of the parameters, and of the other values

# Patches that never mix are components too, and each would cost a search for an equilibrium.
MOST_DETAILED = 6


class Workings:
    """What is worked out on first use, for R0 (the block None) or for a component.

    `assuming` has been applied to `problem`.
    """

    def __init__(self, problem: Problem, found: NextGeneration | PeriodicThreshold) -> None:
        self.problem, self.found = problem, found

    def __reduce__(self) -> tuple[Any, ...]:
        return _workings_of, (self.problem,)

    @cached_property
    def closed_forms(self) -> ClosedForms | None:
        """None for a periodic model."""
        from ocp.epidemic.reproduction.closed_form import ClosedForms

        found = self.found
        return ClosedForms(self.problem, found) if isinstance(found, NextGeneration) else None

    @remembered
    def closed_form(self, block: Block | None) -> ClosedForm | None:
        """The formula, if there is a short one."""
        if block is not None and len(self.found.components) == 1:
            return self.closed_form(None)
        return self.closed_forms.r0(block) if self.closed_forms else None

    @remembered
    def indices(self, block: Block | None) -> Indices:
        """The sensitivity indices."""
        if block is not None and len(self.found.components) == 1:
            return self.indices(None)
        if not isinstance(self.found, NextGeneration):
            return self._periodic_indices[block]
        chain = Chain(self.problem)
        return chain.split(r0_indices(chain, block))

    @cached_property
    def _periodic_indices(self) -> dict[Block | None, Indices]:
        from ocp.epidemic.indices.of_periodic_r0 import periodic_indices

        assert not isinstance(self.found, NextGeneration)
        return periodic_indices(self.problem, self.found)

    @remembered
    def invasion(self, block: Block) -> float:
        """The invasion number, or NaN. A periodic model has no equilibrium to invade."""
        from ocp.epidemic.reproduction.invasion import invasion_number

        if not isinstance(self.found, NextGeneration) or len(self.found.components) < 2:
            return math.nan
        return invasion_number(self.problem, self.found, block)


def _workings_of(problem: Problem) -> Workings:
    return Workings(problem, threshold_of(problem))


@dataclass(frozen=True, eq=False)
class Component:
    """One disease or strain, with the infected `states` through which it passes and its `r0`."""

    states: tuple[str, ...]
    r0: float
    _workings: Workings = field(repr=False)
    _block: Block = field(repr=False)

    @property
    def formula(self) -> str | None:
        """Its R0 as text, or None if that has no short closed form."""
        found = self._workings.closed_form(self._block)
        return None if found is None else found.text

    @property
    def latex(self) -> str | None:
        """The formula in LaTeX."""
        found = self._workings.closed_form(self._block)
        return None if found is None else found.latex

    @property
    def indices(self) -> Named[float]:
        """d log R0 / d log p for each parameter."""
        return self._workings.indices(self._block)[0]

    @property
    def other_indices(self) -> Named[float]:
        """The same for the constant controls and the initial values that matter."""
        return self._workings.indices(self._block)[1]

    @property
    def invasion(self) -> float:
        """Its R0 at the endemic equilibrium of the others; NaN if they have none."""
        return self._workings.invasion(self._block)

    def data(self, detailed: bool) -> dict[str, Any]:
        """What the JSON holds of it. Internal."""
        details = ("formula", "latex", "invasion", "indices", "other_indices")
        found = {name: getattr(self, name) if detailed else None for name in details}
        return {"states": self.states, "r0": self.r0} | found
