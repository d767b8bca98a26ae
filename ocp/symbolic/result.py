"""`Derivation`: the result of `derive`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ocp.model.problem import Problem
from ocp.named import Named
from ocp.results.blocks import Block, Table
from ocp.results.result import Result, heading
from ocp.symbolic.document import Section, document, for_notebook
from ocp.symbolic.statement import Equation


@dataclass(frozen=True, eq=False, repr=False)
class Derivation(Result):
    """The necessary conditions of a problem: the result of `derive`.

    The table has a row for each equation. `sections` is internal.

    Attributes:
        problem: The model.
        states: The state equations, by state.
        definitions: The named formulas that the equations use.
        hamiltonian: H = L + λ·f.
        adjoints: The adjoint equations, by state.
        transversality: The final costates, by state.
        controls: The control laws. A control that is held over periods has none.
        slopes: dH/du, which is the switching function of a control that enters linearly.
        kinds: Of each law, "explicit", "implicit", "switching", "ends", "held" or "fixed".
        constraints: The conditions of the constraints, by multiplier.
        free: The condition on each free value.
        advanced: The terms that delays add, by their names.
        jumps: The jumps of the costates, by impulse and state, as "p: S".
        sizes: The condition on the sizes of each impulse.
        singular: By control, its singular arc of first order: the derivative of the switching
            function, the law, and the Legendre-Clebsch condition.
        boundary: By the multiplier of a limit on the states: the tangency conditions, the boundary
            control, and the jumps of the costates.

    Examples:
        >>> system = ocp.derive("education")
        >>> system.kinds["alpha"], system.transversality["S"]
        ('implicit', final(lambda_S) = 0)
    """

    problem: Problem
    states: Named[Equation]
    definitions: Named[Equation]
    hamiltonian: Equation
    adjoints: Named[Equation]
    transversality: Named[Equation]
    controls: Named[Equation]
    slopes: Named[Equation]
    kinds: Named[str]
    constraints: Named[Equation]
    free: Named[Equation]
    sections: tuple[Section, ...]
    advanced: Named[Equation] = field(default_factory=Named)
    jumps: Named[Equation] = field(default_factory=Named)
    sizes: Named[Equation] = field(default_factory=Named)
    singular: Named[tuple[Equation, ...]] = field(default_factory=Named)
    boundary: Named[tuple[Equation, ...]] = field(default_factory=Named)

    @property
    def claims(self) -> dict[str, Any]:
        """The adjoint equations and the laws as the table `[claims]`."""
        tables = {"adjoints": self.adjoints, "controls": self.controls}
        return {key: {name: eq.text for name, eq in table.items()} for key, table in tables.items()}

    @property
    def latex(self) -> str:
        """A complete document."""
        return document(self.problem.title or "Optimality system", self.sections)

    def _repr_latex_(self) -> str:
        return for_notebook(self.sections)

    def blocks(self) -> list[Block]:
        """A formula is never cut short, so that it can be copied."""
        blocks = heading(self.problem)
        for section in self.sections:
            rows = []
            for equation in section.equations:
                rows.append((f"{equation.left_text} {equation.relation}", equation.text))
                rows += [("", equation.note)] * bool(equation.note)
            blocks.append(
                Table(
                    (), rows, f"{section.title}. {section.text}" if section.text else section.title
                )
            )
        return blocks

    def _data(self) -> dict[str, Any]:
        """The formulas as `[claims]` accepts them; conditions are whole equations."""

        def texts(equations: Mapping[str, Equation]) -> dict[str, str]:
            return {name: equation.text for name, equation in equations.items()}

        def whole(equations: Mapping[str, Equation]) -> dict[str, str]:
            return {name: str(equation) for name, equation in equations.items()}

        extras: dict[str, Any] = {
            "advanced": texts(self.advanced),
            "jumps": whole(self.jumps),
            "sizes": whole(self.sizes),
            "singular": {name: [*map(str, some)] for name, some in self.singular.items()},
            "boundary": {name: [*map(str, some)] for name, some in self.boundary.items()},
        }
        return {
            "hamiltonian": self.hamiltonian.text,
            **self.claims,
            "transversality": texts(self.transversality),
            "definitions": texts(self.definitions),
            "kinds": self.kinds,
            "slopes": texts(self.slopes),
            "constraints": whole(self.constraints),
            "free": whole(self.free),
            "latex": self.latex,
        } | {key: table for key, table in extras.items() if table}

    def _table(self) -> Table:
        rows = [
            (section.title, e.left_text, e.relation, e.text, e.note)
            for section in self.sections
            for e in section.equations
        ]
        return Table(("section", "left", "relation", "right", "note"), rows)

    def _repr_html_(self) -> None:
        """None, because a notebook would prefer it to the typeset equations."""
