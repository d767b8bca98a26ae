"""The laws on arcs where the minimum of H does not give the control.

On a singular arc the switching function stays 0, and on a boundary arc a state stays on its limit.
Each is differentiated in time until the control appears, and that derivative is solved for it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress

import casadi as ca
import sympy

from ocp.errors import SolveError
from ocp.formulas.formula import FormulaError
from ocp.named import Named
from ocp.numerics.batch import column
from ocp.optimality.order import HIGHEST
from ocp.symbolic.calculus import partial, substituted
from ocp.symbolic.checking.derivatives import DerivativeCheck
from ocp.symbolic.conversion import symbol
from ocp.symbolic.events import AFTER, BEFORE
from ocp.symbolic.simplifying import multiplied_out, simplify, size
from ocp.symbolic.statement import Equation, Left, Notation

MOST_STATES = 12  # with more, the formulas would fill pages
_LONGEST = 400  # names and numbers in a formula that is still worth printing
_TERMS = 3000  # that are multiplied out to see which cancel

SINGULAR = "These hold where a switching function stays 0 and no limit binds."
BOUNDARY = "These hold while a limit on the states binds."


class TooLong(Exception):
    """A derivative has outgrown what a reader could use."""


# An arc is left out if it is too long, or if it fails the check, as with a series in time.
_LEFT_OUT = (TooLong, SolveError, FormulaError)


class Arcs:
    """For a system without delays, whose keys are single names. Controls count as constant."""

    def __init__(self, notation: Notation, check: DerivativeCheck) -> None:
        self.notation, self.check, self.system = notation, check, notation.system
        self.canonical, self.equations = self.system.canonical, self.system.problem.equations
        idle = self.canonical.path
        self._idle = {symbol(name): sympy.S.Zero for name in idle}
        self._multipliers = column(self.canonical.scope[name] for name in idle)
        self._costates = {symbol(name): x for x, name in self.system.costates.items()}

    def _written_out(self, expr: sympy.Expr) -> sympy.Expr:
        """With no multiplier of a path constraint, and no definition that varies in time."""
        calculus = self.system.calculus
        varying = {*map(symbol, (*self.system.rates, *self.system.controls, "t"))}
        names = [name for name, reach in calculus.reach.items() if reach & varying]
        return calculus.unfolded(substituted(expr, self._idle), names)

    def _without_limits(self, graph: ca.SX) -> ca.SX:
        return ca.substitute(graph, self._multipliers, ca.SX.zeros(self._multipliers.shape))

    def _rate(self, expr: sympy.Expr, graph: ca.SX) -> tuple[sympy.Expr, ca.SX]:
        """The derivative in time, along the state and the adjoint equations."""
        e, terms = self.equations, [partial(expr, symbol("t"))]
        for name in expr.free_symbols:
            if name in self._costates:
                rate = self.system.slope(self._costates[name], -1)
            elif (rate := self.system.rates.get(name.name)) is None:
                continue
            terms.append(partial(expr, name) * self._written_out(rate))
        rates = column([1, e.f, self._without_limits(self.canonical.adjoints)])
        graph = ca.jtimes(graph, column([e.t, e.x, self.canonical.lam]), rates)
        return self.check.checked("an arc", self._shortest(sympy.Add(*terms)), graph), graph

    def _shortest(self, expr: sympy.Expr) -> sympy.Expr:
        """With what cancels gone; whole, or gathered on the costates."""
        if (terms := multiplied_out(expr, _TERMS)) is None:
            raise TooLong
        whole, gathered = sympy.Add(*terms), dict[sympy.Expr, sympy.Expr]()
        for term in terms:
            factor, costate = term.as_independent(*self._costates, as_Add=False)
            gathered[costate] = gathered.get(costate, sympy.S.Zero) + factor
        apart = sympy.Add(*(simplify(factor) * costate for costate, factor in gathered.items()))
        forms = [simplify(whole), sympy.factor_terms(apart)]
        # A form from which a control has cancelled wins, however long it is.
        found = min(forms, key=lambda form: (len(self._controls_in(form)), size(form)))
        if size(found) > _LONGEST:
            raise TooLong
        return found

    def _controls_in(self, expr: sympy.Expr) -> list[str]:
        movable = self.system.problem.numbers.movable
        return [u for i, u in enumerate(self.system.controls) if movable[i] and expr.has(symbol(u))]

    def _solved(self, expr: sympy.Expr, control: str) -> tuple[sympy.Expr, sympy.Expr] | None:
        """The root in the control, and the control's factor, if the expression is linear in it."""
        u = symbol(control)
        factor = self._shortest(partial(expr, u))
        if factor == 0 or factor.has(u):
            return None
        number, below = factor.as_coeff_Mul()
        forms = []
        for level in (sympy.S.One, sympy.S.Zero):  # a control often acts through 1 - u
            above = self._shortest(-substituted(expr, {u: level}) / number)
            forms += [level + above / below, level + simplify(above / below)]
        return min(forms, key=size), factor

    def singular(self, switching: Mapping[str, sympy.Expr]) -> Named[tuple[Equation, ...]]:
        """By control, from its switching function: the conditions of an arc of first order."""
        found = {}
        for control, function in switching.items():
            with suppress(*_LEFT_OUT):
                found[control] = tuple(self._singular(control, self._written_out(function)))
        return Named((control, equations) for control, equations in found.items() if equations)

    def _singular(self, u: str, function: sympy.Expr) -> Iterator[Equation]:
        notation, phi = self.notation, self.notation.switching[u]
        graph = self._without_limits(self.canonical.h_u[self.equations.controls.index(u)])
        first, graph = self._rate(function, graph)
        if first.has(symbol(u)) or not (solved := self._solved(self._rate(first, graph)[0], u)):
            return
        others = self._controls_in(function) or self._controls_in(first)
        given = " The other controls are taken as constant, as at their bounds." * bool(others)
        note = f"This is the derivative of `{phi}` in time. Both are 0 on a singular arc.{given}"
        yield notation.equation(None, first, note, key=u)
        note = f"The singular law, from the second derivative of `{phi}`."
        yield notation.equation(notation.name(u), solved[0], note)
        note = "The generalised Legendre-Clebsch condition, without which the arc is not optimal."
        kelley = self._shortest(-int(self.canonical.sense) * solved[1])
        yield notation.equation(None, kelley, note, "<=", key=u)

    def boundary(self) -> Named[tuple[Equation, ...]]:
        """By the multiplier of each limit on the states: its tangency, laws and jumps."""
        found, limits = {}, zip(self.canonical.path, self.canonical.bolza.on_states, strict=True)
        for name in (name for name, on_states in limits if on_states):
            slack, laws, jumps = self._written_out(self.system.slacks[name]), [], []
            with suppress(*_LEFT_OUT):
                laws = [*self._boundary(name, slack)]
            with suppress(*_LEFT_OUT):
                jumps = [*self._jumps(name, slack)]
            found[name] = (*laws, *jumps)
        return Named((name, equations) for name, equations in found.items() if equations)

    def _graph(self, multiplier: str) -> ca.SX:
        constraint = self.canonical.path[multiplier]
        return -constraint.sign * constraint.excess

    def _boundary(self, name: str, slack: sympy.Expr) -> Iterator[Equation]:
        notation, graph, tangency = self.notation, self._graph(name), []
        for order in range(1, HIGHEST + 1):  # noqa: B007
            slack, graph = self._rate(slack, graph)
            if controls := self._controls_in(slack):
                break
            tangency.append(slack)
        else:
            return
        limit = f"the limit with the multiplier `{name}`"
        for derivative in tangency:
            yield notation.equation(None, derivative, f"The path is tangent to {limit}.", key=name)
        note = f"keeps the path on {limit}, which is of order {order}."
        laws = {u: solved[0] for u in controls if (solved := self._solved(slack, u))}
        for u, law in laws.items():
            yield notation.equation(notation.name(u), law, f"This boundary control {note}")
        if not laws:
            yield notation.equation(None, slack, f"The control that solves this {note}", key=name)

    def _jumps(self, name: str, slack: sympy.Expr) -> Iterator[Equation]:
        notation, constraint = self.notation, self.canonical.path[name]
        size_name = self.canonical.jump_sizes[name]
        sign = "at most 0" if self.canonical.sense * constraint.sign > 0 else "at least 0"
        note = (
            f"At each time when this limit begins or ceases to bind, with a number `{size_name}` "
            f"{'of either sign' if constraint.equality else 'that is ' + sign}. The other costates "
            "do not jump."
        )
        truth = ca.gradient(self._graph(name), self.equations.x)
        for i, (x, costate) in enumerate(self.system.costates.items()):
            if (gradient := partial(slack, symbol(x))) != 0:
                self.check.checked("a jump", gradient, truth[i])
                left = BEFORE(symbol(costate))
                yield notation.equation(
                    Left(left, f"before({costate})", notation.typesetter.line(left)),
                    AFTER(symbol(costate)) + symbol(size_name) * gradient,
                    note,
                )
