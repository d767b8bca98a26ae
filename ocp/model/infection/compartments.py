"""A model split as the next-generation method needs it: who is infected, and what is new."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocp.model.entry import Entry
from ocp.model.infection.cohorts import copies_of_incidence, undelayed, with_lossless_stages
from ocp.model.problem import Problem, from_tables
from ocp.model.tables import Epidemic
from ocp.named import Named
from ocp.numerics.batch import Array, Batch, column, used
from ocp.numerics.cache import stored
from ocp.numerics.inner_slopes import from_inside, inner_jacobian


class Infection:
    """The graph of a model with an `[epidemic]` table, with time frozen and no delays.

    `infected`, `counters` and `others` are positions among the states. A counter is an uninfected
    state that acts on no rate, such as cumulative cases; it need never come to rest. `others` are
    the remaining uninfected states, and `given` those of them that `disease_free` sets.

    `incidence` and `rest_in_time`, the rates of the uninfected states that are `changing`, keep the
    time and the delays.
    """

    def __init__(self, problem: Problem) -> None:
        e, epidemic = problem.equations, problem.tables.epidemic
        if epidemic is None or not epidemic.new_infections:
            raise problem.origin.error(
                ("epidemic",),
                f"the model does not say what a new infection is. {_remedy(epidemic)}",
            )
        self.equations = e
        self.infected = [e.states.index(name) for name in epidemic.infected]
        terms = epidemic.new_infections
        new = column(
            e.expression(terms[name].formula) if name in terms else ca.SX(0)
            for name in epidemic.infected
        )
        entering, leaving = copies_of_incidence(e, self.infected, new)
        self.incidence = new + entering - leaving
        self.has_stages = not (entering.is_zero() and leaving.is_zero())
        size, rates = len(self.infected), undelayed(e, e.f)
        flows = column([undelayed(e, self.incidence), rates[self.infected]])
        slopes = from_inside(ca.jacobian(flows, e.x[self.infected]), e.x)
        gains, losses = slopes[:size, :], slopes[:size, :] - slopes[size:, :]
        if not leaving.is_zero():
            gains, losses = with_lossless_stages(e, self.infected, self.incidence, gains, losses)
        # (t, x, u, p) -> F and V, flattened by columns
        self.matrices = e.batch(gains, losses)
        new = undelayed(e, new + entering)
        self.f, self.new, self.F, self.V = ca.substitute(
            [rates, new, gains, losses], [e.t], [e.start]
        )

        given = {
            e.states.index(name): e.expression(entry.formula)
            for name, entry in epidemic.disease_free.items()
        }
        self.given = {i: ca.substitute(value, e.t, e.start) for i, value in given.items()}
        self.counters = [i for i in counters(self.f, e.x, self.new) if i not in self.infected]
        apart = {*self.infected, *self.counters} - (set(self.given) - set(self.infected))
        self.others = [i for i in range(len(e.states)) if i not in apart]

        # The same for a periodic model, in which a state may act only at some times, or by a jump.
        jumps = {impulse.name: impulse.jump for impulse in e.impulses}
        idle = set(counters(sum(jumps.values(), rates), e.x, new)) - set(given)
        idle.update(self.infected)
        self.changing = [i for i in range(len(e.states)) if i not in idle]
        self.rest_in_time = column(
            given[i] - e.x[i] if i in given else e.f[i] for i in self.changing
        )

    def compiled(self, *outputs: ca.SX) -> Batch:
        """Expressions as a function of (x, u, p) at many points."""
        e = self.equations
        return Batch("infection", [e.x, e.u, e.p], outputs)

    @cached_property
    def flows(self) -> Batch:
        """(x, u, p) -> dx/dt and the new infections."""
        return self.compiled(self.f, self.new)

    @cached_property
    def rest(self) -> ca.SX:
        """The infection-free model of `others`. A given state relaxes to its given value."""
        x = self.equations.x
        rates = column(self.given[i] - x[i] if i in self.given else self.f[i] for i in self.others)
        return ca.substitute(rates, x[self.infected], ca.SX.zeros(len(self.infected)))

    @cached_property
    def shed(self) -> Array:
        """(infected, infected): whether the column's state sheds the row's."""
        return shedding(self.V)

    def unlisted(self, state: Array, controls: Array, inputs: Array) -> list[int]:
        """The states that pass infection on, at this disease-free state, but are not `infected`."""
        if not self.has_other_sources:
            return []
        listed = np.isin(np.arange(len(state)), self.infected)
        slopes = self._slopes([state], controls, inputs)[0].reshape(len(state), -1).T
        feeds = (slopes > 0) & np.outer(state == 0, state == 0)
        on_loop = _reached(feeds, listed) & _reached(feeds.T, listed)
        return [int(i) for i in np.flatnonzero(on_loop & ~listed)]

    @cached_property
    def has_other_sources(self) -> bool:
        """Whether the rates of the infected still hold a state when nobody is infected."""
        x = self.equations.x
        rates = ca.substitute(self.f[self.infected], x[self.infected], ca.SX.zeros(self.new.shape))
        return bool(used(rates, x).any())

    @cached_property
    def _slopes(self) -> Batch:
        return self.compiled(inner_jacobian(self.f, self.equations.x))


def _reached(feeds: Array, start: Array) -> Array:
    """The states in `start`, and all that they lead to. A column of `feeds` leads to its rows."""
    while (more := start | feeds[:, start].any(axis=1)).sum() > start.sum():
        start = more
    return start


def _remedy(epidemic: Epidemic | None) -> str:
    if epidemic is None:
        return (
            'Add an [epidemic] table with, say, infected = ["I"] and '
            'new_infections = { I = "beta*S*I" }.'
        )
    name = epidemic.infected[0]
    key = name if name.isidentifier() else f'"{name}"'
    return f'Add the inflow of the newly infected, as in new_infections = {{ {key} = "beta*S*I" }}.'


def shedding(slopes: ca.SX) -> Array:
    """For a Jacobian, whether the column's state makes the row's without being used up.

    That is so where no parameter of the rate appears in the maker's own loss, as with a pathogen
    shed into water.
    """
    found = np.zeros(slopes.shape, dtype=bool)
    losses = [{s.name() for s in ca.symvar(slopes[k, k])} for k in range(len(found))]
    for j, k in zip(*slopes.sparsity().get_triplet(), strict=True):
        gain = {s.name() for s in ca.symvar(slopes[j, k])}
        found[j, k] = bool(gain) and bool(losses[k]) and not gain & losses[k]
    return found


def counters(rates: ca.SX, x: ca.SX, also: ca.SX | None = None) -> list[int]:
    """The states on which neither `also` nor any rate depends, other than a counter's."""
    size = x.numel()
    equations = rates if also is None else ca.vertcat(rates, also)
    acts = np.zeros((equations.numel(), size), dtype=bool)
    acts[tuple(ca.jacobian_sparsity(equations, x).get_triplet())] = True
    live = np.ones(equations.numel(), dtype=bool)
    while (idle := live[:size] & ~acts[live].any(axis=0)).any():
        live[:size] &= ~idle
    return [int(i) for i in np.flatnonzero(~live[:size])]


def infection_of(problem: Problem) -> Infection:
    """The split of `problem`, built once for all problems that share its graph."""
    return stored(problem.equations, Infection, (), lambda: Infection(problem))


def held_controls(problem: Problem) -> Array:
    """Each control that is held constant at its value, and every other at 0."""
    numbers = problem.numbers
    return np.where(numbers.lower == numbers.upper, numbers.lower, 0.0)


def assuming(problem: Problem) -> Problem:
    """The problem with the values of `assume`, which hold for R0 alone."""
    tables = problem.tables
    if tables.epidemic is None or not tables.epidemic.assume:
        return problem
    assume = tables.epidemic.assume
    values = {name: entry.to_data() for name, entry in assume.items()}
    first = stored(problem.equations, assuming, (), lambda: problem.with_values(values))
    changed: dict[str, dict[str, Entry]] = {}
    for name in assume:
        table = problem.equations.names[name]
        changed.setdefault(table, dict(getattr(tables, table)))[name] = first[name]
    updates: dict[str, Any] = {table: Named(entries) for table, entries in changed.items()}
    return from_tables(replace(tables, **updates), problem.origin, first.goals)
