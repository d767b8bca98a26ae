"""The invasion number: R0 of one disease or strain where the others are endemic.

The invader's states are all that are empty at that equilibrium, so the co-infected are among them.
Whoever enters them from any other state is newly infected, even if already ill with a resident.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ocp.epidemic.chain_rule import evaluated
from ocp.epidemic.stability.autonomous import Autonomous
from ocp.epidemic.stability.roots import polished
from ocp.model.infection.compartments import held_controls, infection_of
from ocp.model.infection.disease_free import shares
from ocp.model.infection.next_generation import NextGeneration, components_of, spectral_radius
from ocp.model.infection.populations import populations_of
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, column
from ocp.numerics.inner_slopes import from_inside

_SEED = 1e-3  # of the smallest population: the residents' first cases


def invasion_number(problem: Problem, found: NextGeneration, block: Sequence[int]) -> float:
    """NaN if the others have no endemic equilibrium without this block."""
    infection, e = infection_of(problem), problem.equations
    infected, x = np.array(infection.infected), found.disease_free.state.copy()
    others = [k for own in found.components if own != tuple(block) for k in own]
    if not others or not x.any():
        return math.nan
    x[infected[others]] = _SEED * x[x > 0].min()
    # Those first cases come out of the susceptible, as a closed population must keep its size.
    x -= x[infected] @ shares(found.disease_free.sources, found.disease_free.state)
    with np.errstate(all="ignore"):
        absent = _unreached(problem, x)
        if not set(infected[list(block)]) <= set(absent):
            return math.nan  # the others give rise to it, as by mutation
        system = Autonomous(problem)
        x = system.follow(x, absent)[-1]
        system.shift = system.invariants @ (x - problem.numbers.initial)[system.live]
        root = polished(system, x[system.live])
    if root is None or not root[system.infected].any():
        return math.nan
    x[system.live] = root

    declared = infection.new[[infection.infected.index(i) for i in absent]]
    new = declared + ca.substitute(populations_of(problem).recounted(absent), e.t, e.start)
    slopes = from_inside(ca.jacobian(column([new, infection.f[absent]]), e.x[absent]), e.x)
    point = [x, held_controls(problem), problem.numbers.inputs]
    f, change = np.split(evaluated([e.x, e.u, e.p], point, slopes)[0], 2)
    v = f - change
    first = absent.index(infected[block[0]])
    own = next((own for own in components_of(f, v) if first in own), None)
    if own is None:
        return 0.0
    f, v = f[np.ix_(own, own)], v[np.ix_(own, own)]
    sound = np.isfinite(v).all() and np.linalg.eigvals(v).real.min() > 0
    return float(spectral_radius(f, v)) if sound else math.nan


def _unreached(problem: Problem, x: Array) -> list[int]:
    """The infected states that stay empty, however the others fill."""
    infection, size = infection_of(problem), x[x > 0].min()
    empty = [i for i in infection.infected if x[i] == 0]
    while True:
        point = np.where(x > 0, x, size)
        point[empty] = 0.0
        rates = infection.flows([point], held_controls(problem), problem.numbers.inputs)[0][0]
        if not rates[empty].any():
            return empty
        empty = [i for i in empty if rates[i] == 0]
