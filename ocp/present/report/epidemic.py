"""What the report chooses for itself: the parameters of bifurcations, and the outputs of a PRCC."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from ocp.epidemic.reproduction.number import Threshold
from ocp.epidemic.stability.bifurcation import Bifurcation, bifurcation
from ocp.errors import Error
from ocp.model.groups.families import split_name
from ocp.model.groups.values import by_key
from ocp.model.infection.compartments import infection_of
from ocp.model.infection.populations import infected_hosts
from ocp.model.problem import Problem
from ocp.numerics.batch import used

_MOST_DIAGRAMS = 3
_MOST_STATES = 40  # the searches for further branches take seconds beyond this


def bifurcations(threshold: Threshold) -> Iterator[Bifurcation]:
    """One for each component, in its rate of transmission. A closed population has none."""
    problem = threshold.problem
    if threshold.period is not None or len(problem.states) > _MOST_STATES:
        return
    e, infection, taken = problem.equations, infection_of(problem), set[str]()
    rates = [
        name
        for name in problem.parameters
        if name in e.inputs
        and used(infection.new, e.scope[name]).any()
        and not used(infection.rest, e.scope[name]).any()
    ]
    for component in threshold.components[:_MOST_DIAGRAMS]:
        with suppress(Error):
            indices = {n: round(component.indices.get(n, 0.0), 6) for n in rates if n not in taken}
            if raising := [name for name, index in indices.items() if index > 0]:
                taken.add(name := max(raising, key=indices.__getitem__))
                yield bifurcation(problem, name)


def infected_total(problem: Problem) -> str:
    """The sum of the infected hosts; nothing if their units say that they cannot be added."""
    names, terms = infected_hosts(problem), []
    for key, members in by_key(names, families := problem.tables.families).items():
        stem, indices = split_name(key)
        whole = indices and members == families.members(stem)
        terms += [f"sum({', '.join(indices)}, {key})"] if whole else members
    return " + ".join(terms) if len({problem[name].unit for name in names}) == 1 else ""


def prcc_outputs(problem: Problem) -> list[str]:
    """The peak and the time-integral of the infected hosts, and their number over time."""
    total = infected_total(problem)
    if not total:
        return [f"final({name})" for name in list(problem.states)[:3]]
    return [f"peak({total})", f"integral({total})", total]
