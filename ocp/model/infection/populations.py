"""The populations of a model, and which of them are the hosts.

A population is a set of states that flows connect, such as the people or the mosquitoes. A flow is
stated in [flows], or is a term that one state loses and another gains, whole or in part. A bite or
the shedding of bacteria takes nothing from the state that causes it, and so connects nothing.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property

import casadi as ca
import numpy as np

from ocp.model.groups.families import split_name
from ocp.model.groups.values import briefly
from ocp.model.infection.cohorts import undelayed
from ocp.model.infection.compartments import counters
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, Batch, column
from ocp.numerics.cache import built_once, stored
from ocp.numerics.inner_slopes import inner_jacobian
from ocp.numerics.monomials import Monomials, Term

# Lifespans within this ratio are those of one species, as of women and men.
_SAME_SPECIES = 1.5
_TRACE = 1e-15  # of the largest state: so few infected that they do not shorten anybody's stay
_ROUNDING = 1e-9


class Populations:
    """`members` has the positions of the states of each, in the model's order.

    `compartments` are the states that count individuals or pathogens, and so cannot be negative.
    """

    def __init__(self, problem: Problem) -> None:
        e, epidemic = problem.equations, problem.tables.epidemic
        self._equations, size = e, len(e.states)
        self.infected = {e.states.index(name) for name in (epidemic.infected if epidemic else ())}
        given = epidemic.new_infections if epidemic else {}
        new = [e.expression(given[x].formula) if x in given else ca.SX(0) for x in e.states]
        jumps = {impulse.name: impulse.jump for impulse in e.impulses}
        changes = undelayed(e, column([*new, e.f, *jumps.values()]))
        self._incidence, self._terms = changes[:size], Monomials(changes, e.x)
        rows = self._terms.rows
        self._new, *self._changes = (rows[k : k + size] for k in range(0, len(rows), size))
        self.counters = set(counters(changes[size : 2 * size], e.x))

        stated = [
            [e.states.index(end) for end in (flow.source, flow.target) if end]
            for flow in problem.tables.flows
        ]
        self._flows = list(self._transfers(self._changes[0]))
        moves = [*self._flows, *(m for rows in self._changes[1:] for m in self._transfers(rows))]
        self.members = connected(size, [*stated, *((i, j) for i, j, _ in moves)])
        # In mechanics, too, one state gains what another loses. Mass action marks an epidemic.
        marked = self.infected.union(*stated, (i for i, _, rate in moves if self._is_contact(rate)))
        self.compartments = sorted(i for own in self.members if marked & {*own} for i in own)

    def of(self, state: int) -> list[int]:
        """The population to which a state belongs."""
        return next(own for own in self.members if state in own)

    def infectors(self, states: Iterable[int]) -> frozenset[int]:
        """The infected states on which the new infections of these states depend."""
        own = set(states)
        return frozenset(j for i, j in self._infections if i in own)

    @cached_property
    def _infections(self) -> list[tuple[int, int]]:
        """Who is infected by whom, to first order: the I in S*V/(S + I) infects nobody."""
        infected = sorted(self.infected)
        z = self._equations.x[infected]
        slopes = ca.substitute(inner_jacobian(self._incidence, z), z, ca.SX.zeros(z.shape))
        rows, columns = ca.sparsify(slopes).sparsity().get_triplet()
        return [(i, infected[k]) for i, k in zip(rows, columns, strict=True)]

    @cached_property
    def losses(self) -> Batch:
        """(t, x, u, p) -> all that leaves each state, whatever enters it."""
        value, rates = self._terms.value, self._changes[0]
        totals = (-sum((value(t) for t in row if t.coefficient < 0), ca.SX(0)) for row in rates)
        return self._equations.batch(column(totals))

    def feeders(self, state: int) -> frozenset[int]:
        """The states that raise what enters this one. Those that only divide, as N does, do not."""
        terms = self._terms
        gains = [term for term in self._changes[0][state] if term.coefficient > 0]
        rising = {f for term in gains for f in term.factors if f not in terms.divisors}
        return frozenset().union(*(terms.holds[f] for f in rising))

    def recounted(self, states: list[int]) -> ca.SX:
        """What to add to the new infections of these states, if only they count as infected.

        A flow into them from another infected state is then new, and one among them is not.
        """
        added = ca.SX.zeros(len(states))
        for i, j, rate in self._flows:
            if j in states and i in self.infected and (i in states) == (rate in self._new[j]):
                added[states.index(j)] += (-1 if i in states else 1) * self._terms.value(rate)
        return added

    def _is_contact(self, rate: Term) -> bool:
        return len(self._terms.variables_of([rate])) > 1

    def _transfers(self, rows: list[list[Term]]) -> Iterator[tuple[int, int, Term]]:
        """The source, the target and the rate of each flow."""
        holds = self._terms.holds
        losses: dict[tuple[int, ...], dict[tuple[int, tuple[int, ...]], float]] = {}
        for i, row in enumerate(rows):
            for coefficient, factors in (term for term in row if term.coefficient < 0):
                alike = losses.setdefault(tuple(f for f in factors if holds[f]), {})
                alike[i, factors] = alike.get((i, factors), 0.0) - coefficient
        # A counter may only tally a flow that ends elsewhere, so it gets what the others leave.
        for j in sorted(range(len(rows)), key=lambda j: j in self.counters):
            for gain in (term for term in rows[j] if term.coefficient > 0):
                states = tuple(f for f in gain.factors if holds[f])
                contact = self._is_contact(gain)
                alike = losses.get(states, {})
                for (i, factors), left in sorted(alike.items(), key=lambda kv: -len(kv[0][1])):
                    bite = not contact and i in self.infected and gain in self._new[j]
                    if i == j or bite or not _is_share(gain, Term(left, factors), states, contact):
                        continue
                    if factors == gain.factors:
                        alike[i, factors] -= gain.coefficient
                    yield i, j, gain
                    break


def _is_share(gain: Term, loss: Term, states: tuple[int, ...], contact: bool) -> bool:
    """As gamma*I and p*gamma*I are of gamma*I. The two have the same factors in the `states`."""
    if gain.coefficient > (1 + _ROUNDING) * loss.coefficient:
        return False
    if gain.factors == loss.factors:
        return bool(gain.factors)  # two constant rates have nothing to do with each other
    if Counter(loss.factors) - Counter(gain.factors):
        return False
    # Any rate is a multiple of a plain number: alpha*I is no share of 0.2*I, but p*0.2*I is.
    same_number = np.isclose(gain.coefficient, loss.coefficient) and gain.coefficient != 1
    return bool(contact or same_number or (states and loss.factors != states))


def connected(size: int, links: Iterable[Iterable[int]]) -> list[list[int]]:
    """The connected components of the numbers below `size`, each in rising order."""
    owner = [[i] for i in range(size)]
    for link in links:
        parts = list({id(owner[i]): owner[i] for i in link}.values())
        if len(parts) > 1:
            joined = sorted(i for part in parts for i in part)
            for i in joined:
                owner[i] = joined
    return [own for i, own in enumerate(owner) if own[0] == i]


def populations_of(problem: Problem) -> Populations:
    """The populations, found once for all problems that share a graph."""
    return stored(problem.equations, Populations, (), lambda: Populations(problem))


@built_once
def species(problem: Problem) -> list[list[int]]:
    """The populations that hold infection, joined where they are groups of one kind of host.

    Those are members of one family, or each infect both themselves and the other.
    """
    found, names = populations_of(problem), problem.equations.states
    carriers = [own for own in found.members if found.infected & {*own}]
    families: dict[str, list[int]] = {}
    for i, name in enumerate(names):
        families.setdefault(split_name(name)[0], []).append(i)
    if len(carriers) < 2:
        return carriers
    sources = [found.infectors(own) for own in carriers]
    mixing = [
        (a[0], b[0])
        for a, by_a in zip(carriers, sources, strict=True)
        for b, by_b in zip(carriers, sources, strict=True)
        if all(by & {*own} for by in (by_a, by_b) for own in (a, b))
    ]
    joined = connected(len(names), [*carriers, *families.values(), *mixing])
    return [own for own in joined if found.infected & {*own}]


@built_once
def hosts(problem: Problem) -> tuple[str, ...]:
    """The states of the people: `[epidemic] hosts`, or the longest-lived who get infected."""
    epidemic, names = problem.tables.epidemic, problem.equations.states
    if epidemic is None:
        return names
    if set(epidemic.hosts) & set(epidemic.infected):
        return tuple(epidemic.hosts)
    kinds = species(problem)
    if epidemic.hosts:  # the susceptible stand for their population
        kinds = [own for own in kinds if any(names[i] in epidemic.hosts for i in own)]
    else:
        kinds = [k for k in kinds if any(names[i] in epidemic.new_infections for i in k)] or kinds
        if len(kinds) > 1:
            deaths = _death_rates(problem, kinds)
            kinds = [kinds[k] for k in np.flatnonzero(deaths <= _SAME_SPECIES * deaths.min())]
    return tuple(names[i] for i in sorted(i for own in kinds for i in own))


def _death_rates(problem: Problem, kinds: list[list[int]]) -> Array:
    """Death acts on every state, so it is at most the slowest rate of leaving any of them."""
    found, numbers = populations_of(problem), problem.numbers
    size = np.abs(numbers.initial).max() or 1.0
    x = np.where(numbers.initial > 0, numbers.initial, size)
    x[list(found.infected)] = _TRACE * size
    rates = found.losses([numbers.start], x, numbers.off, numbers.inputs)[0][0] / x
    rates = np.where(np.isfinite(rates), rates, np.inf)
    rates[rates < _ROUNDING * rates[np.isfinite(rates)].max(initial=0.0)] = 0.0
    alive = [[i for i in own if i not in found.counters] or own for own in kinds]
    return np.array([rates[own].min() for own in alive])


def infected_hosts(problem: Problem) -> list[str]:
    """The infected states that can be added up: neither vectors nor pathogens."""
    epidemic = problem.tables.epidemic
    if epidemic is None:
        return []
    if len(epidemic.infected) == 1:
        return list(epidemic.infected)
    people = set(hosts(problem))
    return [name for name in epidemic.infected if name in people]


def hosts_note(problem: Problem) -> str:
    """Who was taken for the hosts, if the model leaves that open and has others too."""
    epidemic = problem.tables.epidemic
    if epidemic is None or epidemic.hosts or len(infected_hosts(problem)) == len(epidemic.infected):
        return ""
    counted, others = (
        ", ".join(briefly(names, problem.tables.families))
        for names in (hosts(problem), [x for x in epidemic.infected if x not in hosts(problem)])
    )
    return (
        f"The hosts are taken to be {counted}: the longest-lived population that gets infected. "
        f"Totals of infections leave out {others}. To count others, list them as hosts in "
        "[epidemic]."
    )
