"""From a problem, a mesh and a guess to a `Program`, and from its solution back to curves."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ocp.direct.nlp.program import OBJECTIVE, Point, Program
from ocp.direct.transcription.costates import recover_duals, without_surplus
from ocp.direct.transcription.damping import add_damping
from ocp.direct.transcription.mesh import MOVING, Integers, Mesh
from ocp.direct.transcription.path_constraints import coinciding, gathered, places
from ocp.direct.transcription.polish import polished
from ocp.direct.transcription.scheme import Scheme
from ocp.direct.transcription.ties import add_ties
from ocp.direct.transcription.unknowns import Unknowns
from ocp.numerics.batch import Array, call
from ocp.numerics.curve import Curve, flat, times_in
from ocp.optimality.sizes import Sizes
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.trajectory import Trajectory

_TYPICAL_INTERVALS = 30  # the horizon over this is the time in which a state moves by its size


@dataclass(frozen=True, eq=False)
class Iterate:
    """One solve on one mesh. `costs` is each interval's share of the Lagrangian's integrals."""

    trajectory: Trajectory
    mesh: Mesh
    objective: float
    costs: Array
    gains: Array  # (intervals, integrals)
    binding: Array  # (intervals, path constraints)
    defects: Array  # (intervals, states), relative
    converged: bool
    status: str
    iterations: int
    check: Callable[[], bool] | None = None  # see `Point`


class Transcription:
    """The `program` of a problem on one mesh, and the way from its solution back to curves.

    If `boxed`, open ranges of controls end at a few times their sizes. That only makes a guess.
    `damping` is the share of the objective that moving a junction or a singular arc may cost.
    """

    def __init__(
        self,
        form: StandardForm,
        scheme: Scheme,
        mesh: Mesh,
        guess: Trajectory,
        sizes: Sizes,
        boxed: bool = False,
        damping: float = 0.0,
    ) -> None:
        self.form, self.scheme, self.mesh = form, scheme, mesh
        self.guess, self.sizes = guess, sizes
        self.bolza, self.numbers = form.bolza, form.numbers
        self.count = len(mesh.widths)
        self.fixed = np.delete(self.numbers.inputs, form.equations.free_index)
        # The objective is scaled so that a control at one node has an effect of order 1.
        self.program = Program(sizes.sensitivity / (self.count * mesh.degree), self.fixed)
        self.unknowns = Unknowns(self.program, form, scheme, mesh, guess, sizes, boxed)
        self.add_steps()
        self.add_path_constraints()
        self.add_tangencies()
        self.add_ends()
        self.damping = self.add_damping(damping) if damping else np.empty(0, dtype=int)
        if form.equations.delays:
            add_ties(self.program, form, mesh, self.unknowns, guess, sizes)

    def add_steps(self) -> None:
        scheme, program, guess, sizes = self.scheme, self.program, self.guess, self.sizes
        self.inputs, outputs = program.block(
            scheme.element("step", self.unknowns.moving), self.count * scheme.steps
        )
        inputs, outputs = (a.reshape(self.count, scheme.steps, -1) for a in (self.inputs, outputs))
        everywhere = np.ones(self.count, dtype=bool)
        self.unknowns.feed(
            inputs, self.unknowns.x[:, scheme.takes], scheme.rule.nodes, scheme.taken_at, everywhere
        )
        size, integrals = len(sizes.states), len(sizes.integrals)
        advance, self.cost, self.gains, path = np.split(
            outputs, size + np.array([0, 1, 1 + integrals]), axis=2
        )
        self.path = path.reshape(self.count, self.mesh.degree, -1)
        weights = scheme.weights[:, None]
        costates = np.zeros(advance.shape)
        if guess.costates is not None:
            costates = self.unknowns.sample(guess.costates, scheme.reached)
        self.defects = program.rows(self.unknowns.scale[:, None], multiplier=weights * costates)
        program.gather(self.defects, advance)
        program.linear(
            self.defects[:, :, None], self.unknowns.x[:, None], -scheme.difference[:, :, None]
        )
        program.gather(OBJECTIVE, self.cost, weights)

        s, quadrature = guess.quadrature(4)
        totals = quadrature @ self.bolza.along(*guess.path(s, self.numbers))[2] if integrals else 0
        self.q = program.variables(np.nan_to_num(totals), sizes.integrals)
        multipliers = guess.multipliers.integrals if guess.multipliers else 0.0
        self.totals = program.rows(sizes.integrals, multiplier=multipliers)
        program.gather(self.totals, self.gains, weights)
        program.linear(self.totals, self.q, -1.0)

    def add_path_constraints(self) -> None:
        program, mesh, rule = self.program, self.mesh, self.scheme.rule
        self.at_nodes, equal, self.at_edges, self.in_mean = places(self.form, mesh)
        of_corners = np.isin(np.arange(equal.shape[2]), self.bolza.state_corners)
        self.pinned = equal[:, -1] & of_corners & (mesh.kinds[1:, None] == MOVING)
        self.node_rows = self.edge_rows = self.mean_rows = np.empty(0, dtype=int)
        self.opposite: list[tuple[int, int, Array]] = []
        if not self.bolza.path_constraints:
            return
        x, u = (
            flat(self.unknowns.sample(c, rule.nodes))
            for c in (self.guess.states, self.guess.controls)
        )
        at = times_in(mesh.breaks, rule.nodes).ravel(), x, u, self.guess.inputs
        for i, j, where in coinciding(self.form, at, self.sizes) if self.guess.multipliers else ():
            full = (mesh.shapes[:, self.bolza.path_controls[i]] == mesh.degree).any(axis=1)
            where = (
                where.reshape(self.count, -1)
                & full[:, None]
                & self.at_nodes[..., [i, j]].all(axis=2)
            )
            equal[where, i], self.at_nodes[where, j] = True, False
            self.opposite.append((i, j, where))

        def impose(outputs: Integers, mask: Array, equal: Array, masses: Array) -> Integers:
            lower = np.where(equal, 0.0, -np.inf)[mask]
            guess = np.where(equal, masses, np.maximum(masses, 0))[mask]
            added = program.rows(self.sizes.path[np.nonzero(mask)[-1]], lower, multiplier=guess)
            program.gather(added, outputs[mask])
            return added

        masses = np.zeros(self.path.shape)
        if self.guess.multipliers is not None:
            masses = self.unknowns.sample_within(self.guess.multipliers.density, rule.nodes)
            masses *= np.outer(mesh.widths, rule.weights)[:, :, None]
            ends = np.interp(self.guess.breaks[1:], mesh.breaks[1:], np.arange(self.count))
            np.add.at(masses[:, -1], ends.round().astype(int), self.guess.multipliers.atoms[:, 1])
        if self.in_mean.any():
            k, c = np.nonzero(self.in_mean)  # intervals, and constraints
            guessed = np.maximum(masses[k, :, c].sum(axis=1), 0)
            self.mean_rows = program.rows(self.sizes.path[c], -np.inf, multiplier=guessed)
            program.gather(self.mean_rows[:, None], self.path[k, :, c], rule.weights)
        for i, j, where in self.opposite:
            masses[where, i], masses[where, j] = masses[where, i] - masses[where, j], 0.0
        masses = gathered(masses * ~self.in_mean[:, None], self.at_nodes)
        self.node_rows = impose(self.path, self.at_nodes, equal, masses)
        wanted = np.asarray(self.at_edges.any(axis=1))
        if wanted.any():
            outputs = self.add_edges(wanted)
            nowhere = np.zeros(outputs.shape)
            self.edge_rows = impose(outputs, self.at_edges[wanted], nowhere, nowhere)

    def add_edges(self, wanted: Array, derivatives: int = 0) -> Integers:
        """The path constraints, or their `derivatives`, at the starts of the wanted intervals."""
        unknowns, start = self.unknowns, np.zeros(1)
        element = self.scheme.element("edge", unknowns.moving, derivatives)
        inputs, outputs = self.program.block(element, int(wanted.sum()))
        unknowns.feed(inputs[:, None], unknowns.x[wanted, :1], start, start, wanted)
        return outputs

    def add_tangencies(self) -> None:
        """A state meets its limit with no slope, where the control cannot turn it at once."""
        tangent, program = self.mesh.tangent, self.program
        wanted, most = np.asarray(tangent.any(axis=1)), int(tangent.max(initial=0))
        self.vanishing = np.arange(most)[:, None] < tangent[:, None]
        self.tangent_rows = np.empty(0, dtype=int)
        if most:
            outputs = self.add_edges(wanted, most)
            _, order, j = np.nonzero(self.vanishing)
            rate = _TYPICAL_INTERVALS / np.ptp(self.mesh.breaks)
            self.tangent_rows = program.rows(self.sizes.path[j] * rate ** (order + 1))
            program.gather(self.tangent_rows, outputs.ravel()[self.vanishing[wanted].ravel()])

    def add_damping(self, share: float) -> Integers:
        mesh, horizon = self.mesh, np.ptp(self.mesh.breaks)
        junctions = self.unknowns.knots[self.unknowns.knots >= 0]
        parts = [np.broadcast_arrays(junctions, 0.0, horizon / _TYPICAL_INTERVALS, 1.0)]
        for k, i, support, unknowns in self.unknowns.pieces:
            if 1 < len(support) < mesh.degree:
                centres = self.unknowns.sample(self.guess.controls, support)[k, :, i]
                weights = _TYPICAL_INTERVALS * mesh.widths[k, None] / horizon
                parts.append(
                    np.broadcast_arrays(unknowns, centres, self.sizes.controls[i, None], weights)
                )
        unknowns, centres, scales, weights = (
            np.concatenate(a, axis=None) for a in zip(*parts, strict=True)
        )
        weights = share * self.sizes.objective * weights
        return add_damping(self.program, self.bolza, unknowns, centres, scales, weights)

    def add_ends(self) -> None:
        program, guess, sizes = self.program, self.guess, self.sizes
        inputs, (outputs,) = program.block(self.scheme.element("end", False), 1)
        program.feed(inputs[0], np.concatenate([self.unknowns.x[-1, -1], self.q, self.unknowns.w]))
        terminal, initial, ends = np.split(outputs, [1, 1 + len(sizes.states)])
        program.gather(OBJECTIVE, terminal)
        costates = 0.0 if guess.costates is None else guess.costates.coefficients[0, 0]
        rows = program.rows(self.unknowns.scale[0], multiplier=costates)
        program.gather(rows, initial)
        program.linear(rows, self.unknowns.x[0, 0], -1.0)
        program.march((rows, self.unknowns.x[0, 0]), (self.defects, self.unknowns.x[:, 1:]))
        lower = np.where(self.bolza.end_equalities, 0.0, -np.inf)
        multipliers = guess.multipliers.ends if guess.multipliers else 0.0
        self.end_constraints = program.rows(sizes.ends, lower, multiplier=multipliers)
        program.gather(self.end_constraints, ends)

    def read(self, point: Point, as_found: bool = False) -> Iterate:
        """The curves. Controls are `polished` onto their limits, unless wanted `as_found`."""
        scheme, rule, v = self.scheme, self.scheme.rule, point.variables
        shifts = np.where(self.unknowns.knots >= 0, v[self.unknowns.knots], 0.0)
        breaks = self.mesh.breaks + np.interp(self.mesh.breaks, self.unknowns.anchor_times, shifts)
        inputs = self.numbers.inputs.copy()
        inputs[self.unknowns.free] = v[self.unknowns.w]
        if point.converged:
            v[self.unknowns.x[0, 0]] = call(self.form.equations.constants, inputs)[0]
        taken = point.inputs[self.inputs]
        x = scheme.node_states(v[self.unknowns.x], taken, self.fixed)
        u = taken[:, self.unknowns.control_columns].reshape(self.count, self.mesh.degree, -1)
        states = Curve.through(
            breaks, rule.support, np.concatenate([v[self.unknowns.x[:, :1]], x], axis=1)
        )
        trajectory = Trajectory(states, Curve.through(breaks, rule.nodes, u), inputs)

        masses, atoms = np.zeros(self.at_nodes.shape), np.zeros(self.at_edges.shape)
        masses[self.at_nodes] = point.multipliers[self.node_rows]
        atoms[self.at_edges] = point.multipliers[self.edge_rows]
        binding, at_edges = np.zeros_like(self.at_nodes), np.zeros_like(self.at_edges)
        binding[self.at_nodes] = point.binding[self.node_rows]
        at_edges[self.at_edges] = point.binding[self.edge_rows]
        for i, j, where in self.opposite:  # the multiplier's sign says which of the two holds
            net, binding[where, j] = masses[where, i], True
            masses[where, i], masses[where, j] = np.maximum(net, 0), np.maximum(-net, 0)
        binding = binding.any(axis=1) | at_edges
        k, c = np.nonzero(self.in_mean)
        masses[k, :, c] = np.outer(point.multipliers[self.mean_rows], rule.weights)
        binding[k, c] |= point.binding[self.mean_rows]
        active = binding.any(axis=0)
        multipliers = point.multipliers[self.totals]
        ends = point.multipliers[self.end_constraints] * point.binding[self.end_constraints]
        if point.converged:
            dipoles = np.zeros(self.vanishing.shape)
            dipoles[self.vanishing] = point.multipliers[self.tangent_rows]
            with_duals = partial(
                recover_duals, self.form, scheme, trajectory, v[self.q],
                point.multipliers[self.defects], multipliers, ends, at_starts=atoms * active,
                dipoles=dipoles, pinned=self.pinned,
            )  # fmt: skip
            trajectory = with_duals(masses := masses * active)
            if active.any():
                least = without_surplus(self.form, trajectory, rule.nodes, masses)
                trajectory = trajectory if (least == masses).all() else with_duals(least)
            controls = polished(
                self.form, trajectory, self.mesh, rule.nodes, u, binding, self.sizes
            )
            trajectory = trajectory if as_found else replace(trajectory, controls=controls)
        first, second = self.bolza.state_corners.T
        binding[:, first] &= binding[:, second]  # one of the two always binds
        binding[:, second] = False
        costs = (
            point.outputs[self.cost][..., 0] + point.outputs[self.gains] @ multipliers
        ) @ scheme.weights
        return Iterate(
            trajectory,
            replace(self.mesh, breaks=breaks),
            float(point.rows[OBJECTIVE] - point.outputs[self.damping].sum()),
            costs,
            scheme.weights @ point.outputs[self.gains],
            binding,
            np.abs(point.rows[self.defects]).max(axis=1) / self.sizes.states,
            point.converged,
            point.status,
            point.iterations,
            point.check,
        )
