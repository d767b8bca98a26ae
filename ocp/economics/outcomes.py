"""The strategies of a problem, and the cost and the burden of following one.

    for name, used in strategies(problem).items():
        solution = solve(restricted(problem, used))
        cost(solution), burden(baseline) - burden(solution)      # its cost and its effect

`baseline` is a simulation of the problem, in which the controls are off.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace
from itertools import combinations
from typing import Any

import casadi as ca
import numpy as np

from ocp.economics.effort import effort
from ocp.formatting import first_few
from ocp.formulas.formula import AGGREGATES, CASADI, Formula, FormulaError
from ocp.formulas.lags import source_of
from ocp.model.entry import read_entry
from ocp.model.equations import Equations
from ocp.model.levers import levers, switched_off
from ocp.model.origin import Origin
from ocp.model.problem import Problem, from_tables
from ocp.named import Named
from ocp.numerics.batch import column, used
from ocp.numerics.cache import stored
from ocp.rewriting.standard import standard_form
from ocp.solution.evaluation import Along, evaluate
from ocp.solution.solution import Solution

NO_CONTROL = "no control"
MAX_SUBSET_CONTROLS = 8  # 255 strategies


def strategies(problem: Problem) -> Named[tuple[str, ...]]:
    """The controls in use, by strategy: the model's own, or else every subset, named "u1+u2".

    No control is not among the subsets, and a control that is held constant is in none of them.
    """
    if problem.strategies:
        return problem.strategies
    free = levers(problem.equations, problem.numbers)
    if not free:
        raise problem.origin.error(
            (), "no control is free, so there are no strategies. Give one a range in [controls]."
        )
    if len(free) > MAX_SUBSET_CONTROLS:
        raise problem.origin.error(
            ("controls",),
            f"{len(free)} controls have too many subsets; the limit is {MAX_SUBSET_CONTROLS} "
            'controls. Name those to compare in [strategies], as in A = ["u1", "u2"].',
        )
    subsets = (subset for size in range(len(free)) for subset in combinations(free, size + 1))
    return Named(("+".join(subset), subset) for subset in subsets)


def restricted(problem: Problem, in_use: Collection[str]) -> Problem:
    """The problem with every control and free impulse off but those `in_use`."""
    return problem.with_values(switched_off(problem.equations, problem.numbers, in_use))


def with_economics(problem: Problem, **entries: Any) -> Problem:
    """The problem with another `cost`, `burden` or `discount`. None keeps the model's."""
    given = {}
    for name, raw in entries.items():
        if raw is not None:
            with Origin().at("economics", name):
                given[name] = read_entry(raw, problem.equations.names)
    if not given:
        return problem
    return from_tables(
        replace(problem.tables, economics=Named({**problem.tables.economics, **given})),
        replace(problem.origin, changed=problem.origin.changed | {("economics", n) for n in given}),
        problem.goals,
    )


def discount(problem: Problem) -> float:
    """The continuous discount rate, for one unit of the model's time."""
    if "discount" not in problem.tables.economics:
        return 0.0
    with problem.origin.at("economics", "discount"):
        formula = problem.tables.economics["discount"].formula
        problem.equations.constant(formula)  # refuses names that vary in time
        rate = formula.number(problem.numbers.parameters)
        if not 0 <= rate < math.inf:
            raise FormulaError(f"the rate is {rate:g}. Give 0 or more, such as 0.03 for 3%.")
    return rate


def cost(solution: Solution, reference: Problem | None = None) -> float:
    """The discounted cost of a solution or a simulation.

    If the solution's own problem holds a control constant that is meant to count as in use, give
    the problem in which it is free as `reference`: that one says what "off" is.
    """
    problem = solution.problem
    if "cost" in problem.tables.economics:
        return _written(solution, "cost")
    off = dict(zip(problem.controls, (reference or problem).numbers.off.tolist(), strict=False))
    bolza, e = standard_form(problem).bolza, problem.equations

    def spending() -> ca.SX:
        _check_default_cost(problem)
        idle = [ca.SX(off.get(source_of(name), e.scope[name])) for name in e.controls]
        earlier = [e.scope[name] for name in e.controls if source_of(name) not in off]
        return effort(bolza.running, e.u, column(idle), ca.vertcat(e.x, *earlier))

    rate = stored(bolza, cost, tuple(off.values()), spending)  # the rows of an ensemble share it
    return Along(solution.form, solution.trajectory).integral(rate, discount(problem))


def burden(solution: Solution) -> float:
    """The discounted burden of a solution or a simulation. An effect is a fall in it."""
    problem = solution.problem
    if "burden" in problem.tables.economics:
        return _written(solution, "burden")
    e, terms = solution.form.equations, tuple(_new_infections(problem))

    def incidence() -> tuple[ca.SX, Equations]:
        watched = e.watching_afresh()
        rates = [problem.equations.expression(term, watched.operations) for term in terms]
        return ca.sum1(ca.vcat(rates)), watched

    rate, watched = stored(e, burden, terms, incidence)
    return Along(solution.form, solution.trajectory, watched).integral(rate, discount(problem))


def definitions(problem: Problem) -> Named[str]:
    """`cost`, `burden`, `effect` and `discount` in words.

    Raises `ModelError` if the model does not define them, so call it before any solve.
    """
    written, rate = problem.tables.economics, discount(problem)
    words = {name: _written_words(problem, name, rate) for name in written if name != "discount"}
    if "cost" not in words:
        _check_default_cost(problem)
        words["cost"] = (
            "the integral of the objective's running cost, less its value with the controls off "
            "along the same path; harm that they avert is no saving"
        )
    if "burden" not in words:
        rates = [str(formula) for formula in _new_infections(problem)]
        listed = first_few(rates, 4, " + ")
        words["burden"] = f"all new infections, the integral of {listed}"
        if len(rates) > 1:
            words["burden"] += " (if these are in different hosts, give a burden of your own)"
    unit = problem.tables.time.unit or "unit of time"
    discounting = (
        f"{rate:g} per {unit}, continuously from the start, in the integrals of cost and burden; "
        "the objective is optimised as written"
    )
    return Named(
        {
            "cost": words["cost"],
            "burden": words["burden"],
            "effect": "the burden with no control, less the burden with the strategy",
            "discount": discounting if rate else "none",
        }
    )


def _check_default_cost(problem: Problem) -> None:
    if set(problem.equations.sizes) & set(problem.equations.free):
        raise problem.origin.error(
            ("economics",),
            "the default cost is a running one, and would leave out the impulses. Let them add "
            'their cost to a state, and give, say, cost = "final(spent) + integral(u^2)".',
        )
    bolza, u = standard_form(problem).bolza, problem.equations.u
    inside = ca.substitute(bolza.terminal, bolza.q, bolza.integrands)
    if used(inside, u).any() or not used(bolza.running, u).any():
        name = next(iter(problem.controls), "u")
        raise problem.origin.error(
            ("economics",),
            "the objective has no plain running cost of the controls, so the cost of a strategy "
            f'is unknown. Add cost = "integral({name})" or the like to [economics].',
        )


def _new_infections(problem: Problem) -> list[Formula]:
    epidemic = problem.tables.epidemic
    if epidemic is None or not epidemic.new_infections:
        raise problem.origin.error(
            ("economics",),
            "the model does not say what the strategies should avert. Add "
            'burden = "integral(...)" to [economics], or new_infections to [epidemic].',
        )
    return [entry.formula for entry in epidemic.new_infections.values()]


def _written_words(problem: Problem, name: str, rate: float) -> str:
    e = problem.equations
    with problem.origin.at("economics", name):
        formula = problem.tables.economics[name].formula
        totals = dict.fromkeys(AGGREGATES, lambda *_: ca.SX.sym("total"))
        if used(e.expression(formula, {**CASADI, **totals}), ca.vertcat(e.t, e.x, e.u)).any():
            raise FormulaError(
                f"the {name} varies in time, but must be one number. "
                "Put each varying term in integral(...), final(...) or peak(...)."
            )
    outside = rate and any(step[0] in ("final", "peak", "at") for step in formula.steps)
    return f"{formula}" + " (final and peak values are not discounted)" * bool(outside)


def _written(solution: Solution, name: str) -> float:
    problem = solution.problem
    _written_words(problem, name, 0.0)
    formula, form = problem.tables.economics[name].formula, solution.form
    return float(evaluate(form, solution.trajectory, formula, np.empty(0), discount(problem)))
