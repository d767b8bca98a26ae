"""The edits of a standard form that rewrites share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.numbers import Numbers
from ocp.numerics.batch import Array, column
from ocp.numerics.cache import forget
from ocp.rewriting.bolza import Bolza


def with_equations(bolza: Bolza, **changes: Any) -> Bolza:
    """The form with some attributes of its equations replaced, and nothing built from the old."""
    equations = copy(bolza.equations)
    vars(equations).update(changes)
    forget(equations)
    return replace(bolza, equations=equations)


def with_goals(bolza: Bolza, edit: Callable[[ca.SX], ca.SX]) -> Bolza:
    """The form after `edit` of one column that holds its costs, integrands and constraints."""
    constraints = bolza.constraints
    parts = [bolza.running, bolza.terminal, bolza.integrands, bolza.path, bolza.ends]
    parts += [column(c.limit for c in constraints), bolza.slack_sides]
    cuts = np.cumsum([0, *(part.numel() for part in parts)]).tolist()
    running, terminal, integrands, path, ends, limits, sides = ca.vertsplit(
        edit(column(parts)), cuts
    )
    excesses = column([path, ends])
    edited = [replace(c, excess=excesses[i], limit=limits[i]) for i, c in enumerate(constraints)]
    return replace(
        bolza,
        running=running,
        terminal=terminal,
        integrands=integrands,
        path_constraints=tuple(edited[: path.numel()]),
        end_constraints=tuple(edited[path.numel() :]),
        slack_sides=sides,
    )


def varying(bolza: Bolza) -> ca.SX:
    """One column of all that varies in time: the rates, the integrands and the path constraints."""
    return column([bolza.equations.f, bolza.running, bolza.integrands, bolza.path])


def with_varying(bolza: Bolza, edited: ca.SX) -> Bolza:
    """The form with an edited copy of that column."""
    sizes = [len(bolza.equations.states), 1, bolza.q.numel(), len(bolza.path_constraints)]
    f, running, integrands, path = ca.vertsplit(edited, np.cumsum([0, *sizes]).tolist())
    paths = tuple(replace(c, excess=path[i]) for i, c in enumerate(bolza.path_constraints))
    bolza = with_equations(bolza, f=f)
    return replace(bolza, running=running, integrands=integrands, path_constraints=paths)


def substituted(bolza: Bolza, symbols: ca.SX, values: ca.SX) -> Bolza:
    """The form with `values` for `symbols` in its dynamics, its definitions and its goals."""
    e = bolza.equations

    def edit(expressions: ca.SX) -> ca.SX:
        return ca.substitute(expressions, symbols, values)

    def each(expressions: Sequence[ca.SX]) -> list[ca.SX]:
        return list(ca.vertsplit(edit(column(expressions)))) if expressions else []

    definitions = dict(zip(e.definitions, each([e.scope[n] for n in e.definitions]), strict=True))
    return with_equations(
        with_goals(bolza, edit),
        f=edit(e.f),
        scope=e.scope | definitions,
        jumps=each(e.jumps),
        kinks=each(e.kinks),
        impulses=tuple(one._replace(jump=edit(one.jump)) for one in e.impulses),
    )


def with_free_inputs(bolza: Bolza, symbols: Sequence[ca.SX]) -> Bolza:
    """The form with more inputs for the optimiser to choose, after all the others."""
    e, names = bolza.equations, tuple(symbol.name() for symbol in symbols)
    return with_equations(
        bolza,
        inputs=e.inputs + names,
        free=e.free + names,
        free_index=[*e.free_index, *range(len(e.inputs), len(e.inputs) + len(names))],
        p=column([e.p, *symbols]),
        w=column([e.w, *symbols]),
    )


def with_input_ranges(numbers: Numbers, count: int, lower: float) -> Numbers:
    """The numbers that go with `count` more free inputs. Each has `lower` as its only bound."""

    def longer(values: Array, value: float) -> Array:
        return np.append(values, np.full(count, value))

    return replace(
        numbers,
        inputs=longer(numbers.inputs, max(lower, 0.0) + 1),
        input_lower=longer(numbers.input_lower, lower),
        input_upper=longer(numbers.input_upper, np.inf),
    )


def with_open_controls(numbers: Numbers, count: int) -> Numbers:
    """The numbers that go with `count` more controls, which have no bounds."""
    return replace(
        numbers,
        lower=np.append(numbers.lower, np.full(count, -np.inf)),
        upper=np.append(numbers.upper, np.full(count, np.inf)),
        every=np.append(numbers.every, np.zeros(count)),
    )
