"""A nonlinear program built from many copies of a few small functions, the *elements*.

    z = A v + b,      y = elements(z),      (objective, rows) = C v + B y

A transcription only fills in the sparse matrices, in the user's units. Scaling is applied here,
and taken out of the result here.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ocp.direct.nlp.ipopt import by_ipopt, solver_for
from ocp.direct.nlp.layout import (
    ACCEPTABLE,
    SOLVED,
    Element,
    Instance,
    Layout,
    Numbers,
    Result,
    Settings,
    SolveProgram,
    Stages,
)
from ocp.direct.transcription.mesh import Integers
from ocp.numerics.batch import Array

OBJECTIVE = 0  # the row that is minimised


@dataclass(frozen=True, eq=False)
class Point:
    """Where a solver stopped. Arrays are indexed as `Program` handed out the indices."""

    status: str
    iterations: int
    variables: Array  # those that their bounds hold are exactly on them
    inputs: Array
    outputs: Array
    rows: Array
    multipliers: Array
    binding: Array  # of each row
    check: Callable[[], bool] | None  # asks whether IPOPT accepts a point that it did not find

    @property
    def converged(self) -> bool:
        """Whether it met its tolerance, or came as near as rounding allows."""
        return self.status in (SOLVED, ACCEPTABLE)


class _Columns:
    """Arrays that grow together. What is added is broadcast to one shape."""

    def __init__(self, width: int) -> None:
        self.parts: list[Array] = [np.empty((width, 0))]
        self.count = 0

    def add(self, *values: Any) -> Integers:
        shape = np.broadcast(*values).shape
        part = np.empty((len(values), *shape))
        for i, value in enumerate(values):
            part[i] = value
        self.parts.append(part.reshape(len(values), -1))
        first, self.count = self.count, self.count + self.parts[-1].shape[1]
        return np.arange(first, self.count).reshape(shape)

    def joined(self) -> Array:
        if len(self.parts) > 1:
            self.parts = [np.concatenate(self.parts, axis=1)]
        return self.parts[0]


class Program:
    """Each method that adds something returns its indices, in the shape of its arguments."""

    def __init__(self, objective_scale: float, parameters: Array) -> None:
        self._parameters = parameters  # the fixed inputs of the elements
        self._variables, self._rows, self._offsets = _Columns(4), _Columns(4), _Columns(2)
        self._a, self._b, self._c = _Columns(3), _Columns(3), _Columns(3)
        self._blocks: list[tuple[Element, int]] = []
        self._inputs = self._outputs = 0
        self._stages: Stages | None = None
        self.rows(objective_scale, multiplier=1.0)

    def variables(
        self, guess: Any, scale: Any, lower: Any = -np.inf, upper: Any = np.inf
    ) -> Integers:
        """Add unknowns."""
        return self._variables.add(guess, scale, lower, upper)

    def rows(
        self, scale: Any, lower: Any = 0.0, upper: Any = 0.0, multiplier: Any = 0.0
    ) -> Integers:
        """Add constraints, with a guess of their multipliers."""
        return self._rows.add(multiplier, scale, lower, upper)

    def block(self, element: Element, count: int) -> tuple[Integers, Integers]:
        """Add copies of an element. Returns their inputs and outputs, a row for each copy."""
        inputs = self._inputs + np.arange(count * element.inputs).reshape(count, -1)
        outputs = self._outputs + np.arange(count * element.outputs).reshape(count, -1)
        self._inputs, self._outputs = self._inputs + inputs.size, self._outputs + outputs.size
        self._blocks.append((element, count))
        return inputs, outputs

    def feed(self, inputs: Any, variables: Any, weights: Any = 1.0) -> None:
        """Add weighted unknowns to element inputs."""
        self._a.add(inputs, variables, weights)

    def offset(self, inputs: Any, values: Any) -> None:
        """Add constants to element inputs."""
        self._offsets.add(inputs, values)

    def gather(self, rows: Any, outputs: Any, weights: Any = 1.0) -> None:
        """Add weighted element outputs to rows."""
        self._b.add(rows, outputs, weights)

    def linear(self, rows: Any, variables: Any, weights: Any) -> None:
        """Add weighted unknowns to rows."""
        self._c.add(rows, variables, weights)

    def march(self, first: tuple[Integers, Integers], later: tuple[Integers, Integers]) -> None:
        """Name the equations that fix the states in turn, as (rows, variables).

        `first` is one stage, and `later` has a stage in each row. Newton's method needs these.
        """
        pairs = zip(first, (part.reshape(len(part), -1) for part in later), strict=True)
        self._stages = Stages(
            *(np.vstack([np.append(np.full(b.shape[1] - len(a), -1), a), b]) for a, b in pairs)
        )

    def solve(self, solver: SolveProgram, settings: Settings) -> Point:
        """Solve. The result of any solver but IPOPT comes with a way to ask for IPOPT's check."""
        layout, instance = self.scaled
        result = solver(layout, instance, settings)
        check = partial(_accepted, layout, instance, result, settings)
        return self.point(result, None if solver is by_ipopt else check)

    @cached_property
    def scales(self) -> tuple[Array, Array]:
        """Those of the unknowns and of the rows. Nothing may be added after this is read."""
        return self._variables.joined()[1], self._rows.joined()[1]

    @cached_property
    def scaled(self) -> tuple[Layout, Instance]:
        """The program as solvers take it."""
        guess, scale, lower, upper = self._variables.joined()
        multipliers, row_scale, row_lower, row_upper = self._rows.joined()
        (a_at, a), (b_at, b), (c_at, c) = (
            (triplets[:2].astype(np.int64), triplets[2])
            for triplets in (self._a.joined(), self._b.joined(), self._c.joined())
        )
        where, values = self._offsets.joined()
        offsets = np.bincount(where.astype(np.int64), values, self._inputs)
        sizes = len(guess), len(row_scale)
        layout = Layout(tuple(self._blocks), *sizes, a_at, b_at, c_at, self._stages)
        numbers = Numbers(
            a * scale[a_at[1]],
            b / row_scale[b_at[0]],
            c * scale[c_at[1]] / row_scale[c_at[0]],
            offsets,
            self._parameters,
        )
        low, high = lower / scale, upper / scale
        row_low, row_high = row_lower / row_scale, row_upper / row_scale
        return layout, Instance(
            numbers,
            np.clip(guess, lower, upper) / scale,
            (multipliers * row_scale / row_scale[OBJECTIVE])[1:],
            (low, high),
            (row_low[1:], row_high[1:]),
        )

    def point(self, result: Result, check: Callable[[], bool] | None = None) -> Point:
        """A solver's result, in the user's units."""
        (layout, instance), (scale, row_scale) = self.scaled, self.scales
        (low, high), (row_low, row_high) = instance.bounds, instance.row_bounds
        lower, upper = self._variables.joined()[2:]
        # An interior-point method never reaches a bound. One counts as active where its multiplier
        # is larger than the distance to it.
        v, z = result.variables, result.bound_multipliers
        variables = np.where(-z > v - low, lower, np.where(z > high - v, upper, v * scale))
        slack = np.minimum(result.rows[1:] - row_low, row_high - result.rows[1:])
        binding = (np.abs(result.multipliers) > slack) | (row_low == row_high)
        fed = np.bincount(layout.a[0], self._a.joined()[2] * variables[layout.a[1]], self._inputs)
        return Point(
            result.status,
            result.iterations,
            np.clip(variables, lower, upper),
            instance.numbers.offsets + fed,
            result.outputs,
            result.rows * row_scale,
            np.append(1.0, result.multipliers) * row_scale[OBJECTIVE] / row_scale,
            np.append(True, binding),
            check,
        )


def _accepted(layout: Layout, instance: Instance, result: Result, settings: Settings) -> bool:
    """Whether IPOPT, by its own evaluation of the program, finds nothing to do at a result."""
    at = instance._replace(guess=result.variables, multipliers=result.multipliers)
    tol = settings.acceptable if result.status == ACCEPTABLE else settings.tol
    return solver_for(layout).accepts(at, result.bound_multipliers, tol)
