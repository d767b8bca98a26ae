"""`derive`: the optimality system, written out as a paper would print it."""

from __future__ import annotations

from contextlib import suppress
from itertools import chain

import casadi as ca
import numpy as np

from ocp import progress
from ocp.errors import SolveError
from ocp.model.entry import Entry
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import column, used
from ocp.numerics.signals import passing_on_signals
from ocp.rewriting.controls import Restatement, rate_limited
from ocp.solution.storage import Model, as_problem
from ocp.symbolic.advanced import ADVANCED, Shifts, advanced_terms
from ocp.symbolic.arcs import BOUNDARY, MOST_STATES, SINGULAR, Arcs
from ocp.symbolic.canonical import Canonical
from ocp.symbolic.checking.derivatives import DerivativeCheck
from ocp.symbolic.control_laws import Law, law_of
from ocp.symbolic.conversion import choice, symbol
from ocp.symbolic.dated import dated_jumps, with_totals
from ocp.symbolic.document import Section
from ocp.symbolic.events import IMPULSES, Events
from ocp.symbolic.families.notation import Irregular
from ocp.symbolic.families.system import FamilySystem
from ocp.symbolic.free_values import free_conditions
from ocp.symbolic.result import Derivation
from ocp.symbolic.statement import Equation, Notation
from ocp.symbolic.system import System

_NO_END = (
    "There is no end. These hold for each finite horizon, and the solution is the limit as that "
    "grows."
)


@passing_on_signals
def derive(problem: Model) -> Derivation:
    """Derive the Hamiltonian, the adjoint equations, the transversality conditions and the laws.

    H = L + λ·f for the objective as written. A grouped model has one equation for each family,
    unless its members follow no one formula.

    Args:
        problem: The model.

    Returns:
        The equations, as SymPy expressions, as text and in LaTeX.

    Raises:
        ModelError: The model has no objective, or has delays and a free time.
        SolveError: A derivative differs from CasADi's at random points, and so is not shown.

    Examples:
        >>> ocp.derive("education").adjoints["S"]
        d(lambda_S)/dt = lambda_S*mu + (lambda_S - lambda_I1)*lambda
    """
    problem = as_problem(problem, "derive")
    if rated := rate_limited(problem):  # each is then a state, whose rate is the control
        problem = Restatement(problem, (), rated).problem
    with np.errstate(all="ignore"), problem.origin.at():
        for guarded in (False, True) if _needs_written_form(problem) else ():
            # The plainest form that passes the proof is kept.
            with suppress(Irregular, SolveError):
                return Deriver(FamilySystem(Canonical(problem), guarded)).derivation()
        return Deriver(System(Canonical(problem))).derivation()


def _needs_written_form(problem: Problem) -> bool:
    """Whether the graph has lost what must be printed: sums, or a series at one instant."""
    tables = problem.tables
    goals = [entry.formula for entry in (*tables.objective.values(), *tables.constraints.values())]
    instants = any(step[0] in ("initial", "final") for goal in goals for step in goal.steps)
    wanted = tables.families.groups or (tables.series and instants)
    return bool(wanted) and not problem.goals.dated  # whose jumps are written member by member


class Deriver:
    """Derives the equations of one system, together or one at a time."""

    def __init__(self, system: System) -> None:
        self.system, self.canonical, self.problem = system, system.canonical, system.problem
        self.against_casadi, self.notation = DerivativeCheck(system), Notation(system)
        self.shifts = Shifts(self.notation)
        self.best = "minimises" if self.canonical.sense > 0 else "maximises"

    def derivation(self) -> Derivation:
        system, canonical = self.system, self.canonical
        notation, problem = self.notation, self.problem
        states = Named((x, self.rate(x)) for x in system.rates)
        definitions = Named(
            (n, notation.equation(notation.name(n), expr)) for n, expr in system.stated.items()
        )
        advanced = advanced_terms(self.shifts, self.against_casadi)
        added = column(canonical.scope[name] for name in advanced)
        h = ca.substitute(canonical.h, added, ca.SX.zeros(len(advanced)))
        hamiltonian = notation.equation(
            notation.name(notation.h),
            self.against_casadi.checked("the Hamiltonian", system.hamiltonian, h),
        )
        adjoints = Named((x, self.adjoint(i, x)) for i, x in enumerate(system.rates))
        ends = Named((x, self.transversality(x)) for x in system.rates)
        laws = {u: self.law_of(u) for u in system.controls}
        slopes = Named((u, self.slope(u, law)) for u, law in laws.items())
        controls = Named((u, self.law(u, law)) for u, law in laws.items() if law.kind != "held")
        constraints = Named(
            [*map(self.constraint, system.slacks), *map(self.price, canonical.own_prices)]
        )
        jumps, sizes, free = self.at_events()
        singular, boundary = self.on_arcs(laws)

        shown = []
        for u, law in laws.items():
            shown += [slopes[u]] * (law.kind not in ("explicit", "fixed"))
            shown += [controls[u]] if u in controls else []
            if law.proviso is not None:
                note = f"Where this fails, `{u}` is at the bound that {self.best} `{notation.h}`."
                shown.append(notation.equation(None, law.proviso, note, "<", key=u))
        at_instants = ("Conditions at impulses", IMPULSES)
        at_instants = at_instants if problem.impulses else ("Jumps of the costates", "")
        sections = (
            Section("Model", "", (*states.values(), *definitions.values())),
            Section("Hamiltonian", self.convention(), (hamiltonian,)),
            Section("Adjoint equations", self.jumps(), tuple(adjoints.values())),
            Section("Advanced terms", ADVANCED, tuple(advanced.values())),
            Section(*at_instants, (*jumps.values(), *sizes.values())),
            Section(
                "Transversality conditions",
                _NO_END * problem.tables.time.endless,
                (*ends.values(), *free.values()),
            ),
            Section("Control laws", "", tuple(shown)),
            Section("Singular arcs", SINGULAR, tuple(chain(*singular.values()))),
            Section(
                "Constraints",
                "Each multiplier is the derivative of the optimal objective by its limit.",
                tuple(constraints.values()),
            ),
            Section("Boundary arcs", BOUNDARY, tuple(chain(*boundary.values()))),
        )
        return Derivation(
            *(problem, states, definitions, hamiltonian, adjoints, ends, controls, slopes),
            Named((u, law.kind) for u, law in laws.items()),
            *(constraints, free, tuple(section for section in sections if section.equations)),
            *(advanced, jumps, sizes),
            singular=singular,
            boundary=boundary,
        )

    def on_arcs(self, laws: dict[str, Law]) -> tuple[Named[tuple[Equation, ...]], ...]:
        """The conditions of singular arcs, by control; and of boundary arcs, by multiplier."""
        e, deriver = self.problem.equations, self
        linear = any(law.kind == "switching" for law in laws.values())
        if e.delays or len(e.states) > MOST_STATES or not (linear or self.canonical.jump_sizes):
            return Named(), Named()
        if isinstance(self.system, FamilySystem):  # these are written member by member
            deriver = Deriver(System(Canonical(self.problem)))
            laws = {u: deriver.law_of(u) for u in deriver.system.controls}
        arcs = Arcs(deriver.notation, deriver.against_casadi)
        switching = {u: law.slope for u, law in laws.items() if law.kind == "switching"}
        return arcs.singular(switching), arcs.boundary()

    def at_events(self) -> tuple[Named[Equation], Named[Equation], Named[Equation]]:
        """The jumps of the costates, and the conditions on sizes and other free values."""
        e, deriver = self.problem.equations, self
        if not (e.impulses or e.free or self.problem.goals.dated):
            return Named(), Named(), Named()
        if isinstance(self.system, FamilySystem):  # these are written member by member
            deriver = Deriver(System(Canonical(self.problem)))
        events = Events(deriver.notation, deriver.against_casadi)
        jumps = Named({**events.jumps(), **dated_jumps(events)})
        return jumps, events.sizes(), free_conditions(events)

    def positions(self, key: str, names: tuple[str, ...]) -> list[int]:
        """Where the members of a key stand among the states or the controls."""
        return [names.index(member) for member in self.system.members(key)]

    def rate(self, x: str) -> Equation:
        e, rate = self.problem.equations, self.system.rates[x]
        if self.system.members(x) != [x] or self.problem.tables.flows:  # not simply as it was typed
            self.against_casadi.checked(
                f"the rate of {x}", rate, e.f[self.positions(x, e.states)], x
            )
        return self.notation.equation(self.notation.rate(x), rate)

    def law_of(self, u: str) -> Law:
        return law_of(self.system, u, self.against_casadi.points, self.against_casadi.family)

    def convention(self) -> str:
        renamed = [
            f" The model has its own lambda_{x}, so the costate of {x} is {name}, typeset with a "
            "tilde."
            for x, name in self.system.costates.items()
            if name != f"lambda_{x}"
        ]
        notes = "".join(renamed) + self.system.index_note()
        which = (
            "A control without levels" if self.problem.numbers.levelled else "The optimal control"
        )
        delayed = any(
            delay.name in self.problem.controls for delay in self.problem.equations.delays
        )
        later = ", added up over each time at which it has an effect" * delayed
        return f"{which} {self.best} the Hamiltonian{later}.{notes}"

    def jumps(self) -> str:
        e, bolza = self.problem.equations, self.canonical.bolza
        places = []
        if bolza.on_states.any():
            places.append("a constraint on the states alone begins or ceases to bind")
        if used(column(e.jumps), e.x).any():
            places.append("a condition on the states makes a formula jump")
        return f"The costates may jump where {', and where '.join(places)}." * bool(places)

    def adjoint(self, i: int, x: str) -> Equation:
        progress.report("Deriving the adjoint equations", i, len(self.system.rates))
        name = self.system.costates[x]
        truth = self.canonical.adjoints[self.positions(x, self.problem.equations.states)]
        right = self.against_casadi.checked(name, self.system.slope(x, -1), truth, x)
        return self.notation.equation(self.notation.rate(name), right)

    def transversality(self, x: str) -> Equation:
        system = self.system
        finals = column(system.scope[f"final({member})"] for member in system.members(x))
        truth = ca.gradient(self.canonical.end_cost, finals)
        slope = self.against_casadi.checked(
            f"the condition on final({x})", system.final_slope(x), truth, x
        )
        left = self.notation.name(f"final({system.costates[x]})")
        return self.notation.equation(left, with_totals(self.system, slope), key=x)

    def slope(self, u: str, law: Law) -> Equation:
        canonical, notation = self.canonical, self.notation
        idle = column(canonical.scope[name] for name in canonical.of_bounds)
        slopes = canonical.h_u[self.positions(u, self.problem.equations.controls)]
        truth = ca.substitute(slopes, idle, ca.SX.zeros(idle.numel()))
        slope = self.against_casadi.checked(f"the law of {u}", law.slope, truth, u)
        if law.kind == "switching":
            return notation.equation(notation.name(notation.switching[u]), slope)
        note = (
            f"`{u}` is held over periods, so it has no law at each instant. The integral of this "
            f"over a period is 0, unless `{u}` is at a bound in that period."
        )
        if (entry := self.problem.controls[self.system.members(u)[0]]).levels:
            note = (
                f"`{u}` takes one of the levels {', '.join(map(str, map(Entry, entry.levels)))} in "
                "each period, so no condition on this derivative holds: schedules are compared by "
                "their objectives, and the other conditions hold under the one chosen. In the "
                "relaxed problem, the integral of this over a period is 0, unless "
                f"`{u}` is at its lowest or highest level."
            )
        if entry.change is not None:
            note += (
                " Where its limit on change binds between two periods, one multiplier of that "
                "limit is added to the integral of the one and taken from that of the other."
            )
        return notation.equation(notation.slope(u), slope, note * (law.kind == "held"), key=u)

    def law(self, u: str, law: Law) -> Equation:
        notation, shown, phi = self.notation, None, self.notation.switching[u]
        assert law.formula is not None
        note = {
            "explicit": "",
            "fixed": f"`{u}` is held constant.",
            "implicit": f"This is an equation for `{u}`: inside the range, the derivative above "
            f"is 0. Of its solutions{' and the corners of the model' * law.cornered}, take the "
            f"one that {self.best} `{notation.h}`.",
            "switching": f"`{u}` enters linearly, with the switching function `{phi}`. Where "
            f"`{phi}` stays 0 over an interval, `{u}` is singular or follows a constraint, and "
            "this law does not give it.",
            "ends": f"`{notation.h}` curves the wrong way in `{u}`, so the better bound is taken.",
        }[law.kind]
        if law.kind == "switching" and law.slope.free_symbols:
            side = symbol(phi) < 0 if self.canonical.sense > 0 else symbol(phi) > 0
            shown = choice(side, *self.system.bounds(u)[::-1])
        if law.kind == "explicit" and self.system.controls_in(law.formula, u):
            note = "The law holds other controls, so their laws are solved together with it."
        return notation.equation(notation.name(u), law.formula, note, shown=shown)

    def constraint(self, name: str) -> tuple[str, Equation]:
        canonical = self.canonical
        first = self.system.members(name)[0]
        constraint = (canonical.path | canonical.ends)[first]
        slack = with_totals(self.system, self.system.slacks[name])
        kind = f"The multiplier `{name}`{'(t)' * (first in canonical.path)}"
        if constraint.equality:
            return name, self.notation.equation(
                None, slack, f"{kind} may have either sign.", key=name
            )
        sign = "at most" if canonical.sense * constraint.sign > 0 else "at least"
        note = f"{kind} is {sign} 0, and is 0 unless this holds with equality."
        return name, self.notation.equation(
            None, int(constraint.sign) * slack, note, "<=", key=name
        )

    def price(self, name: str) -> tuple[str, Equation]:
        value = with_totals(self.system, self.system.read(self.canonical.own_prices[name]))
        note = f"The constant `{name}` is the price of an integral that enters nonlinearly."
        return name, self.notation.equation(self.notation.name(name), value, note)
