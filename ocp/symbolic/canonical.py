"""The Hamiltonian as the user writes it, as a CasADi graph with named costates and multipliers.

    H = L + λ·f + μ·(limit - expression) + prices·integrands
    Φ = terminal + ν·(limit - expression)

L and the terminal cost are those of the objective as written, minimised or maximised, so each
multiplier is the derivative of the optimum by its limit. Derivations and claims are both held
against this graph.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import casadi as ca

from ocp.formulas.formula import CONSTANTS
from ocp.model.entry import Quantity
from ocp.model.features import refuse_features
from ocp.model.goals import Inequality
from ocp.model.problem import Problem
from ocp.numerics.batch import Batch, column
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.rewriting.standard import stated_form


class Canonical:
    """`scope` gives every name that a claim may use, in the symbols of `arguments`."""

    def __init__(self, problem: Problem) -> None:
        refuse_features(problem, "Pontryagin's principle", "rules")
        if not problem.tables.objective:
            raise problem.origin.error(
                (),
                "the model has no objective, so it has no Hamiltonian. "
                'Add [objective] with minimize = "integral(...)".',
            )
        bolza, e = stated_form(problem), problem.equations
        self.problem, self.sense, self.core = problem, bolza.sense, hamiltonian_of(bolza)
        self.bolza = bolza
        self.taken = {"t", *CONSTANTS, *e.names, *(f"lambda_{x}" for x in e.states)}
        self.costates = {
            x: self.fresh(f"costate_{x}") if f"lambda_{x}" in e.names else f"lambda_{x}"
            for x in e.states
        }
        self.path = self._multipliers("mu", bolza.path_constraints)
        self.ends = self._multipliers("nu", bolza.end_constraints)
        # By the multiplier of each limit on the states, the size of the costates' jump.
        self.jump_sizes = {
            name: self.fresh(name.replace("mu", "eta", 1))
            for name, on_states in zip(self.path, bolza.on_states, strict=True)
            if on_states
        }
        symbols = {name: ca.SX.sym(name) for name in (*self.path, *self.ends)}

        def of_core(constraints: dict[str, Inequality]) -> ca.SX:
            return column(-self.sense * c.sign * symbols[name] for name, c in constraints.items())

        self.end_cost = self.sense * (bolza.terminal + ca.dot(of_core(self.ends), bolza.ends))
        # An integral's price is a multiple of a multiplier, unless it enters nonlinearly.
        self.prices = [
            ca.gradient(self.end_cost, q) for q in ca.vertsplit(bolza.q)[: bolza.q.numel()]
        ]
        self.own_prices: dict[str, ca.SX] = {}
        for i, price in enumerate(self.prices):
            if problem.goals.is_total(price):
                name = self.fresh(f"kappa{len(self.own_prices) + 1}")
                self.own_prices[name] = price
                self.prices[i] = symbols[name] = ca.SX.sym(name)
        # By the name of each advanced term, its delayed value. They enter H as multipliers do.
        self.advanced = self._advanced()
        symbols |= {name: ca.SX.sym(name) for name in self.advanced}
        self.multipliers = tuple(symbols)
        costates = {name: ca.SX.sym(name) for name in self.costates.values()}
        self.lam, self.m = column(costates.values()), column(symbols.values())
        self.arguments = [e.t, e.x, e.u, e.p, self.lam, self.m]
        self.scope = {**e.scope, **costates, **symbols}

        self.core_m = column([self.sense * column(self.prices), of_core(self.path)])
        advanced = column(self.sense * symbols[name] for name in self.advanced)
        squares = ca.SX.zeros(self.core.m.numel() - self.core_m.numel() - advanced.numel())
        self.core_m = column([self.core_m, advanced, squares])
        self.h = self.sense * ca.substitute(
            self.core.h,
            column([self.core.lam, self.core.m]),
            column([self.sense * self.lam, self.core_m]),
        )
        self.adjoints = ca.densify(-ca.gradient(self.h, e.x))
        self.h_u = ca.densify(ca.gradient(self.h, e.u))
        self.lower, self.upper = (
            column(self._bound(entry.bounds[side]) for entry in problem.controls.values())
            for side in (0, 1)
        )
        ranges = {f"range of {name}" for name in e.controls} - set(problem.tables.constraints)
        # The multipliers of bounds that move with a free parameter or in time; a law clips instead.
        self.of_bounds = [name for name, c in self.path.items() if c.name in ranges]

    def fresh(self, name: str) -> str:
        """The name, lengthened until it is no other's."""
        while name in self.taken:
            name = name.replace("[", "_[") if "[" in name else f"{name}_"
        self.taken.add(name)
        return name

    def batch(self, *outputs: ca.SX) -> Batch:
        """Expressions as a function of `Points`, whose costates and multipliers are the user's."""
        return Batch("canonical", self.arguments, outputs)

    def _advanced(self) -> dict[str, str]:
        e, found = self.problem.equations, {}
        counts, seen = Counter(delay.name for delay in e.delays), Counter[str]()
        for delayed, delay in zip(e.controls[len(self.problem.controls) :], e.delays, strict=True):
            seen[delay.name] += 1
            stem, bracket, indices = delay.name.partition("[")
            number = f"_{seen[delay.name]}" * (counts[delay.name] > 1)
            found[self.fresh(f"psi_{stem}{number}{bracket}{indices}")] = delayed
        return found

    def _bound(self, bound: Quantity) -> ca.SX:
        return self.problem.equations.bound(bound)

    def _multipliers(self, letter: str, constraints: Sequence[Inequality]) -> dict[str, Inequality]:
        stems = [self._stem(c) for c in constraints]
        sided = Counter((stem, c.sign) for stem, c in zip(stems, constraints, strict=True))
        found, seen = {}, Counter[tuple[str, str]]()
        for stem, constraint in zip(stems, constraints, strict=True):
            seen[stem] += 1
            name, subscripts = stem
            if sided[stem, constraint.sign] > 1:
                name += str(seen[stem])
            elif sided[stem, -constraint.sign]:
                name += "_upper" if constraint.sign > 0 else "_lower"
            found[self.fresh(f"{letter}_{name}{subscripts}")] = constraint
        return found

    def _stem(self, constraint: Inequality) -> tuple[str, str]:
        """What names a constraint's multiplier, and its subscripts if the constraint is indexed."""
        tables, name, subscripts = self.problem.tables, constraint.name, ""
        if constraint.auxiliary:
            return "peak", ""
        if name in tables.constraints and tables.written.statement(
            ("constraints",), name, tables.constraints[name]
        ):
            name, subscripts = name[: name.index("[")], name[name.index("[") :]
        return re.sub(r"\W+", "_", name)[:40], subscripts
