"""The indices of a periodic R0, by central differences on one mesh."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np

from ocp.epidemic.chain_rule import Chain
from ocp.errors import Error
from ocp.model.equations import END
from ocp.model.infection.compartments import held_controls, infection_of
from ocp.model.infection.cycle import cycle_of, interval_name, sole_interval
from ocp.model.infection.periodic import PeriodicThreshold, periodic_threshold
from ocp.model.problem import Problem
from ocp.named import Named
from ocp.numerics.batch import Array, column

_STEP = 1e-4  # R0 is smooth to about 1e-11 on one mesh, so an index is good to about 1e-7
_DIGITS = 6
_CORNER = 0.02  # by this much the slopes to the left and to the right may differ


def periodic_indices(
    problem: Problem, found: PeriodicThreshold
) -> dict[tuple[int, ...] | None, tuple[Named[float], Named[float]]]:
    """Those of the parameters and of the other values: for each component, and under None for R0.

    An index is NaN where a change leaves no common period, or where R0 has a corner.
    """
    chain = Chain(problem)
    values = dict(zip(chain.flat.equations.inputs, chain.values.tolist(), strict=True))
    values |= zip(problem.controls, held_controls(problem).tolist(), strict=False)
    sizes = {one.name: one.size for _, one in found.cycle.pulses if one.size in chain.names}
    bearing = [n for n, acts in zip(chain.names, _bearing(chain), strict=True) if acts]
    values = {n: values[n] for n in bearing if n != END and n not in problem.equations.sizes} | {
        name: values[size]
        for name, size in sizes.items()
        if problem.impulses[name].value is not None
    }

    def scaled(name: str, factor: float) -> PeriodicThreshold | None:
        moved = problem.with_values({name: values[name] * factor})
        return periodic_threshold(moved, cycle, found) if (cycle := cycle_of(moved)) else None

    changes: dict[str, Callable[[float], PeriodicThreshold | None]] = {
        name: partial(scaled, name) for name, value in values.items() if value
    }
    if sole := sole_interval(problem, found.cycle):

        def spaced(factor: float) -> PeriodicThreshold | None:
            cycle = cycle_of(problem, {sole[0]: sole[1] * factor})
            return periodic_threshold(problem, cycle, found) if cycle else None

        changes[interval_name(sole[0])] = spaced
    keys = [None, *found.components]
    slopes = {name: _differences(change, found) for name, change in changes.items()}
    indices = {}
    for k, key in enumerate(keys):
        own = {name: float(row[k]) + 0.0 for name, row in slopes.items()}
        parameters = Named((name, own.pop(name, 0.0)) for name in chain.parameters)
        indices[key] = parameters, Named(pair for pair in own.items() if pair[1] != 0)
    return indices


def _bearing(chain: Chain) -> Array:
    """For each name, whether it moves anything that R0 may rest on."""
    problem = chain.flat
    e, infection = problem.equations, infection_of(problem)
    period = problem.tables.epidemic and problem.tables.epidemic.period
    parts = [e.f[infection.infected], infection.rest_in_time, e.initial, e.impulse_times]
    parts += [*(one.jump for one in e.impulses), *(lag for lag, _ in e.lagged.values())]
    parts += [e.constant(period.formula)] if period else []
    parts += [e.constant(one.every) for one in problem.impulses.values() if one.every is not None]
    inputs = sorted(set(ca.jacobian_sparsity(column(parts), e.p).get_col()))
    return np.asarray(chain.inputs[inputs].any(axis=0) | chain.controls.any(axis=0))


def _differences(
    change: Callable[[float], PeriodicThreshold | None], found: PeriodicThreshold
) -> Array:
    def logs(one: PeriodicThreshold | None) -> Array:
        if one is None:
            return np.full(len(found.components) + 1, np.nan)
        return np.log([one.r0, *(one.components.get(key, np.nan) for key in found.components)])

    with np.errstate(all="ignore"):
        try:
            up, down = (logs(change(math.exp(step))) - logs(found) for step in (_STEP, -_STEP))
        except Error:
            return logs(None)
        smooth = np.abs(up + down) / _STEP <= _CORNER * np.maximum(np.abs(up) / _STEP, 1)
        return np.where(smooth, np.round((up - down) / (2 * _STEP), _DIGITS), np.nan)
