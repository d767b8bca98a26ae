"""A supply that many controls share, such as `sum(a, share[a]) <= 1`, where H is linear in them.

Minimising H is then a continuous knapsack problem:

    maximise Σ gᵢ uᵢ   subject to   Σ aᵢ uᵢ ≤ supply and the bounds,      gᵢ = -∂H/∂uᵢ

The controls are served in decreasing order of gᵢ / aᵢ (Dantzig 1957), and the constraint's
multiplier is that ratio for the last one served. Arrays are (points, controls).
"""

from __future__ import annotations

from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.numerics.batch import Array, Batch, column, used
from ocp.numerics.cache import built_once, remembered
from ocp.optimality.hamiltonian import hamiltonian_of
from ocp.rewriting.bolza import Bolza, StandardForm
from ocp.rewriting.trajectory import Points

NOTHING, THE_REST, FILLED = 0, 1, 2  # what a control gets of a supply
_MANY = 4  # controls; with fewer, the solver finds all arcs and its own multiplier is exact


def shared_supplies(form: StandardForm) -> Array:
    """Whether each path constraint is such a supply: with no state, and no control in two."""
    bolza, numbers = form.bolza, form.numbers
    holds = bolza.path_controls & numbers.movable
    many = holds.sum(axis=1) >= _MANY
    if not many.any():
        return np.asarray(many)
    plain = hamiltonian_of(bolza).linear & ~numbers.held & ~bolza.slacks
    supplies = many & ~(holds @ ~plain) & _in_controls_alone(bolza)
    return np.asarray(supplies & ~(holds @ (holds[supplies].sum(axis=0) > 1)))


@built_once
def _in_controls_alone(bolza: Bolza) -> Array:
    e = bolza.equations
    return np.asarray(~used(bolza.path, column([e.x, e.w])) & ~bolza.path_equalities)


@remembered
def _coefficients(bolza: Bolza, constraint: int) -> Batch:
    """(t, x, u, p) -> the excess of a path constraint, and its gradient by u."""
    e, excess = bolza.equations, bolza.path[constraint]
    return e.batch(excess, ca.gradient(excess, e.u))


def at_best_prices(form: StandardForm, points: Points) -> tuple[Points, Array | float]:
    """The points with each supply's optimal multiplier, and that times the unused supply.

    By weak duality, for any multiplier, the decrease of H within the bounds plus this product is an
    upper bound on what a better allocation can gain. For this multiplier the bound is exact.
    """
    supplies = np.flatnonzero(shared_supplies(form))
    if not len(supplies):
        return points, 0.0
    m = np.array(np.broadcast_to(points.m, (len(points.t), points.m.shape[-1])))
    unused = np.zeros((len(m), 1))
    for j in supplies.tolist():
        best = allocation(form, points, j)
        m[:, form.bolza.q.numel() + j] = best.multiplier
        unused[:, 0] += best.multiplier * np.maximum(-best.excess, 0)
    return points._replace(m=m), unused


class Allocation(NamedTuple):
    """The solution of the knapsack problem at each point."""

    served: Array  # (points, controls): `NOTHING`, `THE_REST` or `FILLED`
    multiplier: Array  # (points,)
    excess: Array  # (points,): of the constraint, under the controls that were given
    demand: Array  # (points,): what all could take, over the supply


def allocation(form: StandardForm, points: Points, constraint: int) -> Allocation:
    """How the minimum of H shares out one path constraint, with the others' multipliers fixed."""
    bolza, numbers, count = form.bolza, form.numbers, len(points.t)
    m = np.array(np.broadcast_to(points.m, (count, points.m.shape[-1])))
    given = m[:, bolza.q.numel() + constraint].copy()
    m[:, bolza.q.numel() + constraint] = 0.0
    own = np.flatnonzero(bolza.path_controls[constraint] & numbers.movable)
    gains = -hamiltonian_of(bolza).slopes(points._replace(m=m))[0][:, own]
    excess, use = _coefficients(bolza, constraint)(*points[:4])
    lower, upper, u, use = numbers.lower[own], numbers.upper[own], points.u[:, own], use[:, own]
    with np.errstate(all="ignore"):
        supply = (use * (u - np.where(use < 0, upper, lower))).sum(axis=1, keepdims=True) - excess
        ratio = np.where(use == 0, 0.0, gains / use)
        order = np.argsort(-ratio, axis=1)
        taken = np.take_along_axis(np.abs(use) * (upper - lower), order, 1).cumsum(axis=1)
        demand = taken[:, -1] / supply[:, 0]
    ratio, short = np.take_along_axis(ratio, order, 1), taken >= supply
    multiplier = np.where(short, ratio, 0.0).max(axis=1, initial=0)
    in_line = np.where(short, np.where(short.cumsum(axis=1) == 1, THE_REST, NOTHING), FILLED)
    served = np.full(points.u.shape, NOTHING)
    served[np.arange(count)[:, None], own[order]] = np.where(ratio > 0, in_line, NOTHING)
    multiplier = np.where(np.isfinite(supply[:, 0]), multiplier, given)
    return Allocation(served, multiplier, excess[:, 0], demand)
