"""What collocation and multiple shooting must each supply to the shared transcription."""

from __future__ import annotations

from abc import ABC, abstractmethod

import casadi as ca

from ocp.direct.nlp.layout import Element
from ocp.direct.transcription.mesh import Mesh
from ocp.direct.transcription.radau import Radau, radau
from ocp.numerics.batch import Array, column
from ocp.numerics.cache import built_once
from ocp.optimality.order import time_derivatives
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.trajectory import Trajectory


class Scheme(ABC):
    """A way to advance the state across one interval, by `steps` copies of an element.

    The element takes (x, the controls at its nodes, the free inputs, t, the interval's width) and
    gives (the advance of x, the running cost, the integrands, the path constraints at its nodes).
    The defects are: advance - `difference` @ (x at the start of the interval and after each step).
    """

    name: str
    degree: int
    steps: int
    difference: Array  # (steps, steps + 1)
    weights: Array  # (steps,): of the costs
    reached: Array  # (steps,): where in the interval each step's unknown state lies
    taken_at: Array  # (steps,): where its t lies
    takes: slice  # which of the steps + 1 states the elements take

    def __init__(self, bolza: Bolza, degree: int | None) -> None:
        self.bolza, self.degree = bolza, degree or self.degree
        self.rule: Radau = radau(self.degree)
        # The free inputs that a step or an edge takes. Were the size of every impulse among them,
        # the program would grow with the square of their number.
        e = bolza.equations
        within = column([e.f, bolza.running, bolza.integrands, bolza.path])
        present = {symbol.element_hash() for symbol in ca.symvar(within)}
        self.taken_inputs = [i for i, w in enumerate(e.w.nonzeros()) if w.element_hash() in present]
        self.w = column(e.w[i] for i in self.taken_inputs)

    @abstractmethod
    def step(self, width: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The element's control symbols and its outputs."""

    @abstractmethod
    def node_states(self, states: Array, inputs: Array, fixed: Array) -> Array:
        """The states at the Radau nodes, from the unknown states and the elements' inputs."""

    def at_nodes(self, inputs: ca.MX, fixed: Array) -> ca.MX:
        """(x, u, t) at each node, from the inputs of the steps; all by column."""
        e = self.bolza.equations
        return ca.vertcat(inputs[: e.x.numel() + e.u.numel(), :], inputs[-2, :])

    @abstractmethod
    def node_costates(
        self, multipliers: Array, at_nodes: tuple[Array, ...], widths: Array
    ) -> Array:
        """The costates at the nodes, from the defects' multipliers and (t, x, u, p, m) there."""

    def stable(self, form: StandardForm, mesh: Mesh, guess: Trajectory) -> Mesh:
        """The mesh, made fine enough that the steps do not amplify what the model damps."""
        return mesh

    @built_once
    def element(self, kind: str, moving: bool, derivatives: int = 0) -> Element:
        """The element "step", "edge" or "end". Time is differentiated only if breaks are moving.

        An edge gives the path constraints; or, if any are asked for, their `derivatives` in time.
        """
        b, e, width = self.bolza, self.bolza.equations, ca.SX.sym("width")
        time = [e.t, width]
        if kind == "end":
            time, active = [], [b.final, b.q, e.w]
            outputs = column([b.terminal, e.initial, b.ends])
        else:
            edge = column(time_derivatives(b, derivatives) or [b.path])
            u, outputs = self.step(width) if kind == "step" else (e.u, edge)
            active = [e.x, u, self.w]
        active, passive = (active + time, []) if moving else (active, time)
        return Element(column(active), column(passive), e.fixed, outputs)
