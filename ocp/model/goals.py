"""The objective and the constraints as expressions, in which each total is a symbol."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import casadi as ca

from ocp.formulas.formula import COMPARISONS, Formula, FormulaError, Operations
from ocp.model.equations import Equations
from ocp.model.origin import Origin, Place
from ocp.model.tables import Tables, check_names
from ocp.numerics.batch import column, used

# Why a constraint is there: the model states it, or a rewrite holds an expression under the level
# of a peak, a slack above a side of its corner, or two events in their order.
Kind = Literal["stated", "peak", "corner", "order"]


@dataclass(frozen=True, eq=False)
class Inequality:
    """`excess` = sign·(expression - limit) is at most 0, or exactly 0 for an `equality`.

    `name` is that of the constraint, or of the objective, from which it comes.
    """

    name: str
    excess: ca.SX
    limit: ca.SX
    sign: float
    equality: bool = False
    kind: Kind = "stated"

    @property
    def auxiliary(self) -> bool:
        """Whether a rewrite added it, so that the user does not know of it."""
        return self.kind != "stated"


class Total(NamedTuple):
    """The `symbol` that stands for an integral or a peak of `inner`, in the goal called `name`."""

    symbol: ca.SX
    inner: ca.SX
    name: str
    position: int  # how many path constraints come before it
    in_objective: bool


class Dated(NamedTuple):
    """The `symbol` that stands for `inner` at `time`, which is in p, in the goal called `name`."""

    symbol: ca.SX
    inner: ca.SX
    time: ca.SX
    name: str
    place: Place


class Goals:
    """`path` holds at all times and `ends` once. `final` is the state at the final time.

    `initial(h)` and `final(h)` are h with the state and the time put in. With no objective, the
    cost is 0. Like the equations, this holds no values, so problems that differ in them share it.
    """

    def __init__(self, tables: Tables, equations: Equations, origin: Origin) -> None:
        self.equations = equations
        self.final = ca.SX.sym("final", len(equations.states))
        self.integrals: list[Total] = []
        self.peaks: list[Total] = []
        self.dated: list[Dated] = []
        self.path: list[Inequality] = []
        self.ends: list[Inequality] = []
        self.objective, self.maximised = ca.SX(0), "maximize" in tables.objective
        for key, entry in tables.objective.items():
            with origin.at("objective", key):
                self.objective = self._objective(key, entry.formula)
        for name, entry in tables.constraints.items():
            with origin.at("constraints", name):
                self._add_constraint(name, entry.formula)

    def is_total(self, expression: ca.SX, peaks: bool = False) -> bool:
        """Whether the expression is known only once the whole path is."""
        symbols = [total.symbol for total in self.integrals + self.peaks * peaks]
        symbols += [one.symbol for one in self.dated]
        return bool(used(expression, column([self.final, *symbols])).any())

    def _varies(self, expression: ca.SX) -> bool:
        e = self.equations
        return bool(used(expression, column([e.t, e.x, e.u])).any())

    def _results(self, place: Place, formula: Formula) -> list[ca.SX]:
        e, in_objective = self.equations, place[0] == "objective"
        name = "objective" if in_objective else place[1]

        def checked(kind: str, inner: ca.SX) -> ca.SX:
            if self.is_total(inner, peaks=True):
                raise FormulaError(
                    f"{kind}(...) holds another integral, final or peak. Give the inner one a free "
                    "parameter, and tie the two with a constraint."
                )
            return inner

        def total(kind: str, found: list[Total], symbol: ca.SX, inner: ca.SX) -> ca.SX:
            found.append(Total(symbol, checked(kind, inner), name, len(self.path), in_objective))
            return symbol

        def of_states(kind: str, inner: ca.SX) -> ca.SX:
            if used(inner, e.delayed).any():
                raise FormulaError(
                    f"{kind}(...) cannot hold a delayed value. Give that value a state of its own."
                )
            if used(checked(kind, inner), e.u).any():
                raise FormulaError(
                    f"{kind}(...) depends on a control, whose value at one instant has no effect. "
                    "Use states, or make the control a state that a new control moves."
                )
            return inner

        def at(kind: str, inner: ca.SX, time: ca.SX, state: ca.SX) -> ca.SX:
            return ca.substitute(of_states(kind, inner), column([e.t, e.x]), column([time, state]))

        def dated(inner: ca.SX, time: ca.SX) -> ca.SX:
            if self._varies(time) or self.is_total(time, peaks=True):
                raise FormulaError(
                    "the time in at(...) is not constant. Give a number or a formula in "
                    "parameters, as in at(I, 30)."
                )
            self.dated.append(Dated(ca.SX.sym("at"), of_states("at", inner), time, name, place))
            return self.dated[-1].symbol

        check_names(formula, e.scope, e.names)
        aggregates: Operations = {
            "integral": lambda h: total("integral", self.integrals, ca.SX.sym("integral"), h),
            "peak": lambda h: total("peak", self.peaks, e.levels[len(self.peaks)], h),
            "initial": lambda h: at("initial", h, e.start, e.initial),
            "final": lambda h: at("final", h, e.end, self.final),
            "at": dated,
        }
        return formula.results(e.scope, {**e.operations, **aggregates})

    def _objective(self, sense: str, formula: Formula) -> ca.SX:
        objective = self._results(("objective", sense), formula)[-1]
        if self._varies(objective):
            raise FormulaError(
                "the objective varies in time, but must be one number. "
                "Put each varying term in integral(...), final(...) or peak(...)."
            )
        return objective

    def _add_constraint(self, name: str, formula: Formula) -> None:
        steps, comparisons, pending = list(formula.steps), [], [len(formula.steps) - 1]
        while pending:
            position = pending.pop()
            kind, *operands = formula.steps[position]
            # Blanked, so that the constraint's own comparisons do not count as switches.
            steps[position] = ("number", 0.0)
            if kind == "and":
                pending += operands[::-1]
            elif kind in COMPARISONS and kind != "!=":
                comparisons.append((kind, *operands))
            else:
                raise FormulaError(
                    'a constraint compares two sides with <=, >= or ==. Write, say, "I <= 0.1".'
                )
        results = self._results(("constraints", name), Formula(tuple(steps)))
        for kind, left, right in comparisons:
            self._add_comparison(name, kind, results[left], results[right])

    def _add_comparison(self, name: str, kind: str, expression: ca.SX, limit: ca.SX) -> None:
        e, sign = self.equations, -1.0 if kind.startswith(">") else 1.0
        unknown = [
            self.is_total(side) or used(side, column([e.w, e.x, e.u])).any()
            for side in (expression, limit)
        ]
        if unknown == [False, True]:
            expression, limit, sign = limit, expression, -sign
        found = Inequality(name, ca.densify(sign * (expression - limit)), limit, sign, kind == "==")
        if not self._varies(found.excess):
            self.ends.append(found)
        elif self.is_total(found.excess):
            raise FormulaError(
                "this mixes values at each time with an integral or a final value. Put every "
                "varying term in integral(...), final(...) or peak(...), or none of them."
            )
        else:
            self.path.append(found)
