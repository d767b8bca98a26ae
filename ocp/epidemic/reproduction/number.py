"""`r0`: the basic reproduction number, with all that a paper reports about it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ocp.epidemic.reproduction.components import MOST_DETAILED, Component, Workings
from ocp.epidemic.reproduction.critical import (
    Critical,
    critical_interval,
    critical_level,
    critical_sizes,
)
from ocp.epidemic.result import WIDEST, indices_table, named, settings_notes, values_text
from ocp.formatting import listed
from ocp.model.groups.values import briefly, by_key
from ocp.model.infection.compartments import assuming, held_controls, infection_of
from ocp.model.infection.cycle import Cycle, interval_name, sole_interval, varies_in_time
from ocp.model.infection.disease_free import infection_free_of
from ocp.model.infection.next_generation import NextGeneration
from ocp.model.infection.reproduction import threshold_of
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array, frozen
from ocp.numerics.signals import passing_on_signals
from ocp.results.blocks import Block, Table
from ocp.results.result import Result, heading
from ocp.solution.storage import Model, as_stated

if TYPE_CHECKING:
    from ocp.epidemic.reproduction.closed_form import ClosedForm, Matrix, WrittenMatrices

MOST_ROWS = 40  # of components, or of formulas in a matrix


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
        period: That of the seasons or the pulses, or None. With one, `r0` is the threshold of the
            periodic model, and `F`, `V` and `disease_free` are means over it.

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
    period: float | None
    _workings: Workings

    @property
    def _closed_form(self) -> ClosedForm | None:
        return self._workings.closed_form(None)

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

    @property
    def formulas(self) -> WrittenMatrices | None:
        """`disease_free`, `F` and `V` as formulas, each with its `latex`; None if they are long."""
        forms = self._workings.closed_forms
        return forms.matrices if forms else None

    @cached_property
    def components(self) -> tuple[Component, ...]:
        """Each disease or strain, the largest first.

        It has `states`, `r0`, `formula`, `latex`, `indices` and `invasion`, which is its R0 at the
        endemic equilibrium of the others.
        """
        return tuple(
            Component(tuple(self.infected[k] for k in block), radius, self._workings, block)
            for block, radius in self._workings.found.components.items()
        )

    @property
    def _indices(self) -> tuple[Named[float], Named[float]]:
        return self._workings.indices(None)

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

        The members of a family, such as `v[a]`, all take one level. A regular impulse `p` has a
        critical size if that is free, and `"p.every"` is the critical interval.
        """
        problem, found = self._workings.problem, self._workings.found
        movable = zip(problem.controls, problem.numbers.movable, strict=False)
        keys = by_key((name for name, free in movable if free), problem.tables.families)
        levels = {key: critical_level(self.problem, names) for key, names in keys.items()}
        levels |= critical_sizes(self.problem)
        if not isinstance(found, NextGeneration) and (sole := sole_interval(problem, found.cycle)):
            levels[interval_name(sole[0])] = critical_interval(problem, *sole)
        return Named(levels)

    def __float__(self) -> float:
        return self.r0

    def blocks(self) -> list[Block]:
        lacking = "none that is short enough to read"
        facts = [
            ("R0", f"{self.r0:.8g}"),
            ("Formula", self.formula or ("none for a periodic model" if self.period else lacking)),
            ("Disease-free state", values_text(self.disease_free, 100)),
        ]
        written = self.formulas
        free = [pair for pair in written.disease_free.items() if pair[1] != "0"] if written else []
        mean = ", the mean over a period" * (self.period is not None)
        return [
            *heading(self.problem),
            Table((), facts),
            *self._component_tables(),
            Table((), free, "The disease-free state"),
            *_matrices(
                f"New infections, F{mean}", self.infected, self.F, written.F if written else ()
            ),
            *_matrices(
                f"Transitions, V{mean}", self.infected, self.V, written.V if written else ()
            ),
            self.indices_table(),
            self.critical_table(),
            "\n".join(self.all_notes()),
        ]

    def all_notes(self) -> list[str]:
        """The notes, after those on the formulas. Internal."""
        on_formulas = [self.formula_note, self.formulas.note if self.formulas else ""]
        return list(dict.fromkeys(filter(None, [*on_formulas, *self.notes])))

    @property
    def detailed(self) -> tuple[Component, ...]:
        """The components, if there are several, but few enough to describe each. Internal."""
        return self.components if 1 < len(self.components) <= MOST_DETAILED else ()

    def _component_tables(self) -> list[Block]:
        if len(self.components) < 2:
            return []
        rows = [
            [k, _briefly(self.problem, one.states), one.r0, *[one.invasion] * bool(self.detailed)]
            for k, one in enumerate(self.components[:MOST_ROWS], 1)
        ]
        header = ["", "States", "R0", *["Invasion number"] * bool(self.detailed)]
        formulas = [(str(k), one.formula) for k, one in enumerate(self.detailed, 1) if one.formula]
        title = f"R0 is the largest of {len(self.components)} components"
        return [Table(header, rows, title), Table((), formulas, "Their formulas")]

    def indices_table(self) -> Table:
        """The indices of R0, or with a column for each component. Internal."""
        parts = self.detailed or (self,)
        columns = [{**one.indices, **one.other_indices} for one in parts]
        return indices_table(self.problem, columns[0], "R0", columns[1:])

    def critical_table(self) -> Table:
        """The critical levels in words. Internal."""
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
        what = (
            "value of one control or impulse" if self.problem.impulses else "level of one control"
        )
        return Table((), rows, f"The constant {what} that brings R0 to 1")

    def _data(self) -> dict[str, Any]:
        keys = ("r0", "formula", "latex", "disease_free", "indices", "other_indices", "infected")
        return self._fields(*keys, "F", "V", "critical", "period") | {
            "components": [
                one.data(len(self.components) <= MOST_DETAILED) for one in self.components
            ],
            "formulas": self.formulas and vars(self.formulas) | {"latex": _latex(self.formulas)},
            "notes": self.all_notes(),
            "assumed": self.problem.assumed,
        }

    def _table(self) -> Table:
        return Table(("name", "index"), [*self.indices.items(), *self.other_indices.items()])


def _latex(written: WrittenMatrices) -> dict[str, Any]:
    def matrix(rows: Matrix) -> str:
        body = r" \\ ".join(" & ".join(entry.latex for entry in row) for row in rows)
        return f"\\begin{{pmatrix}} {body} \\end{{pmatrix}}"

    free = {name: value.latex for name, value in written.disease_free.items()}
    return {"disease_free": free, "F": matrix(written.F), "V": matrix(written.V)}


def _matrices(title: str, names: Sequence[str], numbers: Array, written: Matrix) -> list[Block]:
    """The numbers, and the formula of each entry that is not 0."""
    entries = [
        (f"({names[i]}, {names[j]})", entry)
        for i, row in enumerate(written)
        for j, entry in enumerate(row)
        if entry != "0"
    ]
    return [_matrix(title, names, numbers), Table((), entries[:MOST_ROWS], "As formulas")]


def _matrix(title: str, names: Sequence[str], matrix: Any) -> Block:
    if len(names) > WIDEST:
        return f"{title}: too wide to show. It is in the JSON."
    rows = [[name, *row] for name, row in zip(names, matrix.tolist(), strict=True)]
    return Table(["", *names], rows, title)


@passing_on_signals
def r0(problem: Model) -> Threshold:
    """Find R0 by the next-generation matrix (van den Driessche and Watmough, 2002).

    With seasons or regular impulses, it is the threshold of the periodic model (Wang and Zhao,
    2008).

    Args:
        problem: The model, with `[epidemic]`. A control that is held constant takes its value, and
            every other is 0.

    Returns:
        R0, with its formula, its matrices and its sensitivity indices.

    Raises:
        ModelError: The model has no `[epidemic]`, or breaks an assumption of the method, which is
            then named.

    Examples:
        >>> round(ocp.r0("education").r0, 4)
        2.0893
    """
    problem = as_stated(problem, "r0")
    taken = assuming(problem)
    found, names = threshold_of(taken), problem.equations.states
    if isinstance(found, NextGeneration):
        state, period, notes = found.disease_free.state, None, _state_notes(taken, found)
        frozen_rates = varies_in_time(taken)
    else:
        state, period, notes = found.state, found.cycle.period, [_periodic_note(taken, found.cycle)]
        frozen_rates = not found.cycle.seasonal and varies_in_time(taken)
    if frozen_rates:
        notes.append("If the rates repeat, give their period in [epidemic] for the true threshold.")
    if taken.equations.delays and period is None:
        notes.append(
            "A delay changes when infections happen, and R0 counts them whenever they do. It "
            "enters through what is lost on the way, such as exp(-mu*tau)."
        )
    return Threshold(
        problem,
        found.r0,
        tuple(names[i] for i in infection_of(taken).infected),
        frozen(found.F + 0.0),
        frozen(found.V + 0.0),
        named(names, state),
        (*settings_notes(taken, assumed=True, frozen=frozen_rates), *notes),
        period,
        Workings(taken, found),
    )


def _periodic_note(problem: Problem, cycle: Cycle) -> str:
    what = ["rates"] * cycle.seasonal + ["impulses"] * bool(cycle.pulses)
    stated = problem.tables.epidemic is not None and problem.tables.epidemic.period is not None
    return (
        f"The {listed(what)} {'are taken to ' * stated}repeat with the period {cycle.period:.6g}. "
        "R0 is the threshold of the periodic model, at which a small outbreak is as large after a "
        "period as before it. The mean F and V may give another number."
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
