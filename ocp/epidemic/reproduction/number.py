"""`r0`: the basic reproduction number, with all that a paper reports about it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.epidemic.chain_rule import Chain
from ocp.epidemic.indices.of_r0 import r0_indices
from ocp.epidemic.reproduction.critical import Critical, critical_level
from ocp.epidemic.result import WIDEST, indices_table, named, settings_notes, values_text
from ocp.model.features import refuse_features
from ocp.model.groups.values import briefly, by_key
from ocp.model.infection.compartments import assuming, held_controls, infection_of
from ocp.model.infection.disease_free import infection_free_of
from ocp.model.infection.next_generation import NextGeneration, next_generation
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array, frozen
from ocp.results.blocks import Block, Table
from ocp.results.result import Result, heading
from ocp.solution.storage import Model, as_stated

if TYPE_CHECKING:
    from ocp.epidemic.reproduction.closed_form import ClosedForm


@dataclass(frozen=True, eq=False, repr=False)
class Threshold(Result):
    """R0 and what it rests on: the result of `r0`. `float(threshold)` is `r0`.

    The formula, the indices and the critical levels are worked out on first use. The table has a
    row for each sensitivity index.

    Attributes:
        problem: The model.
        r0: The spectral radius of F V⁻¹.
        infected: The infected states, in the order of the rows and the columns of `F` and `V`.
        F: The matrix of new infections.
        V: The matrix of transitions.
        disease_free: The state at which both are taken.
        notes: What was taken as given.

    Examples:
        >>> threshold = ocp.r0("education")
        >>> threshold.infected, round(threshold.indices["beta"], 6)
        (('I1', 'I2', 'A'), 1.0)
    """

    problem: Problem
    r0: float
    infected: tuple[str, ...]
    F: Array
    V: Array
    disease_free: Named[float]
    notes: tuple[str, ...]

    @cached_property
    def _closed_form(self) -> ClosedForm | None:
        from ocp.epidemic.reproduction.closed_form import closed_form

        problem = assuming(self.problem)
        return closed_form(problem, next_generation(problem))

    @property
    def formula(self) -> str | None:
        """R0 as `[claims]` accepts it, or None if it has no short closed form."""
        return None if self._closed_form is None else self._closed_form.text

    @property
    def latex(self) -> str | None:
        """The formula in LaTeX."""
        return None if self._closed_form is None else self._closed_form.latex

    @property
    def formula_note(self) -> str:
        """What the formula takes as given, if anything."""
        return "" if self._closed_form is None else self._closed_form.note

    @cached_property
    def _indices(self) -> tuple[Named[float], Named[float]]:
        chain = Chain(assuming(self.problem))
        return chain.split(r0_indices(chain))

    @property
    def indices(self) -> Named[float]:
        """d log R0 / d log p for each parameter; NaN where R0 is 0 or has a corner."""
        return self._indices[0]

    @property
    def other_indices(self) -> Named[float]:
        """The same for the constant controls and the initial values on which R0 depends."""
        return self._indices[1]

    @cached_property
    def critical(self) -> Named[Critical]:
        """For each control that can move, the constant level that brings R0 to 1.

        The members of a family, such as `v[a]`, all take one level.
        """
        problem = assuming(self.problem)
        movable = zip(problem.controls, problem.numbers.movable, strict=True)
        keys = by_key((name for name, free in movable if free), problem.tables.families)
        return Named((key, critical_level(self.problem, names)) for key, names in keys.items())

    def __float__(self) -> float:
        return self.r0

    def blocks(self) -> list[Block]:
        facts = [
            ("R0", f"{self.r0:.8g}"),
            ("Formula", self.formula or "none that is short enough to read"),
            ("Disease-free state", values_text(self.disease_free, 100)),
        ]
        return [
            *heading(self.problem),
            Table((), facts),
            _matrix("New infections, F", self.infected, self.F),
            _matrix("Transitions, V", self.infected, self.V),
            indices_table(self.problem, {**self.indices, **self.other_indices}, "R0"),
            self._critical_table(),
            "\n".join(filter(None, [self.formula_note, *self.notes])),
        ]

    def _critical_table(self) -> Table:
        rows = []
        for name, found in self.critical.items():
            if found.level is not None:
                text = f"{found.level:.6g}"
            elif math.isnan(found.lowest):
                text = "none: R0 is not defined in its range"
            elif found.lowest < 1:
                text = "none exactly: R0 is below 1 throughout, or jumps past 1. "
                text += f"It is {found.lowest:.6g} at {found.at:.6g}"
            elif found.partial:
                text = "none found: R0 is not defined in all of its range. "
                text += f"Where it is, the least is {found.lowest:.6g}, at {found.at:.6g}"
            else:
                text = f"none: the least R0 in its range is {found.lowest:.6g}, at {found.at:.6g}"
            rows.append((name, text))
        return Table((), rows, "The constant level of one control that brings R0 to 1")

    def _data(self) -> dict[str, Any]:
        keys = ("r0", "formula", "latex", "disease_free", "indices", "other_indices", "infected")
        return self._fields(*keys, "F", "V", "critical") | {
            "notes": list(filter(None, [self.formula_note, *self.notes])),
            "assumed": self.problem.assumed,
        }

    def _table(self) -> Table:
        return Table(("name", "index"), [*self.indices.items(), *self.other_indices.items()])


def _matrix(title: str, names: Sequence[str], matrix: Any) -> Block:
    if len(names) > WIDEST:
        return f"{title}: too wide to show. It is in the JSON."
    rows = [[name, *row] for name, row in zip(names, matrix.tolist(), strict=True)]
    return Table(["", *names], rows, title)


def r0(problem: Model) -> Threshold:
    """Find R0 by the next-generation matrix (van den Driessche and Watmough, 2002).

    Args:
        problem: The model, with `[epidemic]`. A control that is held constant takes its value, and
            every other is 0.

    Returns:
        R0, with its formula, its matrices and its sensitivity indices.

    Raises:
        ModelError: The model has no `[epidemic]`, has delays or impulses, or breaks an assumption
            of the method, which is then named.

    Examples:
        >>> round(ocp.r0("education").r0, 4)
        2.0893
    """
    problem = as_stated(problem, "r0")
    refuse_features(problem, "R0", "delays", "impulses")
    taken = assuming(problem)
    found = next_generation(taken)
    names = problem.equations.states
    return Threshold(
        problem,
        found.r0,
        tuple(names[i] for i in infection_of(taken).infected),
        frozen(found.F + 0.0),
        frozen(found.V + 0.0),
        named(names, found.disease_free.state),
        (*settings_notes(taken, assumed=True), *_state_notes(taken, found)),
    )


def _briefly(problem: Problem, names: Iterable[str]) -> str:
    return ", ".join(briefly(names, problem.tables.families))


def _state_notes(problem: Problem, found: NextGeneration) -> list[str]:
    infection, free, notes = infection_of(problem), found.disease_free, []
    names, controls = np.array(problem.equations.states), held_controls(problem)
    sources = free.sources.any(axis=0)
    if not free.unique:
        notes.append(
            "The disease-free state is not unique. This one is where the model settles from the "
            "initial state"
            + f", with the infected returned to {_briefly(problem, names[sources])}"
            * bool(sources.any())
            + "."
        )
    if sources.any() and not free.state[sources].any():
        notes.append(
            "In the end nobody is left to infect. For R0 at the start of an outbreak, give that "
            "state as disease_free in [epidemic]."
        )
    if idle := [names[i] for i in infection.counters if i not in infection.others]:
        notes.append(
            f"Counters act on no rate, and keep their initial values: {_briefly(problem, idle)}."
        )
    if infection.given:
        near = [free.state, 1.001 * free.state]
        rates, moved = infection.flows(near, controls, problem.numbers.inputs)[0]
        moving = [names[i] for i in infection.given if abs(rates[i]) > 1e-6 * abs(moved[i])]
        notes.append(
            f"Given by disease_free: {', '.join(names[list(infection.given)])}."
            + f" The model is not at rest there in {', '.join(moving)}." * bool(moving)
        )
    constants = np.concatenate([controls, problem.numbers.inputs])
    slopes = infection_free_of(problem).at(free.state[infection.others], constants)[1]
    if slopes.size and np.isfinite(slopes).all():
        growth = np.linalg.eigvals(slopes)
        if growth.real.max() > 1e-9 * np.abs(growth).max():
            notes.append(
                "This state is unstable even without infection, so R0 < 1 does not make it stable."
            )
    return notes
