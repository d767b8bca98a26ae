"""How a relative change in one named value moves the inputs and the held controls.

A parameter given by a formula follows those that it uses. Its own index is that of changing it
alone, as `with_values` does: what it was made of stays, and what is made of it follows.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.formulas.formula import Formula
from ocp.model.entry import Quantity
from ocp.model.equations import END
from ocp.model.infection.compartments import held_controls
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array, call, column, used


class Chain:
    """`flat` is the problem with each derived parameter as a number, and so as an input.

    `names` are the parameters, then the held controls, the initial values and `end`, less what is
    free. For each, a column of `inputs` (flat inputs, names) and of `controls` (controls, names)
    holds the derivative by its logarithm. `values` are the flat inputs.
    """

    def __init__(self, problem: Problem, inputs: Array | None = None) -> None:
        e, numbers = problem.equations, problem.numbers
        derived = {
            name: entry.value
            for name, entry in problem.parameters.items()
            if isinstance(entry.value, Formula) and not used(e.parameters[name], e.w).any()
        }
        cut = {name: numbers.parameters[name] for name in derived}
        self.flat = problem.with_values(cut) if cut else problem
        flat = self.flat.equations
        given = dict(zip(e.inputs, numbers.inputs if inputs is None else inputs, strict=True))
        self.values = np.array([(given | cut)[name] for name in flat.inputs])

        fixed = [name for name in flat.inputs if name not in flat.free]
        self.parameters = [name for name in fixed if name in problem.parameters]
        held = [name for name, entry in problem.controls.items() if entry.value is not None]
        held = [name for name in held if name not in e.ranges]
        self.names = [*self.parameters, *held, *fixed[len(self.parameters) :]]
        position = {name: i for i, name in enumerate(flat.inputs)}
        own = np.zeros((len(position), len(self.names)))
        self.own_controls = np.zeros((len(e.controls), len(self.names)))
        for k, name in enumerate(self.names):
            if name in position:
                own[position[name], k] = self.values[position[name]]
            else:
                j = e.controls.index(name)
                self.own_controls[j, k] = held_controls(problem)[j]
        self.inputs = own
        if derived:
            links = self.slopes(column(flat.constant(derived.get(n, 0.0)) for n in flat.inputs))
            for _ in derived:  # each pass carries the change one formula further
                self.inputs, before = own + links @ self.inputs, self.inputs
                if np.array_equal(before, self.inputs):
                    break
        self.controls = self.own_controls + self.slopes(control_law(self.flat)) @ self.inputs

    def slopes(self, expressions: ca.SX) -> Array:
        """The Jacobian of expressions in the flat inputs."""
        p = self.flat.equations.p
        return finite(evaluated([p], [self.values], ca.jacobian(expressions, p))[0])

    def moves(self, quantities: list[Quantity]) -> Array:
        """(quantities, names): the change in each number or formula in parameters."""
        constant = self.flat.equations.constant
        return np.asarray(self.slopes(column(map(constant, quantities))) @ self.inputs)

    @property
    def directions(self) -> Array:
        """(controls + flat inputs, names)."""
        return np.vstack([self.controls, self.inputs])

    def split(self, indices: Array) -> tuple[Named[float], Named[float]]:
        """The indices of the parameters, and those of the other names that are not 0."""
        indices = np.where(np.abs(indices) < 1e-12, 0.0, indices).tolist()
        pairs = [("end" if n == END else n, i) for n, i in zip(self.names, indices, strict=True)]
        count = len(self.parameters)
        return Named(pairs[:count]), Named(pair for pair in pairs[count:] if pair[1] != 0)


def control_law(problem: Problem) -> ca.SX:
    """The constant controls as expressions in the inputs: `--set u=umax` follows umax."""
    e = problem.equations
    own = [
        e.constant(float(value) if entry.value is None or name in e.ranges else entry.value)
        for (name, entry), value in zip(
            problem.controls.items(), held_controls(problem), strict=False
        )
    ]
    earlier = [own[e.controls.index(d.name)] if d.name in e.controls else 0 for d in e.delays]
    return column([*own, *map(ca.SX, earlier)])


def evaluated(symbols: list[ca.SX], values: list[Array], *matrices: ca.SX) -> list[Array]:
    """Matrices of expressions at one point."""
    function = ca.Function("once", symbols, [ca.densify(matrix.T) for matrix in matrices])
    return [out.reshape(m.shape) for out, m in zip(call(function, *values), matrices, strict=True)]


def finite(slopes: Array) -> Array:
    """A slope that is not finite is that of a root or a power at 0, whose index is 0."""
    return np.where(np.isfinite(slopes), slopes, 0.0)
