"""The default cost: the part of an objective that the controls cause."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import casadi as ca
import numpy as np

from ocp.errors import ModelError
from ocp.formatting import first_few
from ocp.formulas.lags import source_of
from ocp.model.infection.populations import populations_of
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, column, used
from ocp.numerics.cache import stored
from ocp.rewriting.siphons import trial_points
from ocp.rewriting.standard import standard_form

# Nested definitions can double the terms at each level. Past this, what is left stays whole.
_MOST_SPLITS = 5_000


def spending(problem: Problem, off: Array) -> ca.SX:
    """The rate at which the controls cost, beside being `off`.

    It is in the running cost, and in the counters whose final values the objective adds. Raises
    `ModelError` if the objective prices something in a way that no such rate can hold.
    """
    key = tuple(off.tolist())  # the rows of an ensemble share the result
    return stored(standard_form(problem).bolza, spending, key, lambda: _spending(problem, off))


def unpriced(problem: Problem) -> list[str]:
    """The controls that can move and have no part in `spending`."""
    e, rate = problem.equations, spending(problem, problem.numbers.off)
    priced = {source_of(name) for name in e.controls if used(rate, e.scope[name]).any()}
    movable = zip(problem.controls, problem.numbers.movable, strict=False)
    return [name for name, free in movable if free and name not in priced]


def _spending(problem: Problem, off: Array) -> ca.SX:
    form = standard_form(problem)
    bolza, e = form.bolza, problem.equations
    levels = dict(zip(problem.controls, off.tolist(), strict=False))
    idle = column(ca.SX(levels.get(source_of(name), e.scope[name])) for name in e.controls)
    states = column([e.x, *(e.scope[name] for name in e.controls if source_of(name) not in levels)])

    def refusal(fault: str, example: str) -> ModelError:
        remedy = f"Add cost = {example} or the like to [economics]."
        return problem.origin.error(("economics",), f"{fault}. {remedy}")

    if set(e.sizes) & set(e.free):
        raise problem.origin.error(
            ("economics",),
            "the default cost is a running one, and would leave out the impulses. Let them add "
            'their cost to a state, and give, say, cost = "final(spent) + integral(u^2)".',
        )
    whole = column([bolza.terminal, ca.substitute(bolza.running, e.u, idle)])
    designs = [name for name in e.free if name in problem.parameters]
    if priced := [name for name in designs if used(whole, e.scope[name]).any()]:
        raise refusal(
            f"the objective puts a price on the free {first_few(priced, 4)}, which the default "
            "cost, a running one, would leave out",
            f'"{priced[0]} + integral(u^2)"',
        )
    for level, peak in zip(e.levels, problem.goals.peaks, strict=True):
        if used(whole, level).any() and _spends(peak.inner, e.u, idle, states):
            raise refusal(
                "the objective puts a price on the peak of a control, which the default cost, a "
                "running one, would leave out",
                '"peak(v) + integral(u^2)"',
            )

    rate, unknowns = effort(bolza.running, e.u, idle, states), column([bolza.final, bolza.q, e.w])
    plain = bool(used(bolza.running, e.u).any())
    for i in np.flatnonzero(used(e.f, e.u)).tolist():
        weight = ca.gradient(bolza.terminal, bolza.final[i])
        if weight.is_zero() or not _tallies_cost(problem, i, idle, states):
            continue
        if used(weight, unknowns).any():
            raise refusal(
                f"the objective is not linear in the counter {e.states[i]}, so the cost of a "
                "strategy is unknown",
                f'"final({e.states[i]}) + integral(u^2)"',
            )
        price = weight * effort(e.f[i], e.u, idle, states)
        # What the objective rewards, such as people protected, is no cost.
        if (e.batch(price)(*trial_points(form))[0] > 0).any():
            rate, plain = rate + price, True
    if not plain or used(ca.substitute(bolza.terminal, bolza.q, bolza.integrands), e.u).any():
        raise refusal(
            "the objective has no plain running cost of the controls, so the cost of a strategy "
            "is unknown",
            f'"integral({next(iter(problem.controls), "u")})"',
        )
    return rate


def _tallies_cost(problem: Problem, state: int, off: ca.SX, states: ca.SX) -> bool:
    """Whether a state counts what the controls use up, and not, say, the recovered."""
    e, found = problem.equations, populations_of(problem)
    if state not in found.counters or not _spends(e.f[state], e.u, off, states):
        return False
    return len(found.of(state)) == 1 or bool(ca.substitute(e.f[state], e.u, off).is_zero())


def _spends(rate: ca.SX, u: ca.SX, off: ca.SX, states: ca.SX) -> bool:
    """Whether a control has a term of its own in the rate, and does not only lessen a harm."""
    terms = column(_terms(rate, u, states))
    return not all(_are_harms(terms, ca.substitute(terms, u, off), states))


def _are_harms(terms: ca.SX, idle: ca.SX, states: ca.SX) -> list[bool]:
    return [bool(held) and not idle[k].is_zero() for k, held in enumerate(used(terms, states))]


def effort(running: ca.SX, u: ca.SX, off: ca.SX, states: ca.SX) -> ca.SX:
    """`running`, less its value at u = `off`, without the harm that the controls avert.

    A harm is a term in the states that is there with the controls off too, such as
    (1 - u)*beta*S*I. Its fall is an effect, which would count twice as a saving as well.
    """
    terms = ca.vertcat(ca.SX(0, 1), *_terms(running, u, states))
    idle = ca.substitute(terms, u, off)
    harms = np.flatnonzero(_are_harms(terms, idle, states)).tolist()
    averted = sum(ca.fmax(idle[k] - terms[k], 0) for k in harms)
    return running - ca.substitute(running, u, off) + averted


def _terms(total: ca.SX, u: ca.SX, states: ca.SX) -> Iterator[ca.SX]:
    """The terms of a sum that hold a control. A factor without states, as 1 - u, stays whole."""
    waiting, splits = deque([(ca.SX(1), total)]), 0
    while waiting:
        weight, node = waiting.popleft()
        if not ca.depends_on(node, u):
            continue
        splits += 1
        divisible = splits <= _MOST_SPLITS and ca.depends_on(node, states)
        if parts := _parts(node, u) if divisible else []:
            waiting.extend((weight * factor, part) for factor, part in parts)
        else:
            yield weight * node


def _parts(node: ca.SX, u: ca.SX) -> list[tuple[ca.SX | float, ca.SX]]:
    """`node` as a sum of factor*part, with no control in a factor; nothing if it is no such sum."""
    if node.is_op(ca.OP_NEG) or node.is_op(ca.OP_TWICE):
        return [(-1 if node.is_op(ca.OP_NEG) else 2, node.dep(0))]
    if node.n_dep() != 2:
        return []
    a, b = node.dep(0), node.dep(1)
    if node.is_op(ca.OP_ADD) or node.is_op(ca.OP_SUB):
        return [(1, a), (1 if node.is_op(ca.OP_ADD) else -1, b)]
    if node.is_op(ca.OP_MUL) and not ca.depends_on(a, u):
        return [(a, b)]
    if (node.is_op(ca.OP_MUL) or node.is_op(ca.OP_DIV)) and not ca.depends_on(b, u):
        return [(b if node.is_op(ca.OP_MUL) else 1 / b, a)]
    return []
