"""The unknowns of the program on one mesh, and how they reach the inputs of its elements.

    unknowns            | states | free inputs w | states after impulses | controls | junctions |
    an element's inputs | x | u at its nodes | w | t | the width of its interval |

The program then adds the integrals q. Neighbouring intervals share the state at their break.
"""

from __future__ import annotations

import numpy as np

from ocp.direct.nlp.program import Program
from ocp.direct.transcription.links import add_links
from ocp.direct.transcription.mesh import CONTINUOUS, LOOSE, LOWER, MOVING, UPPER, Integers, Mesh
from ocp.direct.transcription.path_constraints import continued
from ocp.direct.transcription.scheme import Scheme
from ocp.numerics.batch import Array, merged
from ocp.numerics.curve import Curve, chebyshev, flat, gauss, lagrange, times_in
from ocp.optimality.sizes import Sizes, local_sizes
from ocp.rewriting.bolza import StandardForm
from ocp.rewriting.delays.ties import ties_of
from ocp.rewriting.resets import Resets
from ocp.rewriting.trajectory import Trajectory, peaks_of

SHORTEST_PHASE = 1e-7  # of the horizon
# IPOPT damps its steps in all unknowns alike, and a logarithm may have to move by tens. On this
# larger scale the damping falls on the controls, and first solves take half the iterations.
_FREER = 30
_TIME_COLUMNS = 2  # the last inputs of an element: t, and the width of its interval
# Of its size. The control that holds a limit reaches a bound just as it hands over. If both held at
# that node, their multipliers there would be arbitrary, so the bound gives way.
_AT_A_HANDOVER = 0.01
_OVERSHOOT = 0.02  # of a range. With none, a bound and its delayed twin would both hold


class Unknowns:
    """Their indices in `program`, to which they are added with their guesses, scales and bounds.

    `x` is (intervals, steps + 1, states), and `w` has the free inputs. `pieces` has the controls,
    as (intervals, controls, support, unknowns) by shape. `knots` has the shift of each break that
    is not loose, or -1 if it is fixed. `scale` is (intervals, states).
    """

    def __init__(
        self,
        program: Program,
        form: StandardForm,
        scheme: Scheme,
        mesh: Mesh,
        guess: Trajectory,
        sizes: Sizes,
        boxed: bool,
    ) -> None:
        self.program, self.form, self.scheme, self.mesh = program, form, scheme, mesh
        self.guess, self.sizes, self.bolza, self.numbers = guess, sizes, form.bolza, form.numbers
        self.count, self.moving = len(mesh.widths), bool((mesh.kinds == MOVING).any())
        self.free = form.equations.free_index
        self.add_states()
        if form.equations.impulses:
            self.add_resets()
        self.add_controls(boxed)
        self.add_knots()

    def sample(self, curve: Curve, s: Array) -> Array:
        """A curve of the guess at `s` in the intervals, its horizon stretched to the mesh's."""
        breaks, theirs = self.mesh.breaks, curve.breaks
        t = times_in(breaks, s)
        stretched = theirs[0] + (t - breaks[0]) * (theirs[-1] - theirs[0]) / (
            breaks[-1] - breaks[0]
        )
        return curve(stretched.ravel()).reshape(*t.shape, -1)

    def sample_within(self, curve: Curve, s: Array) -> Array:
        """The same for a curve that jumps at handovers, which may have moved a little since."""
        if not self.mesh.handovers:
            return self.sample(curve, s)
        inner = gauss(len(s))[0]
        return np.asarray(lagrange(inner, s) @ self.sample(curve, inner))

    def add_states(self) -> None:
        guess, numbers, sizes, steps = self.guess, self.numbers, self.sizes, self.scheme.steps
        values = flat(self.sample(guess.states, self.scheme.reached))
        values = np.vstack([guess.states.coefficients[0, 0], values])
        middles = np.cumsum(self.mesh.widths) - self.mesh.widths / 2
        shares = (guess.breaks - guess.breaks[0]) / np.ptp(guess.breaks)
        owner = np.searchsorted(shares, middles / np.ptp(self.mesh.breaks)) - 1
        self.scale = local_sizes(guess, sizes)[owner.clip(0, len(shares) - 2)]
        scale = np.vstack([self.scale[0], np.repeat(self.scale, steps, axis=0)])
        x = self.program.variables(values, scale * (_FREER if self.bolza.logarithms else 1))
        self.x = x[np.arange(self.count)[:, None] * steps + np.arange(steps + 1)]
        self.w = self.program.variables(
            *(
                a[self.free]
                for a in (guess.inputs, sizes.inputs, numbers.input_lower, numbers.input_upper)
            )
        )

    def add_resets(self) -> None:
        resets, guess = Resets(self.bolza, self.numbers.inputs, self.mesh.breaks), self.guess
        if resets.groups:
            states = self.sample(guess.states, np.zeros(1))[:, 0]
            costates = self.sample(guess.costates, np.zeros(1))[:, 0] if guess.costates else 0.0
            add_links(self.program, resets, self.x, self.w, self.scale, states, costates)

    def add_controls(self, boxed: bool) -> None:
        """The unknowns are a control's values at as many points as its shape says."""
        mesh, numbers = self.mesh, self.numbers
        carried = continued(self.form, mesh)
        lower, upper = bounds = numbers.bounds_in(np.cumsum(~carried, axis=0) - 1)
        if numbers.delayed:
            lower, upper = bounds = _delayed_ranges(self.form, mesh, bounds)
        if boxed:
            reach = 2 * (peaks_of(self.guess.controls) + self.sizes.controls)
            lower, upper = np.where(np.isinf(bounds), [[-reach], [reach]], bounds)
        pinned = mesh.reaching_a_bound & (mesh.tangent[1:] == CONTINUOUS).any(axis=1)[:, None]
        pinned = np.pad(pinned, [(0, 1), (0, 0)])
        self.pieces: list[tuple[Integers, Integers, Array, Integers]] = []
        for shape in merged(mesh.shapes[mesh.shapes > 0]).tolist():
            support = self.scheme.rule.nodes if shape == mesh.degree else chebyshev(shape)
            # By control first, so that the intervals of one period follow each other.
            i, k = np.nonzero(shape == mesh.shapes.T)
            new = ~carried[k, i]
            size, room = self.sizes.controls[i[new], None], 0.0
            if shape == mesh.degree and (mesh.handovers or mesh.tight.any()):
                ending = np.isin(mesh.breaks[k + 1], mesh.handovers) | pinned[k, i]
                ending |= (k == self.count - 1) & (mesh.tight[-1] & self.bolza.on_states).any()
                room = _AT_A_HANDOVER * size * ending[new, None] * (support == 1)
            unknowns = self.program.variables(
                self.sample_within(self.guess.controls, support)[k[new], :, i[new]],
                size,
                lower[k[new], i[new], None] - room,
                upper[k[new], i[new], None] + room,
            )
            self.pieces.append((k, i, support, unknowns[np.cumsum(new) - 1]))
            if shape == mesh.degree and (at := pinned[k, i]).any():
                self.pin(self.pieces[-1][3][at, -1], k[at], i[at])

    def pin(self, unknowns: Integers, k: Integers, i: Integers) -> None:
        """Make controls i, at the ends of intervals k, equal to the bounds that follow."""
        upper = self.mesh.shapes[k + 1, i] == UPPER
        bounds = np.where(upper, self.numbers.upper[i], self.numbers.lower[i])
        self.program.linear(
            self.program.rows(self.sizes.controls[i], bounds, bounds), unknowns, 1.0
        )

    def feed_controls(self, inputs: Integers, s: Array, wanted: Array) -> None:
        """Make `inputs` (wanted intervals, points, controls) the controls at `s`."""
        row = np.cumsum(wanted) - 1
        for k, i, support, unknowns in self.pieces:
            basis = lagrange(support, s)
            at, of = np.nonzero(np.abs(basis) > 1e-10)
            keep = wanted[k]
            weights = basis[at, of] if support is not s else 1.0
            self.program.feed(
                inputs[row[k[keep]], :, i[keep]][:, at], unknowns[keep][:, of], weights
            )
        shapes, numbers = self.mesh.shapes[wanted], self.numbers
        level = np.where(
            shapes == UPPER, numbers.upper, np.where(shapes == LOWER, numbers.lower, 0)
        )
        self.program.offset(inputs, level[:, None, :])

    def add_knots(self) -> None:
        """The unknowns are the shifts of the moving breaks, which the loose ones follow."""
        mesh, program = self.mesh, self.program
        anchors = np.flatnonzero(mesh.kinds != LOOSE)
        times, moves = mesh.breaks[anchors], mesh.kinds[anchors] == MOVING
        self.knots = np.full(len(anchors), -1)
        self.anchor_times = times
        if not self.moving:
            return
        horizon, lengths = times[-1] - times[0], np.diff(times)
        scale = np.minimum(np.append(lengths, np.inf), np.append(np.inf, lengths))
        scale = np.maximum(scale, horizon / 100)
        reach = mesh.reach * horizon
        self.knots[moves] = program.variables(0.0, scale[moves], -reach, reach)
        phases = np.flatnonzero(moves[1:] | moves[:-1])
        least = SHORTEST_PHASE * horizon - lengths[phases]
        rows = program.rows(np.maximum(lengths[phases], horizon / 100), least, np.inf)
        for side, sign in ((phases, -1.0), (phases + 1, 1.0)):
            program.linear(rows[moves[side]], self.knots[side][moves[side]], sign)

    def feed_time(self, inputs: Integers, s: Array, wanted: Array) -> None:
        """Make `inputs` (wanted intervals, points, 2) the time at `s` and the interval's width."""
        t, widths = times_in(self.mesh.breaks, s)[wanted], self.mesh.widths[wanted, None]
        self.program.offset(inputs[..., 0], t)
        self.program.offset(inputs[..., 1], widths)
        if self.moving:
            phase = (
                np.searchsorted(self.anchor_times, self.mesh.breaks[:-1][wanted], side="right") - 1
            )
            length = np.diff(self.anchor_times)[phase, None]
            share = (t - self.anchor_times[phase, None]) / length
            for side, weight, sign in ((phase, 1 - share, -1), (phase + 1, share, 1)):
                on = self.knots[side] >= 0
                knot = self.knots[side][on, None]
                self.program.feed(inputs[on, :, 0], knot, weight[on])
                self.program.feed(inputs[on, :, 1], knot, sign * (widths / length)[on])

    def feed(self, inputs: Integers, x: Integers, nodes: Array, at: Array, wanted: Array) -> None:
        """Fill the inputs (wanted intervals, copies, size) of a step or an edge element."""
        columns = self.control_columns
        self.program.feed(inputs[..., : columns.start], x)
        self.feed_controls(inputs[..., columns].reshape(len(inputs), len(nodes), -1), nodes, wanted)
        self.program.feed(
            inputs[..., columns.stop : -_TIME_COLUMNS], self.w[self.scheme.taken_inputs]
        )
        self.feed_time(inputs[..., -_TIME_COLUMNS:], at, wanted)

    @property
    def control_columns(self) -> slice:
        """Where the controls lie among the inputs of an element."""
        return slice(
            len(self.form.equations.states), -_TIME_COLUMNS - len(self.scheme.taken_inputs)
        )


def _delayed_ranges(form: StandardForm, mesh: Mesh, bounds: Array) -> Array:
    """`bounds` (2, intervals, controls), with each delayed control kept near its source's range.

    A polynomial can overshoot between its nodes, and a lag would bring that into the dynamics.
    """
    ties, numbers, bounds = ties_of(form), form.numbers, bounds.copy()
    for j in np.flatnonzero(ties.of_controls):
        i = ties.sources[j] - len(form.equations.states)
        if numbers.movable[i] and np.isfinite(margin := _OVERSHOOT * np.ptp(bounds[:, :, i])):
            later = ~in_history(mesh, ties.lags[j])
            wider = [[numbers.lower[i] - margin], [numbers.upper[i] + margin]]
            bounds[:, later, ties.columns.start + j] = wider
    return bounds


def in_history(mesh: Mesh, lag: float) -> Array:
    """Whether each interval looks back by `lag` to before the start."""
    return np.asarray(mesh.breaks[:-1] + mesh.widths / 2 < mesh.breaks[0] + lag)
