"""The Hamiltonian of a problem, and the control that minimises it at given points.

    H = running + lam·f + m·(integrands, path constraints, the sources of any delays)

Pontryagin's principle says that d(lam)/dt = -∂H/∂x and that the optimal u minimises H at each time
(see Lenhart and Workman 2007). `Points` holds the arguments, one row for each point: t is
(points,), x and lam are (points, states), and u is (points, controls).

Nothing here discretises time, so the direct and the indirect methods may both use it.
"""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, Batch, cleaned, column, used
from ocp.numerics.cache import built_once
from ocp.rewriting.bolza import Bolza
from ocp.rewriting.delays.ties import advanced_factors, delayed_columns
from ocp.rewriting.trajectory import Points

# Limits on the Newton steps and on the backtracks in each, and the divisor of one backtrack.
_MOST_STEPS, _MOST_BACKTRACKS, _BACKTRACK = 40, 12, 4
# Step lengths, relative to the control's size. A step below the first is accepted without a
# decrease of H, and one below the second ends the iteration.
_TRUSTED, _CONVERGED = 1e-5, 1e-7
_ROUNDING = 1e-14  # relative to H, or to the largest eigenvalue of H_uu
_BETTER = 1e-12  # a sample must beat the local minimum by this fraction of |H|
_SAMPLES = 25  # points in each control's range, in the search for the global minimum
_E_FOLDS = 16  # an unbounded range is sampled on a sinh scale, with an argument of ± half this
_FAR = 1e6  # in sizes of the control: the step that is taken where H is unbounded below


class Hamiltonian:
    """Get one with `hamiltonian_of`, which keeps it."""

    def __init__(self, bolza: Bolza) -> None:
        e = self.equations = bolza.equations
        self.bolza = bolza
        self.lam = ca.SX.sym("lam", len(e.states))
        others = column([bolza.integrands, bolza.path, advanced_factors(bolza)])
        self.m = ca.SX.sym("m", others.numel())
        self.arguments = [e.t, e.x, e.u, e.p, self.lam, self.m]
        self.h = bolza.running + ca.dot(self.lam, e.f) + ca.dot(self.m, others)
        self.h_x = ca.gradient(self.h, e.x)
        chosen, delayed = ca.vertsplit(e.u), delayed_columns(bolza)
        # H is not minimised over a delayed value, so H_u is set to 0 for those.
        chosen[delayed] = [ca.SX.sym("tied") for _ in e.delays]
        self.h_uu, self.h_u = ca.hessian(self.h, column(chosen))
        rows, columns = (np.array(i, dtype=int) for i in self.h_uu.sparsity().get_triplet())
        smooth = not used(column([*e.jumps, *e.kinks]), e.u).any()
        self.linear = ~np.isin(np.arange(len(e.controls)), rows[rows == columns])
        self.linear[delayed] = False
        # Whether H_uu for each control is independent of the costates and the multipliers.
        self.plain = ~used(ca.diag(self.h_uu), column([self.lam, self.m]))
        self.separable = bool((rows == columns).all())
        self.quadratic = smooth and not used(ca.vec(self.h_uu), e.u).any()

    def batch(self, *outputs: ca.SX) -> Batch:
        """Expressions as a function of `Points`."""
        return Batch("hamiltonian", self.arguments, outputs)

    @cached_property
    def value(self) -> Batch:
        """Points -> H."""
        return self.batch(self.h)

    @cached_property
    def system(self) -> Batch:
        """Points -> dx/dt, d(lam)/dt, the running cost, the integrands, the path constraints."""
        b = self.bolza
        return self.batch(self.equations.f, -self.h_x, b.running, b.integrands, b.path)

    @cached_property
    def by_inputs(self) -> Batch:
        """Points -> dH/dp."""
        return self.batch(ca.gradient(self.h, self.equations.p))

    @cached_property
    def _by_controls(self) -> Batch:
        return self.batch(self.h_u, ca.diag(self.h_uu) if self.separable else self.h_uu)

    def slopes(self, points: Points) -> tuple[Array, Array]:
        """dH/du and the diagonal of d²H/du², each (points, controls)."""
        gradient, curvature = self._by_controls(*points)
        return gradient, curvature if self.separable else curvature[:, :: gradient.shape[1] + 1]

    def minimise(
        self, points: Points, lower: Array, upper: Array, size: Array, whole: bool = False
    ) -> Array:
        """The controls in [lower, upper] that minimise H, starting from `points.u`.

        The minimum is local unless `whole` is set; then the whole range is sampled first. `size`
        is each control's typical size. Where H falls without limit, the control comes out huge.
        """
        u = points.u
        if u.size == 0:
            return u
        if self.quadratic and self.separable:
            return parabola_minimum(u, *self.slopes(points), lower, upper, size)
        u = self._descend(points, lower, upper, size)
        if whole:
            sampled = self._best_sample(points._replace(u=u), lower, upper, size)
            if (sampled != u).any():
                u = self._descend(points._replace(u=sampled), lower, upper, size)
        return u

    def _descend(self, points: Points, lower: Array, upper: Array, size: Array) -> Array:
        """Projected Newton with backtracking (Bertsekas 1982), at all points at once."""
        u, count = points.u.copy(), points.u.shape[1]
        lower, upper = np.broadcast_to(lower, u.shape), np.broadcast_to(upper, u.shape)
        moving = np.arange(len(u))
        for _ in range(_MOST_STEPS):
            here = points._replace(u=u).take(moving)
            low, high = lower[moving], upper[moving]
            gradient, curvature = self._by_controls(*here)
            value, gradient = cleaned(self.value(*here)[0]), cleaned(gradient)
            # Infinite curvature, as of u^1.5 at 0, would pin the control where it is.
            curvature = np.where(np.isfinite(curvature), curvature, 0.0)
            reach = np.minimum(high - low, size + np.abs(here.u)) + 1e-300
            diagonal = curvature if self.separable else curvature[:, :: count + 1]
            step = -gradient / np.maximum(
                np.maximum(np.abs(diagonal), np.abs(gradient) / reach), 1e-300
            )
            if not self.separable:
                free = (here.u + step > low) & (here.u + step < high)
                step = np.where(free, _newton(curvature, gradient, free, reach), step)
            length = np.ones((len(moving), 1))
            for _ in range(_MOST_BACKTRACKS):
                trial = np.clip(here.u + length * step, low, high)
                # Close to the minimum, rounding hides the decrease of a good step.
                small = (np.abs(trial - here.u) <= _TRUSTED * size).all(axis=1, keepdims=True)
                found = self.value(*here._replace(u=trial))[0]
                good = (found <= value + _ROUNDING * np.abs(value)) | (small & np.isfinite(found))
                if good.all():
                    break
                length = np.where(good, length, length / _BACKTRACK)
            u[moving] = np.where(good, trial, here.u)
            moving = moving[(np.abs(u[moving] - here.u) > _CONVERGED * size).any(axis=1)]
            if not len(moving):
                break
        return u

    def _best_sample(self, points: Points, lower: Array, upper: Array, size: Array) -> Array:
        """The best of a grid through each control's range, and of seeded joint samples."""
        start, count = points.u, points.u.shape[1]
        best, least = start.copy(), self.value(*points)[0]
        least -= _BETTER * np.abs(least)

        bounded = np.isfinite(lower) & np.isfinite(upper)
        low, high = np.where(bounded, lower, 0), np.where(bounded, upper, 0)

        def spread(shares: Array) -> Array:
            far = start + size * np.sinh(_E_FOLDS * (shares - 0.5)) / 4
            return np.clip(np.where(bounded, low + shares * (high - low), far), lower, upper)

        grid = spread(np.linspace(0, 1, _SAMPLES)[:, None, None])
        trials = [(mask, grid) for mask in np.eye(count, dtype=bool)]
        if not self.separable:
            # Stretched past [0, 1], so that corners and edges are drawn too.
            shares = np.random.default_rng(0).uniform(-0.3, 1.3, (3, _SAMPLES, 1, count)).clip(0, 1)
            trials += [(np.ones(count, dtype=bool), spread(some)) for some in shares]
        each = np.arange(len(start))
        repeated = points.take(np.tile(each, len(grid)))
        for mask, values in trials:
            trial = np.where(mask, values, best)
            found = self.value(*repeated._replace(u=trial.reshape(-1, count)))[0]
            found = np.where(np.isnan(found), np.inf, found).reshape(len(grid), -1, 1)
            winner = found[..., 0].argmin(axis=0), each
            better = found[winner] < least
            best = np.where(better, trial[winner], best)
            least = np.where(better, found[winner], least)
        return best


def parabola_minimum(
    u: Array, gradient: Array, curvature: Array, lower: Array, upper: Array, size: Array
) -> Array:
    """`Hamiltonian.minimise` in closed form, where H is quadratic and separable in the controls."""
    if (curvature > 0).all():
        return np.asarray(np.minimum(np.maximum(u - gradient / curvature, lower), upper))
    reach = _FAR * size
    low, high = np.maximum(lower, u - reach) - u, np.minimum(upper, u + reach) - u
    down, up = (d * (gradient + curvature * d / 2) for d in (low, high))
    edge = np.where(np.minimum(down, up) >= 0, 0, np.where(down < up, low, high))
    step = np.where(curvature > 0, -gradient / np.where(curvature > 0, curvature, 1), edge)
    return np.asarray(np.clip(u + step, lower, upper))


def _newton(curvature: Array, gradient: Array, free: Array, reach: Array) -> Array:
    """The Newton step in the free controls, with H_uu made positive definite."""
    count = gradient.shape[1]
    scale = reach * free
    matrix = curvature.reshape(-1, count, count) * scale[:, :, None] * scale[:, None, :]
    values, vectors = np.linalg.eigh(matrix)
    along = np.einsum("nij,ni->nj", vectors, gradient * scale)
    floor = np.maximum(
        np.abs(along), _ROUNDING * np.abs(values).max(axis=1, keepdims=True) + 1e-300
    )
    return np.asarray(
        -scale * np.einsum("nij,nj->ni", vectors, along / np.maximum(abs(values), floor))
    )


@built_once
def hamiltonian_of(bolza: Bolza) -> Hamiltonian:
    """The Hamiltonian of a standard form."""
    return Hamiltonian(bolza)
