"""Direct multiple shooting (Bock and Plitt 1984): the state is unknown only at the breaks.

    x[k+1] - x[k] - ∫ f(t, x, u) dt = 0        over each interval k

In an interval the control is a polynomial through its values at the Radau nodes, and the
fifth-order formula of Dormand and Prince (1980) steps from node to node. The multiplier of a
matching condition is the costate at that break.

An element maps (x[k], the controls node by node, the free inputs, t, the width) to the increments
of (the states, the cost, the integrals), followed by the path constraints node by node.
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ocp.direct.transcription.mesh import Mesh
from ocp.direct.transcription.scheme import Scheme
from ocp.numerics.batch import Array, Batch, column
from ocp.numerics.curve import lagrange
from ocp.numerics.dormand_prince import STAGES, WEIGHTS
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.trajectory import Trajectory

_STABLE = 3.0  # the formula is stable for step · |eigenvalue| up to this, with a margin
# A lower limit for states in logarithms: the error of a Runge-Kutta stage is then exponentiated,
# and the optimiser would exploit it.
_IN_LOGARITHMS = 1.2
_MOST_INTERVALS = 2500
_INSIDE = 1 - 1e-9  # keeps the last stage short of a switch at the end of the interval


class Shooting(Scheme):
    """One element for each interval."""

    name = "shooting"
    degree = 4

    def __init__(self, bolza: Bolza, degree: int | None) -> None:
        super().__init__(bolza, degree)
        self.steps, self.takes = 1, slice(0, 1)
        self.difference, self.weights = np.array([[-1.0, 1.0]]), np.ones(1)
        self.reached, self.taken_at = np.ones(1), np.zeros(1)

    def _shoot(self, width: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The control symbols, the element's outputs, and the states at the nodes."""
        b, e, rule = self.bolza, self.bolza.equations, self.rule
        arguments, count = [e.t, e.x, e.u, e.p], len(e.states)
        rates = ca.Function(
            "rates", arguments, [ca.densify(column([e.f, b.running, b.integrands]))]
        )
        path = ca.Function("path", arguments, [b.path])
        u = ca.SX.sym("u", len(e.controls), self.degree)
        increment, excesses, states = ca.SX.zeros(rates.size1_out(0)), [], []
        for node, (first, last) in enumerate(zip(rule.support[:-1], rule.nodes, strict=True)):
            h = width * (last - first)
            stage_rates: list[ca.SX] = []
            for stage in STAGES:
                s = first + (last - first) * sum(stage)
                y = (
                    increment + h * ca.mtimes(ca.hcat(stage_rates), ca.DM(stage))
                    if stage
                    else increment
                )
                control = ca.mtimes(u, lagrange(rule.nodes, np.array([s]))[0])
                t = e.t + min(s, _INSIDE) * width
                stage_rates.append(rates(t, e.x + y[:count], control, e.p))
            increment = increment + h * ca.mtimes(ca.hcat(stage_rates), ca.DM(WEIGHTS))
            states.append(e.x + increment[:count])
            excesses.append(path(e.t + min(last, _INSIDE) * width, states[-1], u[:, node], e.p))
        return ca.vec(u), column([increment, *excesses]), column(states)

    def step(self, width: ca.SX) -> tuple[ca.SX, ca.SX]:
        return self._shoot(width)[:2]

    @cached_property
    def _states(self) -> Batch:
        e, width = self.bolza.equations, ca.SX.sym("width")
        u, _, states = self._shoot(width)
        return Batch("shoot", [column([e.x, u, self.w, e.t, width]), e.fixed], [states])

    def node_states(self, states: Array, inputs: Array, fixed: Array) -> Array:
        nodes = self._states(inputs, fixed)[0].reshape(len(states), self.degree, -1)
        nodes[:, -1] = states[:, -1]
        return nodes

    def at_nodes(self, inputs: ca.MX, fixed: Array) -> ca.MX:
        e, width = self.bolza.equations, ca.SX.sym("width")
        u, _, states = self._shoot(width)
        x, controls = (ca.reshape(values, -1, self.degree) for values in (states, u))
        t = e.t + width * ca.DM(np.minimum(self.rule.nodes, _INSIDE)).T
        nodes = ca.vertcat(x, controls, t)
        function = ca.Function("nodes", [column([e.x, u, self.w, e.t, width]), e.fixed], [nodes])
        return function.map(inputs.shape[1])(inputs, fixed)

    @cached_property
    def _adjoint(self) -> Batch:
        h = hamiltonian_of(self.bolza)
        return h.batch(h.h_x, ca.jacobian(h.equations.f, h.equations.x))

    def stable(self, form: StandardForm, mesh: Mesh, guess: Trajectory) -> Mesh:
        """The mesh, split until the explicit formula is stable along `guess`."""
        size, m = len(form.equations.states), np.zeros(hamiltonian_of(self.bolza).m.numel())
        t, *path = guess.path(np.array([0.1, 0.5, 0.9]), form.numbers)
        jacobians = np.nan_to_num(self._adjoint(t, *path, np.zeros(size), m)[1], posinf=0, neginf=0)
        rates = np.abs(np.linalg.eigvals(jacobians.reshape(-1, size, size))).max(axis=1)
        shares = (mesh.breaks - mesh.breaks[0]) / np.ptp(mesh.breaks)
        rates = np.interp(shares, (t - guess.breaks[0]) / np.ptp(guess.breaks), rates)
        longest = mesh.widths * np.diff(self.rule.support).max()
        reach = _IN_LOGARITHMS if self.bolza.logarithms else _STABLE
        pieces = np.ceil(longest * np.maximum(rates[1:], rates[:-1]) / reach).clip(1)
        return mesh.split(np.ceil(pieces * min(1.0, _MOST_INTERVALS / pieces.sum())))

    def node_costates(
        self, multipliers: Array, at_nodes: tuple[Array, ...], widths: Array
    ) -> Array:
        """Collocate the adjoint equation, which is linear, back from each interval's end."""
        count, _, size = multipliers.shape
        t, x, u, p, m = at_nodes
        source, transposed = self._adjoint(t, x, u, p, np.zeros(size), m)
        weights = self.rule.weights
        back = widths[:, None, None] * self.rule.integral.T * weights / weights[:, None]
        coupling = np.einsum("kjl,klab->kjalb", back, transposed.reshape(count, -1, size, size))
        unknowns = self.degree * size
        right = multipliers + back @ source.reshape(count, -1, size)
        matrix = np.eye(unknowns) - np.nan_to_num(coupling.reshape(count, unknowns, unknowns))
        return np.linalg.solve(matrix, right.reshape(count, unknowns, 1)).reshape(count, -1, size)
