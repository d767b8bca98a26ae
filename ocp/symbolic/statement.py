"""An equation in the three forms that are wanted of it: SymPy, text and LaTeX."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

import sympy

from ocp.model.equations import END
from ocp.symbolic.conversion import symbol
from ocp.symbolic.printing.lettering import letter, prose, stem
from ocp.symbolic.printing.text import to_text
from ocp.symbolic.printing.typesetting import Typesetter
from ocp.symbolic.system import System

LINE = 68  # letters in a line of the document, beside the left side and the number
_RELATIONS = {"=": "=", "<=": r"\le", ">=": r"\ge", "<": "<"}


@dataclass(frozen=True, repr=False)
class Equation:
    """`left` and `right` are SymPy expressions.

    `text` is the right side as a formula of a model file, `line` is it in LaTeX, and `lines` the
    same broken to fit a page. `note` says when the equation holds, and `note_latex` typesets that.
    """

    left: sympy.Expr
    right: sympy.Expr
    left_text: str
    text: str
    left_latex: str
    line: str
    lines: tuple[str, ...]
    relation: str = "="
    note: str = ""
    note_latex: str = ""

    @property
    def rows(self) -> list[str]:
        """The rows of the equation in an `align` environment."""
        first = f"{self.left_latex} &{_RELATIONS[self.relation]} {self.lines[0]}"
        return [first, *(f"&\\quad {line}" for line in self.lines[1:])]

    @property
    def latex(self) -> str:
        """The whole equation in one line of LaTeX."""
        return f"{self.left_latex} {_RELATIONS[self.relation]} {self.line}"

    def __repr__(self) -> str:
        return f"{self.left_text} {self.relation} {self.text}"

    def _repr_latex_(self) -> str:
        return "$$\\begin{aligned}" + " \\\\\n".join(self.rows) + "\\end{aligned}$$"


class Left(NamedTuple):
    """The left side of an equation."""

    expr: sympy.Expr
    text: str
    latex: str


class Notation:
    """Writes the equations of one system, in one notation."""

    def __init__(self, system: System) -> None:
        self.system, canonical, names = system, system.canonical, system.problem.equations.names
        self.h = canonical.fresh("H" if "H" not in names else "Hamiltonian")
        self.switching = {u: canonical.fresh(f"phi_{u}") for u in system.controls}
        added = (*self.switching.values(), *canonical.jump_sizes.values())
        plain = [n for n in (*system.symbols, *added) if "(" not in stem(n)]
        self.typesetter = Typesetter(plain, system.layout)
        tex = self.letters = self.typesetter.letters
        tex[self.h] = "H" if self.h == "H" else r"\mathcal{H}"
        taken = {tex[stem(name)] for name in names}
        costates = {stem(x): stem(costate) for x, costate in canonical.costates.items()}
        for x, costate in costates.items():
            usual = f"\\lambda_{{{tex[x]}}}"
            if letter(costate) != usual or tex[costate] == usual:
                clashes = usual in taken or costate != f"lambda_{x}"
                tex[costate] = f"\\tilde{{\\lambda}}_{{{tex[x]}}}" if clashes else usual
        start = system.written(system.problem.tables.time.start.formula)
        tex["initial(t)"], tex[END] = self.typesetter.line(start), "t_f" if "T" in names else "T"

    def name(self, name: str) -> Left:
        """A name alone."""
        return Left(symbol(name), name, self.letters[name])

    def rate(self, name: str) -> Left:
        """d(name)/dt."""
        expr = sympy.Derivative(symbol(name), symbol("t"))
        return Left(expr, f"d({name})/dt", f"\\frac{{d{self.letters[name]}}}{{dt}}")

    def slope(self, name: str) -> Left:
        """dH/d(name)."""
        latex = f"\\frac{{\\partial {self.letters[self.h]}}}{{\\partial {self.letters[name]}}}"
        return Left(sympy.Derivative(symbol(self.h), symbol(name)), f"d({self.h})/d({name})", latex)

    def equation(
        self,
        left: Left | None,
        right: sympy.Expr,
        note: str = "",
        relation: str = "=",
        shown: sympy.Expr | None = None,
        key: str = "",
    ) -> Equation:
        """With no left side, 0 stands there. `shown` is typeset in place of `right`.

        In the note, a name between backticks is mathematics. The indices of `key`, or else those of
        the left side, are free.
        """
        left = left or Left(sympy.S.Zero, "0", "0")
        key = key or left.text.removeprefix("d(").removesuffix(")/dt")
        right = self.system.shown(right, key)
        shown = right if shown is None else self.system.shown(shown, key)
        parts = re.split("`([^`]*)`", note)
        typeset = "".join(
            f"${self.letters[part]}$" if i % 2 and stem(part) in self.letters else prose(part)
            for i, part in enumerate(parts)
        )
        text = to_text(right, self.system.layout)
        return Equation(
            *(left.expr, right, left.text, text, left.latex),
            *(self.typesetter.line(shown), self.typesetter.lines(shown, LINE)),
            *(relation, "".join(parts), typeset),
        )
