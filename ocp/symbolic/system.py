"""A problem in SymPy, with its definitions by name, and the derivatives of its Hamiltonian."""

from __future__ import annotations

from collections import defaultdict
from graphlib import TopologicalSorter

import casadi as ca
import sympy

from ocp.formulas.formula import Formula
from ocp.formulas.lags import source_of
from ocp.formulas.tracing import _record
from ocp.model.entry import Quantity
from ocp.model.equations import END
from ocp.model.events.delays import DelayedNames
from ocp.numerics.cache import remembered
from ocp.symbolic.calculus import Calculus, bounded, partial
from ocp.symbolic.canonical import Canonical
from ocp.symbolic.conversion import exact, symbol, to_casadi, to_sympy
from ocp.symbolic.gathering import Priced, by_flows, gathered
from ocp.symbolic.printing.term_order import Layout

MAX_STATES = 500


class System:
    """H is the sum of price*factor over `parts`. `scope` gives each symbol's CasADi expression.

    Equations are stated by key. Here every key is a name; `FamilySystem` has one for each family.
    """

    def __init__(self, canonical: Canonical) -> None:
        problem = canonical.problem
        e, bolza = problem.equations, canonical.bolza
        if len(e.states) > MAX_STATES:
            raise problem.origin.error(
                ("states",),
                f"formulas are written out for at most {MAX_STATES} states. Derive a model with "
                "fewer; solve and verify need no written formulas.",
            )
        self._name_all(canonical)
        self._marks: dict[int, tuple[str, ca.SX, ca.SX]] = {}
        for name, node in self.scope.items():
            if not node.is_constant():
                self._marks.setdefault(node.element_hash(), ("named", ca.SX.sym(name), node))

        self.definitions = self._definitions()
        self.calculus = Calculus(self.definitions)
        self.stated = {name: self.definitions[symbol(name)] for name in problem.definitions}
        self.controls, self.costates = list(problem.controls), canonical.costates
        self.rates = {}
        for name, entry in problem.tables.dynamics.items():
            with problem.origin.at("dynamics", name):
                self.rates[name] = self.written(entry.formula)
        with problem.origin.at("objective"):
            self.running = int(bolza.sense) * self.read(bolza.running)
            self.terminal = int(bolza.sense) * self.read(bolza.terminal)
            self.integrands = [self.read(bolza.integrands[i]) for i in range(bolza.q.numel())]
        self.slacks = {}  # limit - expression, by multiplier
        for name, constraint in (canonical.path | canonical.ends).items():
            with problem.origin.at("constraints", constraint.name):
                self.slacks[name] = -int(constraint.sign) * self.read(constraint.excess)
        self.end_cost = self.terminal + sympy.Add(
            *[symbol(n) * self.slacks[n] for n in canonical.ends]
        )
        self.parts: list[Priced] = [
            (sympy.S.One, self.running),
            *((symbol(canonical.costates[x]), rate) for x, rate in self.rates.items()),
            *zip(map(self.read, canonical.prices), self.integrands, strict=True),
            *((symbol(name), self.slacks[name]) for name in canonical.path),
        ]
        self.hamiltonian = sympy.Add(*[price * factor for price, factor in self.parts])
        self.parts += [(symbol(a), symbol(source_of(d))) for a, d in canonical.advanced.items()]
        self.layout = self._layout()
        self._prices = [symbol(name) for name in self.layout.leading]
        self._holding: dict[sympy.Symbol, list[Priced]] = defaultdict(list)
        for part in self.parts:
            for name in sympy.Mul(*part).free_symbols:
                self._holding[name].append(part)

    def _name_all(self, canonical: Canonical) -> None:
        problem = self.problem = canonical.problem
        self.canonical, e, bolza = canonical, problem.equations, canonical.bolza
        # The names of what varies in time are the user's; those of totals are written as in a file.
        self.inputs = {n: f"initial({n})" if n in problem.states else n for n in e.inputs}
        self.inputs |= {n: canonical.fresh(f"z{i + 1}") for i, n in enumerate(e.peaks)}
        self.scope = {
            **{name: e.p[i] for i, name in enumerate(self.inputs.values())},
            **{f"final({x})": bolza.final[i] for i, x in enumerate(e.states)},
            **{f"integral({i})": bolza.q[i] for i in range(bolza.q.numel())},
            **{f"at({i})": one.symbol for i, one in enumerate(problem.goals.dated)},
            **canonical.scope,
        }
        self.symbols = {name: symbol(name) for name in (*self.scope, *problem.impulses)}

    def members(self, key: str) -> list[str]:
        """The names that a key stands for."""
        return [key]

    def graph(self, expr: sympy.Expr, key: str = "") -> ca.SX:
        """The expression in CasADi, with a row for each member of `key`."""
        return to_casadi(expr, self.scope)

    def shown(self, expr: sympy.Expr, key: str = "") -> sympy.Expr:
        """The expression as it is printed in the equation of `key`."""
        return expr

    def index_note(self) -> str:
        """What must be said of indices that the model does not have."""
        return ""

    def bounds(self, control: str) -> tuple[sympy.Expr, sympy.Expr]:
        """The range of a control."""
        lower, upper = self.problem.controls[control].bounds
        return self.written(lower), self.written(upper)

    def opened(self, slope: sympy.Expr, control: str) -> sympy.Expr:
        """The expression with each definition that holds the control written out."""
        reach = self.calculus.reach
        return self.calculus.unfolded(slope, [d for d in reach if symbol(control) in reach[d]])

    def controls_in(self, expr: sympy.Expr, control: str) -> set[str]:
        """The keys of the other controls on which the expression depends."""
        held = self.calculus.symbols(expr)
        return {other for other in self.controls if other != control and symbol(other) in held}

    def final_slope(self, state: str) -> sympy.Expr:
        """The derivative of the terminal cost and the priced final conditions by a final state."""
        return self.calculus.total(self.end_cost, symbol(f"final({state})"))

    def written(self, quantity: Quantity) -> sympy.Expr:
        """A number or a formula of the model."""
        return (
            to_sympy(quantity, self.symbols) if isinstance(quantity, Formula) else exact(quantity)
        )

    def read(self, graph: ca.SX) -> sympy.Expr:
        """A part of the model's graph; a definition is recognised by its node."""
        return to_sympy(
            _record(ca.densify(graph), self._marks), self.symbols, {"named": lambda s: s}
        )

    def slope(self, by: str, sign: int = 1, calculus: Calculus | None = None) -> sympy.Expr:
        """`sign` times the derivative of H, gathered on differences of costates."""
        calculus = calculus or self.calculus
        pairs = []
        for name, inner in calculus.slopes(symbol(by)).items():
            weight = self._weight(name)
            if len(weight) > 1 and inner.args:  # a long slope is written once
                whole = sympy.Add(*gathered(weight, calculus.simplified))
                common, bracket = sympy.factor_terms(whole).as_independent(
                    *self._prices, as_Add=False
                )
                weight = [(bracket, common)]
            pairs += [(price, sympy.Mul(sign, factor, inner)) for price, factor in weight]
        return bounded(sympy.Add(*gathered(pairs, calculus.simplified)))

    @remembered
    def _weight(self, name: sympy.Symbol) -> list[Priced]:
        """The derivative of H by a name where it is written, not inside definitions."""
        pairs = [(price, partial(factor, name)) for price, factor in self._holding[name]]
        pairs += [(partial(price, name), factor) for price, factor in self._holding[name]]
        return [(p, f) for p, f in by_flows(pairs) if p != 0 and f != 0]

    def _definitions(self) -> dict[sympy.Symbol, sympy.Expr]:
        """The definitions, and the parameters that are formulas, each after those that it uses."""
        problem, found = self.problem, {}
        given = {n: p for n, p in problem.parameters.items() if isinstance(p.value, Formula)}
        given |= problem.definitions
        given |= DelayedNames(problem.tables, problem.origin).definitions
        formulas = {n: entry.formula for n, entry in given.items()}
        needs = {name: [n for n in f.names if n in formulas] for name, f in formulas.items()}
        for name in TopologicalSorter(needs).static_order():
            with problem.origin.at(problem.equations.names[source_of(name)], source_of(name)):
                found[symbol(name)] = self.written(formulas[name])
        return found

    def _layout(self) -> Layout:
        problem, canonical = self.problem, self.canonical
        leading = [*canonical.costates.values(), *canonical.multipliers]
        totals = [END, *(f"{kind}({x})" for x in problem.states for kind in ("initial", "final"))]
        order = [*problem.parameters, "t", *problem.tables.series, *problem.impulses]
        order += [*problem.controls, *problem.definitions, *problem.states]
        # A delayed value stands where its source does.
        places = {name: i for i, name in enumerate(order)}
        order = sorted([*order, *problem.equations.lagged], key=lambda n: places[source_of(n)])
        return Layout([*order, *totals], leading)
