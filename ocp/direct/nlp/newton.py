"""Newton's method on a program with stages. It stops by IPOPT's own test of optimality.

It builds no CasADi graph, and factors only the stages' own blocks. It has no means of rescue:
where it stumbles it says so, and IPOPT takes over.
"""

from __future__ import annotations

import logging

import numpy as np

from ocp.direct.nlp.bounds import ActiveSet, Barrier, Stumbled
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

STUMBLED = "Newton_Stumbled"
LARGE_STAGE = 120  # states, from which sparse factors repay the import of SciPy
_TYPICAL_MULTIPLIER = 100.0  # IPOPT's s_max: larger ones loosen the test in proportion
_FORCING = 0.03  # of the error: the most that a step may leave of it
_HALVINGS = 8
_COLD_HALVINGS = 3  # with an active set: from afar, a barrier does better than short steps
_SHIFTS = 12  # each more than doubles the curvature that is added
_STILL_GOOD = 1e-3  # factors serve again after a step that was no longer than this
_WIDEST_BLOCK, _BLOCK_ENTRIES = 1500, 150_000_000  # see `Barrier`: 1.2 GB of sensitivities
# What a higher barrier keeps off the bounds would pass for the mesh's error, and triple the mesh.
_LOOSEST_BARRIER = 1e-8
_NEAR = 1e-4  # residuals so small say nothing against a step


def by_newton(layout: Layout, instance: Instance, settings: Settings, barrier: bool) -> Result:
    """The optimum, or the point at which the method failed. The layout must have stages.

    Bounds are kept by a `barrier`, or else by an active set.
    """
    assert layout.stages is not None
    if barrier:
        settings = settings._replace(tol=min(settings.tol, _LOOSEST_BARRIER))
    inequalities = 1 + np.flatnonzero(instance.row_bounds[0] < instance.row_bounds[1])
    if layout.stages.rows.shape[1] >= LARGE_STAGE:  # too large to keep, and quick beside its solve
        ordering, algebra = _prepared(layout, inequalities)
    else:
        key = (layout.key, inequalities.tobytes())
        owner = layout.blocks[0][0]
        ordering, algebra = stored(owner, Ordering, key, lambda: _prepared(layout, inequalities))
    return _Newton(Ordered(ordering, instance), algebra, settings, barrier).run()


def _prepared(layout: Layout, inequalities: Integers) -> tuple[Ordering, Algebra]:
    assert layout.stages is not None
    ordering = Ordering(layout, layout.stages, inequalities)
    if ordering.size < LARGE_STAGE:
        return ordering, Dense(ordering)
    from ocp.direct.nlp.sparse import Sparse

    return ordering, Sparse(ordering)


class _Newton:
    def __init__(
        self, program: Ordered, algebra: Algebra, settings: Settings, barrier: bool
    ) -> None:
        self.program, self.algebra, self.settings = program, algebra, settings
        self.n = n = program.ordering.states
        y, self.multipliers = program.start()
        self.warm = bool(self.multipliers[:n].any())
        large = not isinstance(algebra, Dense)  # only then is IPOPT much slower
        self.bounds: ActiveSet | Barrier = (
            self.barrier()
            if barrier
            else ActiveSet(program.low, program.high, len(program.ordering.slacks), large)
        )
        y[n:] = self.bounds.start(y[n:])
        self.at = program.values(y)
        self.iterations, self.shift = 0, 0.0

    def barrier(self) -> Barrier:
        o = self.program.ordering
        given = self.program.low, self.program.high, self.warm, self.settings.tol
        if isinstance(self.algebra, Dense):
            return Barrier(*given, 0)
        from ocp.direct.nlp.predictor import Predictor
        from ocp.direct.nlp.riccati import local_stages

        if o.flat and (stages := local_stages(o)):
            return Predictor(*given, stages)
        return Barrier(*given, min(_BLOCK_ENTRIES // self.n, _WIDEST_BLOCK))

    def run(self) -> Result:
        try:
            self.check_structure()
            status = self.iterate()
        except (Stumbled, np.linalg.LinAlgError) as reason:
            log.info("  Newton's method failed, and IPOPT takes over: %s", reason)
            status = STUMBLED
        pull = self.bounds.pull
        return self.program.result(status, self.iterations, self.at, self.multipliers, pull)

    def check_structure(self) -> None:
        ordering, bounded = self.program.ordering, np.isfinite(self.program.instance.bounds)
        if not self.algebra.applies or (ordering.column_of[bounded.any(axis=0)] < self.n).any():
            raise Stumbled("the states cannot be eliminated stage by stage")
        if len(ordering.on_states) > ordering.size / 2:  # each costs a pass through the stages
            raise Stumbled("too many constraints hold the states")

    def iterate(self) -> str:
        program, tol, rows, moved = self.program, self.settings.tol, None, np.inf
        acceptable = 0
        while True:
            jacobian = program.jacobian(self.at)
            slope = program.slope(jacobian, self.multipliers)
            if self.iterations == 0 and not self.warm:
                rows, moved = Linearised(program.ordering, self.algebra, jacobian), 0.0
                self.multipliers[: self.n] = -rows.factors.backward(slope[: self.n])
                slope = program.slope(jacobian, self.multipliers)
            error = self.error(slope)
            log.debug("  Newton %3d  error %.1e  shift %.1e", self.iterations, error, self.shift)
            if error <= tol:
                return SOLVED
            acceptable = acceptable + 1 if error <= self.settings.acceptable else 0
            if acceptable > ACCEPTABLE_STEPS:
                return ACCEPTABLE
            if self.iterations == self.settings.iterations:
                raise Stumbled("it converges too slowly")
            if rows is None or moved > _STILL_GOOD:
                rows = None  # the old factors make room first
                rows, moved = Linearised(program.ordering, self.algebra, jacobian), 0.0
            accuracy = max(min(_FORCING, error) * min(error, 1.0), tol / 3)
            step, longest = self.step(rows, slope, accuracy)
            before = self.at.y
            self.search(rows, *step.whole(), longest)
            moved += np.abs(self.at.y - before).max()
            self.iterations += 1

    def error(self, slope: Array) -> float:
        """IPOPT's measure: equation (5) of Wächter and Biegler (2006)."""
        n, infeasible = self.n, np.abs(self.at.residuals).max()
        if not np.isfinite(infeasible + slope.sum() + self.at.objective):
            raise Stumbled("a formula left its domain")
        typical = np.abs(self.multipliers).sum() / (len(self.multipliers) + 2 * len(slope[n:]))
        scale = max(typical / _TYPICAL_MULTIPLIER, 1.0)
        rest = max(infeasible, np.abs(slope[:n]).max() / scale)
        unexplained, complementarity = self.bounds.errors(self.at.y[n:], slope[n:], rest)
        return float(max(rest, unexplained / scale, complementarity))

    def step(self, rows: Linearised, slope: Array, accuracy: float) -> tuple[Step, float]:
        """The minimum of the quadratic model, made convex if need be; and the length allowed."""
        hessian = self.program.hessian(self.at, self.multipliers)
        self.shift = self.shift / 4 if self.shift > self.settings.tol else 0.0
        for _ in range(_SHIFTS):
            step = Step(rows, hessian, slope, self.at.residuals)
            try:
                return step, self.bounds.solve(step, self.at.y[self.n :], self.shift, accuracy)
            except NotConvex as found:
                self.shift = 3 * (self.shift + found.curvature)
                if not np.isfinite(self.shift):
                    break
        raise Stumbled("the program is not convex here")

    def search(self, rows: Linearised, dy: Array, change: Array, length: float) -> None:
        """Backtrack until an exact penalty function falls.

        Each trial's states are corrected once with the factors at hand, without which the penalty
        would turn down good steps.
        """
        n, old = self.n, self.at
        prices = np.maximum(np.abs(self.multipliers), np.abs(self.multipliers + change))
        prices = 2 * prices + prices.mean()

        def merit(at: Values) -> float:
            return at.objective + self.bounds.penalty(at.y[n:]) + prices @ np.abs(at.residuals)

        def acceptable(at: Values) -> bool:
            near = np.abs(at.y - old.y).max() < _NEAR and np.abs(at.residuals).max() < _NEAR
            return bool(near or merit(at) <= most)

        most = merit(old) + 1e-13 * abs(old.objective)
        patient = self.warm or isinstance(self.bounds, Barrier)
        for _ in range(_HALVINGS if patient else _COLD_HALVINGS):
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
        raise Stumbled("no step makes progress")
