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

from ocp.economics.effort import spending, unpriced
from ocp.formatting import first_few
from ocp.formulas.formula import AGGREGATES, CASADI, Formula, FormulaError
from ocp.model.entry import Entry, read_entry
from ocp.model.equations import Equations
from ocp.model.infection.populations import hosts_note, infected_hosts
from ocp.model.levers import levers, switched_off
from ocp.model.origin import Origin
from ocp.model.problem import Problem, from_tables
from ocp.named import Named
from ocp.numerics.batch import used
from ocp.numerics.cache import stored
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
    off, controls = (reference or problem).numbers.off, solution.trajectory.controls.coefficients
    rate = spending(problem, off)
    if np.array_equal(controls[:, 0], [off] * len(controls)) and not controls[:, 1:].any():
        return 0.0
    e = solution.form.equations
    unwatched = stored(e, cost, (), e.watching_afresh)  # the rate is in the model's own terms
    return Along(solution.form, solution.trajectory, unwatched).integral(rate, discount(problem))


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
        spending(problem, problem.numbers.off)
        words["cost"] = (
            "the objective's running cost and its counters of cost, less their value with the "
            "controls off along the same path; harm that they avert is no saving"
        )
    if "burden" not in words:
        rates = [str(formula) for formula in _new_infections(problem)]
        listed = first_few(rates, 4, " + ")
        among = " of the hosts" * (len(rates) < len(_all_new_infections(problem)))
        words["burden"] = f"all new infections{among}, the integral of {listed}"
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


def notes(problem: Problem) -> list[str]:
    """What the default cost and the default burden take as given."""
    written, found = problem.tables.economics, []
    if "cost" not in written and (free := unpriced(problem)):
        found.append(
            f"The objective puts no direct cost on {first_few(free, 6)}, which counts as free. "
            'If it is paid for through a state, give cost = "..." in [economics].'
        )
    return found + list(filter(None, [hosts_note(problem) if "burden" not in written else ""]))


def _new_infections(problem: Problem) -> list[Formula]:
    """Those of the hosts: a mosquito that is spared is no case averted."""
    terms, people = _all_new_infections(problem), set(infected_hosts(problem))
    if not people & set(terms):
        raise problem.origin.error(
            ("epidemic", "hosts"),
            "none of these states has new infections. List the infected people here too.",
        )
    return [entry.formula for name, entry in terms.items() if name in people]


def _all_new_infections(problem: Problem) -> Named[Entry]:
    epidemic = problem.tables.epidemic
    if epidemic is None or not epidemic.new_infections:
        raise problem.origin.error(
            ("economics",),
            "the model does not say what the strategies should avert. Add "
            'burden = "integral(...)" to [economics], or new_infections to [epidemic].',
        )
    return epidemic.new_infections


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
