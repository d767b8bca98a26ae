"""Fold an impulse at the start into the initial state, and one at the end into the goals.

    x(start) = x₀ + jump(x₀),        the goals read x(end) + jump(x(end))

The standard form then has impulses only between two phases. Its curves begin after an impulse at
the start and stop before one at the end, and `final_state` is the way back.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocp.model.equations import Equations
from ocp.model.events.impulses import SAME_TIME
from ocp.model.events.switching import impulse_times
from ocp.model.problem import Problem
from ocp.numerics.batch import Array, Batch, column, used
from ocp.numerics.cache import built_once
from ocp.rewriting.bolza import Bolza
from ocp.rewriting.editing import with_equations, with_goals
from ocp.rewriting.trajectory import Trajectory

_DEPTH = 10  # the depth to which CasADi compares two expressions


class Outermost(NamedTuple):
    """The impulses at the start and those at the end, by position."""

    first: tuple[int, ...] = ()
    last: tuple[int, ...] = ()


@built_once
def outermost(problem: Problem) -> Outermost:
    """The impulses that are at the start or the end, whatever the optimiser chooses."""
    e, numbers = problem.equations, problem.numbers
    if not e.impulses:
        return Outermost()
    times, moving = impulse_times(e, numbers.inputs), used(e.impulse_times, e.w)
    close = SAME_TIME * (numbers.end - numbers.start)

    def at(edge: ca.SX, value: float) -> tuple[int, ...]:
        there = (np.abs(times - value) <= close) & ~moving
        if used(edge, e.w).any():
            there = np.array([ca.is_equal(one.time, edge, _DEPTH) for one in e.impulses])
        return tuple(np.flatnonzero(there).tolist())

    return Outermost(at(e.start, numbers.start), at(e.end, numbers.end))


def apply(bolza: Bolza, problem: Problem) -> Bolza:
    """Fold the outermost impulses away, and put each other one's time into its jump."""
    e, (first, last) = bolza.equations, outermost(problem)
    if not e.impulses:
        return bolza
    if last:
        final = ca.substitute(_after(e, last), e.x, bolza.final)
        bolza = with_goals(bolza, lambda goals: ca.substitute(goals, bolza.final, final))
        # A state constraint must also hold after the last impulse.
        jumped = e.x[np.flatnonzero([not one.is_zero() for one in _jump(e, last).nonzeros()])]
        applies = used(bolza.path, jumped) & bolza.on_states
        at_end = (column([e.t, e.x]), column([e.end, final]))
        limits = tuple(
            replace(
                c, excess=ca.substitute(c.excess, *at_end), limit=ca.substitute(c.limit, *at_end)
            )
            for c, wanted in zip(bolza.path_constraints, applies, strict=True)
            if wanted
        )
        bolza = replace(bolza, end_constraints=bolza.end_constraints + limits)
    between = tuple(
        one._replace(jump=_jump(e, [i]))
        for i, one in enumerate(e.impulses)
        if i not in first + last
    )
    initial = ca.substitute(_after(e, first), e.x, e.initial)
    return with_equations(bolza, impulses=between, initial=initial)


def _jump(e: Equations, which: Iterable[int]) -> ca.SX:
    jumps = (ca.substitute(e.impulses[i].jump, e.t, e.impulses[i].time) for i in which)
    return ca.densify(sum(jumps, ca.SX.zeros(len(e.states))))


def _after(e: Equations, which: Iterable[int]) -> ca.SX:
    return e.x + _jump(e, which)


@built_once
def _landing(e: Equations, which: tuple[int, ...]) -> Batch:
    return Batch("after", [e.x, e.p], [_after(e, which)])


def final_state(problem: Problem, trajectory: Trajectory) -> Array:
    """The state after any impulse at the end. A free end that stops at one comes before it."""
    e, (start, end) = problem.equations, trajectory.breaks[[0, -1]]
    if not e.impulses:
        return trajectory.final
    inputs, last = trajectory.inputs[: len(e.inputs)], outermost(problem).last
    if not used(e.end, e.w).any():
        there = np.abs(impulse_times(e, inputs) - end) <= SAME_TIME * (end - start)
        last = tuple(np.flatnonzero(there).tolist())
    own, added = np.split(trajectory.final, [len(e.states)])  # a rewrite's states come last
    return np.append(_landing(e, last)([own], inputs)[0][0], added)
