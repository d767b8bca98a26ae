"""Which boxes of one population drive a flow of another: bites, and the shedding of a pathogen."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import casadi as ca

from ocp.model.groups.families import split_name
from ocp.model.infection.cohorts import undelayed
from ocp.model.infection.populations import populations_of, species
from ocp.model.problem import Problem
from ocp.present.figures.diagram.flows import Flow


def transmissions(
    problem: Problem, boxes: Mapping[str, str], flows: Sequence[Flow]
) -> Iterator[tuple[str, int]]:
    """Each infectious box, with the position of a flow into another species that it raises.

    `boxes` has the first state for which each box stands.
    """
    if problem.tables.epidemic is None or len(kinds := species(problem)) < 2:
        return
    e, found = problem.equations, populations_of(problem)
    kind = {i: k for k, own in enumerate(kinds) for i in own}
    state = {box: e.states.index(first) for box, first in boxes.items()}
    for k, flow in enumerate(flows):
        if flow.rate is None or flow.target is None or state[flow.target] not in found.infected:
            continue
        named = {split_name(symbol.name)[0] for symbol in flow.rate.free_symbols}
        parts = [value for name, value in e.scope.items() if split_name(name)[0] in named]
        held = ca.jacobian_sparsity(undelayed(e, ca.vcat([ca.SX(0), *parts])), e.x).get_col()
        target = state[flow.target]
        drivers = found.feeders(target) & set(held) & found.infected
        yield from (
            (box, k) for box, i in state.items() if i in drivers and kind[i] != kind[target]
        )
