"""Newton's method on the KKT conditions of a program with stages.

    minimise f(y)   subject to   c(y) = 0,   low ≤ d ≤ high,   where y = (states, decisions d)

Each iteration minimises a quadratic model of the Lagrangian f + λᵀc on the linearised constraints
(`reduced`), keeps the bounds by an active set or a barrier (`bounds`), and backtracks on an l1
merit function. It stops by IPOPT's test of optimality (Wächter and Biegler 2006). `ordered` gives
the layout of y and c.

It is faster than IPOPT because it builds no CasADi graph and factors only the stages' own blocks.
It has no restoration phase: when it fails it says so, and IPOPT takes over.
"""

from __future__ import annotations

import logging

import numpy as np

from ocp.direct.nlp.bounds import ActiveSet, Barrier, NewtonFailed
from ocp.direct.nlp.dense import Dense
from ocp.direct.nlp.layout import (
    ACCEPTABLE,
    ACCEPTABLE_STEPS,
    SOLVED,
    Instance,
    Layout,
    Result,
    Settings,
)
from ocp.direct.nlp.ordered import Ordered, Ordering, Values
from ocp.direct.nlp.reduced import Algebra, Linearised, NotConvex, Step
from ocp.direct.transcription.mesh import Integers
from ocp.numerics.batch import Array
from ocp.numerics.cache import stored

log = logging.getLogger("ocp")

NEWTON_FAILED = "Newton_Stumbled"
LARGE_STAGE = 120  # states in a stage; from here on, sparse factors repay importing SciPy
_TYPICAL_MULTIPLIER = 100.0  # IPOPT's s_max: larger ones loosen the test in proportion
_FORCING = 0.03  # inexact Newton: a step's residual is at most this fraction of the error
_HALVINGS = 8  # of the step length, in the line search
# The same for an active set from a cold start, where a barrier does better than many short steps.
_COLD_HALVINGS = 3
_SHIFTS = 12  # attempts to make the Hessian convex; each at least triples the diagonal shift
_LARGEST_SHIFT = 1e10  # with more, the steps are too short ever to arrive
_REUSE_FACTORS = 1e-3  # factors are reused until the unknowns have moved this far
# Limits on the preconditioner's dense block: its decisions, and states times decisions (1.2 GB).
_WIDEST_BLOCK, _BLOCK_ENTRIES = 1500, 150_000_000
# The barrier keeps controls slightly off their bounds. With a looser tolerance, that offset would
# be mistaken for discretisation error, and would triple the mesh.
_LOOSEST_BARRIER = 1e-8
_TINY_STEP = 1e-4  # a step is always accepted if both it and its residuals are below this


def by_newton(layout: Layout, instance: Instance, settings: Settings, barrier: bool) -> Result:
    """The optimum, or the point at which the method failed. The layout must have stages.

    Bounds are kept by a `barrier`, or else by an active set.
    """
    if barrier:
        settings = settings._replace(tol=min(settings.tol, _LOOSEST_BARRIER))
    return Newton(*in_stages(layout, instance), settings, barrier).run()


def in_stages(layout: Layout, instance: Instance) -> tuple[Ordered, Algebra]:
    """The program in the order of its stages, and the linear algebra that suits their size."""
    assert layout.stages is not None
    inequalities = 1 + np.flatnonzero(instance.row_bounds[0] < instance.row_bounds[1])
    if layout.stages.rows.shape[1] >= LARGE_STAGE:  # not cached: large, and cheap to rebuild
        ordering, algebra = _prepared(layout, inequalities)
    else:
        key = (layout.key, inequalities.tobytes())
        owner = layout.blocks[0][0]
        ordering, algebra = stored(owner, Ordering, key, lambda: _prepared(layout, inequalities))
    return Ordered(ordering, instance), algebra


def _prepared(layout: Layout, inequalities: Integers) -> tuple[Ordering, Algebra]:
    assert layout.stages is not None
    ordering = Ordering(layout, layout.stages, inequalities)
    if ordering.size < LARGE_STAGE:
        return ordering, Dense(ordering)
    from ocp.direct.nlp.sparse import Sparse

    return ordering, Sparse(ordering)


class Newton:
    """One solve. `at` and `multipliers` are the iterate, whose first `n` entries are states."""

    _LOOSEST = 1.0  # a larger error than this does not loosen a step's accuracy any further

    def __init__(
        self, program: Ordered, algebra: Algebra, settings: Settings, barrier: bool
    ) -> None:
        self.program, self.algebra, self.settings = program, algebra, settings
        self.n = n = program.ordering.states
        y, self.multipliers = program.start()
        self.warm = bool(self.multipliers[:n].any())
        large = not isinstance(algebra, Dense)  # only then is IPOPT much slower
        # Unless Riccati's recursion takes them, each costs a pass through the stages.
        self.too_many_caps = len(program.ordering.on_states) > program.ordering.size / 2
        self.bounds: ActiveSet | Barrier = (
            self.barrier()
            if barrier
            else ActiveSet(program.low, program.high, len(program.ordering.slacks), large)
        )
        y[n:] = self.bounds.start(y[n:])
        self.at = program.values(y)
        self.iterations, self.shift = 0, 0.0
        self._rows: Linearised | None = None
        self._factored_at = y

    def barrier(self) -> Barrier:
        o = self.program.ordering
        given = self.program.low, self.program.high, self.warm, self.settings.tol
        if isinstance(self.algebra, Dense):
            return Barrier(*given, 0)
        from ocp.direct.nlp.predictor import Predictor
        from ocp.direct.nlp.riccati import local_stages

        if (o.has_linear_decisions or self.too_many_caps) and (stages := local_stages(o)):
            self.too_many_caps = False
            return Predictor(*given, stages)
        return Barrier(*given, min(_BLOCK_ENTRIES // self.n, _WIDEST_BLOCK))

    def run(self) -> Result:
        try:
            self.check_structure()
            status = self.iterate()
        except (NewtonFailed, np.linalg.LinAlgError) as reason:
            log.info("  Newton's method failed, and IPOPT takes over: %s", reason)
            status = NEWTON_FAILED
        bound_multipliers = self.bounds.bound_multipliers
        return self.program.result(
            status, self.iterations, self.at, self.multipliers, bound_multipliers
        )

    def check_structure(self) -> None:
        ordering, bounded = self.program.ordering, np.isfinite(self.program.instance.bounds)
        if not self.algebra.applies or (ordering.column_of[bounded.any(axis=0)] < self.n).any():
            raise NewtonFailed("the states cannot be eliminated stage by stage")
        if self.too_many_caps:
            raise NewtonFailed("too many constraints hold the states")

    def iterate(self) -> str:
        tol, acceptable = self.settings.tol, 0
        while True:
            jacobian = self.program.jacobian(self.at)
            gradient = self.gradient(jacobian)
            error = self.error(gradient)
            log.debug("  Newton %3d  error %.1e  shift %.1e", self.iterations, error, self.shift)
            if error <= tol:
                return SOLVED
            acceptable = acceptable + 1 if error <= self.settings.acceptable else 0
            if acceptable > ACCEPTABLE_STEPS:
                return ACCEPTABLE
            if self.iterations == self.settings.iterations:
                raise NewtonFailed("it converges too slowly")
            accuracy = max(min(_FORCING, error) * min(error, self._LOOSEST), tol / 3)
            self.advance(self.factored(self.at, jacobian), gradient, error, accuracy)
            self.iterations += 1

    def factored(self, at: Values, jacobian: Array | None = None, reuse: bool = True) -> Linearised:
        """The linearised rows at a point, or at an earlier one close by."""
        if not (reuse and self._rows and np.abs(at.y - self._factored_at).max() <= _REUSE_FACTORS):
            self._rows = None  # free the old factors before building the new
            jacobian = self.program.jacobian(at) if jacobian is None else jacobian
            self._rows = Linearised(self.program.ordering, self.algebra, jacobian)
            self._factored_at = at.y
        return self._rows

    def gradient(self, jacobian: Array) -> Array:
        """The gradient of the Lagrangian. A cold start takes the adjoint's multipliers."""
        gradient = self.program.gradient(jacobian, self.multipliers)
        return gradient if self.iterations or self.warm else self.by_adjoint(jacobian, gradient)

    def by_adjoint(self, jacobian: Array, gradient: Array) -> Array:
        """Solve the discrete adjoint equation for the multipliers. Returns the new gradient."""
        factors = self.factored(self.at, jacobian).factors
        self.multipliers[: self.n] -= factors.backward(gradient[: self.n])
        return self.program.gradient(jacobian, self.multipliers)

    def advance(self, rows: Linearised, gradient: Array, error: float, accuracy: float) -> None:
        """Take one step, whose linear equations are solved to `accuracy`."""
        step, longest = self.step(rows, gradient, accuracy)
        self.line_search(rows, *step.full_step(), longest)

    def error(self, gradient: Array) -> float:
        """IPOPT's measure: equation (5) of Wächter and Biegler (2006)."""
        n, infeasible = self.n, np.abs(self.at.residuals).max()
        if not np.isfinite(infeasible + gradient.sum() + self.at.objective):
            raise NewtonFailed("a formula left its domain")
        typical = np.abs(self.multipliers).sum() / (len(self.multipliers) + 2 * len(gradient[n:]))
        scale = max(typical / _TYPICAL_MULTIPLIER, 1.0)
        rest = max(infeasible, np.abs(gradient[:n]).max() / scale)
        dual_error, complementarity = self.bounds.errors(self.at.y[n:], gradient[n:], rest)
        return float(max(rest, dual_error / scale, complementarity))

    def step(self, rows: Linearised, gradient: Array, accuracy: float) -> tuple[Step, float]:
        """The minimiser of the quadratic model, and the step length that the bounds allow.

        If the model is not convex, a growing multiple of the identity is added to its Hessian.
        """
        hessian = self.program.hessian(self.at, self.multipliers)
        self.shift = self.shift / 4 if self.shift > self.settings.tol else 0.0
        for _ in range(_SHIFTS):
            step = Step(rows, hessian, gradient, self.at.residuals)
            try:
                return step, self.bounds.solve(step, self.at.y[self.n :], self.shift, accuracy)
            except NotConvex as found:
                self.shift = 3 * (self.shift + found.curvature)
                if not self.shift < _LARGEST_SHIFT:
                    break
        raise NewtonFailed("the program is not convex here")

    def line_search(self, rows: Linearised, dy: Array, change: Array, length: float) -> None:
        """Backtrack until the l1 merit function, f + barrier + Σ weightᵢ |cᵢ|, decreases.

        A rejected trial gets one second-order correction of its states, with the current factors.
        Without it the merit function would reject good steps (the Maratos effect).
        """
        n, old = self.n, self.at
        weights = np.maximum(np.abs(self.multipliers), np.abs(self.multipliers + change))
        weights = 2 * weights + weights.mean()

        def merit(at: Values) -> float:
            return at.objective + self.bounds.penalty(at.y[n:]) + weights @ np.abs(at.residuals)

        def acceptable(at: Values) -> bool:
            near = (
                np.abs(at.y - old.y).max() < _TINY_STEP and np.abs(at.residuals).max() < _TINY_STEP
            )
            return bool(near or merit(at) <= most)

        most = merit(old) + 1e-13 * abs(old.objective)
        persevere = self.warm or isinstance(self.bounds, Barrier)
        for _ in range(_HALVINGS if persevere else _COLD_HALVINGS):
            y = old.y + length * dy
            y[n:] = self.bounds.moved(old.y[n:], length * dy[n:])
            if not acceptable(at := self.program.values(y)):
                y[:n] -= rows.factors.forward(at.residuals[:n] - (1 - length) * old.residuals[:n])
                at = self.program.values(y)
            if acceptable(at):
                self.at, self.multipliers = at, self.multipliers + length * change
                self.bounds.accept(y[n:])
                return
            length /= 2
        raise NewtonFailed("no step makes progress")
