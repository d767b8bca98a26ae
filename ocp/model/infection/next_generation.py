"""R0 as the spectral radius of F V⁻¹ (van den Driessche and Watmough, 2002).

With z the infected states, dz/dt = new infections - transitions. F and V are the Jacobians of
those two by z at the disease-free state.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ocp.errors import ModelError
from ocp.formatting import listed
from ocp.model.infection.compartments import held_controls, infection_of
from ocp.model.infection.disease_free import DiseaseFree, disease_free, is_regular
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, call
from ocp.numerics.dependence import Dependence

_ROUNDING = 1e-11
_CANCELLED = 1e-14  # V is F less the Jacobian, so this share of an entry of F is only rounding


@dataclass(frozen=True, eq=False)
class NextGeneration:
    """`F` and `V` are (infected, infected), in the order of `[epidemic] infected`."""

    r0: float
    F: Array
    V: Array
    disease_free: DiseaseFree

    @cached_property
    def components(self) -> dict[tuple[int, ...], float]:
        """The R0 of each irreducible block of infected states, the largest first."""
        radii = {
            own: float(spectral_radius(self.F[np.ix_(own, own)], self.V[np.ix_(own, own)]))
            for own in components_of(self.F, self.V)
        }
        return dict(sorted(radii.items(), key=lambda pair: -pair[1]))

    def only(self, block: Sequence[int]) -> NextGeneration:
        """With no infections but those within one block."""
        f = self.F * within(block, len(self.F))
        return replace(self, r0=float(spectral_radius(f, self.V)), F=f)


def within(block: Sequence[int], size: int) -> Array:
    """The matrix with 1 where both the row and the column are in the block."""
    inside = np.isin(np.arange(size), block)
    return np.outer(inside, inside).astype(float)


def components_of(f: Array, v: Array) -> list[tuple[int, ...]]:
    """The sets of states that all lead to one another, and in which infection passes on."""
    labels = Dependence(len(f), *np.nonzero((f != 0) | (v != 0))).components()
    blocks = sorted(tuple(np.flatnonzero(labels == k).tolist()) for k in range(labels.max() + 1))
    return [own for own in blocks if f[np.ix_(own, own)].any()]


def next_generation(
    problem: Problem, controls: Array | None = None, inputs: Array | None = None
) -> NextGeneration:
    """The next-generation matrices of a problem to which `assuming` has been applied."""
    controls = held_controls(problem) if controls is None else controls
    inputs = problem.numbers.inputs if inputs is None else inputs
    infection = infection_of(problem)
    free = disease_free(problem, controls, inputs)
    start = call(problem.equations.constants, inputs)[1][:1]
    size = len(infection.infected)
    f, v = (
        m.reshape(size, size).T for m in infection.matrices(start, free.state, controls, inputs)
    )
    rates, new = (values[0] for values in infection.flows([free.state], controls, inputs))
    arriving = [max(rates[i], new[k], key=abs) for k, i in enumerate(infection.infected)]
    check_state(problem, free.state, np.array(arriving), controls, inputs)
    check_matrices(problem, f, v)
    between = ~np.eye(size, dtype=bool)
    v = np.where(between & (np.abs(v) <= _CANCELLED * np.abs(f)), 0.0, v)
    return NextGeneration(float(spectral_radius(f, v)), f, v, free)


def spectral_radius(f: Array, v: Array) -> Array:
    """Of F V⁻¹, for one pair of matrices or a stack of them."""
    return np.asarray(np.abs(np.linalg.eigvals(np.linalg.solve(v, f))).max(axis=-1))


def check_state(
    problem: Problem, state: Array, arrivals: Array, controls: Array, inputs: Array
) -> None:
    """Refuse a state that is not free of disease. `arrivals` are the rates of the infected."""
    infection, names = infection_of(problem), problem.equations.states
    for i in set(infection.given) & set(infection.infected):
        if not infection.given[i].is_zero():
            raise problem.origin.error(
                ("epidemic", "disease_free", names[i]),
                "an infected state is 0 in the disease-free state. Remove this entry.",
            )
    size = np.abs(state).max()
    if state.min() < -_ROUNDING * size and problem.numbers.initial[state.argmin()] >= 0:
        raise problem.origin.error(
            ("epidemic",),
            f"there is no disease-free state: without infection {names[state.argmin()]} settles "
            f"at {state.min():.4g}, below 0. Check the signs in its equation and its parameters.",
        )
    for i, arriving in zip(infection.infected, arrivals, strict=True):
        if abs(arriving) > 0:
            raise problem.origin.error(
                ("dynamics", names[i]),
                f"infected people arrive from outside: with nobody infected, {names[i]} changes "
                f"at the rate {arriving:.4g}, so there is no disease-free state. Switch that term "
                "off for R0 alone, as in assume = { imported = 0 } under [epidemic].",
            )
    _check_routes(problem, state, controls, inputs)


def check_routes(problem: Problem) -> None:
    """Refuse an unlisted route of infection, where there is a disease-free state to show it."""
    if not infection_of(problem).has_other_sources:
        return
    controls, inputs = held_controls(problem), problem.numbers.inputs
    try:
        free = disease_free(problem, controls, inputs)
    except ModelError:
        return
    _check_routes(problem, free.state, controls, inputs)


def _check_routes(problem: Problem, state: Array, controls: Array, inputs: Array) -> None:
    names = problem.equations.states
    if unlisted := [names[i] for i in infection_of(problem).unlisted(state, controls, inputs)]:
        raise problem.origin.error(
            ("epidemic", "infected"),
            f"infection also passes through {listed(unlisted, 6)}, and R0 would miss that route. "
            "List every state that carries it, such as a reservoir, a vector or those who relapse.",
        )


def check_matrices(problem: Problem, f: Array, v: Array, emptying: bool = True) -> None:
    """Refuse matrices with the wrong signs; and if `emptying`, a V that holds the infected."""
    names = [problem.equations.states[i] for i in infection_of(problem).infected]
    error = problem.origin.error
    broken = ~(np.isfinite(f) & np.isfinite(v)).all(axis=1)
    if broken.any():
        raise error(
            ("dynamics", names[broken.argmax()]),
            "this rate has no finite slope at the disease-free state, so R0 is not defined. Look "
            "for 0/0 or a power of an infected state below 1, or set disease_free in [epidemic].",
        )
    row, col = np.unravel_index(f.argmin(), f.shape)
    if f[row, col] < -_ROUNDING * max(np.abs(f).max(), np.abs(v).max()):
        raise error(
            ("epidemic", "new_infections", names[row]),
            f"the new-infection term is negative: its slope by {names[col]} is {f[row, col]:.4g}. "
            "Keep only the inflow of newly infected here, and check the parameters' values.",
        )
    between = v - np.diag(np.diag(v))
    row, col = np.unravel_index(between.argmax(), v.shape)
    if between[row, col] > _ROUNDING * max(np.abs(f).max(), np.abs(v).max()):
        raise error(
            ("epidemic", "new_infections", names[row]),
            f"less its new infections, {names[row]} falls as {names[col]} rises, even when it is "
            "empty. Make new_infections the same term as in [dynamics], and check its signs.",
        )
    rates, vectors = np.linalg.eig(v)
    if emptying and (rates.real.min() <= 0 or not is_regular(v)):
        name = names[np.abs(vectors[:, rates.real.argmin()]).argmax()]
        raise error(
            ("epidemic", "infected"),
            f"even with no new infections {name} does not empty, so R0 is not finite. Give it a "
            "way out, take it off this list, or add the missing term to new_infections.",
        )
