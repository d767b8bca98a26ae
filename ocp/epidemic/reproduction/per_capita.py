"""A rate away from the disease-free state, as (a part with nobody infected) + coefficients · z.

The Jacobian will not do there: that of beta*S*I/N counts the I in N as well, and is not the
beta*S/N that each infective causes. So the formula is read as it was written: in a product, the
factor that vanishes with the infection carries it, and the others are taken as they stand.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from graphlib import TopologicalSorter
from typing import Any, NamedTuple

import casadi as ca

from ocp.formulas.formula import CASADI, COMPARISONS, Formula, Operations
from ocp.model.infection.compartments import infection_of
from ocp.model.problem import Problem
from ocp.numerics.batch import column
from ocp.numerics.inner_slopes import from_inside


class _Split(NamedTuple):
    """value = base + coefficients · z. The coefficients are a sparse row."""

    value: ca.SX
    base: ca.SX
    coefficients: ca.SX


def per_capita_matrices(problem: Problem) -> tuple[ca.SX, ca.SX]:
    """F and V in t, x, u and p, with dz/dt = (F - V) z plus arrivals from outside."""
    epidemic, infection = problem.tables.epidemic, infection_of(problem)
    assert epidemic is not None
    z = problem.equations.x[infection.infected]
    slopes = ca.sparsify(ca.substitute(infection.F, z, ca.SX.zeros(z.numel())))
    infectious = set(slopes.sparsity().get_col())
    terms, nothing = epidemic.new_infections, ca.SX(1, z.numel())

    def new_infections(read: Callable[[Formula], ca.SX]) -> ca.SX:
        return column(read(terms[n].formula) if n in terms else nothing for n in epidemic.infected)

    # Where one infected class infects another, the infection is the first's and the move the
    # second's.
    moves = _reader(problem, set(range(z.numel())) - infectious)
    rates = column(moves(problem.tables.dynamics[name].formula) for name in epidemic.infected)
    gains, losses = new_infections(_reader(problem, infectious)), new_infections(moves) - rates
    return from_inside(gains, problem.equations.x), from_inside(losses, problem.equations.x)


def _reader(problem: Problem, carriers: Collection[int]) -> Callable[[Formula], ca.SX]:
    e, infected = problem.equations, infection_of(problem).infected
    nothing = ca.SX(1, len(infected))
    scope = {name: _Split(value, value, nothing) for name, value in e.scope.items()}
    for k, i in enumerate(infected):
        scope[e.states[i]] = _Split(e.x[i], ca.SX(0), ca.SX.eye(len(infected))[k, :])
    operations: Operations = {
        **{name: partial(_apply, name, carriers) for name in CASADI},
        "number": lambda number: _Split(ca.SX(number), ca.SX(number), nothing),
    }
    formulas = {name: entry.formula for name, entry in problem.definitions.items()}
    for name in TopologicalSorter({n: f.names for n, f in formulas.items()}).static_order():
        if name in formulas:
            scope[name] = formulas[name].evaluate(scope, operations)
    return lambda formula: formula.evaluate(scope, operations).coefficients


def _apply(name: str, carriers: Collection[int], *parts: _Split) -> _Split:
    operation = CASADI[name]
    value, a, b = operation(*(part.value for part in parts)), parts[0], parts[-1]
    nothing = ca.SX(*a.coefficients.shape)
    steady = name in (*COMPARISONS, "and", "sign", "floor", "ceil")
    if steady or not any(part.coefficients.nnz() for part in parts):
        return _Split(value, value, nothing)
    if name in ("if", "min", "max"):
        first = a.value if name == "if" else (a.value <= b.value) == (name == "min")
        pairs = zip(parts[-2][1:], b[1:], strict=True)
        return _Split(value, *(_chosen(first, one, other) for one, other in pairs))
    if name in ("+", "-", "neg"):
        linear: Any = {"+": ca.plus, "-": ca.minus, "neg": lambda c: -c}[name]
        coefficients = linear(*(part.coefficients for part in parts))
        return _Split(value, operation(*(part.base for part in parts)), coefficients)
    if name == "*":
        return _product(value, a, b, carriers)
    if name == "/" and a.base.is_zero():
        return _Split(value, ca.SX(0), a.coefficients * (1 / b.value))
    if name == "/":  # the divisor as it stands: with nobody infected it may be 0
        return _Split(value, a.base / b.value, a.coefficients * (1 / b.value))
    return _secant(operation, parts)


def _chosen(first: ca.SX, one: ca.SX, other: ca.SX) -> ca.SX:
    if one.is_zero() and other.is_zero():
        return one
    return ca.project(ca.if_else(first, one, other), one.sparsity() + other.sparsity())


def _product(value: ca.SX, a: _Split, b: _Split, carriers: Collection[int]) -> _Split:
    def claim(part: _Split) -> tuple[bool, bool]:
        held = any(k in carriers for k in part.coefficients.sparsity().get_col())
        return part.base.is_zero(), held

    if not (a.base.is_zero() or b.base.is_zero()):
        return _Split(value, a.base * b.base, a.coefficients * b.value + b.coefficients * a.base)
    by_a, by_b = a.coefficients * b.value, b.coefficients * a.value
    if claim(a) == claim(b):
        return _Split(value, ca.SX(0), (by_a + by_b) / 2)
    return _Split(value, ca.SX(0), by_a if claim(a) > claim(b) else by_b)


def _secant(operation: Callable[..., ca.SX], parts: tuple[_Split, ...]) -> _Split:
    """Any other function: the slope of its chord, taking one operand at a time."""
    at = [part.base for part in parts]
    base, coefficients = operation(*at), ca.SX(*parts[0].coefficients.shape)
    for k, part in enumerate(parts):
        s = ca.SX.sym("s")
        curve, step = operation(*at[:k], s, *at[k + 1 :]), part.value - part.base
        if part.coefficients.nnz():
            low, high = (ca.substitute(curve, s, end) for end in (part.base, part.value))
            tangent = ca.substitute(ca.jacobian(curve, s), s, part.base + step / 2)
            rounded = ca.fabs(high - low) <= 1e-6 * ca.fabs(low)
            coefficients += part.coefficients * ca.if_else(rounded, tangent, (high - low) / step)
        at[k] = part.value
    if operation is CASADI["^"] and parts[0].base.is_zero():
        base = ca.SX(0)  # CasADi cannot know that the power is positive
    return _Split(operation(*at), base, coefficients)
