"""The descent on one grid: Newton's method on an augmented Lagrangian with a barrier.

With the objective J and each constraint g relative to its size, the merit function is

    J + Σ min over s > 0 of [ y·(g + s) + ρ/2·(g + s)² - μ·log s ] - μ·Σ log(distance to a bound)

It is smooth, and defined where constraints are broken. Each round minimises it, moves the
multipliers y to its derivatives by g, and lowers μ. Corners are rounded in proportion to μ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocp.indirect.grid import NotConverged
from ocp.indirect.newton.backward import Linearised, Prices
from ocp.indirect.newton.forward import Pass, forward
from ocp.indirect.newton.scales import Scales, scales_of
from ocp.indirect.newton.work import Work
from ocp.numerics.batch import Array

UNSTABLE = "its passes overflow, as on a stiff or an unstable model"
_FALL = 0.15  # of μ, in a round
_SETTLED = 0.2  # of μ: a round ends when a Newton step promises less
_MOST_ROUNDS, _MOST_STEPS = 30, 40  # on one grid, and in a round
_FIRST_PENALTY, _STIFFER, _STIFFEST = 5.0, 5.0, 1e9  # ρ: at first, its factor, and its limit
_PROGRESS = 0.3  # a constraint whose miss falls by less than this factor in a round gets stiffer
_RUNAWAY = 0.7  # a round in which a constraint's g grows by this is undone, and made stiffer
_NEARLY_FEASIBLE = 0.2  # of a limit. With a larger miss, μ does not fall
_STUCK, _MOST_STALLS = 0.7, 2  # a miss that falls less in so many rounds is the grid's
_TO_THE_BOUND = 0.99  # the share of the way that one step may go
_ARMIJO, _CUT, _MOST_CUTS = 1e-3, 0.4, 14  # of the line search
_LEAST_DAMPING, _DAMPING_FACTOR = 1e-8, 4.0  # of Levenberg and Marquardt
_PINNED = 5.0  # roots of μ: the relative distance within which a bound counts as active
_DUAL_SPREAD = 1e3  # the factor by which a bound's multiplier may differ from μ/distance
_ROUNDING, _ROUNDEST = 10.0, 0.2  # the width of a corner: in μ, and at most


@dataclass(frozen=True, eq=False)
class Iterate:
    """A pass, and the method's state. Flat arrays hold the path by step name, then the ends."""

    swept: Pass
    scales: Scales
    barrier: float  # μ
    multipliers: Array  # y, flat
    penalties: Array  # ρ of each constraint
    damping: float = 1.0
    duals: Array | None = None  # (2, decisions): the multipliers of the bounds

    @classmethod
    def first(cls, swept: Pass, barrier: float) -> Iterate:
        """With no multipliers yet."""
        penalties = np.full(len(swept.grid.form.bolza.constraints), _FIRST_PENALTY)
        multipliers = np.zeros(swept.path.size + swept.ends.size)
        return cls(swept, scales_of(swept), barrier, multipliers, penalties)

    def softened(self) -> Iterate:
        """With lower penalties, for a new grid: stiff ones let the policy move only by creeping."""
        return replace(self, penalties=np.maximum(self.penalties / _STIFFER**2, _FIRST_PENALTY))

    @property
    def missed_steps(self) -> Array:
        """By step, the largest relative miss of a path constraint."""
        bolza = self.swept.grid.form.bolza
        excess = self.swept.path / self.scales.constraints[: len(bolza.path_constraints)]
        return np.asarray(np.where(bolza.path_equalities, abs(excess), excess).max(1, initial=0))

    @property
    def prices(self) -> Prices:
        """The multipliers of the constraints as they are written, in units of the objective."""
        excess, sizes = _constraints(self.swept), _each(self.swept, self.scales.constraints)
        return _parted(
            self.swept, self.multipliers * self.scales.objective / np.hypot(excess, sizes)
        )

    @property
    def violation(self) -> float:
        """The largest relative miss of a constraint."""
        return float(_misses(self.swept, self.scales).max(initial=0.0))


def _constraints(swept: Pass) -> Array:
    path = np.empty(swept.path.shape)
    path[swept.steps.names] = swept.path
    return np.append(path, swept.ends)


def _parted(swept: Pass, values: Array) -> Prices:
    path = values[: swept.path.size].reshape(swept.path.shape)
    return Prices(path[swept.steps.names], values[swept.path.size :])


def _each(swept: Pass, by_constraint: Array) -> Array:
    steps, count = swept.path.shape
    return np.append(np.tile(by_constraint[:count], steps), by_constraint[count:])


def _worst(swept: Pass, values: Array) -> Array:
    path, ends = _parted(swept, values)
    return np.append(path.max(axis=0), ends)


def _equalities(swept: Pass) -> Array:
    return _each(swept, np.array([c.equality for c in swept.grid.form.bolza.constraints], bool))


def _misses(swept: Pass, scales: Scales) -> Array:
    excess = _constraints(swept) / _each(swept, scales.constraints)
    return _worst(swept, np.where(_equalities(swept), np.abs(excess), excess))


def descend(iterate: Iterate, barrier: float, feasible: float, work: Work) -> Iterate:
    """Go on until μ is `barrier` and no constraint is missed by more than `feasible`.

    A limit on the controls may stay missed: they may have too few knots to keep it.
    """
    misses, stalls, least = _misses(iterate.swept, iterate.scales), 0, np.inf
    bolza = iterate.swept.grid.form.bolza
    on_knots = np.pad(~bolza.on_states | bolza.path_equalities, (0, len(bolza.end_constraints)))
    for _ in range(_MOST_ROUNDS):
        before, runaway = misses, np.sinh(np.arcsinh(np.maximum(misses, 0)) + _RUNAWAY)
        found, settled = _Round(iterate).minimised(runaway, work)
        if work.left < 0:
            raise NotConverged("it reached its limit of work")
        if (escaped := _misses(found.swept, found.scales) > runaway).any():
            iterate = replace(iterate, penalties=iterate.penalties * _STIFFER**escaped)
            continue
        iterate, misses = found, _misses(found.swept, found.scales)
        kept = misses <= min(iterate.barrier * feasible / barrier, _NEARLY_FEASIBLE / 2)
        worst = misses.max(initial=0.0)
        stuck = (on_knots | kept).all() and not kept.all() and worst > _STUCK * least
        stalls, least = stalls + 1 if stuck else 0, min(least, worst) if stuck else worst
        stalled, nearly = stalls > _MOST_STALLS, (misses < _NEARLY_FEASIBLE).all()
        if settled and (kept.all() or stalled) and (iterate.barrier <= barrier or not nearly):
            return iterate
        slow = ~kept & (misses > _PROGRESS * before) & (not stalled)
        penalties = iterate.penalties * _STIFFER**slow
        if (penalties > _STIFFEST).any():
            break
        iterate = _rescaled(replace(iterate, penalties=penalties))
        if settled and nearly:
            iterate = replace(iterate, barrier=max(barrier, _FALL * iterate.barrier))
    reason = "its steps do not settle"
    if (misses > feasible).any():
        name = iterate.swept.grid.form.bolza.constraints[int(misses.argmax())].name
        reason = f"it found no policy that keeps '{name}'"
    raise NotConverged(reason, iterate.swept.trajectory)


def on_its_bounds(iterate: Iterate) -> Iterate:
    """The iterate with each decision pinned to its bound, where only the barrier keeps it off.

    That is where the bound's multiplier, μ/distance, is not far below the relative distance.
    """
    swept, sizes = iterate.swept, iterate.scales.sizes
    near = _PINNED * np.sqrt(iterate.barrier) * swept.grid.spread(sizes.controls, sizes.inputs)
    lower, upper = swept.grid.bounds
    pinned = np.where(
        swept.z - lower < near, lower, np.where(upper - swept.z < near, upper, np.nan)
    )
    z, rounding = np.where(np.isnan(pinned), swept.z, pinned), swept.p[len(swept.inputs) :]
    return replace(iterate, swept=forward(replace(swept.grid, pinned=pinned), z, rounding))


def _rescaled(iterate: Iterate) -> Iterate:
    """With the sizes of its own pass. An infeasible policy may cost next to nothing, though."""
    old, new = iterate.scales, scales_of(iterate.swept)
    if iterate.violation > _NEARLY_FEASIBLE:
        new = new._replace(objective=max(new.objective, old.objective))
    ratio = new.constraints / old.constraints * old.objective / new.objective
    multipliers = iterate.multipliers * _each(iterate.swept, ratio)
    return replace(iterate, scales=new, multipliers=multipliers)


class _Round:
    """The merit function at one μ and one set of multipliers."""

    def __init__(self, iterate: Iterate) -> None:
        self.iterate, swept, scales = iterate, iterate.swept, iterate.scales
        self.grid = grid = swept.grid
        self.rounding = scales.rounding(min(_ROUNDEST, _ROUNDING * iterate.barrier))
        lower, upper = grid.bounds
        self.movable = lower < upper
        self.bounded = np.isfinite(grid.bounds) & self.movable
        self.bound_barriers = iterate.barrier * grid.weights * self.bounded
        self.decision_sizes = grid.spread(scales.sizes.controls, scales.sizes.inputs)

        steps, count = swept.path.shape
        self.sizes, self.equalities = _each(swept, scales.constraints), _equalities(swept)
        share = np.append(np.full(steps * count, 1 / steps), np.ones(len(swept.ends)))
        self.barriers = iterate.barrier * share
        self.penalties = _each(swept, iterate.penalties) * np.sqrt(share)

    def distances(self, z: Array) -> Array:
        """(2, decisions): from the lower and the upper bounds; 1 where there is none."""
        return np.where(self.bounded, (z - self.grid.bounds) * [[1], [-1]], 1.0)

    def constraint_terms(self, swept: Pass) -> tuple[Array, Array, Array]:
        """The terms of the merit function, with their first and second derivatives by g.

        g is the asinh of the relative excess: an epidemic can miss a limit by many powers of ten.
        """
        g = np.arcsinh(_constraints(swept) / self.sizes)
        y, rho, mu = self.iterate.multipliers, self.penalties, self.barriers
        shifted = y + rho * g
        root = np.sqrt(shifted**2 + 4 * rho * mu)
        larger = (root + np.abs(shifted)) / 2
        estimate = np.where(shifted > 0, larger, rho * mu / larger)
        value = np.where(self.equalities, 0.0, mu * np.log(estimate))
        second = rho * np.where(self.equalities, 1.0, estimate / root)
        estimate = np.where(self.equalities, shifted, estimate)
        return value + (estimate**2 - y**2) / (2 * rho), estimate, second

    def merit(self, swept: Pass) -> float:
        barrier = (self.bound_barriers * np.log(self.distances(swept.z))).sum()
        terms = self.constraint_terms(swept)[0].sum()
        value = swept.objective / self.iterate.scales.objective + terms - barrier
        return float(value) if np.isfinite(value) and np.isfinite(swept.x[-1]).all() else np.inf

    def derivatives(self, swept: Pass) -> tuple[Array, Array]:
        """The gradient and the Hessian of the merit function, but for the bounds."""
        excess, (_, first, second) = _constraints(swept), self.constraint_terms(swept)
        length = np.hypot(excess, self.sizes)
        stiffness = (second - first * excess / length) / length**2
        linearised = Linearised(swept)
        adjoint = linearised.adjoint(
            _parted(swept, first / length), 1 / self.iterate.scales.objective
        )
        return linearised.gradient(adjoint), linearised.hessian(adjoint, _parted(swept, stiffness))

    def minimised(self, runaway: Array, work: Work) -> tuple[Iterate, bool]:
        """The iterate after this round, and whether it settled. It ends at misses of `runaway`."""
        swept = forward(self.grid, self.iterate.swept.z, self.rounding)
        merit, damping, settled = self.merit(swept), self.iterate.damping, False
        if merit == np.inf:
            raise NotConverged(UNSTABLE)
        sign = np.array([[1.0], [-1.0]])
        duals = self.bound_barriers / self.distances(swept.z)
        if self.iterate.duals is not None:
            duals = self.iterate.duals
        for _ in range(_MOST_STEPS):
            work.spend(swept)
            distances = self.distances(swept.z)
            central = self.bound_barriers / distances
            duals = np.clip(duals, central / _DUAL_SPREAD, central * _DUAL_SPREAD)
            gradient, hessian = self.derivatives(swept)
            gradient -= (sign * central).sum(axis=0)
            hessian[np.diag_indices_from(hessian)] += (duals / distances).sum(axis=0)
            step, damping = self.newton_step(gradient, hessian, damping)
            promised = -float(gradient @ step)
            room = np.where(self.bounded, _TO_THE_BOUND * distances, np.inf)
            for cuts in range(_MOST_CUTS):
                move = np.clip(_CUT**cuts * step, -room[0], room[1])
                trial = forward(self.grid, swept.z + move, self.rounding)
                value = self.merit(trial)
                if value <= merit + _ARMIJO * min(float(gradient @ move), 0.0):
                    break
            else:
                settled = True  # no step is downhill
                break
            duals = central - duals * sign * move / distances
            swept, merit = trial, value
            # A step that damping has shortened says little of what is left to gain.
            settled = promised * np.sqrt(1 + damping) < _SETTLED * self.iterate.barrier
            damping = max(damping * _DAMPING_FACTOR ** (min(cuts, 2) - 1), _LEAST_DAMPING)
            if settled or work.left < 0 or (_misses(swept, self.iterate.scales) > runaway).any():
                break
        multipliers = self.constraint_terms(swept)[1]
        return replace(
            self.iterate, swept=swept, multipliers=multipliers, damping=damping, duals=duals
        ), settled

    def newton_step(self, gradient: Array, hessian: Array, damping: float) -> tuple[Array, float]:
        """The step, and the least damping from `damping` on that makes the Hessian positive."""
        from scipy.linalg.lapack import dposv  # SciPy is slow to import, and solve needs none

        unit = self.movable * self.decision_sizes / np.sqrt(self.grid.weights)
        hessian, gradient = hessian * unit * unit[:, None], gradient * unit
        if not (np.isfinite(hessian).all() and np.isfinite(gradient).all()):
            raise NotConverged(UNSTABLE)
        while True:
            _, step, failed = dposv(hessian + damping * np.eye(len(unit)), -gradient)
            if not failed:
                return unit * step, damping
            damping *= _DAMPING_FACTOR
