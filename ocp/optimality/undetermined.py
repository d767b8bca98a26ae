"""The stretches on which a control has no effect that the tolerance could show.

Such are the tail of a discounted problem, and a vaccine after the epidemic is over. On a singular
arc the terms of dH/du cancel, and the control matters through the states. Here each term is small
by itself, and a simulation confirms that either bound would do as well.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, Batch, column
from ocp.numerics.cache import built_once
from ocp.optimality.batched import Policies, simulate_many
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.optimality.sizes import Sizes, sizes_of
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.trajectory import Trajectory

_SAMPLES = np.array([0.1, 0.5, 0.9])
_NEGLIGIBLE = 0.1  # of the tolerance: what a control's whole range may be worth over the horizon
_LEAST_SHARE = 0.02  # of the horizon: on a shorter stretch any control has little effect
_STEPS, _MOST_STRETCHES = 200, 24  # of the simulations


def has_no_effect(form: StandardForm, trajectory: Trajectory, sizes: Sizes, tol: float) -> Array:
    """(intervals, controls): whether every term of H changes negligibly over a control's range."""
    points, numbers = trajectory.points(_SAMPLES, form.numbers), form.numbers
    terms, curvature = (
        _term_sizes(form.bolza)(*points)[0],
        hamiltonian_of(form.bolza).slopes(points)[1],
    )
    width = numbers.upper - numbers.lower
    reach = np.where(np.isfinite(width), width, sizes.controls)
    effect = (terms * reach + np.abs(curvature) * reach**2 / 2) * np.ptp(trajectory.breaks)
    small = numbers.movable & (effect < _NEGLIGIBLE * tol * sizes.objective)
    return np.asarray(small.reshape(len(trajectory.breaks) - 1, len(_SAMPLES), -1).all(axis=1))


@built_once
def _term_sizes(bolza: Bolza) -> Batch:
    """The sum of the magnitudes of the terms of dH/du, of which each multiplier has one."""
    h = hamiltonian_of(bolza)
    multipliers = column([h.lam, h.m])
    alone = ca.substitute(h.h_u, multipliers, ca.SX.zeros(multipliers.numel()))
    factors = ca.fabs(ca.jacobian(h.h_u, multipliers))
    return h.batch(ca.fabs(alone) + ca.mtimes(factors, ca.fabs(multipliers)))


def undetermined(form: StandardForm, trajectory: Trajectory, tol: float) -> Array:
    """(intervals, controls): whether any value gives the same objective, and keeps the limits."""
    breaks, numbers = trajectory.breaks, form.numbers
    found = np.zeros((len(breaks) - 1, len(numbers.lower)), dtype=bool)
    if trajectory.costates is None:
        return found
    with np.errstate(all="ignore"):
        sizes = sizes_of(form, trajectory)
        edges = np.diff(
            np.pad(has_no_effect(form, trajectory, sizes, tol), [(1, 1), (0, 0)]), axis=0
        )
        stretches = [
            (i, first, last)
            for i, changes in enumerate(edges.T)
            for first, last in np.flatnonzero(changes).reshape(-1, 2)
            if breaks[last] - breaks[first] > _LEAST_SHARE * np.ptp(breaks)
            and np.isfinite(numbers.upper[i] - numbers.lower[i])
        ][:_MOST_STRETCHES]
        if not stretches:
            return found
        t = breaks[0] + (np.arange(_STEPS) + 0.5) / _STEPS * np.ptp(breaks)
        own = np.clip(trajectory.controls(t), numbers.lower, numbers.upper)
        controls = np.tile(own, (len(stretches), 3, 1, 1))  # as it is, and at either bound
        for variants, (i, first, last) in zip(controls, stretches, strict=True):
            inside = (t > breaks[first]) & (t < breaks[last])
            variants[1, inside, i], variants[2, inside, i] = numbers.lower[i], numbers.upper[i]
        inputs = np.tile(trajectory.inputs, (3 * len(stretches), 1))
        objective, excess = simulate_many(
            form, Policies(np.vstack(list(controls)), inputs), tol / 100
        )
        changes = np.ptp(objective.reshape(-1, 3), axis=1) / sizes.objective
        # A limit on the controls themselves only narrows the values that are open.
        on_states = np.append(form.bolza.on_states, np.ones(len(sizes.ends), dtype=bool))
        misses = (excess / np.append(sizes.path, sizes.ends))[:, on_states].clip(0)
        worse = np.ptp(misses.reshape(len(stretches), 3, -1), axis=1).max(axis=1, initial=0)
    for (i, first, last), change in zip(stretches, np.maximum(changes, worse), strict=True):
        found[first:last, i] = change < tol
    return found
