"""Radau collocation: in each interval the state is a polynomial that obeys the model at the nodes.

The multiplier of the defect at a node is its quadrature weight times the costate (Hager 2000).
"""

from __future__ import annotations

import casadi as ca

from ocp.direct.transcription.scheme import Scheme
from ocp.numerics.batch import Array, column
from ocp.rewriting.bolza import Bolza


class Collocation(Scheme):
    """One element for each node."""

    name = "collocation"
    degree = 5

    def __init__(self, bolza: Bolza, degree: int | None) -> None:
        super().__init__(bolza, degree)
        self.steps, self.takes = self.degree, slice(1, None)
        self.difference, self.weights = self.rule.derivative, self.rule.weights
        self.reached = self.taken_at = self.rule.nodes

    def step(self, width: ca.SX) -> tuple[ca.SX, ca.SX]:
        b = self.bolza
        rates = column([b.equations.f, b.running, b.integrands])
        return b.equations.u, column([width * rates, b.path])

    def node_states(self, states: Array, inputs: Array, fixed: Array) -> Array:
        return states[:, 1:]

    def node_costates(
        self, multipliers: Array, at_nodes: tuple[Array, ...], widths: Array
    ) -> Array:
        return multipliers / self.weights[:, None]
