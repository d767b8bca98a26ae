"""What every solver of a program is given, and what it gives back. All of it is scaled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from ocp.direct.transcription.mesh import Integers
from ocp.numerics.batch import Array, column, evaluate_each

SOLVED, ACCEPTABLE = "Solve_Succeeded", "Solved_To_Acceptable_Level"
ACCEPTABLE_STEPS = 5
Options = tuple[tuple[str, Any], ...]


class Element:
    """y(z, p) and its derivatives by `active`; z is `active` followed by `passive`."""

    def __init__(self, active: ca.SX, passive: ca.SX, p: ca.SX, y: ca.SX) -> None:
        z, y = column([active, passive]), ca.densify(y)
        self.inputs, self.outputs = z.numel(), y.numel()
        weights = ca.SX.sym("weights", self.outputs)
        gradient = ca.gradient(ca.dot(weights, y), active)
        jacobian = ca.jacobian(y, active)
        hessian = ca.jacobian(gradient, active, {"symmetric": True})
        jacobian.resize(self.outputs, self.inputs)
        hessian.resize(self.inputs, self.inputs)
        gradient.resize(self.inputs, 1)
        self.value = ca.Function("value", [z, p], [y])
        self.jacobian = ca.Function("jacobian", [z, p], [jacobian])
        self.gradient = ca.Function("gradient", [z, p, weights], [ca.densify(gradient)])
        self.hessian = ca.Function("hessian", [z, p, weights], [hessian])

    @cached_property
    def nonzeros(self) -> dict[str, Integers]:
        """The (row, column) positions of the entries of the Jacobian and of the Hessian."""
        return {
            name: np.array(getattr(self, name).sparsity_out(0).get_triplet(), dtype=np.int64)
            for name in ("jacobian", "hessian")
        }


class Stages(NamedTuple):
    """Equations that fix the states one stage after another, once the other unknowns are given.

    Both arrays are (stages, size). A shorter stage is padded in front with -1.
    """

    rows: Integers
    variables: Integers


@dataclass(frozen=True, eq=False)
class Layout:
    """The (row, column) positions of the entries of A, B and C, which may repeat."""

    blocks: tuple[tuple[Element, int], ...]
    variables: int
    rows: int  # the objective included
    a: Integers
    b: Integers
    c: Integers
    stages: Stages | None = None

    @cached_property
    def key(self) -> tuple[object, ...]:
        """Equal for layouts that can share a solver."""
        positions = (at.tobytes() for at in (self.a, self.b, self.c))
        return (self.blocks, self.variables, self.rows, *positions)

    def evaluate(self, name: str, z: Array, parameters: Array, weights: Array | None) -> Array:
        """The nonzeros of one function of every copy of the elements, in order."""
        parts, i, j = [], 0, 0
        for element, count in self.blocks:
            arguments = [z[i : (i := i + count * element.inputs)].reshape(count, -1), parameters]
            if weights is not None:
                arguments.append(weights[j : (j := j + count * element.outputs)].reshape(count, -1))
            parts.append(evaluate_each(getattr(element, name), *arguments).ravel())
        return np.concatenate(parts)


class Numbers(NamedTuple):
    """The entries of A, B and C in the order of the layout; b; and the elements' parameters."""

    a: Array
    b: Array
    c: Array
    offsets: Array
    parameters: Array


class Settings(NamedTuple):
    """When to stop, and IPOPT's options beyond our usual ones."""

    tol: float
    iterations: int
    options: Options = ()

    @property
    def acceptable(self) -> float:
        """The error that will do where rounding has kept it above `tol` for `ACCEPTABLE_STEPS`."""
        return max(100 * self.tol, 1e-8)


class Instance(NamedTuple):
    """The numbers of one program, and the point to start from."""

    numbers: Numbers
    guess: Array
    multipliers: Array
    bounds: tuple[Array, Array]
    row_bounds: tuple[Array, Array]


class Result(NamedTuple):
    """`rows` starts with the objective; `multipliers` does not."""

    status: str
    iterations: int
    variables: Array
    bound_multipliers: Array
    multipliers: Array
    rows: Array
    outputs: Array


SolveProgram = Callable[[Layout, Instance, Settings], Result]
