"""The exact derivatives of R0, the movement of the disease-free state included.

With F v = R0 V v and w the left eigenvector, dR0 = w (dF - R0 dV) v / (w V v).
"""

from __future__ import annotations

from collections.abc import Sequence

import casadi as ca
import numpy as np

from ocp.epidemic.chain_rule import Chain, evaluated, finite
from ocp.errors import SolveError
from ocp.model.infection.compartments import held_controls, infection_of
from ocp.model.infection.disease_free import (
    DiseaseFree,
    InfectionFree,
    LongRun,
    infection_free_of,
    null_count,
)
from ocp.model.infection.next_generation import NextGeneration, next_generation, within
from ocp.model.problem import Problem
from ocp.numerics.batch import Array
from ocp.numerics.ode import IntegrationFailed

_TIED = 1e-7
_NO_DRIFT = 1e-11  # of an index, over the shortest stay in an infected state
_SLOPE_FLOOR = 1e-2  # a slope that is 0 is a difference of terms, which rounding keeps from 0


def r0_indices(chain: Chain, block: Sequence[int] | None = None) -> Array:
    """d log R0 / d log value, for each of `chain.names`. NaN where R0 is 0 or has a corner.

    With a `block` of the infected states, it is the R0 of that component.
    """
    problem = chain.flat
    found, infection, e = next_generation(problem), infection_of(problem), problem.equations
    gains = infection.F
    if block is not None:
        found, gains = found.only(block), gains * ca.sparsify(ca.DM(within(block, len(found.F))))
    if found.r0 == 0:
        return np.full(len(chain.names), np.nan)
    left, right = dominant_vectors(found)
    moved, drift = _state_slopes(chain, found.disease_free)
    symbols = [e.x, e.u, e.p]
    point = [found.disease_free.state, held_controls(problem), chain.values]
    residuals = [(gains - found.r0 * infection.V) @ v for v in right.T]
    slopes = evaluated(symbols, point, *(ca.jacobian(r, ca.vcat(symbols)) for r in residuals))
    pairing = np.linalg.pinv(left.T @ found.V @ right)

    def indices(moves: Array) -> Array:
        """(names, strains that tie for R0)."""
        changes = np.stack([left.T @ finite(slope) @ moves for slope in slopes], axis=1)
        return np.asarray(np.linalg.eigvals(pairing @ changes.transpose(2, 0, 1)).real / found.r0)

    each = indices(np.vstack([moved, chain.directions]))
    # Strains that tie share the eigenvalue. It has a slope only where they all move alike.
    alike = np.ptp(each, axis=1) < 1e-5
    # More births than deaths make the population grow for ever. R0 may depend on its size.
    growing = indices(np.vstack([drift / np.diag(found.V).max(), 0 * chain.directions]))
    return np.where(alike & (np.abs(growing) < _NO_DRIFT).all(axis=1), each.mean(axis=1), np.nan)


def dominant_vectors(found: NextGeneration) -> tuple[Array, Array]:
    """The left and the right solutions of (F - R0 V) v = 0, as columns."""

    def dominant(f: Array, v: Array) -> Array:
        values, vectors = np.linalg.eig(np.linalg.solve(v, f))
        count = int((np.abs(values - found.r0) <= _TIED * found.r0).sum())
        chosen = vectors[:, np.argsort(np.abs(values - found.r0))[: max(count, 1)]]
        return np.asarray(chosen.real + chosen.imag)  # rounding may pair them as conjugates

    left, right = dominant(found.F.T, found.V.T), dominant(found.F, found.V)
    count = min(left.shape[1], right.shape[1])
    return left[:, :count], right[:, :count]


def _state_slopes(chain: Chain, free: DiseaseFree) -> Array:
    """(2, states, names): how far the disease-free state moves, and how fast it then drifts.

    Near rest the slopes obey ds/dt = A s + push. With P the projection on the null space of A,
    the part outside that space settles, and P s is conserved but for the drift P push.
    """
    problem = chain.flat
    others, model = infection_of(problem).others, infection_free_of(problem)
    constants = np.concatenate([held_controls(problem), chain.values])
    found = np.zeros((2, len(free.state), len(chain.names)))
    if not others:
        return found

    def push(y: Array) -> Array:
        by_constants = ca.jacobian(model.g, model.constants)
        (slopes,) = evaluated([model.y, model.constants], [y, constants], by_constants)
        return np.asarray(finite(slopes) @ chain.directions)

    y = free.state[others]
    a, at_rest = model.at(y, constants)[1], push(y)
    if free.unique:
        found[0, others] = -np.linalg.solve(a, at_rest)
        return found
    start = _start(problem, free.sources)
    y0, slopes = evaluated(
        [model.constants], [constants], start, ca.jacobian(start, model.constants)
    )
    y0, slopes = y0[:, 0], finite(slopes) @ chain.directions
    try:
        conserved, inverse = _at_rest(a)
        if model.linear:  # the way to rest adds its integral of the push
            slopes += push(y + inverse @ (y - y0)) - at_rest
        else:
            slopes = _carried(model, y0, slopes, constants, chain.directions, free.duration)
    except (IntegrationFailed, np.linalg.LinAlgError):
        raise SolveError(
            "The disease-free state could not be differentiated along the way to it. "
            "Give it in [epidemic], as in disease_free = { S = 1000 }."
        ) from None
    found[:, others] = conserved @ slopes - inverse @ at_rest, conserved @ at_rest
    return found


def _at_rest(a: Array) -> tuple[Array, Array]:
    """The projection on a singular Jacobian's null space, and its inverse outside (Drazin's)."""
    left, sizes, right = np.linalg.svd(a)
    rank = len(a) - null_count(a)
    left, right = left[:, rank:].T, right[rank:].T
    projection = right @ np.linalg.solve(left @ right, left)
    shifted = a + (sizes[0] or 1.0) * projection
    return projection, np.linalg.solve(shifted, np.eye(len(a)) - projection)


def _carried(
    model: InfectionFree,
    y: Array,
    slopes: Array,
    constants: Array,
    directions: Array,
    duration: float,
) -> Array:
    """The slopes after the way to rest, by the variational equation."""
    s, direction = ca.SX.sym("s", len(y)), ca.SX.sym("direction", len(constants))
    change = ca.jtimes(model.g, ca.vertcat(model.y, model.constants), ca.vertcat(s, direction))
    after = LongRun(
        ca.vertcat(model.y, s),
        ca.vertcat(model.constants, direction),
        ca.vertcat(model.g, change),
        _SLOPE_FLOOR,
    )
    ends = [
        after(np.append(y, first), np.append(constants, own), np.abs(y).max() or 1.0, duration)
        for first, own in zip(slopes.T, directions.T, strict=True)
    ]
    return np.array(ends).T[len(y) :]


def _start(problem: Problem, sources: Array) -> ca.SX:
    """Where the settling starts, as an expression in the controls and the inputs."""
    e, infection = problem.equations, infection_of(problem)
    start = ca.SX(e.initial)
    for j, row in zip(infection.infected, sources, strict=True):
        to = np.flatnonzero(row).tolist()
        if to:
            empty = not problem.numbers.initial[to].any()
            weights = ca.SX.ones(len(to)) if empty else e.initial[to, 0]
            start[to, 0] += e.initial[j] * weights / ca.sum1(weights)
        start[j] = 0
    for _ in infection.given:
        for i, value in infection.given.items():
            start[i] = ca.substitute(value, e.x, start)
    return start[infection.others, 0]
