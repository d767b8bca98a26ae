"""The feasible region of the papers: no population is larger than it is without the disease.

A population is a set of states between which individuals move, such as the hosts or the vectors.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocp.epidemic.stability.autonomous import Autonomous
from ocp.model.infection.compartments import held_controls, infection_of
from ocp.model.infection.disease_free import DiseaseFree
from ocp.model.infection.populations import populations_of
from ocp.numerics.batch import Array
from ocp.numerics.bisection import bisect
from ocp.numerics.sampling import log_uniform


@dataclass(frozen=True)
class Population:
    """The states `members` sum to at most `total`, or to exactly that if it is `conserved`."""

    members: tuple[int, ...]
    total: float
    conserved: bool

    def text(self, names: list[str]) -> str:
        """As in "S + I <= 1000"."""
        relation = "=" if self.conserved else "<="
        return f"{' + '.join(names[i] for i in self.members)} {relation} {self.total:.6g}"


def populations(system: Autonomous, free: DiseaseFree) -> list[Population]:
    """Members are positions among the live states."""
    y, groups = free.state[system.live], _groups(system)
    totals = np.array([y[group].sum() for group in groups])
    for k in np.flatnonzero(totals == 0):
        totals[k] = _carrying_total(system, free.state, groups[k])
    # What only the infected make, such as a pathogen in water, is bounded by the most they can.
    slopes = np.nan_to_num(system.rates(y[None])[1][0, :, :-1])
    for _ in groups:
        for k in np.flatnonzero(totals == 0):
            gains = np.maximum(slopes[groups[k]].sum(axis=0), 0.0)
            loss = -slopes[np.ix_(groups[k], groups[k])].sum(axis=0).max()
            if loss > 0:
                totals[k] = (
                    sum(gains[g].max() * t for g, t in zip(groups, totals, strict=True)) / loss
                )
    f = np.nan_to_num(system.rates(system.generic_points(20)[0])[0])
    return [
        Population(
            tuple(group),
            float(total),
            bool(
                (np.abs(f[:, group].sum(axis=1)) <= 1e-12 * np.abs(f[:, group]).sum(axis=1)).all()
            ),
        )
        for group, total in zip(groups, totals, strict=True)
    ]


def sample(region: list[Population], free: Array, count: int, rng: np.random.Generator) -> Array:
    """(count, live): spread evenly, crowded into the corners, and close to the state `free`."""
    y = np.zeros((count, len(free)))
    spread = rng.choice([1.0, 0.2], (count, 1))
    for population in region:
        weights = rng.gamma(spread, size=(count, len(population.members) + 1)) + 1e-12
        weights[:, -1] *= (rng.random(count) < 0.6) & (not population.conserved)  # the room left
        shares = weights[:, :-1] / weights.sum(axis=1, keepdims=True)
        y[:, population.members] = population.total * shares
    closeness = np.where(rng.random((count, 1)) < 0.3, log_uniform(rng, -4, 0, (count, 1)), 1.0)
    return np.asarray(free + closeness * (y - free))


def _carrying_total(system: Autonomous, free: Array, group: list[int]) -> float:
    """For a model that writes N - I for the susceptible: the total at which they run out."""
    problem, members = system.problem, np.array(system.live)[group]
    infection, size = infection_of(problem), system.scale.max()
    own = np.isin(infection.infected, members)

    def infects(total: float) -> bool:
        x = free.copy()
        x[infection.infected] = 1e-9 * size
        x[members] = total / len(group)
        new = infection.flows([x], held_controls(problem), problem.numbers.inputs)[1][0]
        return bool(new[own].sum() > 0)

    low, high = 1e-9 * size, 1e12 * size
    if not infects(low):
        return 0.0
    if infects(high):
        return float(system.scale[group].sum())
    return float(np.exp(bisect(lambda s: infects(np.exp(s)), np.log(low), np.log(high), 60)[0]))


def _groups(system: Autonomous) -> list[list[int]]:
    members = populations_of(system.problem).members
    groups = ([system.live.index(i) for i in own if i in system.live] for own in members)
    return [group for group in groups if group]
