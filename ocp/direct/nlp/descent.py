"""Newton's method along a feasible path, for a program whose only constraints are the dynamics.

Far from the optimum, a method that leaves the dynamics unmet can lower the objective without end by
making a compartment negative. Here every iterate is a simulation on the mesh:

1. the multipliers come from the discrete adjoint equation;
2. the decisions minimise the quadratic model within their bounds and a trust region;
3. the states are *restored*: the defects are solved for them, at those decisions;
4. if the objective has not fallen, the region shrinks and the step is tried again.

Near the optimum the states need no restoring, and the steps are those of `newton`.
"""

from __future__ import annotations

import numpy as np

from ocp.direct.nlp.bounds import NewtonFailed
from ocp.direct.nlp.layout import Instance, Layout, Result, Settings
from ocp.direct.nlp.newton import Newton, in_stages
from ocp.direct.nlp.ordered import Values
from ocp.direct.nlp.reduced import Linearised, Step
from ocp.direct.nlp.trust_region import minimise_in_box
from ocp.numerics.batch import Array

_FIRST_RADIUS = 0.5  # of the trust region, in units of each decision's size
_LEAST_RADIUS = 1e-4  # a region that must shrink below this is closing in on a singularity
_GOOD_MODEL = 0.6  # of the predicted decrease: with so much achieved, the region may grow
_GROWTH, _SHRINKAGE = 2.0, 0.3  # the new radius, in lengths of a good step and of a rejected one
_FEASIBLE = 1e-5  # the largest defect of a restored point
_CONTRACTS = 0.25  # old factors serve for as long as each correction is this share of the last
# The new factors that one restoration may take, and the halvings of a correction: for a trial,
# which can be shortened instead, and for the guess, which cannot.
_OF_A_TRIAL, _OF_THE_GUESS = (2, 1), (10, 6)
_NEAR = 1e-3  # with less error than this, the objective's change is lost in that of the defects
_ROUNDING = 1e-13  # of the objective


def by_descent(layout: Layout, instance: Instance, settings: Settings) -> Result:
    """The optimum, or the point at which the method failed. All rows must be defects."""
    return _Descent(*in_stages(layout, instance), settings, barrier=False).run()


class _Descent(Newton):
    _LOOSEST = np.inf  # any step that lowers the model will do
    radius = _FIRST_RADIUS

    def iterate(self) -> str:
        if (restored := self.restored(self.at, self.factored(self.at), *_OF_THE_GUESS)) is None:
            raise NewtonFailed("the model cannot be simulated on this mesh")
        self.at = restored
        return super().iterate()

    def gradient(self, jacobian: Array) -> Array:
        gradient = self.program.gradient(jacobian, self.multipliers)
        near = np.abs(gradient[: self.n]).max() < _NEAR
        return gradient if near else self.by_adjoint(jacobian, gradient)

    def advance(self, rows: Linearised, gradient: Array, error: float, accuracy: float) -> None:
        program, old, d = self.program, self.at, self.at.y[self.n :]
        hessian = program.hessian(old, self.multipliers)
        while self.radius > _LEAST_RADIUS:
            step = Step(rows, hessian, gradient, old.residuals)
            low, high = np.clip([program.low - d, program.high - d], -self.radius, self.radius)
            predicted = minimise_in_box(step, low, high, accuracy)
            (dy, change), length = step.full_step(), np.abs(step.decisions).max(initial=0)
            y = np.append(old.y[: self.n] + dy[: self.n], self.bounds.moved(d, step.decisions))
            if (at := self.restored(program.values(y), rows, *_OF_A_TRIAL)) is not None:
                # The multipliers make up, to first order, for what is left of the defects.
                decrease = old.objective - at.objective
                decrease += self.multipliers @ (old.residuals - at.residuals)
                if decrease > _GOOD_MODEL * predicted:
                    self.radius = max(self.radius, _GROWTH * length)
                if error < _NEAR or decrease >= -_ROUNDING * abs(old.objective):
                    self.at, self.multipliers = at, self.multipliers + change
                    return
            self.radius = _SHRINKAGE * length
        raise NewtonFailed("no step makes progress")

    def restored(
        self, at: Values, rows: Linearised, factorings: int, halvings: int
    ) -> Values | None:
        """The point with the same decisions that meets the defects; None if it is not found.

        This is the simplified Newton method, with new factors only when it slows. A correction is
        accepted if the next one is smaller (the natural monotonicity test of Deuflhard 2004).
        """
        correction, fresh = None, False
        while not np.abs(at.residuals).max() <= _FEASIBLE:
            correction = rows.factors.forward(at.residuals) if correction is None else correction
            if not np.isfinite(size := np.abs(correction).max()):
                return None
            for length in 0.5 ** np.arange(halvings if fresh else 1):
                y = at.y.copy()
                y[: self.n] -= length * correction
                following = rows.factors.forward((trial := self.program.values(y)).residuals)
                if (contraction := np.abs(following).max() / size) < 1 - length / 2:
                    at, correction = trial, following
                    break
            else:
                if fresh:
                    return None
            if fresh := not contraction < _CONTRACTS:
                if (factorings := factorings - 1) < 0:
                    return None
                rows, correction = self.factored(at, reuse=False), None
        return at
