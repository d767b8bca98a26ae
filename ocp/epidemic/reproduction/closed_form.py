"""R0, F, V and the disease-free state as formulas. Each is shown only if it gives the number."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from ocp.epidemic.reproduction.symbolic_radius import radius
from ocp.epidemic.written_model import (
    FAILURES,
    WrittenModel,
    is_writable,
    numbers_of,
    shown,
    value_of,
)
from ocp.errors import ModelError
from ocp.model.infection.next_generation import NextGeneration, next_generation
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.results.blocks import Math
from ocp.symbolic.conversion import symbol
from ocp.symbolic.printing.text import to_latex, to_text
from ocp.symbolic.simplifying import size

_MOST_SHOWN = 250  # names and numbers in a formula
_MOST_IN_ENTRY = 60  # of a matrix

Matrix = tuple[tuple[Math, ...], ...]


@dataclass(frozen=True)
class ClosedForm:
    """`note` says what the formula takes as given."""

    text: str
    latex: str
    note: str


@dataclass(frozen=True)
class WrittenMatrices:
    """A state with no formula for its disease-free value stands in F and V under its own name."""

    disease_free: Named[Math]
    F: Matrix
    V: Matrix
    note: str


class ClosedForms:
    """The formulas of a problem to which `assuming` has been applied."""

    def __init__(self, problem: Problem, found: NextGeneration) -> None:
        self.problem, self.model = problem, None
        if is_writable(problem):
            self.checks = [(problem, found), *nearby(problem)]
            with suppress(*FAILURES):
                self.model = WrittenModel(problem, found.disease_free)

    def r0(self, block: Sequence[int] | None = None) -> ClosedForm | None:
        """That of R0, or of one component, if it has a short one."""
        if (model := self.model) is None:
            return None
        checks = [(one, found.only(block) if block else found) for one, found in self.checks]
        # Without the states that lead to no infection, which may never empty.
        own = list(block or sorted({k for part in self.checks[0][1].components for k in part}))
        for way, (_, note) in enumerate(model.disease_free_states):
            for states in dict.fromkeys([tuple(block or range(len(model.z))), tuple(own)]):
                with suppress(*FAILURES):
                    f, v = (matrix[list(states), list(states)] for matrix in model.matrices(way))
                    formula = radius(f, v, model.now)
                    if size(formula) <= _MOST_SHOWN and all(
                        _gives(formula, found.r0, one, found) for one, found in checks
                    ):
                        note = self._left_in(formula.free_symbols) or note
                        return ClosedForm(to_text(formula), to_latex(formula), note)
        return None

    @cached_property
    def matrices(self) -> WrittenMatrices | None:
        """F, V and the disease-free state, if they are short."""
        if (model := self.model) is None:
            return None
        for way, (values, note) in enumerate(model.disease_free_states):
            with suppress(*FAILURES):
                f, v = model.matrices(way)
                state = {
                    x: (values | model.healthy)[x] for x in model.x if x in {*values, *model.z}
                }
                entries = [*f, *v, *state.values()]
                if max(map(size, entries)) <= _MOST_IN_ENTRY and all(
                    _gives(entry, number, one, found)
                    for one, found in self.checks
                    for entry, number in zip(
                        entries,
                        [
                            *found.F.ravel(),
                            *found.V.ravel(),
                            *(found.disease_free.state[model.x.index(x)] for x in state),
                        ],
                        strict=True,
                    )
                ):
                    rows = (
                        tuple(tuple(shown(entry, model.now) for entry in row) for row in m.tolist())
                        for m in (f, v)
                    )
                    free = Named((x.name, shown(value, model.now)) for x, value in state.items())
                    left = self._left_in(f.free_symbols | v.free_symbols)
                    return WrittenMatrices(free, next(rows), next(rows), left or note)
        return None

    def _left_in(self, symbols: set[sympy.Expr]) -> str:
        left = [name for name in self.problem.states if symbol(name) in symbols]
        return f"In the formula, {', '.join(left)}: the disease-free value." * bool(left)


def nearby(problem: Problem) -> list[tuple[Problem, NextGeneration]]:
    """The problem at other values, so that a formula cannot be right by chance."""
    rng, epidemic = np.random.default_rng(0), problem.tables.epidemic
    moved = {
        name: entry.value * rng.uniform(0.9, 1.0)
        for name, entry in problem.parameters.items()
        if isinstance(entry.value, float) and not (epidemic and name in epidemic.assume)
    }
    try:
        other = problem.with_values(moved)
        return [(other, next_generation(other))]
    except ModelError:  # a balance, such as births equal to deaths, was upset
        return []


def _gives(formula: sympy.Expr, number: float, problem: Problem, found: NextGeneration) -> bool:
    value = value_of(formula, numbers_of(problem, found.disease_free.state))
    return bool(abs(value - number) <= 1e-8 * abs(number) + 1e-12)
