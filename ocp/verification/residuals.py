"""Pontryagin's conditions, measured along one solution.

Integrations restart in each interval from the solution's own values, and their misses are added
up. A single run across the horizon would amplify rounding on any unstable model.
"""

from __future__ import annotations

import numpy as np

from ocp.model.events.switching import has_free_times, known_times
from ocp.numerics.batch import Array, call, used
from ocp.numerics.curve import flat, owners
from ocp.optimality.adjoint import SAMPLES, fresh_costates
from ocp.optimality.conditions import (
    at_end,
    atom_slopes,
    best_controls,
    costate_jumps,
    costates_before,
    path_violation,
    replay,
)
from ocp.optimality.gradient import input_gradient
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.opposites import net_multipliers
from ocp.optimality.sizes import NEGLIGIBLE, costate_sizes, sizes_of
from ocp.optimality.switches import Switches
from ocp.optimality.troughs import amplified
from ocp.rewriting.chain import Chain
from ocp.rewriting.delays.ties import tied
from ocp.rewriting.goals.peaks import with_true_peaks
from ocp.rewriting.resets import OffTheMesh, Resets
from ocp.rewriting.roots import costate_weights
from ocp.rewriting.timing.events import gaps_of
from ocp.solution.solution import Solution
from ocp.verification.curvature import curvature
from ocp.verification.finding import Finding, as_far_as_it_matters, largest
from ocp.verification.policy import held, true_cost
from ocp.verification.singular import legendre_clebsch


def residuals(solution: Solution, tol: float) -> dict[str, Finding]:
    """Each condition's relative residual. Raises `IntegrationFailed` if one cannot be measured."""
    form, trajectory = solution.form, solution.trajectory
    try:
        Resets(form.bolza, trajectory.inputs, trajectory.breaks)
    except OffTheMesh as error:
        return {"dynamics": Finding(1.0, float(np.sqrt(tol)), "a jump is missed", str(error))}
    slacks = trajectory.duals[1].corners is not None
    check = plain = _Check(solution, Chain(form, trajectory.pools, slacks=False), tol)
    if slacks:  # they hold the slopes at corners; costs and limits are checked without them
        check = _Check(solution, Chain(form, trajectory.pools), tol)
    found = {
        "dynamics": plain.dynamics(),
        "growth": _growth(solution, tol),
        "objective": plain.objective(),
        "open_loop": true_cost(solution, tol),
        "constraints": plain.constraints(),
        "held": held(solution) if form.numbers.held.any() else None,
        "adjoint": check.adjoint(),
        "transversality": check.transversality(),
        "multipliers": check.multipliers(),
        "minimum": check.minimum(),
        "stationarity": check.stationarity(),
        **({"jumps": check.resets()} if form.equations.impulses else {}),
        **({"switches": check.switches()} if has_free_times(form.equations) else {}),
        "curvature": curvature(solution, tol),
        "legendre_clebsch": legendre_clebsch(solution, tol),
    }
    return {name: finding for name, finding in found.items() if finding is not None}


def _growth(solution: Solution, tol: float) -> Finding:
    """An error counts by what it grows into, which no check within one interval can see."""
    trajectory, root = solution.trajectory, float(np.sqrt(tol))
    gaps = amplified(solution.form, trajectory, tol / 100)
    names = tuple(solution.form.equations.states[pool.members[0]] for pool in gaps)
    value, where = largest(np.array(list(gaps.values())).T, trajectory.breaks, names)
    return Finding(
        value, root, "small errors grow, and one unbroken simulation misses a state", where
    )


class _Check:
    def __init__(self, solution: Solution, chain: Chain, tol: float) -> None:
        self.solution, self.tol, self.root = solution, tol, float(np.sqrt(tol))
        self.form, self.trajectory = form, trajectory = (
            chain.form,
            tied(chain.form, chain.forward(solution.trajectory), backward=True),
        )
        self.sizes = sizes_of(form, trajectory)
        self.costates, self.duals = trajectory.duals
        self.costate_sizes = costate_sizes(trajectory, self.sizes)
        self.middles = (trajectory.breaks[1:] + trajectory.breaks[:-1]) / 2
        self.replayed = replay(form, trajectory, self.sizes, tol)
        self.q = self.replayed.gains.sum(axis=0)
        _, self.ends, self.by_x, self.by_q, _ = at_end(form, trajectory, self.q)
        self.jumps = costate_jumps(form, trajectory, self.duals.atoms)
        self.s, self.dt = trajectory.quadrature()
        self.points = trajectory.points(self.s, form.numbers)
        self.best, self.gap = best_controls(form, self.points, self.sizes, whole=True)

    def along(self, errors: Array, misses: Array, what: str) -> Finding:
        value, where = largest(errors, self.middles, self.form.equations.states)
        drift = np.abs(np.cumsum(misses, axis=0)).max()
        return Finding(float(np.maximum(value, drift)), self.root, what, where)

    def dynamics(self) -> Finding:
        initial = call(self.form.equations.constants, self.trajectory.inputs)[0]
        errors = self.replayed.state_errors.copy()
        errors[0] += np.abs(self.trajectory.states.coefficients[0, 0] - initial) / self.sizes.states
        # A control is put on its bound where it has lost all effect, and an extinct state drifts.
        y = self.trajectory.states.local(SAMPLES).max(axis=1)
        gone = np.maximum.accumulate(y[::-1])[::-1] < y.max(axis=0) + np.log(NEGLIGIBLE)
        misses = self.replayed.misses * ~(gone & self.form.bolza.unit_sized)
        return self.along(errors, misses, "a fresh simulation misses the states")

    def objective(self) -> Finding:
        # A peak costs what the path reaches, whatever level the solver kept it under.
        terminal = at_end(self.form, with_true_peaks(self.form, self.trajectory), self.q)[0]
        fresh = terminal[0] + self.replayed.costs.sum() - self.duals.integrals @ self.q
        fresh = self.form.bolza.sense * fresh
        return Finding(
            float(abs(fresh - self.solution.objective) / self.sizes.objective),
            2 * self.tol,
            "a fresh simulation misses the objective",
            f"{fresh:.10g} against {self.solution.objective:.10g}",
        )

    def constraints(self) -> Finding:
        bolza, what = self.form.bolza, "a constraint is broken"
        names = tuple(c.name for c in bolza.path_constraints)
        found = [
            largest(
                path_violation(self.form, self.trajectory, self.sizes, self.tol),
                self.middles,
                names,
            )
        ]
        misses = bolza.end_misses(self.ends) / self.sizes.ends
        found += zip(misses.tolist(), (c.name for c in bolza.end_constraints), strict=True)
        value, where = max(found)
        return Finding(value, 2 * self.tol, what, where)

    def adjoint(self) -> Finding:
        given = self.costates.local(SAMPLES)
        fresh = fresh_costates(
            self.form, self.trajectory, given[:, -1], self.costate_sizes, self.tol
        )
        arriving = costates_before(self.form, self.trajectory, fresh[1:, 0], self.jumps)
        misses = (
            np.vstack([fresh[:1, 0] - given[:1, 0], arriving - given[:-1, -1]]) / self.costate_sizes
        )
        errors = np.maximum(np.abs(fresh - given).max(axis=1) / self.costate_sizes, np.abs(misses))
        weights = costate_weights(self.form, self.middles)[:, None]
        errors, misses = weights * errors, weights * misses
        return self.along(errors, misses[::-1], "the adjoint equations miss the costates")

    def resets(self) -> Finding:
        """The jump conditions of the costates at the impulses."""
        trajectory, (after, before) = (
            self.trajectory,
            self.costates.local(np.arange(2.0)).swapaxes(0, 1),
        )
        misses = costates_before(self.form, trajectory, after[1:], self.jumps) - before[:-1]
        k = np.array([*Resets(self.form.bolza, trajectory.inputs, trajectory.breaks).groups], int)
        errors = np.abs(misses[k[k > 0] - 1]) / self.costate_sizes
        value, where = largest(errors, trajectory.breaks[k[k > 0]], self.form.equations.states)
        return Finding(value, self.root, "a costate misses its jump at an impulse", where)

    def transversality(self) -> Finding:
        equations, numbers, sizes = self.form.equations, self.form.numbers, self.sizes
        final = self.costates.coefficients[-1].sum(axis=0) - self.jumps[-1, 1]
        errors = [*np.abs(final - self.by_x) / self.costate_sizes]
        errors += [*np.abs(self.duals.integrals - self.by_q) * sizes.integrals / sizes.objective]
        names = [f"final costate of {name}" for name in equations.states]
        names += ["price of an integral"] * len(self.q)
        if equations.free:
            inputs, slope = self.trajectory.inputs, input_gradient(self.form, self.trajectory)
            room = np.where(slope > 0, inputs - numbers.input_lower, numbers.input_upper - inputs)
            gains = np.abs(slope) * np.minimum(room, sizes.inputs) / sizes.objective
            start, end = self.solution.start, self.solution.end
            nearby = known_times(equations, numbers, inputs, end + (end - start) / 100)
            if (np.abs(nearby - end) < 1e-6 * (end - start)).any():
                # At a switch the objective has a corner, and this slope is only its left one.
                timing = used(equations.p, equations.end) if equations.end.is_symbolic() else False
                gains = np.where(timing & (slope < 0), 0.0, gains)
            if has_free_times(equations):
                gains[gaps_of(self.form.bolza).inputs] = 0.0  # these are for `switches`
            errors += [*gains[equations.free_index]]
            names += [f"free {name}" for name in equations.free]
        worst = int(np.argmax(errors))
        return Finding(
            float(errors[worst]), self.root, "a transversality condition fails", names[worst]
        )

    def switches(self) -> Finding:
        """The condition on H at each free time: to move it either way gains nothing."""
        numbers, inputs, found = self.form.numbers, self.trajectory.inputs, [(0.0, "")]
        gradient = input_gradient(self.form, self.trajectory)
        switches = Switches(self.form, self.trajectory, self.sizes)
        for direction in switches.directions():
            moved = np.flatnonzero(direction)
            room = np.where(
                direction > 0, numbers.input_upper - inputs, inputs - numbers.input_lower
            )
            reach = (np.minimum(room, self.sizes.inputs)[moved] / np.abs(direction[moved])).min()
            slope = gradient[moved] @ direction[moved] + switches.slope(direction)
            if not slope >= 0 and reach > 0:
                way = "larger" if direction[moved[0]] > 0 else "smaller"
                where = f"a {way} {self.form.equations.inputs[moved[0]]} is better"
                found.append((float(-slope * reach / self.sizes.objective), where))
        value, where = found[int(np.argmax([gain for gain, _ in found]))]
        return Finding(value, self.root, "the Hamiltonian is out of balance at a free time", where)

    def multipliers(self) -> Finding:
        """The multiplier of an inequality is never negative, and is 0 wherever that is slack."""
        bolza, duals, numbers = self.form.bolza, self.duals, self.form.numbers
        excess = bolza.along(*self.points[:4])[3]
        density = flat(duals.density.local(self.s))
        density = net_multipliers(self.form, self.points, self.sizes, density, self.root)
        edges = bolza.along(*self.trajectory.path(np.array([0.0, 1.0]), numbers))[3]
        slack = np.abs(self.dt @ (excess * density) + (edges * flat(duals.atoms)).sum(axis=0))
        masses = (
            (self.dt[:, None] * density).reshape(*duals.density.local(self.s).shape).sum(axis=1)
        )
        # A spike of the density has negative lobes, which show where echoes split its interval.
        whole = owners(self.trajectory.solver_breaks, self.trajectory.breaks)
        spread = np.add.reduceat(masses, np.unique(whole, return_index=True)[1])
        negative = -np.minimum(np.vstack([spread, flat(duals.atoms)]), 0)
        errors = [
            *(slack + negative.sum(axis=0) * self.sizes.path),
            *(np.abs(duals.ends * self.ends) - np.minimum(duals.ends, 0) * self.sizes.ends),
        ]
        pairs = zip(errors, bolza.constraints, strict=True)
        found = [(float(error), c.name) for error, c in pairs if not c.equality]
        value, where = max(found, default=(0.0, ""))
        what = "a multiplier has the wrong sign, or acts where its constraint is slack,"
        return Finding(value / self.sizes.objective, self.root, what, where)

    def minimum(self) -> Finding:
        """The minimum condition, over the whole range of the controls."""
        where = ""
        if self.best.size:
            k = int(self.gap.argmax())
            i = int((np.abs(self.best[k] - self.points.u[k]) / self.sizes.controls).argmax())
            where = (
                f"near t = {self.points.t[k]:.4g}, {self.form.equations.controls[i]} = "
                f"{self.best[k, i]:.4g} beats {self.points.u[k, i]:.4g}"
            )
        value = float(self.dt @ self.gap[:, 0] / self.sizes.objective)
        return Finding(
            value, 2 * self.tol, "the control misses the minimum of the Hamiltonian", where
        )

    def stationarity(self) -> Finding:
        """The mean distance of a control from its law; for a held one, its first-order gain."""
        form, numbers, u = self.form, self.form.numbers, self.points.u
        slope, curvature = hamiltonian_of(form.bolza).slopes(self.points)
        miss = np.abs(self.best - u) * (curvature > 0) / self.sizes.controls
        if (self.dt @ miss > self.root * self.dt.sum()).any():
            miss = as_far_as_it_matters(miss, self.gap * self.dt.sum() / self.sizes.objective)
        errors = self.dt @ miss / self.dt.sum()
        count = len(self.middles)
        # Between levels there is no slope to follow; their neighbours are tried instead.
        for i in sorted(set(np.flatnonzero(numbers.held)) - set(numbers.levelled)):
            pulls = (self.dt * slope[:, i]).reshape(count, -1).sum(axis=1)
            pulls += atom_slopes(form, self.trajectory, self.duals.atoms)[1][:, :, i].sum(axis=1)
            period = np.floor((self.middles - self.solution.start) / numbers.every[i]).astype(int)
            pull, level = np.bincount(period, pulls), np.zeros(period[-1] + 1)
            level[period] = u[:: len(self.s), i]
            room = np.where(pull > 0, level - numbers.lower[i], numbers.upper[i] - level)
            errors[i] = (
                np.abs(pull) @ np.minimum(room, self.sizes.controls[i]) / self.sizes.objective
            )
        where = form.equations.controls[int(errors.argmax())] if errors.size else ""
        return Finding(float(errors.max(initial=0)), self.root, "a control misses its law", where)
